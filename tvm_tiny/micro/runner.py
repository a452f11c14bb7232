"""Runs a program on samples, on the host or on its emulated core."""

import dataclasses
import math
import os
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tvm_tiny.aot.program import Program
from tvm_tiny.errors import InputError, RunError, ToolchainError
from tvm_tiny.micro.boards import BOARDS, Board
from tvm_tiny.micro.build import build
from tvm_tiny.micro.diagnosis import explain_ending, explain_verdict
from tvm_tiny.micro.process import supervise
from tvm_tiny.micro.protocol import REQUEST_FILE, RESULTS_FILE, Results, decode_results, encode_request
from tvm_tiny.micro.toolchain import BuildOptions, find_emulator

_TIMEOUT_VARIABLE = "TVM_TINY_TIMEOUT"
_DEFAULT_OPTIONS = BuildOptions()


@dataclass(frozen=True)
class Execution:
    """What a run gave. The sizes are None on the host, and include the probes when profiling."""

    outputs: tuple[np.ndarray, ...]  # in the program's order, each with a leading sample axis
    stack_bytes: int | None = None  # the deepest of any sample
    flash_bytes: int | None = None  # the model's code and constants, with what it takes from the C library
    static_ram_bytes: int | None = None  # the model's .data and .bss, arena included
    layer_instructions: tuple[int, ...] | None = None  # the mean over samples, to a tick of SysTick
    layer_cycles: tuple[int, ...] | None = None  # None where the cycle counter stands still, as under QEMU


def execute(
    program: Program,
    inputs: Sequence[np.ndarray],
    options: BuildOptions = _DEFAULT_OPTIONS,
    *,
    profile: bool = False,
    misalign: bool = False,
) -> Execution:
    """Builds the program once and runs it on every sample.

    `inputs` are in the program's order and types, each with a leading sample axis. A program without
    inputs runs once. With `misalign`, each buffer is aligned to its element size and no further.
    """
    board = BOARDS[program.core.board] if program.core.board else None
    if profile:
        if board is None:
            raise InputError(
                "The host target cannot be profiled, because instructions are counted on an emulated core. "
                "Compile for a Cortex-M target, such as cortex-m7."
            )
        options = dataclasses.replace(options, flags=(*options.flags, "-DTVM_TINY_PROFILE"))
    samples = _count_samples(program, inputs)
    launcher = _emulator_command(board, profile) if board else []
    # Guards would hide an over-read from AddressSanitizer.
    request = encode_request(inputs, samples, guarded=not options.sanitizes_addresses, misalign=misalign)
    with tempfile.TemporaryDirectory(prefix="tvm-tiny-") as folder:
        executable = build(program, options, Path(folder))
        executable.with_name(REQUEST_FILE).write_bytes(request)
        results = _run(program, launcher, executable, samples)
    return _summarise(results, board, profile)


def _count_samples(program: Program, inputs: Sequence[np.ndarray]) -> int:
    if len(inputs) != len(program.inputs):
        raise InputError(f"The model takes {len(program.inputs)} inputs, but {len(inputs)} were given.")
    samples = len(inputs[0]) if len(inputs) and inputs[0].ndim else 1
    if samples == 0:
        raise InputError("There are no samples to run. Give at least one.")
    for tensor, array in zip(program.inputs, inputs, strict=True):
        if array.shape != (samples, *tensor.shape) or array.dtype != tensor.dtype:
            raise InputError(
                f"Input {tensor.name!r} must be {tensor.dtype} {[samples, *tensor.shape]}, sample axis first, "
                f"but is {array.dtype} {list(array.shape)}."
            )
    return samples


def _emulator_command(board: Board, profile: bool) -> list[str]:
    """All but the executable, which comes last."""
    return [
        find_emulator(),
        *("-machine", board.name, "-nic", "none", "-display", "none", "-serial", "none", "-monitor", "none"),
        *("-semihosting-config", "enable=on,target=native"),
        *(("-icount", "shift=0") if profile else ()),
        "-kernel",
    ]


def _seconds_per_sample(program: Program) -> float:
    setting = os.environ.get(_TIMEOUT_VARIABLE)
    if not setting:
        # The sources are mostly weights, so their length stands in for the work.
        return 120 + sum(map(len, program.files.values())) // 2000
    try:
        seconds = float(setting)
    except ValueError:
        seconds = math.nan
    if not seconds > 0:
        raise InputError(f"{_TIMEOUT_VARIABLE} is {setting!r}. Set it to a positive number of seconds, or unset it.")
    return seconds


def _run(program: Program, launcher: list[str], executable: Path, samples: int) -> Results:
    patience = _seconds_per_sample(program)
    results_file = executable.with_name(RESULTS_FILE)
    ending = supervise([*launcher, str(executable)], results_file, patience)
    content = results_file.read_bytes()
    results = decode_results(program, content)
    if len(results.passed) == samples:
        return results
    if results.failure:
        reason = explain_verdict(program, results.failure, executable)
    elif ending.status is None:
        reason = (
            f"the model did not finish within {patience:g} seconds. "
            f"If it needs longer, set {_TIMEOUT_VARIABLE} to the seconds that one sample may take."
        )
    elif launcher and not content:
        raise ToolchainError(f"qemu-system-arm could not start {program.core.board}; 7.2 or later can.\n{ending.log}")
    else:
        reason = explain_ending(ending)
    raise RunError(f"Sample {len(results.passed)} failed on {program.core.name}: {reason}")


def _summarise(results: Results, board: Board | None, profile: bool) -> Execution:
    outputs = tuple(np.stack(arrays) for arrays in zip(*(sample.outputs for sample in results.passed), strict=True))
    if board is None:
        return Execution(outputs)
    instructions = cycles = None
    if profile:
        costs = np.stack([sample.costs for sample in results.passed])  # [samples, layers]
        instructions = _layer_means(costs["ticks"] * board.instructions_per_tick)
        cycles = _layer_means(costs["cycles"]) if costs["cycles"].any() else None
    stack_bytes = max(sample.stack_bytes for sample in results.passed)
    return Execution(outputs, stack_bytes, results.flash_bytes, results.static_ram_bytes, instructions, cycles)


def _layer_means(counts: np.ndarray) -> tuple[int, ...]:
    return tuple(round(float(mean)) for mean in counts.mean(axis=0))
