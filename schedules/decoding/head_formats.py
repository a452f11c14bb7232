"""How the head's matrix [vocabulary, depth] is stored. A tied embedding reads its rows from the same bytes."""

import abc
import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from tvm import ir, tirx

from tvm_tiny.schedules.attention.kernels import round_up, wide
from tvm_tiny.schedules.attention.view import Index, Parameters
from tvm_tiny.schedules.cores import Core, Isa
from tvm_tiny.schedules.cost import Estimate
from tvm_tiny.schedules.fixed_point.requantisation import Requantisation
from tvm_tiny.schedules.formats.codebook.codebooks import Codebooks
from tvm_tiny.schedules.formats.codebook.plane_sums import plane_sum_kernels
from tvm_tiny.schedules.formats.codebook.subset_sums import subset_sum_kernels
from tvm_tiny.schedules.formats.codebook.sum_tables import load_sum
from tvm_tiny.schedules.formats.matrix import Linear, MatrixKernel
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.microkernel import Microkernel
from tvm_tiny.schedules.kernel.sizes import ceil_div, saves_a_quarter
from tvm_tiny.schedules.kernel.tir_traversal import shape_of

from .product import product_cost, product_kernel
from .tiles import NIBBLE_OFFSET, ROWS, Tiles

_TILED_BLOCK = 64  # rows whose sums are in scratch together

Finish = Callable[[Index, ir.Expr], None]  # a macro that takes a row and its sum


class HeadFormat(abc.ABC):
    name: str
    weight_format: str
    nbytes: int

    @abc.abstractmethod
    def cost(self) -> Estimate: ...

    @abc.abstractmethod
    def weight(self, parameters: Parameters) -> Callable[[Index, Index], ir.Expr]:
        """Adds the stored matrix to the parameters. The function gives the weight at a row and column."""

    @abc.abstractmethod
    def products(self, parameters: Parameters, x: ir.Var, finish: Finish) -> tirx.Stmt:
        """Adds what it needs to the parameters, and finishes each row's sum of weight * (x - zero_point)."""


def choose_format(weights: np.ndarray, zero_point: int, core: Core) -> HeadFormat:
    """The smallest exact one. `zero_point` is that of the head's input."""
    tiled = _Tiled.of(weights, zero_point, core)
    codebooks = Codebooks.find(weights) if Codebooks.find(weights[:ROWS]) else None
    if codebooks and saves_a_quarter(codebooks.nbytes, tiled.nbytes):
        return _Codebook.of(weights, zero_point, codebooks, core) or tiled
    return tiled


def _offsets(weights: np.ndarray, zero_point: int) -> np.ndarray:
    return (-zero_point * weights.sum(1, dtype=np.int64)).astype(np.int32)


@dataclass(eq=False)
class _Tiled(HeadFormat):
    weights: np.ndarray
    zero_point: int
    tiles: Tiles
    core: Core

    @classmethod
    def of(cls, weights: np.ndarray, zero_point: int, core: Core) -> "_Tiled":
        nibbles = bool(weights.min() >= -NIBBLE_OFFSET and weights.max() < NIBBLE_OFFSET)
        is_wide = core.isa is Isa.HELIUM or (core.board is None and not nibbles)  # a host's compiler vectorises
        step = (16 if is_wide else 4) << nibbles
        vector_type = "int8" if core.isa is Isa.HELIUM else "int16"
        return cls(
            weights, zero_point, Tiles(core.isa, round_up(weights.shape[1], step), step, nibbles, vector_type), core
        )

    def __post_init__(self) -> None:
        self.weight_format = "int4" if self.tiles.nibbles else "int8"
        self.name = f"{self.weight_format} {self.tiles.isa.value}"
        self.nbytes = self.weights.size >> self.tiles.nibbles
        self.blocks = ceil_div(len(self.weights), _TILED_BLOCK)
        self.tiles_a_block = ceil_div(len(self.weights), ROWS) / self.blocks

    def cost(self) -> Estimate:
        around = 5 * self.tiles.columns + 15 * self.blocks + 2 * len(self.weights) * self.tiles.nibbles
        return self.blocks * product_cost(self.core, self.tiles, self.tiles_a_block) + around

    def weight(self, parameters: Parameters) -> Callable[[Index, Index], ir.Expr]:
        tiles, matrix = self.tiles, parameters.constant("weights", self.tiles.pack(self.weights))

        def at(row: Index, column: Index) -> ir.Expr:
            stored = tiles.stored(matrix, tiles.row_place(row) + tiles.column_place(column), column % tiles.step)
            return stored - NIBBLE_OFFSET * tiles.nibbles

        return at

    def products(self, parameters: Parameters, x: ir.Var, finish: Finish) -> tirx.Stmt:
        tiles, (rows, depth), zero_point = self.tiles, self.weights.shape, self.zero_point
        matrix, multiply = (
            parameters.constant("weights", tiles.pack(self.weights)),
            product_kernel(tiles, self.tiles_a_block),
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
            for block in range(ceil_div(rows, _TILED_BLOCK)):
                first = T.meta_var(block * _TILED_BLOCK)
                count: T.int32 = T.min(rows - first, _TILED_BLOCK)
                multiply(vector[0], matrix[tiles.row_place(first)], sums[0], count + ROWS - 1 >> 2, 0)
                for n in range(count):
                    finish(first + n, sums[n] - excess + (0 if offsets is None else offsets[first + n]))

        return layer.body


@dataclass(eq=False)
class _Codebook(HeadFormat):
    """A dense layer's kernel by tables of sums. That leaves its exact sums in scratch; its int8 results go unused."""

    kernel: MatrixKernel
    rows: int

    @classmethod
    def of(cls, weights: np.ndarray, zero_point: int, codebooks: Codebooks, core: Core) -> "_Codebook | None":
        rows = len(weights)
        unused = Requantisation(np.full(rows, 2**30, np.int32), np.full(rows, -8, np.int32), 0)
        linear = Linear(weights, np.zeros(rows, np.int64), zero_point, unused)
        kernels = [*subset_sum_kernels(codebooks, linear, 1, core), *plane_sum_kernels(codebooks, linear, 1, core)]
        return cls(min(kernels, key=lambda kernel: kernel.cost), rows) if kernels else None

    def __post_init__(self) -> None:
        self.name, self.weight_format, self.nbytes = (
            self.kernel.name,
            self.kernel.weight_format,
            self.kernel.weight_bytes,
        )

    def cost(self) -> Estimate:
        return self.kernel.cost

    def weight(self, parameters: Parameters) -> Callable[[Index, Index], ir.Expr]:
        assert self.kernel.weight
        return functools.partial(self.kernel.weight, parameters.constant("weights", self.kernel.pack()))

    def products(self, parameters: Parameters, x: ir.Var, finish: Finish) -> tirx.Stmt:
        packed, intrinsic, rows = parameters.constant("weights", self.kernel.pack()), self.kernel.intrinsic(), self.rows
        assert intrinsic.tile
        multiply = Microkernel("codebook_sums", definition := intrinsic.tile(1))

        @T.prim_func
        def layer() -> None:
            scratch = T.alloc_buffer(shape_of(definition.params[-1]), "uint16")
            rounded = T.alloc_buffer((rows,), "int8")
            multiply(x[0], packed[0], rounded[0], scratch[0])
            for row in range(rows):
                finish(row, load_sum(scratch, row))

        return layer.body
