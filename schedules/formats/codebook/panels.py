"""Codebooks times many rows: decode a panel of outputs to int8 in scratch, and apply it to a block of rows."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

from tvm import tirx

from tvm_tiny.schedules.cores import Core, Isa
from tvm_tiny.schedules.cost import Estimate
from tvm_tiny.schedules.dsp import bytewise as dsp_bytewise
from tvm_tiny.schedules.formats.matrix import Linear, MatrixKernel
from tvm_tiny.schedules.formats.tiled.product import RowProducts, row_definition, unrollings
from tvm_tiny.schedules.formats.tiled.weight_tiles import Coding, TiledProduct
from tvm_tiny.schedules.helium import bytewise as helium_bytewise
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.assembly import Assembly
from tvm_tiny.schedules.kernel.footprint import aligned
from tvm_tiny.schedules.kernel.microkernel import Microkernel
from tvm_tiny.schedules.kernel.row_intrinsic import RowIntrinsic
from tvm_tiny.schedules.kernel.sizes import ceil_div, round_up
from tvm_tiny.schedules.thumb import pairs

from . import dsp, helium
from .codebooks import BLOCK
from .portable_costs import portable_cost
from .tiles import CodebookTiles

_DECODERS = {Isa.DSP: dsp.decode, Isa.HELIUM: helium.decode}
COPIERS = {Isa.DSP: dsp_bytewise.copy_row, Isa.HELIUM: helium_bytewise.copy_row}
_COPY_COSTS = {Isa.DSP: 0.7, Isa.HELIUM: 0.2}  # a byte
_SCRATCH_BYTES = 10240


def panel_kernels(tiles: CodebookTiles, linear: Linear, rows: int, height: int, core: Core) -> Iterator[MatrixKernel]:
    """A fast plan, then ones with less scratch and code. A line is a row of the block or an output of the panel."""
    fast, *_, compact = unrollings(tiles, core) * 2
    most_lines = min(max(_SCRATCH_BYTES // tiles.depth, 36), 128)
    for lines, copies in ((most_lines, fast), (20, fast), (20, compact))[: 2 if fast == compact else 3]:
        # A kernel that widens the rows again for each panel gains more from wide ones.
        share = 0.35 if tiles.widens_rows else 0.25
        block = min(rows, _balanced(rows, int(lines * (1 - share)), height))
        outputs = min(tiles.outputs, _balanced(tiles.outputs, lines - block, tiles.width))
        plan = _Panels(tiles, rows, block, outputs, height, copies, core)
        yield MatrixKernel(
            f"codebook panels {block}x{outputs}",
            tiles.codebooks.description,
            tiles.codebooks.nbytes,
            plan.cost(),
            block,
            functools.partial(tiles.pack, linear),
            plan.intrinsic,
            in_place=plan.copies_block,
            weight=tiles.element,
        )


def _balanced(total: int, most: int, unit: int) -> int:
    """A multiple of the unit, up to `most`: one that divides the total if it is not much smaller."""
    units, most_units = ceil_div(total, unit), max(most // unit, 1)
    dividing = [size for size in range(most_units, most_units * 2 // 3, -1) if total % (size * unit) == 0]
    return unit * (dividing[0] if dividing else ceil_div(units, ceil_div(units, most_units)))


@dataclass(frozen=True, eq=False)
class _Panels:
    """Scratch holds the panel, then the product's own scratch, then a copy of the block if y could overwrite it."""

    tiles: CodebookTiles
    rows: int
    block: int  # rows that share a decoding
    outputs: int  # of a panel
    height: int  # of a register tile
    copies: int
    core: Core

    @functools.cached_property
    def _products(self) -> list[tuple[int, RowProducts]]:
        """(panels, their microkernels) for the whole panels and for the last."""
        whole, rest = divmod(self.tiles.outputs, self.outputs)
        products = []
        for count, outputs in ((whole, self.outputs), (1, rest))[: 2 if rest else 1]:
            panel = self.tiles.decoded(outputs)
            product = TiledProduct(panel, self.height, self.copies, self.tiles.outputs, False, panel.depth)
            products.append((count, RowProducts(product, self.rows, self.core)))
        return products

    @property
    def copies_block(self) -> bool:
        return self.tiles.outputs <= self.tiles.depth

    def _decoder(self) -> Assembly | None:
        decode = _DECODERS.get(self.core.isa)
        return decode(self.tiles, min(self.copies, 2)) if decode else None

    def cost(self) -> Estimate:
        tiles, decoder = self.tiles, self._decoder()
        by_weights = portable_cost("decoded weight", self.core) * tiles.width * tiles.depth
        tile_cost = decoder.cost(self.core) if decoder else by_weights
        byte_cost: Estimate = _COPY_COSTS.get(self.core.isa) or portable_cost("copied byte", self.core)
        decoding = ceil_div(self.rows, self.block) * ceil_div(tiles.outputs, tiles.width) * tile_cost
        copying = self.copies_block * byte_cost * self.rows * tiles.depth
        return decoding + copying + sum(count * products.cost(self.block) for count, products in self._products)

    def intrinsic(self) -> RowIntrinsic:
        tiles, depth, outputs = self.tiles, self.tiles.depth, self.outputs
        (whole, products), (_, last_products) = self._products[0], self._products[-1]
        product_at = aligned(products.product.tiles.size)
        block_at = product_at + aligned(products.product.scratch_bytes)
        scratch_bytes = block_at + (self.block if self.copies_block else 1) * depth
        panel_tiles, last_tiles = ceil_div(outputs, tiles.width), ceil_div(tiles.outputs % outputs, tiles.width)
        decode = Microkernel("decode_codebooks", _decoding(tiles, outputs), self._decoder())

        def tile(rows: int) -> tirx.PrimFunc:
            multiply, multiply_last = products.calls(rows, self.block), last_products.calls(rows, self.block)
            copy = _copy(rows * depth, self.core.isa) if self.copies_block else None
            source_at = block_at if copy else 0

            @T.prim_func
            def definition(
                x: T.Buffer((rows * depth,), "int8"),
                packed: T.Buffer((tiles.size,), "int8"),
                y: T.Buffer((rows * tiles.outputs,), "int8"),
                scratch: T.Buffer((scratch_bytes,), "int8"),
            ) -> None:
                if copy is not None:
                    copy(x[0], scratch[block_at])
                for panel in range(whole):
                    decode(packed[0], scratch[0], panel * panel_tiles, panel_tiles)
                    multiply([x, scratch][bool(copy)], scratch, y, scratch, (source_at, 0, panel * outputs, product_at))
                if last_tiles > 0:
                    decode(packed[0], scratch[0], whole * panel_tiles, last_tiles)
                    multiply_last(
                        [x, scratch][bool(copy)], scratch, y, scratch, (source_at, 0, whole * outputs, product_at)
                    )

            return definition

        row = row_definition(tiles, scratch_bytes, self.copies_block)
        return RowIntrinsic("dense_codebook", row, tile=functools.cache(tile))


