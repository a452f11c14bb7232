"""Fused attention as a function for users' own modules."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from tvm import ir, tirx

from tvm_tiny.schedules.attention.mask import Selection
from tvm_tiny.schedules.attention.numerics import Softmax
from tvm_tiny.schedules.attention.operator import Attention
from tvm_tiny.schedules.attention.view import View
from tvm_tiny.schedules.cores import Core
from tvm_tiny.schedules.fixed_point.quantisation import Quantisation
from tvm_tiny.schedules.kernel.tir_traversal import map_accesses, shape_of, with_root_block


@dataclass(frozen=True, eq=False)
class FusedAttention:
    """For `relax.call_tir`. The function takes the queries, the keys, the values, the constants, and the result."""

    function: tirx.PrimFunc
    constants: tuple[np.ndarray, ...]


def fused_attention(
    core: Core, sizes: tuple[int, int, int, int], quantisations: Sequence[Quantisation], gain: float, causal: bool
) -> FusedAttention | None:
    """`sizes` are heads, queries, keys and depth. None if the integers cannot hold the range."""
    (heads, queries, keys, depth), (*inputs, output) = sizes, quantisations
    shapes = [(heads, rows, depth) for rows in (queries, keys, keys, queries)]
    *views, result = (
        View(index, np.arange(heads, dtype=np.int32) * rows * depth, depth, 1)
        for index, (_, rows, _) in enumerate(shapes)
    )
    mask = (Selection((), (1 - queries, 0), -math.inf, True),) if causal else ()
    types, softmax = tuple((math.prod(shape), "int8") for shape in shapes[:3]), Softmax(gain, mask=mask)
    operator = Attention(queries, keys, depth, depth, types, tuple(views), result, tuple(inputs), output, softmax)
    if operator.numerics() is None:
        return None
    kernel = min(operator.candidates(core), key=lambda candidate: candidate.cost).build()
    return FusedAttention(_with_shapes(kernel.function, shapes), kernel.constants)


def _with_shapes(function: tirx.PrimFunc, shapes: Sequence[tuple[int, ...]]) -> tirx.PrimFunc:
    """The operands and the result are flat in the kernel."""
    flat = [*list(function.params)[:3], function.params[-1]]
    shaped = {old: tirx.decl_buffer(shape, "int8", old.name) for old, shape in zip(flat, shapes, strict=True)}

    def move(buffer: ir.Var, indices: list[ir.Expr]) -> tuple[ir.Var, list[ir.Expr]]:
        if buffer not in shaped:
            return buffer, indices
        (_, rows, depth), (place,) = shape_of(shaped[buffer]), indices
        return shaped[buffer], [place // (rows * depth), place // depth % rows, place % depth]

    parameters = [shaped.get(each, each) for each in function.params]
    return with_root_block(tirx.PrimFunc(parameters, map_accesses(function.body, move)))
