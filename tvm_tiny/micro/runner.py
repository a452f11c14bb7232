"""Runs a program on samples: on the host, on its emulated core, or on a board behind a serial port."""

import contextlib
import dataclasses
import os
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tvm_tiny.errors import InputError, RunError, ToolchainError
from tvm_tiny.interface.program import Program

from .boards import BOARDS, Board
from .build import build
from .channels import ChannelClosedError, ProcessChannel, SerialChannel
from .device import REPLY_SECONDS, Device
from .jobs import ArrayJob, DecoderJob, Job, LastStepJob
from .link import time_limit
from .protocol import Description
from .toolchain import BuildOptions, find_emulator

_DEFAULT_OPTIONS = BuildOptions()
_START_SECONDS = 120  # for a process on a busy machine


@dataclass(frozen=True)
class Execution:
    """What a run gave. The sizes are None on the host, and include the probes when profiling."""

    outputs: tuple[np.ndarray, ...]  # in the program's order, each with a leading sample axis
    inputs: tuple[np.ndarray, ...] = ()  # likewise; of text, what the core made of it
    stack_bytes: int | None = None  # the deepest of any sample
    deepest_sample: int = 0
    flash_bytes: int | None = None  # the model's code and constants, with what it takes from the C library
    static_ram_bytes: int | None = None  # the model's .data and .bss, and its arena wherever that lies
    layer_instructions: tuple[int, ...] | None = None  # the mean over samples, to a tick of SysTick
    sample_instructions: tuple[int, ...] = ()
    layer_cycles: tuple[int, ...] | None = None  # None where the cycle counter stands still, as under QEMU


class Runner:
    """Builds a program when it is first run, and keeps the executable for later runs."""

    def __init__(self, program: Program, options: BuildOptions = _DEFAULT_OPTIONS, *, misalign: bool = False) -> None:
        """With `misalign`, each buffer is aligned to its element size and no further."""
        self._program, self._options, self._misalign = program, options, misalign
        self._board = BOARDS[program.core.board] if program.core.board else None
        self._executables: dict[bool, bytes] = {}  # by whether it profiles; in memory, so that nothing is left behind

    def execute(self, job: Job, *, profile: bool = False) -> Execution:
        if profile and self._board is None:
            raise InputError(
                "The host target cannot be profiled, because instructions are counted on an emulated core. "
                "Compile for a Cortex-M target, such as cortex-m7."
            )
        with self.connect(profile=profile) as device:
            results = job.run(device, profile)
        if self._board is None:
            return Execution(results.outputs, results.inputs)
        execution = Execution(
            results.outputs,
            results.inputs,
            stack_bytes=max(*results.stack_bytes, device.call_stack_bytes),
            deepest_sample=int(np.argmax(results.stack_bytes)),
            flash_bytes=device.greeting.flash_bytes,
            static_ram_bytes=device.greeting.static_ram_bytes + sum(p.nbytes for p in self._program.workspace_pools),
        )
        if results.costs is None:
            return execution
        instructions = results.costs["ticks"] * self._board.instructions_per_tick
        return dataclasses.replace(
            execution,
            layer_instructions=_layer_means(instructions),
            sample_instructions=tuple(round(float(total)) for total in instructions.sum(axis=1)),
            layer_cycles=_layer_means(results.costs["cycles"]) if results.costs["cycles"].any() else None,
        )

    def execute_on_port(
        self, job: Job, port: str | os.PathLike[str], baud_rate: int, *, profile: bool = False
    ) -> Execution:
        """As `execute`, on firmware that is already flashed. It gives outputs and cycles alone."""
        with self.connect_to_port(port, baud_rate) as device:
            if profile and not device.greeting.max_layers:
                raise _cannot_profile(port)
            results = job.run(device, profile)
        if results.costs is None:
            return Execution(results.outputs, results.inputs)
        if not results.costs.size and device.greeting.max_layers > 1:  # the server has the flag, the model does not
            raise _cannot_profile(port)
        # SysTick runs on the processor's clock, and stands in where there is no cycle counter.
        counts = next((results.costs[clock] for clock in ("cycles", "ticks") if results.costs[clock].any()), None)
        return Execution(results.outputs, layer_cycles=None if counts is None else _layer_means(counts))

    @contextlib.contextmanager
    def connect(self, *, profile: bool = False) -> Iterator[Device]:
        """To a new process: the program itself on the host, or else an emulator."""
        board, core = self._board, self._program.core.name
        seconds = max(time_limit(Description.of(self._program).seconds), _START_SECONDS)
        launcher = [find_emulator(), *board.emulator_arguments(uart=False, count_instructions=profile)] if board else []
        with tempfile.TemporaryDirectory(prefix="tvm-tiny-") as folder:
            executable = self._executable(Path(folder), profile)
            with contextlib.closing(ProcessChannel([*launcher, str(executable)], Path(folder))) as channel:
                try:
                    device = Device(channel, core, start_seconds=seconds, reply_seconds=seconds, executable=executable)
                except RunError as error:
                    if board and isinstance(error.__cause__, ChannelClosedError):
                        raise _cannot_emulate(board, error.__cause__.log) from None
                    raise
                yield device

    @contextlib.contextmanager
    def connect_to_port(self, port: str | os.PathLike[str], baud_rate: int) -> Iterator[Device]:
        seconds = min(time_limit(REPLY_SECONDS), REPLY_SECONDS)
        with contextlib.closing(SerialChannel(port, baud_rate)) as channel:
            device = Device(channel, os.fspath(port), start_seconds=seconds, reply_seconds=seconds)
            device.require(self._program)
            yield device

    def _executable(self, folder: Path, profile: bool) -> Path:
        if profile in self._executables:
            return _write_executable(folder / "model.elf", self._executables[profile])
        executable = build(self._program, self._options, folder, profile=profile, misalign=self._misalign)
        self._executables[profile] = executable.read_bytes()
        return executable


