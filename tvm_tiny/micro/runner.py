"""Runs a program on samples: on the host, on its emulated core, or on a board behind a serial port."""

import contextlib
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
from tvm_tiny.micro.channels import ChannelClosedError, ProcessChannel, SerialChannel
from tvm_tiny.micro.device import REPLY_SECONDS, Device
from tvm_tiny.micro.link import time_limit
from tvm_tiny.micro.protocol import Description
from tvm_tiny.micro.toolchain import BuildOptions, find_emulator

_DEFAULT_OPTIONS = BuildOptions()
_START_SECONDS = 120  # for a process on a busy machine


@dataclass(frozen=True)
class Execution:
    """What a run gave. The sizes are None on the host, and include the probes when profiling."""

    outputs: tuple[np.ndarray, ...]  # in the program's order, each with a leading sample axis
    stack_bytes: int | None = None  # the deepest of any sample
    flash_bytes: int | None = None  # the model's code and constants, with what it takes from the C library
    static_ram_bytes: int | None = None  # the model's .data and .bss, and its arena wherever that lies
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
    if profile and board is None:
        raise InputError(
            "The host target cannot be profiled, because instructions are counted on an emulated core. "
            "Compile for a Cortex-M target, such as cortex-m7."
        )
    samples = _count_samples(program, inputs)
    seconds = max(time_limit(Description.of(program).seconds), _START_SECONDS)
    launcher = [find_emulator(), *board.emulator_arguments(uart=False, count_instructions=profile)] if board else []
    with tempfile.TemporaryDirectory(prefix="tvm-tiny-") as folder:
        executable = build(program, options, Path(folder), profile=profile, misalign=misalign)
        with contextlib.closing(ProcessChannel([*launcher, str(executable)], Path(folder))) as channel:
            try:
                device = Device(
                    channel, program.core.name, start_seconds=seconds, reply_seconds=seconds, executable=executable
                )
            except RunError as error:
                if board and isinstance(error.__cause__, ChannelClosedError):
                    raise _cannot_emulate(board, error.__cause__.log) from None
                raise
            results = device.run(inputs, samples, profile=profile)
    if board is None:
        return Execution(results.outputs)
    instructions = cycles = None
    if results.costs is not None:
        instructions = _layer_means(results.costs["ticks"] * board.instructions_per_tick)
        cycles = _layer_means(results.costs["cycles"]) if results.costs["cycles"].any() else None
    ram_bytes = device.greeting.static_ram_bytes + sum(pool.nbytes for pool in program.workspace_pools)
    return Execution(results.outputs, results.stack_bytes, device.greeting.flash_bytes, ram_bytes, instructions, cycles)


def execute_on_port(
    program: Program,
    inputs: Sequence[np.ndarray],
    port: str | os.PathLike[str],
    baud_rate: int,
    *,
    profile: bool = False,
) -> Execution:
    """As `execute`, on firmware that is already flashed. It gives outputs and cycles alone."""
    samples, seconds = _count_samples(program, inputs), min(time_limit(REPLY_SECONDS), REPLY_SECONDS)
    with contextlib.closing(SerialChannel(port, baud_rate)) as channel:
        device = Device(channel, os.fspath(port), start_seconds=seconds, reply_seconds=seconds)
        device.require(program)
        if profile and not device.greeting.max_layers:
            raise _cannot_profile(port)
        results = device.run(inputs, samples, profile=profile)
    if results.costs is None:
        return Execution(results.outputs)
    if not results.costs.size and device.greeting.max_layers > 1:  # the server has the flag, the model does not
        raise _cannot_profile(port)
    # SysTick runs on the processor's clock, and stands in where there is no cycle counter.
    counts = next((results.costs[clock] for clock in ("cycles", "ticks") if results.costs[clock].any()), None)
    return Execution(results.outputs, layer_cycles=None if counts is None else _layer_means(counts))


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


def _cannot_emulate(board: Board, log: str) -> ToolchainError:
    return ToolchainError(f"qemu-system-arm could not start {board.name}; 7.2 or later can.\n{log}")


def _cannot_profile(port: str | os.PathLike[str]) -> InputError:
    return InputError(
        f"The firmware on {port} does not time its layers. Build all of it with -DTVM_TINY_PROFILE, and flash it."
    )


def _layer_means(counts: np.ndarray) -> tuple[int, ...]:
    return tuple(round(float(mean)) for mean in counts.mean(axis=0))
