"""What float dense layers and convolutions share: a stored matrix applied to rows."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from tvm_tiny.schedules.cores import Core
from tvm_tiny.schedules.cost import Cost
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.microkernel import Microkernel
from tvm_tiny.schedules.operator import Candidate, Kernel

from .sparse import Sparse
from .stored import Plain, Stored
from .tile import Finish, Tile, pointer, tile_count, tile_shapes, tile_start, unused

_SMALL_TILE = 4  # sums
_PANEL_COST = 11  # instructions around a call
_SPARSE_TILES = (8, 4, 2, 1)


@dataclass(frozen=True, eq=False)
class FloatLinear:
    """y = finish(weights @ x). With groups, each share of the outputs reads its own `depth` elements of x."""

    weights: Stored  # [outputs, depth]
    finish: Finish
    affine: np.ndarray
    groups: int = 1

    @classmethod
    def of(
        cls, weights: Stored, gain: np.ndarray, bias: np.ndarray, low: float, high: float, groups: int = 1
    ) -> "FloatLinear":
        finish = Finish(bool(np.any(gain != 1)), bool(bias.any()), low, high)
        terms = [gain] * finish.has_gain + [bias] * finish.has_bias
        affine = np.stack(terms, 1).astype(np.float32).reshape(-1) if terms else unused("float32")
        return cls(weights, finish, affine, groups)

    @property
    def constants(self) -> tuple[np.ndarray, ...]:
        """The codes, the table and `affine`."""
        return *self.weights.constants, self.affine

    def candidate(self, name: str, cost: Cost, build: Callable[[], Kernel]) -> Candidate:
        return Candidate(
            name + self.weights.remark,
            cost,
            build,
            self.weights.weight_format,
            self.weights.nbytes,
            storage=self.weights.storage,
        )


@dataclass(frozen=True, eq=False)
class MatrixProduct:
    """One way to apply a FloatLinear. Its microkernel takes (x, codes, table, affine, y, scratch, count of rows)."""

    name: str
    cost: Cost  # of a call
    least_rows: int
    scratch: int  # floats
    microkernel: Callable[[], Microkernel]


def matrix_products(linear: FloatLinear, count: int, core: Core) -> Iterator[MatrixProduct]:
    """For `count` rows a call: the fastest, and others with less code and scratch."""
    weights, depth = linear.weights, linear.weights.depth
    strides = (linear.groups * depth, 1), (depth, 1), (weights.rows, 1)
    shapes = tile_shapes(core, count, weights.rows // linear.groups)
    # Halves can also be converted as they are read, which needs no scratch and is faster for a few rows.
    for decodes in dict.fromkeys((weights.is_packed, not isinstance(weights, Plain))):
        dtype, decoding = "float32" if decodes else weights.table_dtype, weights.row_cost(core) * decodes
        cycles = {
            tile: _panels(linear, tile) * (tile.columns * decoding.cycles + tile.rough_cycles(count, depth))
            for tile in (Tile(core, *shape, *strides, linear.finish, dtype, depth) for shape in shapes)
        }
        small = [tile for tile in cycles if tile.rows * tile.columns <= _SMALL_TILE]
        choices = list(cycles), small, [tile for tile in small if tile.columns == 1]
        for tile in dict.fromkeys(min(tiles, key=cycles.__getitem__) for tiles in choices):
            cost = _panels(linear, tile) * (tile.columns * decoding + tile.cost(count, depth) + _PANEL_COST)
            build = functools.partial(_by_panels, linear, tile, decodes)
            scratch = tile.columns * depth if decodes else 1
            yield MatrixProduct(f"{tile.rows}x{tile.columns}", cost, tile.rows, scratch, build)
    if isinstance(weights, Sparse):
        for rows in (rows for rows in _SPARSE_TILES if rows <= count):
            build = functools.partial(weights.product, core, rows, linear.groups, linear.finish)
            cost = weights.product_cost(core, rows, count, linear.finish)
            yield MatrixProduct(f"sparse {rows}x1", cost, rows, 1, build)


def _panels(linear: FloatLinear, tile: Tile) -> int:
    return linear.groups * tile_count(linear.weights.rows // linear.groups, tile.columns)


def _by_panels(linear: FloatLinear, tile: Tile, decodes: bool) -> Microkernel:
    """A panel is the weights of one tile's columns. If it is decoded, that is done once for all the rows."""
    weights, groups, columns, terms = linear.weights, linear.groups, tile.columns, linear.finish.terms
    depth, share, dtype = weights.depth, weights.rows // groups, weights.table_dtype
    decode, multiply = weights.decoder() if decodes else None, tile.microkernel()

    @T.prim_func
    def product(
        x: pointer(),
        codes: pointer("uint8"),
        table: pointer(dtype),
        affine: pointer(),
        y: pointer(),
        scratch: pointer(),
        count: T.int32,
    ) -> None:
        for group, panel in T.grid(groups, tile_count(share, columns)):
            first: T.int32 = group * share + tile_start(panel, share, columns)
            if decode is not None:
                for c in range(columns):
                    decode(codes[0], table[0], scratch[c * depth], first + c)
                multiply(x[group * depth], scratch[0], affine[first * terms], y[first], count, depth)
            else:
                multiply(x[group * depth], table[first * depth], affine[first * terms], y[first], count, depth)

    return Microkernel("float_matrix", product)
