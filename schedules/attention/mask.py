"""Attention's masks: which keys a block of queries needs, and what becomes of their logits."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from tvm import ir, tirx

from tvm_tiny.schedules.kernel import script as T

from .view import Index, Parameters, View

# Logits lie within LOGIT_LIMIT of zero before a bias lowers them. A key whose logit is MASKED gets no weight.
LOGIT_LIMIT, MASKED = 2**28, -(2**30)
_ABSORBING = 2.0**26  # float32 loses a score that it adds to this
_BY_BAND, _BY_FLAGS, _BY_LEVEL = range(3)  # how the logits of listed keys must be masked
_LOWEST = float(np.finfo(np.float32).min)


@dataclass(frozen=True, eq=False)
class Flags:
    view: View  # [queries, keys]
    keeps: bool  # the value that keeps a key


@dataclass(frozen=True, eq=False)
class Selection:
    """Adds `fill` to the score of each key that a flag or the band does not keep, or replaces the score by it."""

    flags: tuple[Flags, ...]
    band: tuple[int, int]  # the least and greatest key - query that is kept; a causal mask ends at 0
    fill: float
    replaces: bool


@dataclass(frozen=True, eq=False)
class Bias:
    view: View  # float32 [queries, keys], added to the scores


Mask = tuple[Selection | Bias, ...]  # applied in order


def only_removes(mask: Mask, reach: float) -> bool:
    """Whether a key either keeps its score or falls `reach` behind those that do."""
    return all(isinstance(term, Selection) and term.fill <= -reach for term in mask)


def mask_views(mask: Mask) -> list[View]:
    flags = [flags for term in mask if isinstance(term, Selection) for flags in term.flags]
    return [term.view for term in [*flags, *mask] if not isinstance(term, Selection)]


def common_band(mask: Mask, queries: int, keys: int) -> tuple[int, int]:
    bands = [(1 - queries, keys - 1), *(term.band for term in mask if isinstance(term, Selection))]
    return max(low for low, _ in bands), min(high for _, high in bands)


def _real(value: float) -> ir.Expr:
    return tirx.const(value, "float32")


def _all(conditions: list[ir.Expr]) -> ir.Expr:
    return functools.reduce(tirx.And, conditions) if conditions else tirx.const(True, "bool")


class MaskReader:
    """A mask's elements as TIR expressions."""

    def __init__(self, mask: Mask, queries: int, keys: int, parameters: Parameters) -> None:
        self.mask, self.whole_band = mask, (1 - queries, keys - 1)
        self.band = common_band(mask, queries, keys)
        self.selections = [term for term in mask if isinstance(term, Selection)]
        self.flags = [flags for term in self.selections for flags in term.flags]
        views = mask_views(mask)
        self.matrices = {view: parameters.matrices(view) for view in views}
        self.has_flags_by_query = any(flags.view.row_stride for flags in self.flags)
        self.varies = self.band != self.whole_band or any(view.row_stride for view in views)

    def kept(self, head: Index, query: Index, key: Index) -> ir.Expr:
        return _all([self._kept_by(term, head, query, key) for term in self.selections])

    def kept_for_all_queries(self, head: Index, key: Index) -> ir.Expr:
        """By the flags that do not depend on the query."""
        return _all([self._flag(flags, head, 0, key) for flags in self.flags if not flags.view.row_stride])

    def replaced(self, head: Index, query: Index, key: Index) -> ir.Expr:
        return tirx.Not(_all([self._kept_by(term, head, query, key) for term in self.selections if term.replaces]))

    def applied(self, score: ir.Expr | None, head: Index, query: Index, key: Index) -> ir.Expr:
        """The masked score, in float32 as the source graph has it. None stands for a score of zero."""
        for term in self.mask:
            if isinstance(term, Bias):
                added = self.matrices[term.view].at(head, query, key)
            elif term.replaces and score is not None:
                score = tirx.Select(self._kept_by(term, head, query, key), score, _real(term.fill))
                continue
            else:
                added = tirx.Select(self._kept_by(term, head, query, key), _real(0), _real(term.fill))
            score = added if score is None else score + added
        return _real(0) if score is None else score

    def _flag(self, flags: Flags, head: Index, query: Index, key: Index) -> ir.Expr:
        value = tirx.Cast("int32", self.matrices[flags.view].at(head, query, key))
        return tirx.NE(value, 0) if flags.keeps else tirx.EQ(value, 0)

    def _kept_by(self, term: Selection, head: Index, query: Index, key: Index) -> ir.Expr:
        (low, high), conditions = term.band, []
        if low > self.whole_band[0]:
            conditions.append(tirx.GE(key - query, low))
        if high < self.whole_band[1]:
            conditions.append(tirx.LE(key - query, high))
        return _all(conditions + [self._flag(flags, head, query, key) for flags in term.flags])


