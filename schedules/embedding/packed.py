"""Rows of a table that is smaller than int8, or that lies in the packed weights of the layer that it is tied to.

Codes come row after row. Each row starts a byte, and each byte fills from its lowest bit.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from tvm import ir, tirx

from tvm_tiny.schedules.cores import Core
from tvm_tiny.schedules.fixed_point.quantisation import Quantisation
from tvm_tiny.schedules.fixed_point.requantisation import saturate
from tvm_tiny.schedules.formats.codebook.codebooks import Codebooks
from tvm_tiny.schedules.formats.matrix import MatrixKernel
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.checked_index import checked_index
from tvm_tiny.schedules.kernel.packed_stream import read_uint8
from tvm_tiny.schedules.linear.dense import Dense
from tvm_tiny.schedules.operator import Candidate, Kernel, Operator

from .operator import Embedding

_ROW_COST, _GROUP_COST = 24, 10
_CENTROID_COST, _SCALED_COST, _TIED_COST = 4, 7, 18  # an element
_LARGEST_FACTOR = 256  # at which every integer but zero saturates


@dataclass(frozen=True, eq=False)
class CodebookEmbedding(Operator):
    """ids [count] -> int8 [count, width]. The centroids are quantised as the result is."""

    lookup: Embedding
    codebooks: Codebooks

    def candidates(self, core: Core) -> Iterator[Candidate]:
        lookup, codebooks = self.lookup, self.codebooks
        cost = lookup.count * (_ROW_COST + _GROUP_COST * codebooks.groups + _CENTROID_COST * lookup.width)
        yield Candidate(
            "embedding codebook", cost, self._build, codebooks.description, codebooks.nbytes, storage="codebook"
        )

    def _build(self) -> Kernel:
        lookup, codebooks = self.lookup, self.codebooks
        count, width, group = lookup.count, lookup.width, codebooks.group
        codes = _pack(codebooks.indices, 2)
        centroids = np.ascontiguousarray(codebooks.centroids[:1, :1] if codebooks.is_shared else codebooks.centroids)

        @T.inline
        def decode(packed, table, y, row, entry, index, length):  # type: ignore[no-untyped-def]
            first: T.int32 = 0 if codebooks.is_shared else 4 * (entry * codebooks.groups + index)
            for step in range(length // 4):
                byte: T.int32 = read_uint8(packed, entry * codes.shape[1] + index * (group // 4) + step)
                for j in T.unroll(4):
                    y[row * width + index * group + 4 * step + j] = table[first + (byte >> 2 * j & 3)]
            if length % 4 > 0:
                last: T.int32 = read_uint8(packed, (entry + 1) * codes.shape[1] - 1)
                for j in T.unroll(length % 4):
                    y[row * width + width // 4 * 4 + j] = table[first + (last >> 2 * j & 3)]

        @T.prim_func
        def layer(
            ids: T.Buffer((count,), lookup.id_type),
            packed: T.Buffer((codes.size,), "int8"),
            table: T.Buffer((centroids.size,), "int8"),
            y: T.Buffer((count * width,), "int8"),
        ) -> None:
            for row in range(count):
                entry: T.int32 = _entry(lookup, ids[row])
                if width >= group:
                    for index in range(width // group):
                        decode(packed, table, y, row, entry, index, group)
                if width % group > 0:
                    decode(packed, table, y, row, entry, width // group, width % group)

        return Kernel(layer, (codes, centroids))


@dataclass(frozen=True, eq=False)
class ScaledEmbedding(Operator):
    """ids [count] -> [count, width] of integers * scales: as float32, or as int8 to within one step.

    With a `head`, whose weights are the integers, it stores only the scales.
    """

    lookup: Embedding
    integers: np.ndarray  # int8 [entries, width]
    scales: np.ndarray  # float32 [entries, groups]
    group: int  # elements of a row that share a scale; the last group may be short
    output: Quantisation | None  # None for float32
    head: Dense | None = None
    head_choice: int = 0  # among its candidates

    def candidates(self, core: Core) -> Iterator[Candidate]:
        lookup = self.lookup
        matrix = list(self.head.matrix_kernels(core))[self.head_choice] if self.head else None
        if matrix and matrix.weight:
            cost = lookup.count * (_ROW_COST + _TIED_COST * lookup.width)
            build = functools.partial(self._build, matrix)
            yield Candidate("embedding tied", cost, build, matrix.weight_format, self._factors[0].nbytes)
        else:
            cost = lookup.count * (_ROW_COST + _GROUP_COST * self.scales.shape[1] + _SCALED_COST * lookup.width)
            name = "embedding scaled" + (", not tied: the output layer is sparse" if matrix else "")
            yield Candidate(name, cost, functools.partial(self._build, None), f"int{self._coding[0]}", self.nbytes)

    @property
    def nbytes(self) -> int:
        """Without a head."""
        (bits, lows), lookup = self._coding, self.lookup
        return lookup.entries * math.ceil(lookup.width * bits / 8) + lows.nbytes + self._factors[0].nbytes

    @functools.cached_property
    def _coding(self) -> tuple[int, np.ndarray]:
        """The bits of a code, and the integer that code 0 stands for: in the whole table, or else in each group."""
        starts = np.arange(0, self.lookup.width, self.group)
        lows, highs = (extreme.reduceat(self.integers, starts, 1) for extreme in (np.minimum, np.maximum))
        bits = next(bits for bits in (2, 4, 8) if (highs.astype(np.int16) - lows).max() < 2**bits)
        return bits, lows.min().reshape(1, 1) if int(highs.max()) - int(lows.min()) < 2**bits else lows

    @functools.cached_property
    def _factors(self) -> tuple[np.ndarray, int]:
        """What the integers are multiplied by, just once if all are alike, and its bits of fraction."""
        scales = self.scales[:1, :1] if np.all(self.scales == self.scales[0, 0]) else self.scales
        if self.output is None:
            return scales, 0
        factors = np.minimum(scales.astype(np.float64) / self.output.scale, _LARGEST_FACTOR)
        peak = max(-int(self.integers.min()), int(self.integers.max()), 1)
        shift = min(15 - math.frexp(factors.max())[1], 22)
        if 2**shift >= 8 * peak:  # so rounding a factor moves no result by more than a sixteenth of a step
            return np.rint(factors * 2**shift).astype(np.uint16), shift
        return np.rint(factors * 2**14).astype(np.int32), 14

    def _build(self, matrix: MatrixKernel | None) -> Kernel:
        lookup, output, group, groups = self.lookup, self.output, self.group, self.scales.shape[1]
        (count, width), (factors, shift) = (lookup.count, lookup.width), self._factors
        bits, lows = (8, np.zeros((1, 1), np.int8)) if matrix else self._coding
        if matrix:
            codes = matrix.pack()
        else:
            spread = lows if lows.size == 1 else np.repeat(lows, group, 1)[:, :width]
            codes = _pack(self.integers - spread, bits)
            codes = np.concatenate([codes.reshape(-1), lows.reshape(-1)]) if lows.size > 1 else codes
        row_bytes, a_byte = math.ceil(width * bits / 8), 8 // bits
        step = a_byte if group % a_byte == width % a_byte == 0 else 1  # elements a turn of the inner loop

        def low_of(packed: ir.Var, place: ir.Expr) -> ir.Expr:
            if lows.size == 1:
                return T.int32(lows.item())
            return tirx.Cast("int32", packed[lookup.entries * row_bytes + place])

        def code_of(packed: ir.Var, entry: ir.Expr, turn: ir.Expr, j: ir.Expr) -> ir.Expr:
            if matrix and matrix.weight:
                return matrix.weight(packed, entry, turn)
            byte, place = (turn, j) if step == a_byte else (turn // a_byte, turn % a_byte)
            return read_uint8(packed, entry * row_bytes + byte) >> place * bits & 2**bits - 1

        def result(integer: ir.Expr, factor: ir.Expr) -> ir.Expr:
            if output is None:
                return tirx.Cast("float32", integer) * factor
            return saturate((integer * factor + (output.zero_point << shift) + (1 << shift - 1)) >> shift)

        wide = "float32" if output is None else "int32"

        @T.inline
        def decode(packed, table, y, row, entry, index, length):  # type: ignore[no-untyped-def]
            low: T.int32 = low_of(packed, entry * groups + index)
            factor = T.alloc_local((1,), wide)
            factor[0] = T.Cast(wide, table[entry * groups + index if factors.size > 1 else 0])
            integers = T.alloc_local((4,), "int32")
            for turn in range(length // step):
                # All are read before any is written, since a C compiler must assume that y may overlap them.
                for j in T.unroll(step):
                    integers[j] = code_of(packed, entry, index * (group // step) + turn, j) + low
                for j in T.unroll(step):
                    y[row * width + index * group + turn * step + j] = result(integers[j], factor[0])

        @T.prim_func
        def layer(
            ids: T.Buffer((count,), lookup.id_type),
            packed: T.Buffer((codes.size,), "int8"),
            table: T.Buffer((factors.size,), factors.dtype.name),
            y: T.Buffer((count * width,), "float32" if output is None else "int8"),
        ) -> None:
            for row in range(count):
                entry: T.int32 = _entry(lookup, ids[row])
                for index in range(width // group):
                    decode(packed, table, y, row, entry, index, group)
                if width % group > 0:
                    decode(packed, table, y, row, entry, width // group, width % group)

        return Kernel(layer, (codes, factors))


def scaled_embedding(
    lookup: Embedding, integers: np.ndarray, scales: np.ndarray, output: Quantisation | None
) -> ScaledEmbedding | None:
    """For integers and scales [entries, width]. None if the integers are beyond int8, or a scale is not positive."""
    changes = 1 + np.flatnonzero(np.any(scales[:, 1:] != scales[:, :-1], 0))
    group = int(np.gcd.reduce(changes)) or lookup.width
    factors = np.ascontiguousarray(scales[:, ::group], np.float32)
    if integers.min() < -128 or integers.max() > 127 or not np.all((factors > 0) & np.isfinite(factors)):
        return None
    return ScaledEmbedding(lookup, integers.astype(np.int8), factors, group, output)


def _entry(lookup: Embedding, index: ir.Expr) -> ir.Expr:
    return checked_index(
        tirx.Select(index < 0, index + lookup.entries, index) if lookup.wraps else index, lookup.entries
    )


def _pack(codes: np.ndarray, bits: int) -> np.ndarray:
    """int8 [entries, bytes a row]."""
    padded = np.pad(codes.astype(np.uint8), ((0, 0), (0, -codes.shape[1] % (8 // bits))))
    fields = [padded[:, place :: 8 // bits] << place * bits for place in range(8 // bits)]
    return functools.reduce(np.bitwise_or, fields).view(np.int8)
