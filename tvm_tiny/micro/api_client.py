"""A client for any server of microTVM's Project API, version 1."""

import contextlib
import json
import os
import selectors
import subprocess
import sys
from pathlib import Path
from typing import Any, Self

import tvm

from tvm_tiny.errors import BudgetError, Error, InputError, RunError, ToolchainError

from .channels import countdown
from .process import Tethered
from .toolchain import MissingToolError
from .transport import IoTimeoutError, TransportClosedError

API_VERSION = 1
SERVER_SCRIPT = "microtvm_api_server.py"

_LAUNCH_SCRIPT = "launch_microtvm_api_server.sh"
_ERRORS: dict[object, type[Error]] = {
    error.__name__: error
    for error in (
        *(BudgetError, InputError, MissingToolError, RunError, ToolchainError),
        *(IoTimeoutError, TransportClosedError),
    )
}
_QUICK_METHODS = ("server_info_query", "close_transport")
_GRACE_SECONDS = 60  # for those, and beyond a transport's own time limit
_SECONDS_TO_EXIT = 5


class ApiClient:
    """The server of one folder. After `close`, the next call starts it again."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder.absolute()
        self._server: _Server | None = None
        try:
            self.info: dict[str, Any] = self.call("server_info_query", tvm_version=tvm.__version__)
            if (version := self.info.get("protocol_version")) != API_VERSION:
                raise InputError(f"{folder} speaks version {version} of the Project API. Give one of version 1.")
        except Error:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @property
    def is_running(self) -> bool:
        return self._server is not None

    def call(self, method: str, **params: Any) -> Any:
        seconds = 0 if method in _QUICK_METHODS else params.get("timeout_sec")
        try:
            request = json.loads(json.dumps({"jsonrpc": "2.0", "method": method, "params": params}, default=os.fspath))
        except TypeError as error:
            raise InputError(f"An option cannot be sent ({error}). Give text, numbers or booleans.") from None
        self._server = self._server or _Server(self.folder)
        try:
            reply = self._server.ask(request, None if seconds is None else seconds + _GRACE_SECONDS)
        except BaseException:
            self.close(seconds=0)  # it may be busy, and its reply would be taken for the next
            raise
        if "error" in reply:
            raise _as_exception(method, reply["error"])
        return reply["result"]

    def close(self, seconds: float = _SECONDS_TO_EXIT) -> None:
        server, self._server = self._server, None
        if server:
            server.stop(seconds)


class _Server:
    def __init__(self, folder: Path) -> None:
        script, launcher = folder / SERVER_SCRIPT, folder / _LAUNCH_SCRIPT
        if not script.is_file() and not launcher.is_file():
            raise InputError(f"{folder} is neither a template nor a project: it has no {SERVER_SCRIPT}.")
        command = [str(launcher) if launcher.is_file() else sys.executable, str(script)]
        (its_input, requests), (replies, its_output) = os.pipe(), os.pipe()
        self._requests, self._replies = os.fdopen(requests, "wb", buffering=0), os.fdopen(replies, "rb", buffering=0)
        self._folder, self._last_id = folder, 0
        try:
            command += ["--read-fd", str(its_input), "--write-fd", str(its_output)]
            self._child = Tethered(command, cwd=folder, pass_fds=(its_input, its_output), stdin=subprocess.DEVNULL)
        finally:
            os.close(its_input)
            os.close(its_output)

    def ask(self, request: dict[str, Any], seconds: float | None) -> dict[str, Any]:
        self._last_id += 1
        unsent = json.dumps(request | {"id": self._last_id}).encode() + b"\n"
        with contextlib.suppress(BrokenPipeError):  # the missing reply will show it
            while unsent:
                unsent = unsent[self._requests.write(unsent) :]
        line = self._read_line(request["method"], seconds)
        with contextlib.suppress(ValueError, AttributeError):
            reply = json.loads(line)
            if isinstance(reply.get("error"), dict) or (reply.get("id") == self._last_id and "result" in reply):
                return reply
        raise self._failure(f"answered {request['method']} with {line[:200]!r}, which is no reply to it")

    def stop(self, seconds: float) -> None:
        self._requests.close()
        self._child.wait(seconds)
        self._child.stop()
        self._replies.close()

    def _read_line(self, method: str, seconds: float | None) -> bytes:
        line = b""
        with selectors.PollSelector() as selector:
            selector.register(self._replies, selectors.EVENT_READ)
            for left in countdown(seconds):
                if selector.select(left):
                    if not (data := self._replies.read(1 << 16)):
                        raise self._failure(f"ended during {method}, with status {self._child.wait(_SECONDS_TO_EXIT)}")
                    line += data
                    if line.endswith(b"\n"):
                        return line
        raise self._failure(f"did not answer {method} within {seconds:g} seconds")

    def _failure(self, what: str) -> ToolchainError:
        return ToolchainError(f"The Project API server in {self._folder} {what}. See what it printed.")


def _as_exception(method: str, error: dict[str, Any]) -> Error:
    message = str(error.get("message"))
    data = error["data"] if isinstance(error.get("data"), dict) else {}
    # Our own server adds the class and the words of an error that it raised on purpose.
    if known := _ERRORS.get(data.get("tvm_tiny_error")) or _ERRORS.get(message):
        return known(data.get("tvm_tiny_message") or f"{method} failed with {message}.")
    return ToolchainError(f"The project's server failed in {method}: {message}\n{data.get('traceback', '')}".strip())
