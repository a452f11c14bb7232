"""An ONNX node as a converter sees it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import onnx
from tvm import ir

from tvm_tiny.relay_passes.graph.dataflow import literal
from tvm_tiny.schedules.kernel.tir_traversal import dtype_of

STANDARD_DOMAINS = ("", "ai.onnx")


def qualified_name(node: onnx.NodeProto) -> str:
    return str(node.op_type) if node.domain in STANDARD_DOMAINS else f"{node.domain}.{node.op_type}"


def node_label(node: onnx.NodeProto) -> str:
    """A node without a name goes by that of its first output."""
    return str(node.name or next(filter(None, node.output), node.op_type))


def describe_node(node: onnx.NodeProto) -> str:
    return f"{node_label(node)!r} ({repr(qualified_name(node))[1:-1]})"


def int64_vector(values: Sequence[int]) -> np.ndarray:
    """As ONNX takes shapes, axes and pads."""
    return np.array(values, np.int64)


class Importer(Protocol):
    def add_node(self, op_type: str, inputs: Sequence[Any], attributes: dict[str, Any], outputs: int) -> list[Any]: ...

    def add_graph(self, graph: onnx.GraphProto, inputs: Sequence[Any], opset: int) -> list[Any]: ...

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

    def required(self, position: int, what: str) -> np.ndarray:
        if (array := self.known(position, what)) is None:
            raise ValueError(f"it is not given its {what}")
        return array

    def axis(self, default: int) -> int:
        """The attribute of that name, as an axis of the first input, counted from the start."""
        axis, rank = self.attributes.get("axis", default), self[0].ty.ndim
        if not -rank <= axis < rank:
            raise ValueError(f"a tensor of rank {rank} has no axis {axis}")
        return int(axis % rank)

    def emit(self, op_type: str, /, *inputs: Any, outputs: int = 1, **attributes: Any) -> Any:
        """Add a standard node of a recent opset, and return its result or results. Inputs may be NumPy values."""
        results = self.importer.add_node(op_type, inputs, attributes, outputs)
        return results[0] if outputs == 1 else results

    def reshape(self, value: Any, shape: Sequence[int]) -> Any:
        return self.emit("Reshape", value, int64_vector(shape), allowzero=1)

    def stack(self, values: Sequence[Any], axis: int) -> Any:
        parts = [self.emit("Unsqueeze", value, int64_vector([axis])) for value in values]
        return self.emit("Concat", *parts, axis=axis)

    def to_float32(self, value: Any) -> Any:
        """If it is float16, whose range is too small for squares and sums."""
        return self.emit("Cast", value, to=onnx.TensorProto.FLOAT) if dtype_of(value) == "float16" else value


# Returns the node's results, or None to leave it to TVM. A ValueError refuses the node, for the reason that it gives.
Converter = Callable[[OnnxNode], Any]
