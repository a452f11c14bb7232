"""The compiler's own kernels for packed weights, as a block for users' loops and the intrinsic that replaces it."""

import numpy as np
from tvm import ir
from tvm.script.ir_builder import IRBuilder
from tvm.script.ir_builder import tirx as builder

from tvm_tiny.schedules.formats.matrix import Linear, MatrixKernel
from tvm_tiny.schedules.kernel.tir_traversal import dtype_of, shape_of


class PackedDense:
    """A dense layer with packed weights. `tvm_tiny.intrinsics` makes one.

    Attributes:
        name: For `Schedule.tensorize`. It matches a loop over `rows` of the blocks that `row` writes.
        rows: How many rows the intrinsic takes at once.
        packed: The weights, bias and scales, as int8. Pass them as a Relax constant, which is aligned.
        weight_format: As the report names it.
    """

    def __init__(self, linear: Linear, matrix: MatrixKernel, rows: int) -> None:
        self._linear, self._intrinsic = linear, matrix.intrinsic()
        self.name = self._intrinsic.register(rows, rows if matrix.takes_any_rows else min(matrix.tile, rows))
        self.rows, self.packed, self.weight_format = rows, matrix.pack(), matrix.weight_format

    def row(self, x: ir.Var, packed: ir.Var, y: ir.Var, index: ir.Expr, *, block: str = "dense") -> None:
        """For TVMScript: a block that computes y[index, :] from x[index, :]."""
        _check_shape("x", x, 2, self._linear.depth)
        _check_shape("packed", packed, 1, self.packed.size)
        _check_shape("y", y, 2, self._linear.outputs)
        scratch, *variables = (
            IRBuilder.name(each.name, builder.sblock_alloc_buffer(shape_of(each), dtype_of(each), scope=each.scope()))
            for each in [self._intrinsic.row.params[-1], *self._intrinsic.variables()]
        )
        builder.add_to_parent(self._intrinsic.row_block(block, [x, packed, y, scratch], variables, index))

    def reference(self, x: np.ndarray) -> np.ndarray:
        """The exact result for int8 [..., depth], by NumPy."""
        return self._linear.apply(x)


def _check_shape(name: str, buffer: ir.Var, rank: int, width: int) -> None:
    """Tensorize would match part of a wider row, which the kernel would then misread."""
    shape, strides = buffer.ty.shape, buffer.ty.strides
    if (dtype_of(buffer), len(shape), len(strides)) != ("int8", rank, 0) or int(shape[-1]) != width:
        wanted = f"[{'rows, ' * (rank - 1)}{width}]"
        raise ValueError(f"{name} does not fit the layer. Give a contiguous int8 buffer of shape {wanted}.")
