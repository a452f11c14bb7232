"""Requests and their replies, over a channel that may lose or damage either."""

import collections
import math
import os
import secrets
import time
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from tvm_tiny.errors import InputError, RunError

from . import frames
from .channels import Channel
from .protocol import VERDICT, Kind, Verdict

TIMEOUT_VARIABLE = "TVM_TINY_TIMEOUT"

_WINDOW_BYTES = 1 << 18  # of requests sent ahead of their replies, where none can be lost
_LONGEST_RESEND_SECONDS = 2.0
_LONGEST_WAIT_SECONDS = 3600.0  # in one call: poll() takes no more than some days


class Request(NamedTuple):
    kind: Kind
    offset: int
    data: bytes
    seconds: float  # allowed for the reply


class SilenceError(RunError):
    """No reply came in time."""


class FaultError(RunError):
    def __init__(self, verdict: Verdict) -> None:
        super().__init__("the core faulted.")
        self.verdict = verdict


def time_limit(default: float) -> float:
    """The seconds that one sample may take."""
    setting = os.environ.get(TIMEOUT_VARIABLE)
    if not setting:
        return default
    try:
        seconds = float(setting)
    except ValueError:
        seconds = math.nan
    if not seconds > 0:
        raise InputError(f"{TIMEOUT_VARIABLE} is {setting!r}. Set it to a positive number of seconds, or unset it.")
    return seconds


class Link:
    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._reader = frames.FrameReader()
        self._arrived: collections.deque[frames.Frame] = collections.deque()
        self._sequence = secrets.randbits(32)  # so that no reply to an earlier host is taken for ours
        self.is_lossless = channel.resend_seconds is None

    def ask(self, request: Request) -> bytes:
        return next(self.exchange([request]))

    def exchange(self, requests: Iterable[Request]) -> Iterator[bytes]:
        """Each request's reply, in order."""
        batch: list[tuple[Request, int, bytes]] = []
        size = 0
        for request in requests:
            self._sequence = (self._sequence + 1) & 0xFFFFFFFF
            frame = frames.encode(request.kind, self._sequence, request.offset.to_bytes(4, "little") + request.data)
            batch.append((request, self._sequence, frame))
            size += len(frame)
            if size >= _WINDOW_BYTES or not self.is_lossless:
                yield from self._replies(batch)
                batch, size = [], 0
        yield from self._replies(batch)

    def _replies(self, batch: list[tuple[Request, int, bytes]]) -> Iterator[bytes]:
        if self.is_lossless and batch:
            self._channel.send(b"".join(frame for _, _, frame in batch), 0)
        for request, sequence, frame in batch:
            reply = self._take_reply(request, sequence)
            yield self._await_reply(request, sequence, frame) if reply is None else reply

    def _await_reply(self, request: Request, sequence: int, frame: bytes) -> bytes:
        interval, stray_before = self._channel.resend_seconds, self._reader.stray_bytes
        now = time.monotonic()
        deadline, resend = now + request.seconds, math.inf if interval is None else now
        while now < deadline:
            if interval is not None and now >= resend:
                self._channel.send(frame, interval)
                resend = time.monotonic() + interval
                interval = max(interval, min(2 * interval, _LONGEST_RESEND_SECONDS))
            due = self._reader.bytes_due()
            data = self._channel.receive(due, min(min(deadline, resend) - now, _LONGEST_WAIT_SECONDS))
            if not data:
                self._reader.distrust_length()
            self._arrived += self._reader.feed(data)
            if (reply := self._take_reply(request, sequence)) is not None:
                return reply
            now = time.monotonic()
        raise SilenceError(_explain_silence(request, self._reader.stray_bytes - stray_before))

    def _take_reply(self, request: Request, sequence: int) -> bytes | None:
        while self._arrived:
            frame = self._arrived.popleft()
            if frame.version != frames.VERSION:
                raise RunError(
                    f"the firmware speaks version {frame.version} of the protocol, and this release version "
                    f"{frames.VERSION}. Generate its project again with this release, then build and flash it."
                )
            if frame.sequence == sequence and frame.kind == Kind.REPLY:
                return frame.payload
            if request.kind == Kind.HELLO:
                continue  # what happened before is no concern of this connection
            if frame.kind == Kind.FAULTED:
                raise FaultError(Verdict(*VERDICT.unpack(frame.payload)))
            if frame.kind == Kind.STARTED:
                raise RunError("the device reset. Check its power supply and its watchdog, and run again.")
            if frame.sequence == sequence and frame.kind == Kind.REFUSED:
                raise RunError(
                    "the device refused a request. Check that no other program uses it; "
                    "otherwise the server's memory was overwritten, so reset the device."
                )
        return None


def _explain_silence(request: Request, stray_bytes: int) -> str:
    within = f"within {request.seconds:g} seconds"
    noise = f" It sent {stray_bytes:,} bytes that form no sound frame: check the baud rate and the wiring."
    if request.kind in (Kind.RUN, Kind.CALL):
        reason = (
            f"the model did not finish {within}. If it needs longer, set {TIMEOUT_VARIABLE} to the seconds that one "
            "sample may take; otherwise the device has hung."
        )
    elif request.kind == Kind.HELLO:
        reason = f"no server answered {within}. Check that the firmware is flashed and running, and reset the device."
    else:
        reason = f"the device stopped answering, with no reply {within}. Check the cable, and reset the device."
    return reason + noise * (stray_bytes > 0)
