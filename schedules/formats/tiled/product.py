"""Kernels that multiply rows by WeightTiles, a register tile of a few rows and outputs at a time."""

import dataclasses
import functools
from collections.abc import Callable, Iterator

from tvm import ir, tirx

from tvm_tiny.schedules.cores import Core, Isa
from tvm_tiny.schedules.cost import Cost, Estimate
from tvm_tiny.schedules.fixed_point.requantiser import requantise
from tvm_tiny.schedules.formats.matrix import Linear, MatrixKernel
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.assembly import Assembly
from tvm_tiny.schedules.kernel.microkernel import Microkernel
from tvm_tiny.schedules.kernel.row_intrinsic import RowIntrinsic
from tvm_tiny.schedules.kernel.sizes import ceil_div

from . import dsp, helium, thumb
from .weight_tiles import Coding, Index, TiledProduct, WeightTiles

Body = Callable[[TiledProduct], Assembly]

_BODIES: dict[Isa, Body] = {
    Isa.DSP: dsp.tiled_product,
    Isa.HELIUM: helium.tiled_product,
    **{isa: functools.partial(thumb.tiled_product, isa) for isa in thumb.TILE_SHAPES},
}
# Copies of a step's code: the first keeps the hot loop near 1 KB, and the last is for size.
_UNROLLINGS = {Isa.THUMB1: (16, 4, 1), Isa.THUMB2: (6, 2, 1), Isa.DSP: (10, 4, 1), Isa.HELIUM: (12, 4, 1)}
_ENTRY_COST = 14  # of a microkernel's instructions, those outside its loop over rows
_CALL_COST = 30  # those, and the two calls that lead there
_ROWS_BYTES = 768  # a call takes more rows than one tile only up to this, since a convolution must gather them


def tile_shapes(core: Core, coding: Coding) -> tuple[tuple[int, int], ...]:
    """(rows, outputs), tallest first."""
    if core.isa is Isa.DSP:
        return dsp.NIBBLE_TILE_SHAPES if coding is Coding.NIBBLES else dsp.TILE_SHAPES
    if core.isa is Isa.HELIUM:
        return helium.TILE_SHAPES
    if coding is Coding.INTERLEAVED:
        return thumb.TILE_SHAPES[core.assembly_isa]
    return ((1, 4),) if core.baseline else ((2, 2), (1, 4))  # two rows spill Armv6-M's eight low registers


def unrollings(tiles: WeightTiles, core: Core) -> tuple[int, ...]:
    if not _has_assembly(tiles):
        return (1,)
    fast, *others = _UNROLLINGS[core.assembly_isa]
    return fast + 2 * (core.pipeline == "m7"), *others  # there each turn starts by waiting for its first loads


def _has_assembly(tiles: WeightTiles) -> bool:
    return tiles.isa is not Isa.PORTABLE or tiles.coding is Coding.INTERLEAVED


def tiled_products(tiles: WeightTiles, rows: int, core: Core) -> Iterator[TiledProduct]:
    """Each unrolling; and where safety in place costs a copy, with and without it."""
    steps = ceil_div(tiles.depth, tiles.step)
    for in_place in (True,) if tiles.widens_rows else (False, True):
        for copies in dict.fromkeys(min(copies, steps) for copies in unrollings(tiles, core)):
            yield TiledProduct(tiles, rows, copies, tiles.outputs, in_place, tiles.depth)