def _copy(size: int, isa: Isa) -> Microkernel:
    @T.prim_func
    def copy(x: T.Buffer((size,), "int8"), y: T.Buffer((size,), "int8")) -> None:
        for i in range(size):
            y[i] = x[i]

    return Microkernel("copy_row", copy, COPIERS[isa](size) if isa in COPIERS else None)


def _decoding(tiles: CodebookTiles, outputs: int) -> tirx.PrimFunc:
    """Decodes `count` tiles, from the `first`, to the start of a panel."""
    decoded, width, step = tiles.decoded(outputs), tiles.width, tiles.step
    blocks, rest = divmod(round_up(tiles.depth, 4), BLOCK)
    each = T.unroll if tiles.isa is Isa.PORTABLE else T.serial
    # Only Helium has a short step, and then only in a last block that the depth does not fill.
    last_step_bytes = tiles.last_step_bytes if tiles.isa is Isa.HELIUM else step

    is_interleaved = tiles.coding is Coding.INTERLEAVED

    @T.inline
    def decode_block(packed, panel, source, target, n, block, size, step_bytes):  # type: ignore[no-untyped-def]
        for k in each(size):
            at = T.meta_var(decoded.position(target, width, n, block * (BLOCK // step) + k // step, step_bytes))
            weight = T.meta_var(tiles.stored(packed, source, n, block, k))
            if is_interleaved:
                panel[at + pairs.byte_of(k % step)] = pairs.recoded(weight, k % step)
            else:
                panel[at + k % step] = weight

    @T.prim_func
    def decode(
        packed: T.Buffer((tiles.size,), "int8"),
        panel: T.Buffer((decoded.size,), "int8"),
        first: T.int32,
        count: T.int32,
    ) -> None:
        for i in range(decoded.header_bytes):
            panel[i] = packed[i]
        for tile in range(count):
            source: T.int32 = tiles.header_bytes + (first + tile) * tiles.tile_bytes(width)
            target: T.int32 = decoded.header_bytes + tile * decoded.tile_bytes(width)
            for i in range(4 * width):
                panel[target + i] = packed[source + i]
            for n in range(width):
                if blocks > 0:
                    for block in range(blocks):
                        decode_block(packed, panel, source, target, n, block, BLOCK, step)
                if rest > 0:
                    decode_block(packed, panel, source, target, n, blocks, rest, last_step_bytes)
            source += 4 * width
            target += 4 * width
            if tiles.coding.is_paired:
                for pair in range(decoded.weight_bytes(width) // 2):
                    panel[target + 2 * pair + 1] += panel[target + 2 * pair] >> T.int8(7)
            if tiles.word_bytes(width) > 0:
                for i in range(tiles.word_bytes(width)):
                    panel[target + decoded.weight_bytes(width) + i] = packed[source + tiles.weight_bytes(width) + i]

    return decode
