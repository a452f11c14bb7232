"""An ONNX node as a converter sees it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from tvm import ir

from tvm_tiny.relay_passes.graph import literal


class Importer(Protocol):
    def add_node(self, op_type: str, inputs: Sequence[Any], attributes: dict[str, Any], outputs: int) -> list[Any]: ...

    def normalise(self, expression: ir.Expr) -> ir.Expr: ...

    def stored_type(self, value: ir.Expr) -> np.dtype: ...

    def widened_from(self, value: ir.Expr, dtype: np.dtype) -> ir.Expr: ...


@dataclass(frozen=True)
class OnnxNode:
    inputs: Sequence[Any]  # Relax values; None where an optional input is left out
    attributes: dict[str, Any]  # strings are decoded
    outputs: int
    opset: int
    importer: Importer

    def __getitem__(self, position: int) -> Any:
        return self.inputs[position] if position < len(self.inputs) else None

    def known(self, position: int, what: str) -> np.ndarray | None:
        """An optional input that has to be a constant."""
        if self[position] is not None and literal(self[position]) is None:
            raise ValueError(f"its {what} must be constant")
        return None if self[position] is None else literal(self[position])

    def emit(self, op_type: str, /, *inputs: Any, outputs: int = 1, **attributes: Any) -> Any:
        """Add a standard node of a recent opset, and return its result or results. Inputs may be NumPy values."""
        results = self.importer.add_node(op_type, inputs, attributes, outputs)
        return results[0] if outputs == 1 else results


# Returns the node's results, or None to leave it to TVM. A ValueError refuses the node, for the reason that it gives.
Converter = Callable[[OnnxNode], Any]
