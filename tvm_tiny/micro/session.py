"""microTVM's session: one connection to the firmware of a project."""

import contextlib
from pathlib import Path
from typing import Any, Self

import tvm

from tvm_tiny.aot.archive import read_archive
from tvm_tiny.errors import InputError

from .device import REPLY_SECONDS, Device
from .executor import AotModule
from .project import ProjectTransport
from .transport import Transport, TransportChannel, TransportTimeouts


class Session:
    """A context manager, which opens the transport and closes it."""

    def __init__(
        self,
        transport_context_manager: Transport | contextlib.AbstractContextManager[Transport],
        session_name: str = "the device",
        timeout_override: TransportTimeouts | None = None,
    ) -> None:
        """`session_name` names the device in errors."""
        self._transport, self._name, self._timeouts = transport_context_manager, session_name, timeout_override
        self._connection: Device | None = None
        self._resources = contextlib.ExitStack()

    @property
    def device(self) -> Any:
        """Where the executor's tensors lie: on the host, from which each run sends them."""
        return tvm.cpu()

    def __enter__(self) -> Self:
        if self._connection is not None:
            raise InputError("The session is open already. Use it in one `with` statement at a time.")
        with contextlib.ExitStack() as stack:
            if isinstance(self._transport, contextlib.AbstractContextManager):
                transport = stack.enter_context(self._transport)
            else:
                transport = self._transport
                transport.open()
                stack.callback(transport.close)
            timeouts = self._timeouts or transport.timeouts()
            device = Device(
                TransportChannel(transport, timeouts),
                self._name,
                start_seconds=timeouts.session_start_timeout_sec or REPLY_SECONDS,
                reply_seconds=timeouts.session_established_timeout_sec or REPLY_SECONDS,
            )
            if isinstance(transport, ProjectTransport) and transport._archive:
                _check_model(device, transport._archive)
            stack.callback(device.close)
            self._connection, self._resources = device, stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._connection = None
        self._resources.close()

    def get_system_lib(self) -> Device:
        """The model on the device, as a handle for `AotModule`."""
        if self._connection is None:
            raise InputError("The session is not open. Use it as `with Session(project.transport()) as session:`.")
        return self._connection

    def create_aot_executor(self) -> Device:
        """A handle for `AotModule`."""
        return self.get_system_lib()


def create_local_aot_executor(session: Session) -> AotModule:
    return AotModule(session.create_aot_executor())


def _check_model(device: Device, archive: Path) -> None:
    """Another template may keep its archive in a form that cannot be read, and then there is nothing to compare."""
    for name in (device.description.name, None):
        try:
            program, _ = read_archive(archive, name)
        except InputError:
            continue
        device.require(program)
        return
