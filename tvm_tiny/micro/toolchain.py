"""Finding the compilers and the emulator, and the commands that suit each core."""

import functools
import shutil
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from tvm_tiny.errors import InputError, ToolchainError
from tvm_tiny.schedules.cores import Core

_CROSS_PACKAGES = "gcc-arm-none-eabi libnewlib-arm-none-eabi qemu-system-arm"
_MAX_DIAGNOSTIC_CHARACTERS = 6000


class MissingToolError(ToolchainError):
    """A compiler, C library or emulator is not installed."""


@dataclass(frozen=True)
class BuildOptions:
    """How the generated C is compiled."""

    compiler: Literal["gcc", "clang"] = "gcc"  # on the host, "gcc" means `cc`
    optimisation: str = "-O2"
    flags: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.compiler not in ("gcc", "clang"):
            raise InputError(f"Unknown compiler {self.compiler!r}. Choose 'gcc' or 'clang'.")

    @property
    def sanitizes_addresses(self) -> bool:
        return any(flag.startswith("-fsanitize=") and "address" in flag for flag in self.flags)


def find_emulator() -> str:
    return _find(["qemu-system-arm"], "runs Cortex-M code", _CROSS_PACKAGES)


def compiler_command(core: Core, compiler: str = "gcc") -> tuple[str, ...]:
    """The compiler and the flags that select the core. GCC's also links for it."""
    if core.board is None:
        return (_find_clang() if compiler == "clang" else _find(["cc", "gcc"], "builds for the host", "gcc libc6-dev"),)
    gcc = _find(["arm-none-eabi-gcc"], "builds for Cortex-M", _CROSS_PACKAGES)
    newlib_headers = _find_newlib_headers(gcc)
    command: tuple[str, ...] = (gcc,)
    if compiler == "clang":
        # The Arm toolchain's newlib is built with short enums.
        command = (_find_clang(), "--target=arm-none-eabi", "-fshort-enums", "-nostdlibinc", "-isystem", newlib_headers)
    cpu = core.emulated_as if core.emulated_as and not _knows_cpu(command, core.name) else core.name
    command += ("-mthumb", f"-mcpu={cpu}", f"-mfloat-abi={'hard' if core.fpu else 'soft'}")
    # Without -mfpu both compilers take it from -mcpu; Clang has no "auto".
    return command if core.fpu in (None, "auto") else (*command, f"-mfpu={core.fpu}")


def run_tool(command: Sequence[str], folder: Path) -> None:
    """Runs a compiler or linker in `folder`."""
    result = _capture(command, folder)
    if result.returncode:
        diagnostics = result.stderr.strip()[:_MAX_DIAGNOSTIC_CHARACTERS]
        raise ToolchainError(f"{Path(command[0]).name} could not build the model:\n{diagnostics}")


def function_at(executable: Path, address: int) -> str | None:
    """The name of the function that holds an address of a Cortex-M executable."""
    tool = shutil.which("arm-none-eabi-addr2line")
    if tool is None:
        return None
    name = _capture([tool, "-f", "-e", str(executable), hex(address)]).stdout.partition("\n")[0]
    return name if name.isidentifier() else None


def _capture(command: Sequence[str], folder: Path | None = None) -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(command, cwd=folder, input="", capture_output=True, text=True, errors="replace")
    except OSError as error:
        raise ToolchainError(f"{command[0]} cannot be started: {error.strerror}. Install it again.") from error


def _missing(tool: str, job: str, packages: str) -> MissingToolError:
    return MissingToolError(
        f"{tool}, which {job}, was not found. On Debian or Ubuntu, run `sudo apt-get install {packages}`; "
        "elsewhere, install the same tools and put them on PATH."
    )


def _find(names: Sequence[str], job: str, packages: str) -> str:
    for name in names:
        if path := shutil.which(name):
            return str(Path(path).absolute())
    raise _missing(names[0], job, packages)


def _find_clang() -> str:
    return _find(["clang-19", "clang"], "was chosen as the compiler", "clang-19")


@functools.cache
def _find_newlib_headers(gcc: str) -> str:
    # The output is a make rule, which escapes the spaces in a path.
    rule = _capture([gcc, "-M", "-include", "newlib.h", "-xc", "-"]).stdout.replace("\\ ", "\0")
    headers = [Path(word.replace("\0", " ")) for word in rule.split() if word.endswith("/newlib.h")]
    # GCC echoes the bare name of a library that it cannot find.
    library = Path(_capture([gcc, "-print-file-name=libc_nano.a"]).stdout.strip())
    if not headers or not library.is_absolute():
        raise _missing("newlib", "is the C library of arm-none-eabi-gcc", _CROSS_PACKAGES)
    return str(headers[0].parent)


@functools.cache
def _knows_cpu(command: tuple[str, ...], cpu: str) -> bool:
    return _capture([*command, "-mthumb", f"-mcpu={cpu}", "-fsyntax-only", "-xc", "-"]).returncode == 0
