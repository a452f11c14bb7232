"""Processes that never outlive the one that started them."""

import contextlib
import os
import signal
import subprocess
import weakref
from collections.abc import Sequence
from typing import Any

from tvm_tiny.errors import ToolchainError

_WATCHDOG = ("/bin/sh", "-c", "read line; kill -s KILL 0")
_lifelines: set[int] = set()


class Tethered:
    """A process, in a group with all that it starts and with a watchdog.

    The watchdog kills the group when its pipe from this process closes, so even SIGKILL here leaves nothing.
    Linux's parent-death signal would miss grandchildren, and fire when the starting thread ends.
    """

    def __init__(self, command: Sequence[str], **popen_options: Any) -> None:
        watched, lifeline = os.pipe()
        _lifelines.add(lifeline)
        members: list[subprocess.Popen[bytes]] = []
        self.stop = weakref.finalize(self, _stop, members, lifeline, os.getpid())
        try:
            quiet = subprocess.DEVNULL
            members.append(subprocess.Popen(_WATCHDOG, stdin=watched, stdout=quiet, stderr=quiet, process_group=0))
            self.process = subprocess.Popen(command, process_group=members[0].pid, **popen_options)
            members.append(self.process)
        except OSError as error:
            self.stop()
            raise ToolchainError(f"{command[0]} cannot be started: {error.strerror}.") from error
        finally:
            os.close(watched)

    def wait(self, seconds: float) -> int | None:
        """The exit status, negative for a signal, or None if the process still runs."""
        with contextlib.suppress(subprocess.TimeoutExpired):
            return self.process.wait(seconds)
        return None


def _stop(members: list[subprocess.Popen[bytes]], lifeline: int, owner: int) -> None:
    if os.getpid() != owner:
        return
    if members:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(members[0].pid, signal.SIGKILL)
    for member in members:
        member.kill()  # it may have left the group
        member.wait()
    _lifelines.discard(lifeline)
    os.close(lifeline)


def _drop_lifelines() -> None:
    """A forked copy of this process must not keep the watchdogs waiting."""
    while _lifelines:
        os.close(_lifelines.pop())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_drop_lifelines)