def execute(
    program: Program,
    inputs: Sequence[np.ndarray],
    options: BuildOptions = _DEFAULT_OPTIONS,
    *,
    profile: bool = False,
    misalign: bool = False,
) -> Execution:
    """Builds the program once and runs it on every sample.

    `inputs` are in the program's order and types, each with a leading sample axis; a decoder's are token ids,
    [samples, 1, T]. A program without inputs runs once.
    """
    return Runner(program, options, misalign=misalign).execute(_job(program, inputs, profile), profile=profile)


def execute_on_port(
    program: Program,
    inputs: Sequence[np.ndarray],
    port: str | os.PathLike[str],
    baud_rate: int,
    *,
    profile: bool = False,
) -> Execution:
    return Runner(program).execute_on_port(_job(program, inputs, profile), port, baud_rate, profile=profile)


def _job(program: Program, inputs: Sequence[np.ndarray], profile: bool) -> Job:
    if len(inputs) != len(program.inputs):
        raise InputError(f"The model takes {len(program.inputs)} inputs, but {len(inputs)} were given.")
    samples = len(inputs[0]) if len(inputs) and inputs[0].ndim else 1
    if samples == 0:
        raise InputError("There are no samples to run. Give at least one.")
    if program.decoder:
        return (LastStepJob if profile else DecoderJob)(inputs[0].reshape(samples, -1))
    for tensor, array in zip(program.inputs, inputs, strict=True):
        if array.shape != (samples, *tensor.shape) or array.dtype != tensor.dtype:
            raise InputError(
                f"Input {tensor.name!r} must be {tensor.dtype} {[samples, *tensor.shape]}, sample axis first, "
                f"but is {array.dtype} {list(array.shape)}."
            )
    return ArrayJob(inputs)


def _write_executable(path: Path, content: bytes) -> Path:
    """A process that another thread starts may inherit the open file, which cannot run until that copy closes too."""
    import fcntl  # POSIX, which compiling does not need

    with path.open("wb") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        file.write(content)
    with path.open("rb") as file:
        fcntl.flock(file, fcntl.LOCK_SH)
    path.chmod(0o700)
    return path


def _cannot_emulate(board: Board, log: str) -> ToolchainError:
    return ToolchainError(f"qemu-system-arm could not start {board.name}; 7.2 or later can.\n{log}")


def _cannot_profile(port: str | os.PathLike[str]) -> InputError:
    return InputError(
        f"The firmware on {port} does not time its layers. Build all of it with -DTVM_TINY_PROFILE, and flash it."
    )


def _layer_means(counts: np.ndarray) -> tuple[int, ...]:
    return tuple(round(float(mean)) for mean in counts.mean(axis=0))
