"""Samples of each kind, and how a device runs them."""

import contextlib
import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from tvm_tiny.errors import InputError
from tvm_tiny.samples.tokens import require_one_length

from . import calls
from .device import Device, Results, StatusError
from .text_inputs import TextInputs


class Job(Protocol):
    def run(self, device: Device, profile: bool) -> Results: ...

    def only(self, sample: int) -> "Job": ...


@dataclass(frozen=True)
class ArrayJob:
    arrays: Sequence[np.ndarray]  # in the model's order and types, each with a leading sample axis

    def run(self, device: Device, profile: bool) -> Results:
        results = device.run(self.arrays, len(self.arrays[0]) if len(self.arrays) else 1, profile=profile)
        return dataclasses.replace(results, inputs=tuple(self.arrays))

    def only(self, sample: int) -> "ArrayJob":
        return ArrayJob([array[sample : sample + 1] for array in self.arrays])


@dataclass(frozen=True)
class TextJob:
    """The core tokenises each text into the model's inputs."""

    texts: Sequence[str]
    inputs: TextInputs

    def run(self, device: Device, profile: bool) -> Results:
        runs = []
        for sample, text in enumerate(self.texts):
            arrays = self.inputs.as_arrays(_encode(device, text, sample))
            runs.append(
                dataclasses.replace(device.run(None, 1, profile=profile, label=f"Text {sample}"), inputs=arrays)
            )
        return _joined(runs)

    def only(self, sample: int) -> "TextJob":
        return TextJob(self.texts[sample : sample + 1], self.inputs)


@dataclass(frozen=True)
class DecoderJob:
    """Steps each sequence through an empty cache. The output is [samples, 1, T, vocabulary]."""

    sequences: np.ndarray | Sequence[str]  # token ids [samples, T], or texts

    def run(self, device: Device, profile: bool) -> Results:
        rows = [self._tokens(device, sample) for sample in range(len(self.sequences))]
        require_one_length([len(row) for row in rows])
        ids = np.stack(rows)
        logits = np.empty((len(ids), 1, ids.shape[1], device.description.vocab_size), np.float32)
        stack_bytes = []
        for sample, tokens in enumerate(ids):
            calls.reset(device)
            steps = device.run([tokens], len(tokens), label=f"Position {{}} of sample {sample}")
            logits[sample, 0] = steps.outputs[0].reshape(len(tokens), -1)
            stack_bytes.append(max(steps.stack_bytes))
        return Results((logits,), tuple(stack_bytes), None, (ids[:, np.newaxis],))

    def only(self, sample: int) -> "DecoderJob":
        return dataclasses.replace(self, sequences=self.sequences[sample : sample + 1])

    def _tokens(self, device: Device, sample: int) -> np.ndarray:
        sequence = self.sequences[sample]
        return _encode(device, sequence, sample) if isinstance(sequence, str) else np.asarray(sequence, np.int32)


@dataclass(frozen=True)
class LastStepJob(DecoderJob):
    """Steps the last token of each sequence, after a prefill of the others."""

    def run(self, device: Device, profile: bool) -> Results:
        # Drawing a token once lets the sampler's stack count.
        with contextlib.suppress(StatusError):
            calls.reset(device, temperature=1.0, top_k=2)
            calls.feed(device, [0])
            calls.next_token(device)
        steps = []
        for sample in range(len(self.sequences)):
            tokens = self._tokens(device, sample)
            calls.reset(device)
            calls.feed(device, tokens)
            steps.append(device.run([tokens[-1:]], 1, profile=profile, label=f"Sample {sample}"))
        return _joined(steps)


def _encode(device: Device, text: str, sample: int) -> np.ndarray:
    tokens = calls.encode(device, text, f"Text {sample}")
    if not len(tokens):
        raise InputError(f"Text {sample} has no tokens. Give the model something to read.")
    return tokens


def _joined(parts: Sequence[Results]) -> Results:
    costs = [part.costs for part in parts if part.costs is not None]
    return Results(
        tuple(map(np.concatenate, zip(*(part.outputs for part in parts), strict=True))),
        tuple(depth for part in parts for depth in part.stack_bytes),
        np.concatenate(costs) if costs else None,
        tuple(map(np.concatenate, zip(*(part.inputs for part in parts), strict=True))),
    )
