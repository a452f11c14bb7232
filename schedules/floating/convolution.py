"""The float convolution: gather a few patches, and treat them as the rows of a dense layer."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from tvm import ir

from tvm_tiny.schedules.cores import Core, Isa
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.microkernel import Microkernel
from tvm_tiny.schedules.linear.patches import Patches
from tvm_tiny.schedules.operator import Candidate, Kernel, Operator

from .linear import FloatLinear, MatrixProduct, matrix_products
from .tile import buffer_for, pointer, tile_count
from .work import work

_BATCHES = (16, 4, 1)  # patches at a time
_UNROLLED = 4


@dataclass(frozen=True, eq=False)
class FloatConvolution(Operator):
    """Channels last. A row of the weights is [taps, a group's channels], or the transpose if `channels_first`."""

    patches: Patches
    linear: FloatLinear
    channels_first: bool = False

    kind = "float"

    @property
    def _is_padded(self) -> bool:
        return any(max(sweep.before, sweep.after) > 0 for sweep in (self.patches.vertical, self.patches.horizontal))

    def candidates(self, core: Core) -> Iterator[Candidate]:
        patches, weights = self.patches, self.linear.weights
        taps = patches.depth // patches.channels
        has_vectors = core.isa is Isa.HELIUM and patches.channels >= _UNROLLED and not self.channels_first
        moves = 20 + 6 * taps * self._is_padded + (0.75 if has_vectors else 2) * patches.depth
        gathering = patches.count * work(core, moves, trips=patches.vertical.taps + patches.depth / _UNROLLED)
        # The largest pays only if each batch decodes the weights again.
        batches = _BATCHES if weights.is_packed else _BATCHES[1:]
        for batch in dict.fromkeys(min(batch, patches.count) for batch in batches):
            for product in matrix_products(self.linear, batch, core):
                cost = gathering + tile_count(patches.count, batch) * (product.cost + 20)
                build = functools.partial(self._build, core, batch, product)
                yield self.linear.candidate(f"convolution float {product.name}", cost, build)

    def _build(self, core: Core, batch: int, product: MatrixProduct) -> Kernel:
        patches, constants, outputs = self.patches, self.linear.constants, self.linear.weights.rows
        count, depth, least = patches.count, patches.depth, product.least_rows
        size = patches.images * patches.vertical.size * patches.horizontal.size * patches.channels
        gather, multiply = self._gather(core), product.microkernel()

        @T.prim_func
        def convolution(
            x: T.Buffer((size,), "float32"),
            codes: buffer_for(constants[0]),
            table: buffer_for(constants[1]),
            affine: buffer_for(constants[2]),
            y: T.Buffer((count * outputs,), "float32"),
        ) -> None:
            gathered = T.alloc_buffer((batch * depth,), "float32")
            panel = T.alloc_buffer((product.scratch,), "float32")
            for step in range(tile_count(count, batch)):
                first: T.int32 = T.min(step * batch, count - least)
                rows: T.int32 = T.min(batch, count - first)
                for row in range(rows):
                    gather(x[0], gathered[row * depth], first + row)
                multiply(gathered[0], codes[0], table[0], affine[0], y[first * outputs], panel[0], rows)

        return Kernel(convolution, constants)

    def _gather(self, core: Core) -> Microkernel:
        """(x, patch, index) writes that patch, a group after another."""
        vertical, horizontal, channels = self.patches.vertical, self.patches.horizontal, self.patches.channels
        groups, taps = self.linear.groups, vertical.taps * horizontal.taps
        share = channels // groups
        tap_stride, channel_stride = (1, taps) if self.channels_first else (share, 1)
        is_padded = self._is_padded
        across = T.unroll if horizontal.taps * channels <= 4 * _UNROLLED else T.serial
        # An M7 mispredicts every branch of a loop of two trips. Helium's loops are free.
        along = T.unroll if share < 3 * _UNROLLED and core.isa is not Isa.HELIUM else T.serial

        @T.inline
        def fill_tap(patch: ir.Var, tap: ir.Expr, value: Callable[[ir.Expr], ir.Expr]) -> None:
            for group in range(groups):
                start = T.meta_var(group * taps * share + tap * tap_stride)
                for step in along(share // _UNROLLED):
                    # All are read before any is written, so that a C compiler may move them as one vector.
                    values = T.alloc_local((_UNROLLED,), "float32")
                    for c in T.unroll(_UNROLLED):
                        values[c] = value(group * share + step * _UNROLLED + c)
                    for c in T.unroll(_UNROLLED):
                        patch[start + (step * _UNROLLED + c) * channel_stride] = values[c]
                for c in T.unroll(share % _UNROLLED):
                    channel = T.meta_var(share - share % _UNROLLED + c)
                    patch[start + channel * channel_stride] = value(group * share + channel)

        @T.prim_func
        def gather(x: pointer(), patch: pointer(), index: T.int32) -> None:
            line: T.int32 = T.truncdiv(index, horizontal.positions)
            image: T.int32 = T.truncdiv(line, vertical.positions)
            top: T.int32 = (line - image * vertical.positions) * vertical.stride - vertical.before
            left: T.int32 = (index - line * horizontal.positions) * horizontal.stride - horizontal.before
            for i in range(vertical.taps):
                for j in across(horizontal.taps):
                    row = T.meta_var(top + i * vertical.dilation)
                    column = T.meta_var(left + j * horizontal.dilation)
                    pixel = T.meta_var(((image * vertical.size + row) * horizontal.size + column) * channels)
                    if not is_padded or (_is_within(row, vertical.size) and _is_within(column, horizontal.size)):
                        fill_tap(patch, i * horizontal.taps + j, _reader(x, pixel))
                    else:
                        fill_tap(patch, i * horizontal.taps + j, _zero)

        return Microkernel("float_gather", gather)


def _is_within(index: ir.Expr, extent: int) -> ir.Expr:
    return T.Cast("uint32", index) < T.uint32(extent)


def _reader(x: ir.Var, start: ir.Expr) -> Callable[[ir.Expr], ir.Expr]:
    return lambda channel: x[start + channel]


def _zero(channel: ir.Expr) -> ir.Expr:
    return T.float32(0)
