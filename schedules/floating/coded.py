"""Weights as codes of 2, 4 or 8 bits, whose meaning changes from group to group: scaled integers and codebooks."""

import abc
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from tvm import ir, tirx

from tvm_tiny.schedules.cores import Core
from tvm_tiny.schedules.cost import Cost
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.microkernel import Microkernel
from tvm_tiny.schedules.kernel.packed_stream import read_uint8

from .stored import Stored, narrowest
from .tile import pointer, tile_count
from .work import work

_STEP = 4  # weights that a decoder takes at a time: whole bytes at every width
_WIDEST_TABULATED = 4  # bits
_CENTROIDS = 4
_SMALLEST_CODEBOOK_GROUP = 8
_GLANCE = 1024  # weights that nearly always suffice to rule a codebook out


@dataclass(frozen=True)
class Grouping:
    """The matrix's rows, or its columns, laid end to end `pitch` apart and cut into groups of `size`."""

    size: int
    pitch: int
    by_column: bool = False

    @classmethod
    def within_lines(cls, size: int, length: int, by_column: bool) -> "Grouping":
        """Each row or column starts a new group."""
        return cls(size, tile_count(length, size) * size, by_column)

    def group(self, row: ir.Expr, k: ir.Expr) -> ir.Expr:
        return tirx.truncdiv(k * self.pitch + row if self.by_column else row * self.pitch + k, self.size)

    def split(self, matrix: np.ndarray) -> np.ndarray:
        """[groups, size]. A short group repeats its last member."""
        lines = matrix.T if self.by_column else matrix
        flat = np.pad(lines, ((0, 0), (0, self.pitch - lines.shape[1])), "edge").reshape(-1)
        return np.pad(flat, (0, -len(flat) % self.size), "edge").reshape(-1, self.size)

    def join(self, groups: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        count, length = shape[::-1] if self.by_column else shape
        lines = groups.reshape(-1)[: count * self.pitch].reshape(count, self.pitch)[:, :length]
        return lines.T if self.by_column else lines


@dataclass(frozen=True, eq=False)
class Coded(Stored):
    """A weight is level(code + its group's offset) * its group's scale.

    The codes come row after row. Each row starts a byte, and each byte fills from its lowest bit.
    """

    bits: int
    grouping: Grouping

    @abc.abstractmethod
    def _offset(self, codes: ir.Var, group: ir.Expr) -> ir.Expr: ...

    @abc.abstractmethod
    def _scale(self, table: ir.Var, group: ir.Expr) -> ir.Expr: ...

    @abc.abstractmethod
    def _level(self, table: ir.Var, index: ir.Expr) -> ir.Expr: ...

    @property
    def _row_bytes(self) -> int:
        return tile_count(self.depth * self.bits, 8)

    @property
    def _run(self) -> int | None:
        """The length of the parts of a row that lie in one group each, if they start at whole bytes."""
        size, pitch = self.grouping.size, self.grouping.pitch
        if self.grouping.by_column:
            return None
        if size % pitch == 0:
            return self.depth
        return size if pitch % size == size % _STEP == 0 else None

    @property
    def remark(self) -> str:
        if self._run:
            return ""
        return ", slower: groups along the outputs" if self.grouping.by_column else ", slower: irregular groups"

    @property
    def _tabulates(self) -> bool:
        """Whether it pays to work out every code's weight at the start of each run."""
        return self.bits <= _WIDEST_TABULATED and (self._run or 0) >= 4 * 2**self.bits

    def row_cost(self, core: Core) -> Cost:
        is_scaled, is_whole = not isinstance(self, Codebook), isinstance(self, Integers)
        level = work(core, 1, multiplies=is_scaled, conversions=is_whole, halves=self.has_halves and not is_whole)
        group = work(core, 4, halves=self.has_halves and is_scaled)
        if self._run is None:
            a_run, a_weight = work(core), level + group + work(core, 2)
        elif self._tabulates:
            a_run, a_weight = group + 2**self.bits * (level + work(core, 2)), work(core, 4.8)
        else:
            a_run, a_weight = group, level + work(core, 2.5)
        runs = self.depth / (self._run or self.depth)
        return work(core, 12, trips=runs + self.depth / _STEP) + runs * a_run + self.depth * a_weight

    def decoder(self) -> Microkernel:
        depth, bits, row_bytes, dtype = self.depth, self.bits, self._row_bytes, self.table_dtype
        run, has_runs, tabulates = self._run or depth, self._run is not None, self._tabulates
        group_of, offset_of, scale_of, level_of = self.grouping.group, self._offset, self._scale, self._level

        @T.inline
        def decode_run(codes: ir.Var, table: ir.Var, y: ir.Var, row: ir.Expr, index: ir.Expr, length: int) -> None:
            offset: T.int32 = offset_of(codes, group_of(row, index * run))
            scale: T.float32 = scale_of(table, group_of(row, index * run))
            by_code = T.alloc_local((2**_WIDEST_TABULATED,), "float32")
            if tabulates:
                for code in T.unroll(2**bits):
                    by_code[code] = level_of(table, code + offset) * scale

            @T.inline
            def decode_step(step: ir.Expr, count: int) -> None:
                # All are read before any is written, since a C compiler must assume that y may overlap them.
                weights = T.alloc_local((_STEP,), "float32")
                for j in T.unroll(count):
                    byte = T.meta_var(read_uint8(codes, row * row_bytes + step * (_STEP * bits // 8) + j * bits // 8))
                    code = T.meta_var(byte >> (j * bits % 8) & (2**bits - 1))
                    if tabulates:
                        weights[j] = by_code[code]
                    elif has_runs:
                        weights[j] = level_of(table, code + offset) * scale
                    else:
                        group: T.int32 = group_of(row, step * _STEP + j)
                        weights[j] = level_of(table, code + offset_of(codes, group)) * scale_of(table, group)
                for j in T.unroll(count):
                    y[step * _STEP + j] = weights[j]

            for step in range(length // _STEP):
                decode_step(index * (run // _STEP) + step, _STEP)
            if length % _STEP > 0:
                decode_step(depth // _STEP, length % _STEP)

        @T.prim_func
        def decode(codes: pointer("uint8"), table: pointer(dtype), y: pointer(), row: T.int32) -> None:
            for index in range(depth // run):
                decode_run(codes, table, y, row, index, run)
            if depth % run > 0:
                decode_run(codes, table, y, row, depth // run, depth % run)

        return Microkernel(f"decode_{bits}_bits", decode)


@dataclass(frozen=True, eq=False)
class Codebook(Coded):
    """The table holds four centroids a group."""

    storage = "codebook"

    @property
    def name(self) -> str:
        is_whole = self.grouping.size == self.rows * self.depth
        return "2-bit codebook" if is_whole else f"2-bit codebook per {self.grouping.size}"

    def _offset(self, codes: ir.Var, group: ir.Expr) -> ir.Expr:
        return group * _CENTROIDS

    def _scale(self, table: ir.Var, group: ir.Expr) -> ir.Expr:
        return T.float32(1)

    def _level(self, table: ir.Var, index: ir.Expr) -> ir.Expr:
        return T.Cast("float32", table[index])


@dataclass(frozen=True, eq=False)
class Integers(Coded):
    """The table holds a scale a group. If the groups' offsets differ, a byte for each follows the codes."""

    least: int  # added to every offset

    @property
    def name(self) -> str:
        return f"scaled int{self.bits}"

    def _offset(self, codes: ir.Var, group: ir.Expr) -> ir.Expr:
        start = self.rows * self._row_bytes
        return read_uint8(codes, start + group) + self.least if self.codes.size > start else T.int32(self.least)

    def _scale(self, table: ir.Var, group: ir.Expr) -> ir.Expr:
        return T.Cast("float32", table[group])

    def _level(self, table: ir.Var, index: ir.Expr) -> ir.Expr:
        return T.Cast("float32", index)


@dataclass(frozen=True, eq=False)
class Palette(Coded):
    """The table holds the levels, which all groups share, and then a scale a group."""

    levels: int

    @property
    def name(self) -> str:
        return f"scaled {self.bits}-bit palette"

    def _offset(self, codes: ir.Var, group: ir.Expr) -> ir.Expr:
        return T.int32(0)

    def _scale(self, table: ir.Var, group: ir.Expr) -> ir.Expr:
        return T.Cast("float32", table[self.levels + group])

    def _level(self, table: ir.Var, index: ir.Expr) -> ir.Expr:
        return T.Cast("float32", table[index])


def codebooks(values: np.ndarray) -> Iterator[Codebook]:
    """With the largest groups that have at most four values each, along the rows and along the columns."""
    for by_column in (False, True):
        lines = values.T if by_column else values
        glance = lines[: tile_count(_GLANCE, lines.shape[1])]
        for grouping in _codebook_groupings(len(lines), lines.shape[1], by_column):
            if _ranks(Grouping(min(grouping.size, glance.size), grouping.pitch).split(glance))[1].max() >= _CENTROIDS:
                continue
            groups = grouping.split(values)
            ordered, ranks = _ranks(groups)
            if ranks.max() < _CENTROIDS:
                centroids = np.repeat(ordered[:, -1:], _CENTROIDS, 1)
                np.put_along_axis(centroids, ranks, ordered, 1)
                codes = sum((groups > centroids[:, [index]]).astype(np.uint8) for index in range(_CENTROIDS - 1))
                packed = _pack(grouping.join(np.asarray(codes), values.shape), 2)
                yield Codebook(len(values), values.shape[1], packed, narrowest(centroids.reshape(-1)), 2, grouping)
                break


def _codebook_groupings(count: int, length: int, by_column: bool) -> Iterator[Grouping]:
    """Largest first. Groups of a power of two may also run on from one line into the next."""
    powers = {2**exponent for exponent in range((count * length).bit_length())}
    divisors = {size for size in range(1, length + 1) if length % size == 0}
    for size in sorted(powers | divisors | {count * length}, reverse=True):
        if size >= _SMALLEST_CODEBOOK_GROUP:
            if size < length and length % size:
                yield Grouping.within_lines(size, length, by_column)
            yield Grouping(size, length, by_column)


def _ranks(groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each group in order, and how many distinct values lie below each member."""
    ordered = np.sort(groups, 1)
    return ordered, np.cumsum(np.diff(ordered, axis=1, prepend=ordered[:, :1]) != 0, 1, dtype=np.int32)


def scaled_integers(integers: np.ndarray, scales: np.ndarray) -> Iterator[Coded]:
    """The ways to store integers * scales, where both have the matrix's shape."""
    rows, depth = integers.shape
    least, levels = int(integers.min()), np.unique(integers)
    for grouping in _scale_groupings(scales):
        groups, factors = grouping.split(integers), grouping.split(scales)[:, 0]
        lows, highs = groups.min(1), groups.max(1)
        if bits := _width(int((highs - lows).max()) + 1):
            offsets = np.maximum(highs - least - (2**bits - 1), 0)
            if offsets.max() < 256:
                codes = _pack(grouping.join(groups - least - offsets[:, None], integers.shape), bits)
                codes = np.concatenate([codes, offsets.astype(np.uint8)]) if offsets.any() else codes
                yield Integers(rows, depth, codes, narrowest(factors), bits, grouping, least)
        if (narrow := _width(len(levels))) and (narrow != bits or offsets.any()):
            palette = np.resize(levels, 2**narrow if narrow <= _WIDEST_TABULATED else len(levels))
            table = narrowest(np.concatenate([palette.astype(np.float32), factors]))
            codes = _pack(np.searchsorted(levels, integers), narrow)
            yield Palette(rows, depth, codes, table, narrow, grouping, len(palette))


def _scale_groupings(scales: np.ndarray) -> Iterator[Grouping]:
    """The longest blocks of equal scales along each axis. Equal scales may still hide different zero points."""
    if np.all(scales == scales.flat[0]):
        yield Grouping(scales.size, scales.shape[1])
    for by_column, lines in ((False, scales), (True, scales.T)):
        changes = 1 + np.flatnonzero(np.any(lines[:, 1:] != lines[:, :-1], 0))
        if (size := int(np.gcd.reduce(changes)) or lines.shape[1]) > 1:
            yield Grouping.within_lines(size, lines.shape[1], by_column)


def _width(levels: int) -> int | None:
    return next((bits for bits in (2, 4, 8) if levels <= 2**bits), None)


def _pack(codes: np.ndarray, bits: int) -> np.ndarray:
    padded = np.pad(codes.astype(np.uint8), ((0, 0), (0, -codes.shape[1] % (8 // bits))))
    return np.bitwise_or.reduce(padded.reshape(-1, 8 // bits) << np.arange(0, 8, bits, dtype=np.uint8), 1)
