"""A model behind a server: what it is, and running samples on it."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tvm_tiny.errors import InputError, RunError
from tvm_tiny.interface.program import Program

from .channels import Channel
from .diagnosis import explain_verdict
from .link import FaultError, Link, Request, time_limit
from .protocol import (
    ANSWER_SIZE,
    CALLS_VERSION,
    GREETING,
    LAYER_COST,
    VERDICT,
    Description,
    Greeting,
    Kind,
    Outcome,
    Verdict,
    fingerprint,
)

REPLY_SECONDS = 10.0  # for all but running the model; enough for a board that restarts when its port opens


@dataclass(frozen=True)
class Results:
    outputs: tuple[np.ndarray, ...]  # each with a leading sample axis
    stack_bytes: tuple[int, ...]  # of each sample; 0 where the firmware cannot tell
    costs: np.ndarray | None  # [samples, layers], with the fields "ticks" and "cycles"
    inputs: tuple[np.ndarray, ...] = ()  # where a job knows them: as the source model would take them


class StatusError(RunError):
    """Generated code returned an error, and kept within its memory."""

    def __init__(self, message: str, status: int) -> None:
        super().__init__(message)
        self.status = status


class Device:
    """One connection. After a failure, the next run greets the server afresh."""

    def __init__(
        self,
        channel: Channel,
        place: str,
        *,
        start_seconds: float = REPLY_SECONDS,
        reply_seconds: float = REPLY_SECONDS,
        executable: Path | None = None,
    ) -> None:
        """`place` names the device in errors, and `executable` lets them name a function."""
        self._link, self._place, self._executable = Link(channel), place, executable
        self._start_seconds, self._reply_seconds = start_seconds, reply_seconds
        with self._connecting():
            self.greeting = self._greet()
            self.description = Description.decode(self._read(Kind.READ_DESCRIPTION, self.greeting.description_bytes))
        self._in_step, self._is_open = True, True
        self.call_stack_bytes = 0  # the deepest of any call

    def close(self) -> None:
        """The channel is its owner's to close."""
        self._is_open = False

    def require(self, program: Program) -> None:
        if self.greeting.fingerprint != fingerprint(program):
            raise InputError(
                f"The firmware on {self._place} was built from another model, or with other options or another "
                f"release: it holds {self.description.name!r} for {self.description.target}, whose sources hash to "
                f"{self.greeting.fingerprint.hex()[:8]}, not {fingerprint(program).hex()[:8]}. "
                "Generate a project from this model, then build and flash it."
            )

    def run(
        self, inputs: Sequence[np.ndarray] | None, samples: int, *, profile: bool = False, label: str = "Sample {}"
    ) -> Results:
        """`inputs` are in the model's order and types, each with a leading sample axis; None if a call has loaded them.

        `label` names a sample in errors, given its index.
        """
        rows = np.empty((samples, sum(tensor.nbytes for tensor in self.description.outputs)), np.uint8)
        costs: list[np.ndarray] = []
        stack_bytes: list[int] = []
        # A sample's costs must be read before the next one runs.
        batches = [range(sample, sample + 1) for sample in range(samples)] if profile else [range(samples)]
        with self._exchanging(lambda: label.format(len(stack_bytes))):
            for batch in batches:
                for verdict in self._run_batch(inputs, batch, rows):
                    if profile:
                        content = self._read(Kind.READ_COSTS, verdict.layers * LAYER_COST.itemsize)
                        costs.append(np.frombuffer(content, LAYER_COST))
                    stack_bytes.append(verdict.stack_bytes)
        return Results(self._split(rows), tuple(stack_bytes), np.stack(costs) if profile else None)

    def call(self, operation: int, data: bytes, label: str, *, steps: int = 1) -> bytes:
        """The answer. `data` must fit a frame, and `steps` bounds the time, in runs of the model."""
        calls = self.description.calls
        if calls is None or calls.version != CALLS_VERSION:
            raise InputError(
                f"The firmware on {self._place} does not know version {CALLS_VERSION} of the calls for decoders and "
                "text. Generate its project again with this release, then build and flash it."
            )
        with self._exchanging(lambda: label):
            reply = self._link.ask(Request(Kind.CALL, operation, data, steps * time_limit(self.description.seconds)))
            self.call_stack_bytes = max(self.call_stack_bytes, _passed(reply).stack_bytes)
            (size,) = ANSWER_SIZE.unpack_from(reply, VERDICT.size)
            start = reply[VERDICT.size + ANSWER_SIZE.size :]
            return start + self._read(Kind.READ_ANSWER, size, len(start))

    @contextlib.contextmanager
    def _exchanging(self, label: Callable[[], str]) -> Iterator[None]:
        if not self._is_open:
            raise InputError("The session has ended. Run the model inside its `with` statement.")
        if not self._in_step:
            with self._connecting():
                if self._greet() != self.greeting:
                    raise InputError(f"The firmware on {self._place} has changed. Open a new session.")
        self._in_step = False
        try:
            yield
        except FaultError as error:
            verdict = error.verdict
            reason = explain_verdict(self.description, verdict, self._executable)
            message = f"{label()} failed on {self._place}: {reason}"
            if verdict.outcome == Outcome.BAD_STATUS:
                raise StatusError(message, verdict.detail) from None
            raise RunError(message) from None
        except RunError as error:
            raise RunError(f"{label()} failed on {self._place}: {error}") from None
        self._in_step = True

    @contextlib.contextmanager
    def _connecting(self) -> Iterator[None]:
        try:
            yield
        except RunError as error:
            raise RunError(f"Cannot connect to {self._place}: {error}") from error

    def _greet(self) -> Greeting:
        return Greeting(*GREETING.unpack_from(self._link.ask(Request(Kind.HELLO, 0, b"", self._start_seconds))))

    def _read(self, kind: Kind, size: int, start: int = 0) -> bytes:
        offsets = range(start, size, self.greeting.frame_bytes)
        return b"".join(self._link.exchange(Request(kind, offset, b"", self._reply_seconds) for offset in offsets))

    def _run_batch(self, inputs: Sequence[np.ndarray] | None, batch: range, rows: np.ndarray) -> Iterator[Verdict]:
        """Fills each sample's row with its outputs."""
        step, row_bytes = self.greeting.frame_bytes, rows.shape[1]
        input_bytes = sum(tensor.nbytes for tensor in self.description.inputs)
        # RUN can carry the last of the inputs. Where it may have to be repeated it goes empty, so that a dead link
        # shows at LOAD, whose time limit is short.
        last = max(input_bytes - 1, 0) // step * step if self._link.is_lossless and inputs else input_bytes
        loads, reads = range(0, last if inputs else 0, step), range(step, row_bytes, step)
        run_seconds, seconds = time_limit(self.description.seconds), self._reply_seconds

        def requests() -> Iterator[Request]:
            for sample in batch:
                data = b"".join([array[sample : sample + 1].tobytes() for array in inputs or ()])
                for offset in loads:
                    yield Request(Kind.LOAD, offset, data[offset : offset + step], seconds)
                yield Request(Kind.RUN, last, data[last:], run_seconds)
                for offset in reads:
                    yield Request(Kind.READ_OUTPUTS, offset, b"", seconds)

        replies, flat = self._link.exchange(requests()), rows.reshape(-1).data
        for sample in batch:
            for _ in loads:
                next(replies)
            reply = next(replies)
            verdict = _passed(reply)
            row = b"".join([reply[VERDICT.size :], *[next(replies) for _ in reads]])
            if len(row) != row_bytes:
                raise RunError(f"the device sent {len(row)} bytes of output, not {row_bytes}. Reset it.")
            flat[sample * row_bytes : (sample + 1) * row_bytes] = row
            yield verdict

    def _split(self, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        outputs, start = [], 0
        for tensor in self.description.outputs:
            columns = rows if tensor.nbytes == rows.shape[1] else rows[:, start : start + tensor.nbytes].copy()
            outputs.append(columns.reshape(-1).view(tensor.dtype).reshape(len(rows), *tensor.shape))
            start += tensor.nbytes
        return tuple(outputs)


def _passed(reply: bytes) -> Verdict:
    verdict = Verdict(*VERDICT.unpack_from(reply))
    if verdict.outcome != Outcome.PASSED:
        raise FaultError(verdict)
    return verdict