class RowProducts:
    """The microkernels that cover any number of rows: one for whole tiles, and a shorter one for the rest."""

    def __init__(self, product: TiledProduct, rows: int, core: Core, body: Body | None = None) -> None:
        self.product, self.rows, self.core = product, rows, core
        self.body = body or (core.body(_BODIES) if _has_assembly(product.tiles) else None)
        self._microkernels: dict[int, Microkernel] = {}

    def _variant(self, height: int) -> TiledProduct:
        copies = self.product.copies
        is_minor = height < self.product.rows and self.rows > 8 * self.product.rows
        return dataclasses.replace(self.product, rows=height, copies=min(copies, 2) if is_minor else copies)

    def tile_cost(self, height: int) -> Estimate:
        if self.body:
            return self.body(self._variant(height)).cost(self.core) - _ENTRY_COST
        tiles = self.product.tiles
        decoding = 0.5 * (tiles.coding is Coding.NIBBLES)
        per_product = 1.35 + (1 + decoding) / height + 1 / tiles.width
        per_product, per_output = (1.3 * per_product, 55) if self.core.baseline else (per_product, 25)
        return height * (tiles.outputs * (tiles.depth * per_product + per_output) + 4 * self.product.scratch_bytes)

    def cost(self, rows_a_call: int) -> Estimate:
        whole, rest = divmod(self.rows, self.product.rows)
        leftover = self.tile_cost(rest) + _ENTRY_COST if rest else 0
        return whole * self.tile_cost(self.product.rows) + leftover + _CALL_COST * ceil_div(self.rows, rows_a_call)

    def calls(self, rows: int, most_rows: int) -> Callable[..., None]:
        """A macro (x, packed, y, scratch, and the index to start at in each) for `rows` rows."""
        product = self.product
        whole, rest = divmod(rows, product.rows)
        done = rows - rest
        tall = self._microkernel(product.rows, most_rows) if whole else None
        short = self._microkernel(rest, rest) if rest else None

        @T.inline
        def multiply(x: ir.Var, packed: ir.Var, y: ir.Var, scratch: ir.Var, starts: tuple[Index, ...]) -> None:
            if tall is not None:
                tall(x[starts[0]], packed[starts[1]], y[starts[2]], scratch[starts[3]], whole)
            if short is not None:
                short(
                    x[starts[0] + done * product.row_step],
                    packed[starts[1]],
                    y[starts[2] + done * product.stride],
                    scratch[starts[3]],
                    1,
                )

        return multiply

    def _microkernel(self, height: int, most_rows: int) -> Microkernel:
        if height not in self._microkernels:
            product = self._variant(height)
            name = f"product_{product.tiles.coding.value}_{height}x{product.tiles.width}"
            assembly = self.body(product) if self.body else None
            self._microkernels[height] = Microkernel(name, _twin(product, most_rows), assembly)
        return self._microkernels[height]


def tiled_kernel(
    name: str, weight_format: str, weight_bytes: int, linear: Linear, products: RowProducts
) -> MatrixKernel:
    product = products.product
    tile = _rows_a_call(products)
    return MatrixKernel(
        f"{name} {product.rows}x{product.tiles.width}" + ", portable" * bool(products.core.board and not products.body),
        weight_format,
        weight_bytes,
        products.cost(tile),
        tile,
        functools.partial(product.tiles.pack, linear),
        functools.partial(_intrinsic, name, products, tile),
        in_place=product.in_place,
        takes_any_rows=True,
        weight=product.tiles.element,
    )


