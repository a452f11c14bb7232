"""The layers that have integer kernels, one pattern a file."""

from collections.abc import Iterator

from tvm import ir

from tvm_tiny.relay_passes.graph import Graph, is_tensor, tensor_shape

from .add import match_add
from .convolution import match_convolution
from .dense import match_dense
from .match import Match, Pattern
from .table import match_table

# Larger patterns come first: a dense layer ends in an addition, and a table takes any activation that is left.
PATTERNS: tuple[Pattern, ...] = (
    match_dense,
    match_convolution,
    match_table,
    match_add,
)


def matches(graph: Graph, value: ir.Expr) -> Iterator[Match]:
    """The ways to see a float32 value as the result of a layer, best first."""
    if value in graph.bindings and is_tensor(value, "float32") and all(tensor_shape(value)):
        yield from filter(None, (pattern(graph, value) for pattern in PATTERNS))
