"""What float dense layers and convolutions share: a stored matrix applied to rows."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.microkernel import Microkernel
from tvm_tiny.schedules.operator import Candidate, Kernel

from .sparse import Sparse
from .stored import Plain, Stored
from .tile import Finish, Tile, pointer, tile_count, tile_shapes, tile_start, unused

_SMALL_TILE = 4  # sums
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

    def candidate(self, name: str, cost: float, build: Callable[[], Kernel]) -> Candidate:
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
    cost: float  # estimated instructions for a call
    least_rows: int
    scratch: int  # floats
    microkernel: Callable[[], Microkernel]


def matrix_products(linear: FloatLinear, count: int) -> Iterator[MatrixProduct]:
    """For `count` rows a call: the fastest, and others with less code and scratch."""
    weights = linear.weights
    shapes = tile_shapes(count, weights.rows // linear.groups)
    small = [(rows, columns) for rows, columns in shapes if rows * columns <= _SMALL_TILE]
    # Halves can also be converted as they are read, which needs no scratch and is faster for a few rows.
    for decodes in dict.fromkeys((weights.is_packed, not isinstance(weights, Plain))):
        for choices in (shapes, small, [(rows, columns) for rows, columns in small if columns == 1]):
            yield min((_tiled(linear, count, *shape, decodes) for shape in choices), key=lambda product: product.cost)
    if isinstance(weights, Sparse):
        for tile in (tile for tile in _SPARSE_TILES if tile <= count):
            build = functools.partial(weights.product, tile, linear.groups, linear.finish)
            yield MatrixProduct(f"sparse {tile}x1", weights.product_cost(tile, count, linear.finish), tile, 1, build)


def _tiled(linear: FloatLinear, count: int, rows: int, columns: int, decodes: bool) -> MatrixProduct:
    weights, depth = linear.weights, linear.weights.depth
    dtype = "float32" if decodes else weights.table_dtype
    tile = Tile(rows, columns, (linear.groups * depth, 1), (depth, 1), (weights.rows, 1), linear.finish, dtype)
    panels = linear.groups * tile_count(weights.rows // linear.groups, columns)
    cost = panels * (decodes * columns * weights.row_cost + tile.cost(count, depth))
    scratch = columns * depth if decodes else 1
    return MatrixProduct(f"{rows}x{columns}", cost, rows, scratch, lambda: _by_panels(linear, tile, decodes))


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
