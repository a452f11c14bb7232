"""A compiled model."""

import math
import os
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np

from tvm_tiny.aot.archive import read_archive, write_archive
from tvm_tiny.aot.c_generation import GENERATOR_BYTES
from tvm_tiny.aot.firmware import write_firmware
from tvm_tiny.frontend.model import Reference
from tvm_tiny.interface.program import Program, Tensor
from tvm_tiny.micro.channels import DEFAULT_BAUD_RATE
from tvm_tiny.micro.generation import Generation
from tvm_tiny.micro.generation_options import parse_generation_options
from tvm_tiny.micro.jobs import Job
from tvm_tiny.micro.runner import Execution, Runner
from tvm_tiny.micro.sample_jobs import read_job
from tvm_tiny.report.layers import Report
from tvm_tiny.report.profile import LayerProfile, Profile
from tvm_tiny.report.verification import LayerCheck, Verification, check_outputs

from .errors import InputError, VerificationError

_Port = str | os.PathLike[str] | None


class Module:
    """C for one model and one core. `compile` and `load` make one.

    Samples are arrays by input name with a leading sample axis, or a bare array for one input, a single sample,
    a list of dictionaries, N rows where the model's batch is 1, or the path of a .npz, .npy or .csv file.
    A decoder's samples are token ids, [1, T] or [samples, 1, T], for any T up to its context.
    With a tokenizer, a sample may be text: a string, or a list of them. The core tokenises it.

    Samples run on the emulated core, or with `port` on a board: the serial port of firmware that holds this model.
    """

    def __init__(
        self,
        program: Program,
        report: Report,
        reference: Reference | None = None,
        check_layers: Callable[[Sequence[np.ndarray]], tuple[LayerCheck, ...]] | None = None,
    ) -> None:
        self._program, self._report, self._reference = program, report, reference
        self._check_layers = check_layers
        self._runner = Runner(program)

    @property
    def report(self) -> Report:
        return self._report

    @property
    def inputs(self) -> tuple[Tensor, ...]:
        return self._program.inputs

    @property
    def outputs(self) -> tuple[Tensor, ...]:
        return self._program.outputs

    def export(
        self, path: str | os.PathLike[str], *, format: Literal["mlf", "cmake", "arduino", "zephyr"] = "mlf"
    ) -> Path:
        """Write Model Library Format: an archive if the path ends in .tar, and otherwise the same tree as a folder.

        Each other format is a folder: a CMake library, an Arduino library or a Zephyr module.
        """
        if format == "mlf":
            write_archive(Path(path), [(self._program, self._report)])
        else:
            write_firmware(Path(path), self._program, self._report, format)
        return Path(path)

    def run(
        self, samples: object, *, port: _Port = None, baud_rate: int = DEFAULT_BAUD_RATE
    ) -> np.ndarray | tuple[np.ndarray, ...]:
        """The output, or a tuple of several. They have a sample axis if the samples do.

        A decoder steps the tokens through its cache, and gives the logits of each position.
        """
        job, single = read_job(samples, self._program)
        outputs = tuple(array[0, ...] if single else array for array in self._execute(job, port, baud_rate).outputs)
        return outputs[0] if len(outputs) == 1 else outputs

    def verify(
        self,
        samples: object,
        *,
        tolerance: float | None = None,
        by_layer: bool = False,
        port: _Port = None,
        baud_rate: int = DEFAULT_BAUD_RATE,
    ) -> Verification:
        """Print each output's error against the source model, and raise VerificationError if one is too large.

        With `by_layer`, also give the error after each layer, and name the one in which it grows most.
        """
        if self._reference is None:
            raise InputError("An archive does not hold its source model. Verify the module that compile returns.")
        if tolerance is not None and not 0 <= tolerance < math.inf:
            raise InputError(f"The tolerance {tolerance} is invalid. Give a relative error of 0 or more, such as 0.05.")
        if by_layer and self._check_layers is None:
            raise InputError("This model cannot be verified layer by layer. Verify it without by_layer.")
        execution = self._execute(read_job(samples, self._program)[0], port, baud_rate)
        arrays, actual = execution.inputs, execution.outputs
        result = Verification(
            reference=self._reference.name,
            samples=len(actual[0]),
            tolerance=self._reference.tolerance if tolerance is None else tolerance,
            outputs=check_outputs(self.outputs, actual, self._reference.run(arrays)),
            layers=self._check_layers(arrays) if by_layer and self._check_layers else (),
        )
        print(result)
        if not result.passed:
            worst = max(result.outputs, key=lambda output: output.error)
            raise VerificationError(
                f"Output {worst.name!r} differs from {result.reference} by {worst.error:.3g}, over the tolerance of "
                f"{result.tolerance:g}. Verify with --by-layer to see where it grows; then calibrate on samples "
                "that cover the real inputs, or keep that layer in float with --keep-float."
            )
        return result

    def profile(self, samples: object, *, port: _Port = None, baud_rate: int = DEFAULT_BAUD_RATE) -> Profile:
        """Measure each layer's instructions, and the flash and RAM of the linked model, on the emulated core.

        With `port`, also measure each layer's cycles on a board whose firmware was built with -DTVM_TINY_PROFILE.
        For a decoder, what is measured is the step of the last token, after a prefill of the others.
        """
        job, _ = read_job(samples, self._program, last_step=True)
        on_board = None if port is None else self._runner.execute_on_port(job, port, baud_rate, profile=True)
        timed = self._runner.execute(job, profile=True)
        plain = self._runner.execute(job.only(timed.deepest_sample))  # the probes take flash and stack
        instructions = timed.layer_instructions or ()
        cycles = (on_board or timed).layer_cycles or [None] * len(instructions)
        counts = zip(self._report.layers, instructions, cycles, strict=True)
        stack_bytes = plain.stack_bytes or 0
        core, decoder = self._program.core, self._program.decoder
        callers_bytes = self._report.io_bytes + (decoder.cache_bytes + GENERATOR_BYTES if decoder else 0)
        return Profile(
            target=f"{core.name} (as {core.emulated_as})" if core.emulated_as else core.name,
            layers=tuple(LayerProfile(name=x.name, kernel=x.kernel, instructions=n, cycles=c) for x, n, c in counts),
            flash_bytes=plain.flash_bytes or 0,
            ram_bytes=(plain.static_ram_bytes or 0) + stack_bytes + callers_bytes,
            stack_bytes=stack_bytes,
            port=None if port is None else os.fspath(port),
            sample_instructions=timed.sample_instructions,
        )

    def generate(
        self,
        prompt: str | Sequence[int] | np.ndarray = "",
        *,
        max_tokens: int | None = None,
        temperature: float | None = None,
        top_k: int | None = None,
        seed: int = 0,
        stop_tokens: Collection[int] | None = None,
        port: _Port = None,
        baud_rate: int = DEFAULT_BAUD_RATE,
    ) -> Generation[Any]:
        """Continue a prompt with a decoder. Iterate over the result to get text, or ids if the prompt is ids.

        Args:
            prompt: Text, which needs a tokenizer, or token ids. An empty one starts from the end-of-text token.
            max_tokens: The most to generate. Generation also ends at a stop token, and when the context is full.
            temperature: 0 is greedy. By default 0, or 1 if `top_k` is given.
            top_k: Draw among this many of the likeliest tokens. By default, or if 0, among all.
            seed: The same seed gives the same draws.
            stop_tokens: The ids that end the text. By default the tokenizer's end-of-text token.
        """
        options = parse_generation_options(
            self._program,
            prompt,
            max_tokens=max_tokens,
            temperature=temperature,
            top_k=top_k,
            seed=seed,
            stop_tokens=stop_tokens,
        )
        connection = self._runner.connect() if port is None else self._runner.connect_to_port(port, baud_rate)
        return Generation(connection, options)

    def _execute(self, job: Job, port: _Port, baud_rate: int) -> Execution:
        return self._runner.execute(job) if port is None else self._runner.execute_on_port(job, port, baud_rate)


def load(path: str | os.PathLike[str], *, module_name: str | None = None) -> Module:
    """Open what `Module.export` wrote. Running it executes the C in it, so load only archives that you trust.

    `module_name` chooses among several modules in one archive.
    """
    return Module(*read_archive(Path(path), module_name))
