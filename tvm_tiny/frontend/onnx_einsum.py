"""Einsum of two operands as a matrix product, which is how the patterns know dense layers and attention."""

import math
from typing import Any

from tvm_tiny.relay_passes.graph.dataflow import tensor_shape

from .onnx_node import OnnxNode

_UNNAMED_AXES = "0123456789+*/=<!"  # what an ellipsis stands for: the last so many


def einsum(node: OnnxNode) -> Any:
    """Leaves to TVM an implicit output, diagonals, broadcasts, and sums within one operand."""
    given, arrow, wanted = node.attributes["equation"].replace(" ", "").partition("->")
    if len(node.inputs) != 2 or not arrow:
        return None
    terms = list(zip(given.split(","), node.inputs, strict=True))
    unnamed = [_UNNAMED_AXES[len(_UNNAMED_AXES) - x.ty.ndim + len(term.replace("...", "")) :] for term, x in terms]
    (a, left), (b, right) = ((term.replace("...", axes), x) for (term, x), axes in zip(terms, unnamed, strict=True))
    wanted = wanted.replace("...", max(unnamed, key=len))
    extents = {*zip(a, tensor_shape(left), strict=True), *zip(b, tensor_shape(right), strict=True)}
    sizes = dict(extents)
    inner = [axis for axis in a if axis not in wanted]
    is_plain = len(sizes) == len(extents) and all(len(set(term)) == len(term) for term in (a, b))
    if not (is_plain and inner and set(inner) == set(b) - set(wanted)):
        return None
    if wanted[-1:] not in b:  # so that the result's last axis is the product's
        (a, left), (b, right) = (b, right), (a, left)
    batch = [axis for axis in wanted if axis in a and axis in b]
    rows, columns = ([axis for axis in wanted if axis not in other] for other in (b, a))

    def matrices(value: Any, term: str, *groups: list[str]) -> Any:
        value = node.emit("Transpose", value, perm=[term.index(axis) for group in (batch, *groups) for axis in group])
        return node.reshape(value, [math.prod(map(sizes.__getitem__, axes)) for axes in (*batch, *groups)])

    product = node.emit("MatMul", matrices(left, a, rows, inner), matrices(right, b, inner, columns))
    order = batch + rows + columns
    result = node.reshape(product, [sizes[axis] for axis in order])
    return node.emit("Transpose", result, perm=[order.index(axis) for axis in wanted]) if wanted else result
