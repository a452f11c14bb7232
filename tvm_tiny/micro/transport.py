"""microTVM's transport: the bytes to and from a device, by way of its project's server."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple, Protocol

from tvm_tiny.errors import RunError

_RESEND_SECONDS = 1.0


class IoTimeoutError(RunError):
    """A transport's read or write did not finish in time."""


class TransportClosedError(RunError):
    """A transport is not open, or its device has gone."""


class TransportTimeouts(NamedTuple):
    """In seconds. A session replaces 0 by a limit of its own."""

    session_start_retry_timeout_sec: float
    session_start_timeout_sec: float
    session_established_timeout_sec: float


class Transport(Protocol):
    def open(self) -> None: ...

    def close(self) -> None: ...

    def timeouts(self) -> TransportTimeouts: ...

    def read(self, n: int, timeout_sec: float | None) -> bytes: ...

    def write(self, data: bytes, timeout_sec: float | None) -> object: ...


class TransportChannel:
    """An open transport as a `Channel`."""

    def __init__(self, transport: Transport, timeouts: TransportTimeouts) -> None:
        self._transport = transport
        self.resend_seconds: float | None = timeouts.session_start_retry_timeout_sec or _RESEND_SECONDS

    def send(self, data: bytes, seconds: float | None) -> bool:
        with _ignoring_timeouts():
            self._transport.write(data, seconds)
            return True
        return False

    def receive(self, due: int, seconds: float | None) -> bytes:
        with _ignoring_timeouts():
            return bytes(self._transport.read(due, seconds))
        return b""

    def close(self) -> None:
        self._transport.close()


@contextlib.contextmanager
def _ignoring_timeouts() -> Iterator[None]:
    """By name, since a transport written for microTVM raises a class of its own."""
    try:
        yield
    except Exception as error:
        if type(error).__name__ != IoTimeoutError.__name__:
            raise
