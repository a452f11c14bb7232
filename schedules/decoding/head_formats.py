"""How the head's matrix [vocabulary, depth] is stored. A tied embedding reads its rows from the same bytes."""

import abc
import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from tvm import ir, tirx

from tvm_tiny.schedules import script as T
from tvm_tiny.schedules.attention.kernels import round_up, wide
from tvm_tiny.schedules.attention.view import Index, Parameters
from tvm_tiny.schedules.cores import Core, Isa
from tvm_tiny.schedules.dsp import subset_sums as dsp_subsets
from tvm_tiny.schedules.linear.codebooks import Codebooks
from tvm_tiny.schedules.linear.subset_sums import ENTRIES, accumulate_subsets, tabulate_subsets
from tvm_tiny.schedules.packed_stream import read_uint8

from .product import product_cost, product_kernel
from .tiles import NIBBLE_OFFSET, ROWS, Tiles

_TILED_BLOCK, _SUBSET_BLOCK = 64, 1024  # rows whose sums are in scratch together
_PORTABLE_SUBSET_COST = 3.1  # instructions a weight

Finish = Callable[[Index, ir.Expr], None]  # a macro that takes a row and its sum


class HeadFormat(abc.ABC):
    name: str
    weight_format: str
    nbytes: int

    @abc.abstractmethod
    def cost(self) -> float: ...

    @abc.abstractmethod
    def weight(self, parameters: Parameters) -> Callable[[Index, Index], ir.Expr]:
        """Adds the stored matrix to the parameters. The function gives the weight at a row and column."""

    @abc.abstractmethod
    def products(self, parameters: Parameters, x: ir.Var, zero_point: int, finish: Finish) -> tirx.Stmt:
        """Adds what it needs to the parameters, and finishes each row's sum of weight * (x - zero_point)."""


def choose_format(weights: np.ndarray, core: Core) -> HeadFormat:
    """The smallest exact one."""
    tiled = _Tiled.of(weights, core)
    codebooks = Codebooks.find(weights) if Codebooks.find(weights[:ROWS]) else None
    if codebooks and codebooks.nbytes <= 0.75 * tiled.nbytes:
        return _Subsets(weights, codebooks, core.isa is not Isa.PORTABLE)
    return tiled


def _offsets(weights: np.ndarray, zero_point: int) -> np.ndarray:
    return (-zero_point * weights.sum(1, dtype=np.int64)).astype(np.int32)


