"""Runs a process that is stopped when it stalls and never outlives its caller."""

import contextlib
import ctypes
import functools
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from tvm_tiny.errors import ToolchainError

_POLL_SECONDS = 0.2
_PR_SET_PDEATHSIG = 1
# A sanitiser's finding must end the run; the driver frees nothing.
_SANITIZER_DEFAULTS = {"ASAN_OPTIONS": "detect_leaks=0", "UBSAN_OPTIONS": "halt_on_error=1"}


@dataclass(frozen=True)
class Ending:
    status: int | None  # negative for a signal; None if the process stalled
    log: str


def supervise(command: Sequence[str], progress: Path, patience: float) -> Ending:
    """Runs `command` beside the file `progress`, which must grow at least every `patience` seconds."""
    progress.touch()
    with tempfile.TemporaryFile() as log:
        try:
            process = subprocess.Popen(
                command,
                cwd=progress.parent,
                env=_SANITIZER_DEFAULTS | dict(os.environ),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                preexec_fn=_die_with_parent(),
            )
        except OSError as error:
            raise ToolchainError(f"{command[0]} cannot be started: {error.strerror}.") from error
        try:
            status = _wait(process, progress, patience)
        finally:
            process.kill()
            process.wait()
        log.seek(0)
        return Ending(status, log.read().decode(errors="replace").strip())


def _wait(process: subprocess.Popen[bytes], progress: Path, patience: float) -> int | None:
    size, deadline = 0, time.monotonic() + patience
    while time.monotonic() < deadline:
        with contextlib.suppress(subprocess.TimeoutExpired):
            return process.wait(_POLL_SECONDS)
        if (new_size := progress.stat().st_size) > size:
            size, deadline = new_size, time.monotonic() + patience
    return None


def _die_with_parent() -> Callable[[], object] | None:
    """Covers a Python that is killed outright, and so runs no `finally`."""
    if sys.platform != "linux":
        return None
    return functools.partial(ctypes.CDLL(None).prctl, _PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
