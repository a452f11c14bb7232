"""The ways in which bytes reach a server: the pipes of a process, and a serial port."""

import contextlib
import os
import selectors
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Protocol

import serial

from tvm_tiny.errors import InputError, RunError

from .diagnosis import explain_ending
from .process import Tethered

DEFAULT_BAUD_RATE = 115200

_CHUNK_BYTES = 1 << 16
_SECONDS_TO_EXIT = 5
# A sanitiser's finding must end the run.
_SANITIZER_DEFAULTS = {"ASAN_OPTIONS": "detect_leaks=0", "UBSAN_OPTIONS": "halt_on_error=1"}


class ChannelClosedError(RunError):
    """The other end has gone. The message says how, and `log` holds its last words."""

    def __init__(self, message: str, log: str = "") -> None:
        super().__init__(message)
        self.log = log


class Channel(Protocol):
    # How long to wait for a reply before asking again; None if no byte is ever lost.
    resend_seconds: float | None

    def send(self, data: bytes, seconds: float | None) -> bool:
        """Whether all of the data left in time. None waits for ever."""

    def receive(self, due: int, seconds: float | None) -> bytes:
        """What has arrived, or nothing if the time runs out. At least `due` bytes are expected."""

    def close(self) -> None: ...


class ProcessChannel:
    """The standard input and output of a process. What `send` leaves unsent goes out during `receive`."""

    resend_seconds: float | None = None

    def __init__(self, command: Sequence[str], folder: Path) -> None:
        self._unsent, self._received = bytearray(), bytearray()
        with contextlib.ExitStack() as stack:
            self._log = stack.enter_context(tempfile.TemporaryFile())
            self._child = Tethered(
                command,
                cwd=folder,
                env=_SANITIZER_DEFAULTS | dict(os.environ),
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._log,
            )
            process = stack.enter_context(self._child.process)
            stack.callback(self._child.stop)
            assert process.stdin and process.stdout
            self._input, self._output = process.stdin.fileno(), process.stdout.fileno()
            os.set_blocking(self._input, False)
            self._selector = stack.enter_context(selectors.PollSelector())
            self._selector.register(self._output, selectors.EVENT_READ)
            self._resources = stack.pop_all()

    def send(self, data: bytes, seconds: float | None) -> bool:
        self._unsent += data
        for left in countdown(seconds):
            self._move_bytes(left)
            if not self._unsent:
                return True
        return False

    def receive(self, due: int, seconds: float | None) -> bytes:
        for left in countdown(seconds):
            if self._received:
                break
            self._move_bytes(left)
        data, self._received = bytes(self._received), bytearray()
        return data

    def close(self) -> None:
        self._resources.close()

    def _move_bytes(self, seconds: float | None) -> None:
        """Both ways at once, or each side could wait for the other to empty a pipe."""
        if (self._input in self._selector.get_map()) != bool(self._unsent):
            if self._unsent:
                self._selector.register(self._input, selectors.EVENT_WRITE)
            else:
                self._selector.unregister(self._input)
        for key, _ in self._selector.select(seconds):
            if key.fd == self._input:
                try:
                    del self._unsent[: os.write(self._input, self._unsent)]
                except BlockingIOError:
                    pass
                except BrokenPipeError:  # its output will end too, after what it had to say
                    self._unsent.clear()
            elif data := os.read(self._output, _CHUNK_BYTES):
                self._received += data
            elif not self._received:
                raise self._ending()

    def _ending(self) -> ChannelClosedError:
        status = self._child.wait(_SECONDS_TO_EXIT)
        self._log.seek(0)
        log = self._log.read().decode(errors="replace").strip()
        return ChannelClosedError(explain_ending(status, log), log)


class SerialChannel:
    def __init__(self, port: str | os.PathLike[str], baud_rate: int) -> None:
        if not isinstance(baud_rate, int) or baud_rate <= 0:
            raise InputError(f"The baud rate {baud_rate!r} is invalid. Give the firmware's, such as 115200.")
        # Time for a frame each way, at ten bits a byte, and for a USB adapter to pass them on.
        self.resend_seconds: float | None = 0.2 + 2 * 300 * 10 / baud_rate
        try:
            self._port = serial.Serial(os.fspath(port), baud_rate, exclusive=True)
        except (OSError, ValueError, TypeError, OverflowError) as error:
            raise InputError(
                f"The serial port {port} cannot be opened ({error}). Check its name, that you may use it, "
                "and that no terminal program holds it."
            ) from None

    def send(self, data: bytes, seconds: float | None) -> bool:
        with self._noticing_loss():
            # pyserial takes a limit of 0 to mean that it need not write everything.
            limit = None if seconds is None else max(seconds, 0.01)
            if self._port.write_timeout != limit:
                self._port.write_timeout = limit
            with contextlib.suppress(serial.SerialTimeoutException):
                self._port.write(data)
                return True
        return False

    def receive(self, due: int, seconds: float | None) -> bytes:
        with self._noticing_loss():
            if not self._port.in_waiting:
                self._port.timeout = seconds
            return self._port.read(max(1, self._port.in_waiting))

    def close(self) -> None:
        with contextlib.suppress(Exception):  # closing waits for unsent bytes; a lost port fails in its own way
            self._port.reset_output_buffer()
        self._port.close()

    @contextlib.contextmanager
    def _noticing_loss(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise ChannelClosedError(f"the serial port was lost ({error}). Check the cable and the power.") from None


def countdown(seconds: float | None) -> Iterator[float | None]:
    """The time that is left, at least once and then until there is none. None never runs out."""
    start = time.monotonic()
    left = seconds
    while True:
        yield left
        if seconds is not None and (left := seconds - (time.monotonic() - start)) <= 0:
            return