class KeySelector:
    """Macros that list the keys which a block of queries needs, and mask their logits.

    A key's level is what the mask makes of a score of zero. The key counts only if that is within `reach` of the
    row's top level, which settles finite biases and fully masked rows alike. A block avoids the floats if its mask
    only removes keys and leaves every row at least one.
    """

    def __init__(self, reader: MaskReader, keys: int, reach: float, unit: float) -> None:
        """`unit` is the real value of a logit of 1."""
        self.reader, self.keys, self.reach, self.unit = reader, keys, reach, unit
        self.only_removes = only_removes(reader.mask, reach)
        self.usual_way = _BY_LEVEL if not self.only_removes else _BY_FLAGS if reader.has_flags_by_query else _BY_BAND
        # A row that loses all its keys to minus infinity gets no weights either way.
        self.may_need_levels = not self.only_removes or any(math.isfinite(term.fill) for term in reader.selections)

    def _uses_levels(self, state: ir.Var) -> ir.Expr | bool:
        """A bool where that is known now, so that only one way is compiled."""
        return tirx.EQ(state[1], _BY_LEVEL) if self.only_removes and self.may_need_levels else self.may_need_levels

    @T.inline
    def select(self, head: Index, first: Index, rows: Index, listed: ir.Var, tops: ir.Var, state: ir.Var) -> None:
        """Fills `listed`, with at least one key. `state` becomes their number, and the way to mask them."""
        state[0] = 0
        state[1] = self.usual_way
        if self.only_removes and self.may_need_levels:
            for row in range(rows):
                key: T.int32 = T.max(first + row + self.reader.band[0], 0)
                while key < self.keys:
                    if self.reader.kept(head, first + row, key):
                        break
                    key += 1
                if key >= self.keys:
                    state[1] = _BY_LEVEL
        if self._uses_levels(state):
            self._list_by_level(head, first, rows, listed, tops, state)
        else:
            self._list_kept(head, first, rows, listed, state)
        if state[0] == 0:
            listed[0] = T.uint16(0)
            state[0] = 1
            state[1] = T.max(state[1], _BY_FLAGS)

    @T.inline
    def _list_kept(self, head: Index, first: Index, rows: Index, listed: ir.Var, state: ir.Var) -> None:
        key: T.int32 = T.max(first + self.reader.band[0], 0)
        end: T.int32 = T.min(first + rows + self.reader.band[1], self.keys)
        while key < end:
            if self.reader.kept_for_all_queries(head, key):
                listed[state[0]] = T.Cast("uint16", key)
                if self.reader.has_flags_by_query:
                    for row in range(rows):
                        if self.reader.kept(head, first + row, key):
                            state[0] += 1
                            break
                else:
                    state[0] += 1
            key += 1

    @T.inline
    def _list_by_level(
        self, head: Index, first: Index, rows: Index, listed: ir.Var, tops: ir.Var, state: ir.Var
    ) -> None:
        for row in range(rows):
            top: T.float32 = _real(_LOWEST)
            for key in range(self.keys):
                top = T.max(self.reader.applied(None, head, first + row, key), top)
            tops[row] = top
        is_biased: T.int32 = int(self.reader.varies)
        for key in range(self.keys):
            for row in range(rows):
                level: T.float32 = self.reader.applied(None, head, first + row, key)
                if level >= tops[row] - _real(self.reach):
                    listed[state[0]] = T.Cast("uint16", key)
                    state[0] += 1
                    if level != _real(0) or self.reader.replaced(head, first + row, key):
                        is_biased = 1
                    break
        if is_biased == 0 and state[0] > 0:  # an additive padding mask
            state[1] = _BY_BAND

    @T.inline
    def apply(
        self, head: Index, query: Index, row: Index, logits: ir.Var, at: Index, listed: ir.Var, tops: ir.Var,
        state: ir.Var,
    ) -> None:  # fmt: skip
        """To the logits of one query, the block's `row`, which start at `logits[at]`."""
        if state[1] == _BY_BAND:
            self._mask_outside_band(query, logits, at, listed, state[0])
        elif self._uses_levels(state):
            top: T.float32 = tops[row if self.reader.varies else 0]
            for n in range(state[0]):
                key: T.int32 = T.Cast("int32", listed[n])
                level: T.float32 = self.reader.applied(None, head, query, key)
                logit: T.int32 = MASKED
                if level >= top - _real(self.reach):
                    logit = 0
                    if top > _real(-_ABSORBING) and top < _real(_ABSORBING):
                        logit = T.Cast("int32", (level - top) * _real(1 / self.unit))
                        logit += T.Select(self.reader.replaced(head, query, key), 0, logits[at + n])
                logits[at + n] = logit
        else:
            for n in range(state[0]):
                if not self.reader.kept(head, query, T.Cast("int32", listed[n])):
                    logits[at + n] = MASKED

    @T.inline
    def _mask_outside_band(self, query: Index, logits: ir.Var, at: Index, listed: ir.Var, count: Index) -> None:
        """The list is sorted, so such keys lie at its ends."""
        if self.reader.band[0] > self.reader.whole_band[0]:
            for n in range(count):
                if T.Cast("int32", listed[n]) - query >= self.reader.band[0]:
                    break
                logits[at + n] = MASKED
        if self.reader.band[1] < self.reader.whole_band[1]:
            for n in range(count):
                if T.Cast("int32", listed[count - 1 - n]) - query <= self.reader.band[1]:
                    break
                logits[at + count - 1 - n] = MASKED
