"""Links a program with the test driver into an executable."""

import functools
import re
import tempfile
from importlib import resources
from pathlib import Path, PurePosixPath

import numpy as np

from tvm_tiny.aot.program import INCLUDE_FOLDER, SOURCE_FOLDER, Program
from tvm_tiny.errors import BudgetError, InputError, ToolchainError
from tvm_tiny.micro.boards import BOARDS, Board
from tvm_tiny.micro.protocol import buffer_bytes
from tvm_tiny.micro.toolchain import BuildOptions, compiler_command, run_tool

_EXECUTABLE = "model.elf"
_HOST_DRIVER = ("driver.c", "port_host.c")
_CORTEX_M_DRIVER = ("driver.c", "port_cortex_m.c", "profiler.c")
_DRIVER_HEADERS = ("driver.h", "profiler.h")
# newlib-nano is the C library that most firmware links.
_CORTEX_M_LINK_FLAGS = ("-nostartfiles", "--specs=nano.specs", "-Tcortex_m.ld", "-Wl,--gc-sections")


def build(program: Program, options: BuildOptions, folder: Path) -> Path:
    """Builds in the empty `folder` and returns the executable.

    The options reach only the model, so the driver measures every build alike. Arm's GCC links
    what Clang compiles too, since it knows which build of newlib suits the core.
    """
    model_compiler = compiler_command(program.core, options.compiler)
    linker = compiler_command(program.core) if program.core.board else model_compiler
    _write_sources(program, folder)
    objects = _compile_model(program, (*model_compiler, options.optimisation, *options.flags), folder)
    objects += _compile_driver(program, linker, folder)
    if program.core.board:
        _link_for_board(program, BOARDS[program.core.board], (*linker, *objects), folder)
    else:
        run_tool([*linker, *options.flags, *objects, "-lm", "-o", _EXECUTABLE], folder)
    return folder / _EXECUTABLE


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


def _compile_driver(program: Program, compiler: tuple[str, ...], folder: Path) -> list[str]:
    # Freestanding, GCC does not turn the driver's loops into calls of memset and memcpy.
    command = (*compiler, "-O2", *(["-ffreestanding"] if program.core.board else []))
    driver = folder / "driver"
    driver.mkdir()
    for name, content in _shared_objects(command, _CORTEX_M_DRIVER if program.core.board else _HOST_DRIVER).items():
        (driver / name).write_bytes(content)
    _copy_runtime(("driver.h",), driver)
    (driver / "binding.c").write_text(_binding(program), encoding="utf-8")
    run_tool([*command, f"-I../{INCLUDE_FOLDER}", "-c", "binding.c"], driver)
    return sorted(f"driver/{path.name}" for path in driver.glob("*.o"))


@functools.cache
def _shared_objects(command: tuple[str, ...], sources: tuple[str, ...]) -> dict[str, bytes]:
    """The part of the driver that is the same for every model, compiled once."""
    with tempfile.TemporaryDirectory(prefix="tvm-tiny-") as name:
        folder = Path(name)
        _copy_runtime(sources + _DRIVER_HEADERS, folder)
        run_tool([*command, "-c", *sources], folder)
        return {path.name: path.read_bytes() for path in folder.glob("*.o")}


def _copy_runtime(names: tuple[str, ...], folder: Path) -> None:
    for name in names:
        (folder / name).write_bytes(resources.files("tvm_tiny.runtime").joinpath(name).read_bytes())


def _binding(program: Program) -> str:
    """The model's side of runtime/driver.h."""
    prefix = f"tvmgen_{program.name}"
    buffers = "".join(
        f"  {{&{struct}.{tensor.member}, {tensor.nbytes}, {np.dtype(tensor.dtype).itemsize}}},\n"
        for struct, tensors in (("inputs", program.inputs), ("outputs", program.outputs))
        for tensor in tensors
    )
    return (
        f'#include "{prefix}.h"\n'
        '#include "driver.h"\n'
        f"static struct {prefix}_inputs inputs;\n"
        f"static struct {prefix}_outputs outputs;\n"
        f"struct buffer binding_buffers[] = {{\n{buffers}}};\n"
        f"const int32_t binding_inputs = {len(program.inputs)}, binding_outputs = {len(program.outputs)};\n"
        f"int32_t binding_run(void) {{ return {prefix}_run(&inputs, &outputs); }}\n"
    )


def _link_for_board(program: Program, board: Board, command: tuple[str, ...], folder: Path) -> None:
    _copy_runtime(("cortex_m.ld",), folder)
    (folder / "board.ld").write_text(f"{board.linker_regions()}buffer_bytes = {buffer_bytes(program)};\n")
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
