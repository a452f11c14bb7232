"""Compares a compiled model's outputs with a reference."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tvm_tiny.interface.program import Tensor

from .tables import printable, table


@dataclass(frozen=True, kw_only=True)
class OutputCheck:
    name: str
    error: float  # relative L2 over all samples; infinite if NaN or infinities are misplaced
    top1_agreement: float | None  # the share of rows whose largest element is the same; None for rows of one


@dataclass(frozen=True, kw_only=True)
class LayerCheck:
    name: str
    error: float  # relative L2 of the layer's result, so it includes what earlier layers lost
    input_error: float  # the largest among its inputs


@dataclass(frozen=True, kw_only=True)
class Verification:
    reference: str
    samples: int
    tolerance: float
    outputs: tuple[OutputCheck, ...]
    layers: tuple[LayerCheck, ...] = ()  # only if asked for

    @property
    def passed(self) -> bool:
        return all(output.error <= self.tolerance for output in self.outputs)

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        lines = [
            f"{printable(output.name)}: relative error {output.error:.3g}, tolerance {self.tolerance:g}"
            + ("" if output.top1_agreement is None else f", top-1 agreement {output.top1_agreement:.1%}")
            for output in self.outputs
        ]
        if self.layers:
            rows = [[layer.name, f"{layer.input_error:.3g}", f"{layer.error:.3g}"] for layer in self.layers]
            worst = max(self.layers, key=lambda layer: layer.error - layer.input_error)
            growth = f"The error grows most in {worst.name!r}, from {worst.input_error:.3g} to {worst.error:.3g}."
            lines = [table(["Layer", "Error before", "Error after"], rows, numeric=(1, 2)), growth, "", *lines]
        verdict = "PASSED" if self.passed else "FAILED"
        return "\n".join(
            [*lines, f"{verdict} against {self.reference} on {self.samples} sample{'s' * (self.samples != 1)}"]
        )


def check_outputs(
    tensors: Sequence[Tensor], actual: Sequence[np.ndarray], expected: Sequence[np.ndarray]
) -> tuple[OutputCheck, ...]:
    return tuple(_check(*triple) for triple in zip(tensors, actual, expected, strict=True))


def _check(tensor: Tensor, actual: np.ndarray, expected: np.ndarray) -> OutputCheck:
    if actual.shape != expected.shape:
        return OutputCheck(name=tensor.name, error=np.inf, top1_agreement=None)
    # A zero point would pass for signal.
    ours, theirs = (array.astype(np.float64) - (tensor.zero_point or 0) for array in (actual, expected))
    has_rows = bool(tensor.shape) and tensor.shape[-1] > 1 and ours.size > 0
    agreement = float(np.mean(ours.argmax(-1) == theirs.argmax(-1))) if has_rows else None
    return OutputCheck(name=tensor.name, error=relative_error(ours, theirs), top1_agreement=agreement)


def relative_error(actual: np.ndarray, expected: np.ndarray) -> float:
    ours, theirs = actual.astype(np.float64), expected.astype(np.float64)
    finite = np.isfinite(ours) & np.isfinite(theirs)
    if not np.array_equal(ours[~finite], theirs[~finite], equal_nan=True):
        return np.inf
    return float(np.linalg.norm(ours[finite] - theirs[finite]) / (np.linalg.norm(theirs[finite]) or 1))
