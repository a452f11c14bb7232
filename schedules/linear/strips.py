"""Convolution from a strip: the input lines under one line of the output, as [columns, vertical taps, channels].

A patch is then a run of the strip, which overlaps the next patch. So each pixel is copied once for all the horizontal
taps, and padding needs no care patch by patch. The weights' depth is reordered to match.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from tvm import ir

from tvm_tiny.schedules.cores import Core
from tvm_tiny.schedules.cost import Estimate
from tvm_tiny.schedules.formats.matrix import Linear
from tvm_tiny.schedules.formats.tiled.int8 import int8_products
from tvm_tiny.schedules.formats.tiled.product import RowProducts
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.movement.copies import Block, fill, fill_cost, stand_in

from .patches import Patches

_MOST_BYTES = 4096
_LINE_COST, _TAP_COST = 15, 6  # of the loops around the copies


def strip_plans(patches: Patches, linear: Linear, core: Core) -> Iterator["Strips"]:
    """For int8 weights, and patches that overlap along a line."""
    vertical, horizontal = patches.vertical, patches.horizontal
    column_bytes = vertical.taps * patches.channels
    if horizontal.dilation > 1 or horizontal.stride >= horizontal.taps or min(horizontal.before, horizontal.after) < 0:
        return
    if patches.padded().horizontal.size * column_bytes > _MOST_BYTES:
        return
    by_column = linear.weights.reshape(linear.outputs, vertical.taps, horizontal.taps, -1).swapaxes(1, 2)
    reordered = dataclasses.replace(linear, weights=by_column.reshape(linear.outputs, -1))
    for product in int8_products(reordered, horizontal.positions, core):
        if not product.in_place or product.tiles.widens_rows:  # no other gains by copying the rows once more
            overlapping = dataclasses.replace(product, row_step=horizontal.stride * column_bytes)
            yield Strips(patches, reordered, RowProducts(overlapping, horizontal.positions, core), core)


@dataclass(frozen=True, eq=False)
class Strips:
    patches: Patches
    linear: Linear
    products: RowProducts
    core: Core

    @property
    def name(self) -> str:
        product = self.products.product
        return f"int8 {product.rows}x{product.tiles.width}, by strips"

    @property
    def lines(self) -> int:
        """Of the output, through all images."""
        return self.patches.images * self.patches.vertical.positions

    @property
    def strip_bytes(self) -> int:
        return self.patches.padded().horizontal.size * self.patches.vertical.taps * self.patches.channels

    @property
    def scratch_bytes(self) -> int:
        """The product's own."""
        return max(self.products.product.scratch_bytes, 2)

    @functools.cached_property
    def _line(self) -> Block:
        """From the input's first line to its place under the first tap."""
        horizontal, channels = self.patches.horizontal, self.patches.channels
        strip = stand_in(self.patches.padded().horizontal.size, self.patches.vertical.taps, channels)
        place = strip[horizontal.before : horizontal.before + horizontal.size, 0]
        return Block.between(stand_in(*place.shape), place)

    def cost(self) -> Estimate:
        vertical, core = self.patches.vertical, self.core
        gathering = _LINE_COST + vertical.taps * (_TAP_COST + self._line.cost(core))
        fills = 1 + self.lines - self.patches.images * len(vertical.inside)
        multiplying = self.products.cost(self.products.rows)
        return self.lines * (gathering + multiplying) + fills * fill_cost(self.strip_bytes, core)

    def pack(self) -> np.ndarray:
        return self.products.product.tiles.pack(self.linear)

    def line_macro(self) -> Callable[..., None]:
        """(x, packed, y, strip, scratch, line, start in y). The lines must come in order, from zero."""
        vertical, line_bytes, channels = self.patches.vertical, self.patches.line_bytes, self.patches.channels
        blank, zero_point = fill(self.strip_bytes, self.core.assembly_isa), self.linear.input_zero_point
        copy, first = self._line.microkernel(self.core.assembly_isa), self._line.target
        multiply = self.products.calls(self.products.rows, self.products.rows)

        @T.inline
        def compute(
            x: ir.Var, packed: ir.Var, y: ir.Var, strip: ir.Var, scratch: ir.Var, line: ir.Expr, start: ir.Expr
        ) -> None:
            top: T.int32 = line % vertical.positions * vertical.stride - vertical.before
            if line == 0 or top < 0 or top + vertical.span > vertical.size:
                blank(strip[0], zero_point)
            for tap in range(vertical.taps):
                row: T.int32 = top + tap * vertical.dilation
                if row >= 0 and row < vertical.size:
                    row += line // vertical.positions * vertical.size
                    copy(x[row * line_bytes], strip[first + tap * channels])
            multiply(strip, packed, y, scratch, (0, 0, start, 0))

        return compute
