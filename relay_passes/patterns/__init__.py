"""The layers that have integer kernels, one pattern a file."""

from collections.abc import Iterator

from tvm import ir

from tvm_tiny.relay_passes.graph.dataflow import Graph, is_tensor, tensor_shape

from .add import match_add, match_clipped_add
from .attention import match_attention
from .convolution import match_convolution
from .dense import match_dense
from .depthwise import match_depthwise
from .embedding import match_embedding, match_requantised_embedding
from .mask_rows import match_mask_rows
from .match import Match, Pattern
from .multiply import match_multiply
from .norm import match_norm
from .pool_rows import match_pool_masked_rows, match_pool_rows
from .pooling import match_pooling
from .rotary import match_rotary
from .scale_channels import match_scale_channels
from .softmax import match_softmax
from .table import match_table

# Larger patterns come first: a dense layer ends in an addition, and a table takes any activation that is left.
PATTERNS: tuple[Pattern, ...] = (
    match_attention,
    match_dense,
    match_convolution,
    match_depthwise,
    match_norm,
    match_softmax,
    match_embedding,
    match_requantised_embedding,
    match_pool_masked_rows,
    match_pool_rows,
    match_pooling,
    match_rotary,
    match_scale_channels,
    match_clipped_add,
    match_table,
    match_add,
    match_mask_rows,
    match_multiply,
)


def matches(graph: Graph, value: ir.Expr) -> Iterator[Match]:
    """The ways to see a float32 value as the result of a layer, best first."""
    if value in graph.bindings and is_tensor(value, "float32") and all(tensor_shape(value)):
        yield from filter(None, (pattern(graph, value) for pattern in PATTERNS))