@dataclass(eq=False)
class _Tiled(HeadFormat):
    weights: np.ndarray
    tiles: Tiles

    @classmethod
    def of(cls, weights: np.ndarray, core: Core) -> "_Tiled":
        nibbles = bool(weights.min() >= -NIBBLE_OFFSET and weights.max() < NIBBLE_OFFSET)
        is_wide = core.isa is Isa.HELIUM or (core.board is None and not nibbles)  # a host's compiler vectorises
        step = (16 if is_wide else 4) << nibbles
        vector_type = "int8" if core.isa is Isa.HELIUM else "int16"
        return cls(weights, Tiles(core.isa, round_up(weights.shape[1], step), step, nibbles, vector_type))

    def __post_init__(self) -> None:
        self.weight_format = "int4" if self.tiles.nibbles else "int8"
        self.name = f"{self.weight_format} {self.tiles.isa.value}"
        self.nbytes = self.weights.size >> self.tiles.nibbles

    def cost(self) -> float:
        return product_cost(self.tiles, *self.weights.shape) + 5 * self.tiles.columns

    def weight(self, parameters: Parameters) -> Callable[[Index, Index], ir.Expr]:
        tiles, matrix = self.tiles, parameters.constant("weights", self.tiles.pack(self.weights))

        def at(row: Index, column: Index) -> ir.Expr:
            stored = tiles.stored(matrix, tiles.row_place(row) + tiles.column_place(column), column % tiles.step)
            return stored - NIBBLE_OFFSET * tiles.nibbles

        return at

    def products(self, parameters: Parameters, x: ir.Var, zero_point: int, finish: Finish) -> tirx.Stmt:
        tiles, (rows, depth) = self.tiles, self.weights.shape
        matrix, multiply = (
            parameters.constant("weights", tiles.pack(self.weights)),
            product_kernel(tiles, is_whole=True),
        )
        # An int8 vector cannot take the zero point off.
        is_narrow = tiles.vector_type == "int8"
        offsets = parameters.constant("offsets", _offsets(self.weights, zero_point)) if is_narrow else None

        @T.prim_func
        def layer() -> None:
            vector = T.alloc_buffer((tiles.columns,), tiles.vector_type)
            sums = T.alloc_buffer((_TILED_BLOCK,), "int32")
            excess: T.int32 = 0
            for k in range(depth):
                element: T.int32 = wide(x[k]) - (0 if is_narrow else zero_point)
                vector[k] = T.Cast(tiles.vector_type, element)
                excess += element * (NIBBLE_OFFSET * tiles.nibbles)
            for k in range(depth, tiles.columns):
                vector[k] = T.Cast(tiles.vector_type, 0)
            for block in range(-(-rows // _TILED_BLOCK)):
                first = T.meta_var(block * _TILED_BLOCK)
                count: T.int32 = T.min(rows - first, _TILED_BLOCK)
                multiply(vector[0], matrix[tiles.row_place(first)], sums[0], count + ROWS - 1 >> 2, 0)
                for n in range(count):
                    finish(first + n, sums[n] - excess + (offsets[first + n] if is_narrow else 0))

        return layer.body


@dataclass(eq=False)
class _Subsets(HeadFormat):
    """As `linear.subset_sums`, a block of rows at a time.

    planes      [blocks, chunks, rows, tables, (low bits, high bits)]
    centroids   [blocks, groups, rows, 4], or [4] if shared
    """

    weights: np.ndarray
    codebooks: Codebooks
    has_assembly: bool

    def __post_init__(self) -> None:
        rows, depth = self.weights.shape
        self.name, self.weight_format = "codebook by subset sums", self.codebooks.description
        self.nbytes = self.codebooks.nbytes
        self.chunk = 32 if self.codebooks.group % 32 == 0 else 16
        self.chunks, self.blocks = -(-depth // self.chunk), -(-rows // _SUBSET_BLOCK)
        self.block = -(-rows // self.blocks)

    def cost(self) -> float:
        if not self.has_assembly:
            return _PORTABLE_SUBSET_COST * self.weights.size
        tables = self.chunk // 8
        per_chunk = dsp_subsets.accumulate(self.block, tables, False, 4).executed
        return self.blocks * (self.chunks * (per_chunk + tables * dsp_subsets.tabulate().executed) + 3 * self.block)

    @functools.cached_property
    def _packed(self) -> tuple[np.ndarray, np.ndarray]:
        codebooks, spare = self.codebooks, self.blocks * self.block - len(self.weights)
        indices = np.pad(codebooks.indices, ((0, spare), (0, -self.weights.shape[1] % self.chunk)))
        planes = np.stack([np.packbits(indices >> bit & 1, axis=1, bitorder="little") for bit in range(2)], axis=2)
        planes = planes.reshape(self.blocks, self.block, self.chunks, -1).swapaxes(1, 2)
        centroids = np.pad(codebooks.centroids, ((0, spare), (0, 0), (0, 0)))
        by_block = centroids.reshape(self.blocks, self.block, -1, 4).swapaxes(1, 2)
        return planes.reshape(-1).view(np.int8), centroids[0, 0] if codebooks.is_shared else by_block

    def _planes_at(self, block: Index, chunk: Index, row: Index) -> Index:
        return ((block * self.chunks + chunk) * self.block + row) * (self.chunk // 4)

    def _centroids_at(self, block: Index, column: Index, row: Index) -> Index:
        codebooks = self.codebooks
        group = block * codebooks.groups + column // codebooks.group
        return 0 if codebooks.is_shared else (group * self.block + row) * 4

    def weight(self, parameters: Parameters) -> Callable[[Index, Index], ir.Expr]:
        planes, centroids = map(parameters.constant, ("planes", "centroids"), self._packed)

        def at(row: Index, column: Index) -> ir.Expr:
            block, inner = row // self.block, row % self.block
            place = self._planes_at(block, column // self.chunk, inner) + column % self.chunk // 8 * 2
            low, high = (read_uint8(planes, place + half) >> column % 8 & 1 for half in range(2))
            return wide(centroids[self._centroids_at(block, column, inner) + low + 2 * high])

        return at

    def products(self, parameters: Parameters, x: ir.Var, zero_point: int, finish: Finish) -> tirx.Stmt:
        (rows, depth), chunk, size, tables = self.weights.shape, self.chunk, self.block, self.chunk // 8
        planes, centroids = map(parameters.constant, ("planes", "centroids"), self._packed)
        offsets = parameters.constant("offsets", _offsets(self.weights, zero_point + 128))
        tabulate = tabulate_subsets(self.has_assembly)
        accumulate = accumulate_subsets(size, tables, self.codebooks.is_shared, 4, self.has_assembly)

        @T.prim_func
        def layer() -> None:
            scratch = T.alloc_buffer((2 * size + tables * ENTRIES,), "uint16")
            padded = T.alloc_buffer((self.chunks * chunk,), "int8")
            for k in range(depth):
                padded[k] = x[k]
            for k in range(depth, self.chunks * chunk):
                padded[k] = T.int8(-128)
            for block in range(self.blocks):
                for n in range(2 * size):
                    scratch[n] = T.uint16(0)
                for index in range(self.chunks):
                    tabulate(padded[index * chunk], scratch[2 * size], tables)
                    at = T.meta_var(self._centroids_at(block, index * chunk, 0))
                    accumulate(planes[self._planes_at(block, index, 0)], centroids[at], scratch[0])
                for n in range(T.min(rows - block * size, size)):
                    total = T.meta_var(T.Cast("uint32", scratch[2 * n]) | T.Cast("uint32", scratch[2 * n + 1]) << 16)
                    finish(block * size + n, wide(total) + offsets[block * size + n])

        return layer.body