def _rows_a_call(products: RowProducts) -> int:
    """Enough tiles to make a call cost under 1%, preferring a number that divides them all."""
    product = products.product
    tiles = ceil_div(products.rows, product.rows)
    most = max(1, min(tiles, _ROWS_BYTES // (product.rows * product.tiles.depth)))
    wanted = min(
        most, int(100 * _CALL_COST / Cost.of(products.tile_cost(product.rows), products.core).instructions) + 1
    )
    dividing = [count for count in range(ceil_div(wanted, 2), most + 1) if tiles % count == 0]
    return product.rows * min(dividing or [wanted], key=lambda count: abs(count - wanted))


def _intrinsic(name: str, products: RowProducts, most_rows: int) -> RowIntrinsic:
    tiles, scratch_bytes = products.product.tiles, max(products.product.scratch_bytes, 2)

    def tile(rows: int) -> tirx.PrimFunc:
        multiply = products.calls(rows, max(rows, most_rows))

        @T.prim_func
        def definition(
            x: T.Buffer((rows * tiles.depth,), "int8"),
            packed: T.Buffer((tiles.size,), "int8"),
            y: T.Buffer((rows * tiles.outputs,), "int8"),
            scratch: T.Buffer((scratch_bytes,), "int8"),
        ) -> None:
            multiply(x, packed, y, scratch, (0, 0, 0, 0))

        return definition

    row = row_definition(tiles, scratch_bytes, products.product.in_place)
    return RowIntrinsic(f"dense_{name}", row, tile=functools.cache(tile))


def row_definition(tiles: WeightTiles, scratch_bytes: int, in_place: bool) -> tirx.PrimFunc:
    """What the kernels compute for one row."""
    multiply = _tile_of_rows(TiledProduct(tiles, 1, 1, tiles.outputs, in_place, tiles.depth), T.serial)

    @T.prim_func
    def row(
        x: T.Buffer((tiles.depth,), "int8"),
        packed: T.Buffer((tiles.size,), "int8"),
        y: T.Buffer((tiles.outputs,), "int8"),
        scratch: T.Buffer((scratch_bytes,), "int8"),
    ) -> None:
        multiply(x, packed, y, scratch, 0)

    return row


def _twin(product: TiledProduct, most_rows: int) -> tirx.PrimFunc:
    tiles = product.tiles
    multiply = _tile_of_rows(product, T.serial if _has_assembly(tiles) else T.unroll)

    @T.prim_func
    def twin(
        x: T.Buffer(((most_rows - 1) * product.row_step + tiles.depth,), "int8"),
        packed: T.Buffer((tiles.size,), "int8"),
        y: T.Buffer((max(most_rows * product.stride, 2),), "int8"),
        scratch: T.Buffer((max(product.scratch_bytes, 2),), "int8"),
        count: T.int32,
    ) -> None:
        for index in range(count):
            multiply(x, packed, y, scratch, index * product.rows)

    return twin


def _tile_of_rows(product: TiledProduct, each: Callable[[int], object]) -> Callable[..., None]:
    """A macro for one tile of rows. `each` makes the loops within a register tile."""
    tiles, rows, depth = product.tiles, product.rows, product.tiles.depth
    steps, rest = divmod(depth, tiles.step)
    pitch = depth if product.in_place else product.row_step  # of the rows that are multiplied

    @T.inline
    def accumulate(sums, source, at, packed, start, width, step, size, step_bytes):  # type: ignore[no-untyped-def]
        for k in each(size):
            for n in each(width):
                weight: T.int32 = tiles.weight(packed, start, width, n, step, k, step_bytes)
                for r in each(rows):
                    sums[r * width + n] += weight * tiles.activation(source[at + r * pitch + step * tiles.step + k], k)

    @T.inline
    def span(source, at, packed, y, row, first, count, width, live):  # type: ignore[no-untyped-def]
        sums = T.alloc_local((rows * width,), "int32")
        for tile in range(count):
            start = T.meta_var(tiles.header_bytes + (first + tile) * tiles.tile_bytes(tiles.width))
            for n in each(width):
                for r in each(rows):
                    sums[r * width + n] = tiles.bias(packed, start, n)
            if steps > 0:
                for step in range(steps):
                    accumulate(sums, source, at, packed, start, width, step, tiles.step, tiles.step)
            if rest > 0:
                accumulate(sums, source, at, packed, start, width, steps, rest, tiles.last_step_bytes)
            for n in range(live):
                for r in range(rows):
                    requantise(
                        tiles.requantiser,
                        y,
                        (row + r) * product.stride + (first + tile) * tiles.width + n,
                        tiles.total(sums[r * width + n]),
                        tiles.word(packed, start, width, n, 0),
                        tiles.word(packed, start, width, n, 1),
                        T.Cast("int32", packed[0]),
                    )

    @T.inline
    def spans(source, at, packed, y, row):  # type: ignore[no-untyped-def]
        span(source, at, packed, y, row, 0, *tiles.spans[0])
        if len(tiles.spans) > 1:
            span(source, at, packed, y, row, tiles.spans[0][0], *tiles.spans[1])

    @T.inline
    def multiply(x: ir.Var, packed: ir.Var, y: ir.Var, scratch: ir.Var, row: Index) -> None:
        if product.in_place:
            for r, i in T.grid(rows, depth):
                scratch[r * depth + i] = x[(row + r) * product.row_step + i]
            spans(scratch, 0, packed, y, row)
        else:
            spans(x, row * pitch, packed, y, row)

    return multiply
