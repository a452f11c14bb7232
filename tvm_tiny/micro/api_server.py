"""The server of our templates and their projects: version 1 of microTVM's Project API, which is JSON-RPC on pipes."""

import argparse
import base64
import json
import os
import select
import threading
import traceback
from pathlib import Path
from typing import Any

from tvm_tiny.errors import Error

from .api_client import API_VERSION
from .channels import Channel, ChannelClosedError, countdown
from .device import REPLY_SECONDS
from .platforms import PLATFORMS
from .project_folder import ProjectFolder
from .transport import IoTimeoutError, TransportClosedError, TransportTimeouts

_INVALID_REQUEST, _UNKNOWN_METHOD, _INVALID_PARAMS, _HANDLER_FAILED = -32600, -32601, -32602, -32000
_SECONDS, _OPTIONS = (int, float, type(None)), (dict, type(None))
_PARAMETERS: dict[str, dict[str, type | tuple[type, ...]]] = {
    "server_info_query": {"tvm_version": str},
    "generate_project": {
        "model_library_format_path": str,
        "standalone_crt_dir": str,
        "project_dir": str,
        "options": _OPTIONS,
    },
    "build": {"options": _OPTIONS},
    "flash": {"options": _OPTIONS},
    "open_transport": {"options": _OPTIONS},
    "close_transport": {},
    "read_transport": {"n": int, "timeout_sec": _SECONDS},
    "write_transport": {"data": str, "timeout_sec": _SECONDS},
}
_PIPE_RESEND_SECONDS = 1.0  # bytes in a pipe are lost only when the emulated core resets
_Options = dict[str, Any] | None


class Handler:
    """One method for each of the API's."""

    def __init__(self, platform: str, folder: Path) -> None:
        self._platform = PLATFORMS[platform]()
        self._project = ProjectFolder(folder, self._platform)
        self._channel: Channel | None = None
        self._unread = b""

    def server_info_query(self, tvm_version: str) -> dict[str, Any]:
        return {
            "protocol_version": API_VERSION,
            "platform_name": self._platform.name,
            "is_template": self._project.is_template,
            "model_library_format_path": "" if self._project.is_template else str(self._project.archive),
            "project_options": self._project.describe_options(),
        }

    def generate_project(
        self, model_library_format_path: str, standalone_crt_dir: str, project_dir: str, options: _Options
    ) -> None:
        self._project.generate(Path(model_library_format_path), Path(project_dir), options)

    def build(self, options: _Options) -> None:
        self._platform.build(self._project.path, self._project.options_for("build", options))

    def flash(self, options: _Options) -> None:
        self._platform.flash(self._project.path, self._project.options_for("flash", options))

    def open_transport(self, options: _Options) -> dict[str, Any]:
        self.close_transport()
        self._channel = self._platform.connect(self._project.path, self._project.options_for("open_transport", options))
        resend = self._channel.resend_seconds or _PIPE_RESEND_SECONDS
        return {"timeouts": TransportTimeouts(resend, REPLY_SECONDS, REPLY_SECONDS)._asdict()}

    def close_transport(self) -> None:
        channel, self._channel, self._unread = self._channel, None, b""
        if channel:
            channel.close()

    def read_transport(self, n: int, timeout_sec: float | None) -> dict[str, str]:
        """Exactly `n` bytes. If the time runs out, those that came are kept for the next read."""
        channel = self._open_channel()
        for left in countdown(timeout_sec):
            if len(self._unread) < n:
                self._unread += channel.receive(n - len(self._unread), left)
            if len(self._unread) >= n:
                data, self._unread = self._unread[:n], self._unread[n:]
                return {"data": base64.b85encode(data).decode()}
        raise IoTimeoutError(f"The device sent {len(self._unread)} of {n} bytes in time.")

    def write_transport(self, data: str, timeout_sec: float | None) -> None:
        if not self._open_channel().send(base64.b85decode(data), timeout_sec):
            raise IoTimeoutError("The device did not take the bytes in time.")

    def _open_channel(self) -> Channel:
        if self._channel is None:
            raise TransportClosedError("The transport is not open. Open it first.")
        return self._channel


def answer(handler: Handler, line: bytes) -> dict[str, Any]:
    try:
        request = json.loads(line)
        identity, method, params = request["id"], request["method"], request["params"]
        if request["jsonrpc"] != "2.0" or not isinstance(method, str) or not isinstance(params, dict):
            raise ValueError
    except (ValueError, KeyError, TypeError):
        return _error(None, _INVALID_REQUEST, 'a request is an object of jsonrpc "2.0", id, method and params')
    if method not in _PARAMETERS:
        return _error(identity, _UNKNOWN_METHOD, f"there is no method {method}")
    expected = _PARAMETERS[method]
    if wrong := params.keys() ^ expected.keys() or {key for key in params if not _fits(params[key], expected[key])}:
        return _error(identity, _INVALID_PARAMS, f"missing, extra or invalid in {method}: {', '.join(sorted(wrong))}")
    try:
        return {"jsonrpc": "2.0", "id": identity, "result": getattr(handler, method)(**params)}
    except Exception as error:
        kind = TransportClosedError if isinstance(error, ChannelClosedError) else type(error)
        data = {"traceback": traceback.format_exc()}
        if isinstance(error, Error):
            data |= {"tvm_tiny_error": kind.__name__, "tvm_tiny_message": str(error)}
        message = kind.__name__ if kind in (IoTimeoutError, TransportClosedError) else f"calling method {method}"
        return _error(identity, _HANDLER_FAILED, message, data)


def main(platform: str, script: str) -> None:
    """Each template's script calls this, and so does the copy in each project ever generated."""
    parser = argparse.ArgumentParser(description="A Project API server, which a client starts.")
    parser.add_argument("--read-fd", type=int, required=True)
    parser.add_argument("--write-fd", type=int, required=True)
    parser.add_argument("--debug", action="store_true", help="print each request and reply")
    arguments = parser.parse_args()
    threading.Thread(target=_end_with_client, args=(arguments.write_fd,), daemon=True).start()
    handler = Handler(platform, Path(script).resolve().parent)
    with os.fdopen(arguments.read_fd, "rb") as requests, os.fdopen(arguments.write_fd, "w", closefd=False) as replies:
        for line in requests:
            reply = answer(handler, line)
            if arguments.debug:
                print(line.strip(), reply, sep="\n", flush=True)
            print(json.dumps(reply), file=replies, flush=True)
            if reply.get("error", {}).get("code") == _INVALID_REQUEST:
                break
    handler.close_transport()


def _end_with_client(replies: int) -> None:
    """A server that waits for a hung device would not notice that its client was killed."""
    poll = select.poll()
    poll.register(replies, select.POLLHUP)  # POLLERR, which Linux gives, is always reported
    poll.poll()
    os._exit(0)


def _fits(value: object, types: type | tuple[type, ...]) -> bool:
    return isinstance(value, types) and not (isinstance(value, int | float) and value < 0)


def _error(identity: object, code: int, message: str, data: object = None) -> dict[str, Any]:
    return {"jsonrpc": "2.0", "id": identity, "error": {"code": code, "message": message, "data": data}}
