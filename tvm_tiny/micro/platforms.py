"""What each template does to build firmware, flash it and reach it."""

import abc
import dataclasses
import json
import subprocess
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tvm_tiny.aot.archive import read_archive, write_archive
from tvm_tiny.errors import InputError, ToolchainError
from tvm_tiny.interface.program import Program
from tvm_tiny.report.layers import Report
from tvm_tiny.safe_writing import write_files
from tvm_tiny.schedules.cores import CORES, Core

from .binding import Layout, binding_source
from .boards import BOARDS
from .build import SERVER_HEADERS, SERVER_SOURCES, build, runtime_file
from .channels import DEFAULT_BAUD_RATE, Channel, ProcessChannel, SerialChannel
from .process import Tethered
from .toolchain import BuildOptions, find_emulator

ARCHIVE = "model.tar"

_Values = Mapping[str, Any]
_UNTIL_BUILT = ("generate_project", "build")
_BOARD_GUARD_BYTES = 16
_MAX_OUTPUT_CHARACTERS = 6000


@dataclass(frozen=True)
class Option:
    """As the Project API describes one."""

    name: str
    type: str
    help: str
    default: object = None
    choices: tuple[str, ...] | None = None
    required: tuple[str, ...] | None = None  # by these methods
    optional: tuple[str, ...] | None = ("generate_project",)


_COMMON = (
    Option("module_name", "str", "Which module of the archive, if it holds several."),
    Option("verbose", "bool", "Print what the build does.", False, optional=_UNTIL_BUILT),
    Option("project_type", "str", "microTVM's name for this kind of project.", "host_driven", ("host_driven",)),
    Option("workspace_size_bytes", "int", "The size of microTVM's heap. It has no effect, since there is no heap."),
)


class Platform(abc.ABC):
    name: str
    options: tuple[Option, ...]

    @abc.abstractmethod
    def populate(self, project: Path, program: Program, report: Report, options: _Values) -> None:
        """Adds to a new project, which holds the archive already."""

    @abc.abstractmethod
    def build(self, project: Path, options: _Values) -> None: ...

    @abc.abstractmethod
    def flash(self, project: Path, options: _Values) -> None: ...

    @abc.abstractmethod
    def connect(self, project: Path, options: _Values) -> Channel: ...


class _Process(Platform):
    """Firmware that runs on this machine, and is started by connecting to it."""

    executable: str

    def populate(self, project: Path, program: Program, report: Report, options: _Values) -> None:
        """The archive is all that the build needs."""

    def flash(self, project: Path, options: _Values) -> None:
        self._built(project / self.executable)

    def _built(self, file: Path) -> Path:
        if not file.is_file():
            raise InputError(f"{file} does not exist. Build the project first.")
        return file

    def _build_for(self, core: Core, program: Program, project: Path, options: _Values, **features: bool) -> bytes:
        if options["verbose"]:
            print(f"Building {program.name!r} for {core.name} as {project / self.executable}", flush=True)
        with tempfile.TemporaryDirectory(prefix="tvm-tiny-") as folder:
            return build(dataclasses.replace(program, core=core), BuildOptions(), Path(folder), **features).read_bytes()


class Host(_Process):
    name, executable, options = "host", "build/main", _COMMON

    def build(self, project: Path, options: _Values) -> None:
        program, _ = read_archive(project / ARCHIVE)
        write_files({project / self.executable: self._build_for(CORES["host"], program, project, options)})
        (project / self.executable).chmod(0o755)

    def connect(self, project: Path, options: _Values) -> Channel:
        return ProcessChannel([str(self._built(project / self.executable))], project)


class Qemu(_Process):
    name, executable = "qemu", "build/model.elf"
    options = (
        Option(
            "core",
            "str",
            "The core to emulate. By default, the one that the model was compiled for.",
            choices=tuple(name for name, core in CORES.items() if core.board),
            optional=_UNTIL_BUILT,
        ),
        Option(
            "uart",
            "bool",
            "Talk through the board's UART, as real firmware does. It is far slower.",
            False,
            optional=_UNTIL_BUILT,
        ),
        Option("profile", "bool", "Build with -DTVM_TINY_PROFILE.", False, optional=_UNTIL_BUILT),
        *_COMMON,
    )
    _ARGUMENTS = "build/emulator.json"  # those that suit the last build, whatever the options are now

    def populate(self, project: Path, program: Program, report: Report, options: _Values) -> None:
        self._core(program, options)

    def build(self, project: Path, options: _Values) -> None:
        program, _ = read_archive(project / ARCHIVE)
        core = self._core(program, options)
        image = self._build_for(core, program, project, options, uart=options["uart"], profile=options["profile"])
        arguments = BOARDS[str(core.board)].emulator_arguments(uart=options["uart"], count_instructions=False)
        write_files({project / self.executable: image, project / self._ARGUMENTS: json.dumps(arguments).encode()})

    def connect(self, project: Path, options: _Values) -> Channel:
        image = self._built(project / self.executable)
        arguments = json.loads(self._built(project / self._ARGUMENTS).read_bytes())
        return ProcessChannel([find_emulator(), *arguments, str(image)], project)

    def _core(self, program: Program, options: _Values) -> Core:
        core = CORES[options["core"]] if options["core"] else program.core
        if core.board is None:
            raise InputError("The model was compiled for the host. Set the option core, or compile it for a Cortex-M.")
        return core


class Board(Platform):
    name = "board"
    options = (
        Option("build_command", "str", "A shell command that builds the firmware.", required=("build",)),
        Option("flash_command", "str", "A shell command that flashes the firmware.", required=("flash",)),
        Option("port", "str", "The board's serial port.", required=("open_transport",)),
        Option(
            "baud_rate", "int", "The port's speed.", DEFAULT_BAUD_RATE, optional=("generate_project", "open_transport")
        ),
        *_COMMON,
    )

    def __init__(self) -> None:
        # What a command leaves running, such as a debug server, lives as long as this server.
        self._commands: list[Tethered] = []

    def populate(self, project: Path, program: Program, report: Report, options: _Values) -> None:
        write_archive(project / "model", [(program, report)])
        files = {
            f"server/{name}": runtime_file(name) for name in (*SERVER_HEADERS, *SERVER_SOURCES, "fault.c", "profiler.c")
        }
        files["server/binding.c"] = binding_source(program, Layout(_BOARD_GUARD_BYTES), len(report.layers)).encode()
        files["example/port_uart.c"] = runtime_file("port_uart.c")
        write_files({project / name: content for name, content in files.items()})

    def build(self, project: Path, options: _Values) -> None:
        self._run("build_command", project, options)

    def flash(self, project: Path, options: _Values) -> None:
        self._run("flash_command", project, options)

    def connect(self, project: Path, options: _Values) -> Channel:
        return SerialChannel(options["port"], options["baud_rate"])

    def _run(self, option: str, project: Path, options: _Values) -> None:
        with tempfile.TemporaryFile() as log:
            output = None if options["verbose"] else log
            command = ["/bin/sh", "-c", options[option]]
            self._commands.append(
                Tethered(command, cwd=project, stdin=subprocess.DEVNULL, stdout=output, stderr=output)
            )
            if status := self._commands[-1].process.wait():
                log.seek(0)
                printed = log.read().decode(errors="replace")[-_MAX_OUTPUT_CHARACTERS:]
                raise ToolchainError(f"The {option} {options[option]!r} ended with status {status}.\n{printed}".strip())


PLATFORMS: dict[str, type[Platform]] = {"crt": Host, "qemu": Qemu, "board": Board}
