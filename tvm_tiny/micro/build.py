"""Links a program with the server into an executable, for the host or an emulated board."""

import functools
import re
import tempfile
from collections.abc import Iterable
from importlib import resources
from pathlib import Path, PurePosixPath

from tvm_tiny.errors import BudgetError, InputError, ToolchainError
from tvm_tiny.interface.program import INCLUDE_FOLDER, SOURCE_FOLDER, Program

from .binding import Layout, binding_source
from .boards import BOARDS, Board
from .toolchain import BuildOptions, compiler_command, run_tool

SERVER_HEADERS = ("tvm_tiny_server.h", "tvm_tiny_internal.h", "tvm_tiny_calls.h")
SERVER_SOURCES = ("server.c", "frames.c", "checks.c")

_EXECUTABLE = "model.elf"
_GUARD_BYTES = 256
_MAX_LAYERS = 16384
_LARGE_FRAMES = "-DTVM_TINY_FRAME_BYTES=32768"
_LONG_TEXTS = "-DTVM_TINY_TEXT_BYTES=262144"
_PROFILE = "-DTVM_TINY_PROFILE"
# newlib-nano is the C library that most firmware links.
_CORTEX_M_LINK_FLAGS = ("-nostartfiles", "--specs=nano.specs", "-Tcortex_m.ld", "-Wl,--gc-sections")


def build(
    program: Program,
    options: BuildOptions,
    folder: Path,
    *,
    profile: bool = False,
    misalign: bool = False,
    uart: bool = False,
) -> Path:
    """Builds in the empty `folder` and returns the executable.

    The options reach only the model, so the server measures every build alike. Arm's GCC links
    what Clang compiles too, since it knows which build of newlib suits the core.
    """
    board = BOARDS[program.core.board] if program.core.board else None
    model_compiler = compiler_command(program.core, options.compiler)
    linker = compiler_command(program.core) if board else model_compiler
    probes = (_PROFILE,) if profile else ()
    _write_sources(program, folder)
    objects = _compile_model(program, (*model_compiler, options.optimisation, *options.flags, *probes), folder)

    server = folder / "server"
    server.mkdir()
    shared = _server_objects(linker, board, uart) | (_profiler_objects(linker) if profile else {})
    for name, content in shared.items():
        (server / name).write_bytes(content)
    # Guards would hide an over-read from AddressSanitizer, which puts its own round the buffers.
    guard_bytes, sanitizer = (0, ["-fsanitize=address"]) if options.sanitizes_addresses else (_GUARD_BYTES, [])
    layout = Layout(guard_bytes, misalign, own_sections=board is not None)
    _copy_runtime(SERVER_HEADERS, server)
    (server / "binding.c").write_text(binding_source(program, layout, _MAX_LAYERS), encoding="utf-8")
    run_tool([*linker, "-O2", _LONG_TEXTS, *probes, *sanitizer, f"-I../{INCLUDE_FOLDER}", "-c", "binding.c"], server)
    objects += [f"server/{name}" for name in (*sorted(shared), "binding.o")]

    if board:
        _link_for_board(program, board, (*linker, *objects), folder)
    else:
        run_tool([*linker, *options.flags, *objects, "-lm", "-o", _EXECUTABLE], folder)
    return folder / _EXECUTABLE


def runtime_file(name: str) -> bytes:
    return resources.files("tvm_tiny.runtime").joinpath(name).read_bytes()


def _write_sources(program: Program, folder: Path) -> None:
    for name, text in program.files.items():
        path = PurePosixPath(name)
        if path.is_absolute() or ".." in path.parts:
            raise InputError(f"The file {name!r} lies outside the model's archive. Compile the model again.")
        if path.is_relative_to(SOURCE_FOLDER) or path.is_relative_to(INCLUDE_FOLDER):
            (folder / path).parent.mkdir(parents=True, exist_ok=True)
            (folder / path).write_text(text, encoding="utf-8")


def _compile_model(program: Program, command: tuple[str, ...], folder: Path) -> list[str]:
    sources = sorted(path.relative_to(folder) for path in (folder / SOURCE_FOLDER).glob("*.c"))
    if not sources:
        raise InputError(f"The model {program.name!r} has no C sources in {SOURCE_FOLDER}. Compile it again.")
    run_tool(
        [*command, "-ffunction-sections", "-fdata-sections", f"-I{INCLUDE_FOLDER}", "-c", *map(str, sources)], folder
    )
    return [f"./{source.stem}.o" for source in sources]


def _server_objects(compiler: tuple[str, ...], board: Board | None, uart: bool) -> dict[str, bytes]:
    if board is None:
        return _compile_once((*compiler, _LARGE_FRAMES), (*SERVER_SOURCES, "port_host.c"))
    port, flags = "port_semihosting.c", [_LARGE_FRAMES]
    if uart:
        port, flags = "port_uart.c", [f"-DUART_ADDRESS={board.uart_address:#x}", f"-DCLOCK_HZ={board.clock_hz}"]
    # Freestanding, GCC does not turn the server's loops into calls of memset and memcpy.
    return _compile_once((*compiler, "-ffreestanding", *flags), (*SERVER_SOURCES, "startup.c", "fault.c", port))


def _profiler_objects(compiler: tuple[str, ...]) -> dict[str, bytes]:
    return _compile_once((*compiler, _PROFILE, "-DTVM_TINY_USE_SYSTICK=1"), ("profiler.c",))


@functools.cache
def _compile_once(command: tuple[str, ...], sources: tuple[str, ...]) -> dict[str, bytes]:
    """For what is the same with every model. As one unit, which takes half the time."""
    with tempfile.TemporaryDirectory(prefix="tvm-tiny-") as name:
        folder = Path(name)
        _copy_runtime(sources + SERVER_HEADERS, folder)
        unit = folder / f"with_{sources[0]}"
        unit.write_text("".join(f'#include "{source}"\n' for source in sources))
        run_tool([*command, "-O2", "-c", unit.name], folder)
        return {path.name: path.read_bytes() for path in folder.glob("*.o")}


def _copy_runtime(names: Iterable[str], folder: Path) -> None:
    for name in names:
        (folder / name).write_bytes(runtime_file(name))


def _link_for_board(program: Program, board: Board, command: tuple[str, ...], folder: Path) -> None:
    _copy_runtime(("cortex_m.ld",), folder)
    (folder / "board.ld").write_text(board.linker_regions())
    try:
        run_tool([*command, *_CORTEX_M_LINK_FLAGS, "-lm", "-o", _EXECUTABLE], folder)
    except ToolchainError as error:
        overflow = re.search(r"region .(FLASH|RAM). overflowed by (\d+) bytes", str(error))
        if overflow is None:
            raise
        kind, memory = ("flash", board.flash) if overflow[1] == "FLASH" else ("RAM", board.ram)
        raise BudgetError(
            f"The model needs {int(overflow[2]):,} bytes more than the {memory.size >> 20} MB of {kind} on "
            f"{board.name}, the emulated board for {program.core.name}. Quantise it, or run it on the host target."
        ) from None
