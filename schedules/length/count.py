"""Counts the tokens that can reach the output, from the masks as they are at run time.

Each kind of mask repeats the rule by which its layer's kernel skips rows, so no mask, however odd, changes a result.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from tvm import ir, tirx

from tvm_tiny.schedules.attention.mask import Mask as KeyMask
from tvm_tiny.schedules.attention.mask import MaskReader
from tvm_tiny.schedules.attention.view import Parameters
from tvm_tiny.schedules.cores import Core
from tvm_tiny.schedules.floating.attention import widen_span
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.mask import Mask
from tvm_tiny.schedules.operator import Candidate, Kernel, Operator

_LOWEST = float(np.finfo(np.float32).min)
_TOKEN_COST = 14  # for each mask


@dataclass(frozen=True, eq=False)
class RowFactors:
    """Hides each row whose factor is zero. The factors are [batch, window]."""

    source: int  # the position of an input
    batch: int
    mask: Mask

    def emit(self, parameters: Parameters, window: int, length: ir.Var) -> None:
        _count_rows(self, parameters.inputs[self.source], window, length)


@dataclass(frozen=True, eq=False)
class HiddenKeys:
    """Attention's mask, which is the same for each query but for a causal band that only removes keys."""

    mask: KeyMask
    heads: int  # or 1, if they share the mask
    queries: int
    reach: float  # integer attention skips a key that is this far behind the top level
    float_gain: float | None = None  # float attention's factor after the mask
    fewest: int = 0  # keys that it reads from the first that it sees

    def emit(self, parameters: Parameters, window: int, length: ir.Var) -> None:
        _count_keys(self, MaskReader(self.mask, self.queries, window, parameters), window, length)


@dataclass(frozen=True, eq=False)
class CountTokens(Operator):
    """Masks -> int32 [1]: one more than the last token that any of them shows, and at least 1."""

    window: int
    inputs: tuple[tuple[int, str], ...]  # the size and type of each
    masks: tuple[RowFactors | HiddenKeys, ...]
    kind = "length"

    def candidates(self, core: Core) -> Iterator[Candidate]:
        yield Candidate("count tokens", _TOKEN_COST * self.window * len(self.masks), self._build)

    def _build(self) -> Kernel:
        parameters, length = Parameters(self.inputs), tirx.decl_buffer((1,), "int32", "length")

        def count() -> None:
            for mask in self.masks:
                mask.emit(parameters, self.window, length)

        @T.prim_func
        def layer() -> None:
            length[0] = 1
            count()

        function = tirx.PrimFunc([*parameters.inputs, *parameters.constants, length], layer.body)
        return Kernel(function, tuple(parameters.constants.values()))


@T.inline
def _count_rows(factors: RowFactors, values: ir.Var, window: int, length: ir.Var) -> None:
    for item in range(factors.batch):
        end: T.int32 = window
        while end > length[0] and factors.mask.steps(values[item * window + end - 1]) == T.float32(0):
            end -= 1
        length[0] = end


@T.inline
def _count_keys(keys: HiddenKeys, reader: MaskReader, window: int, length: ir.Var) -> None:
    last = T.meta_var(keys.queries - 1)  # the query that sees most
    for head in range(keys.heads):
        end: T.int32 = window
        if keys.float_gain is None:
            top: T.float32 = T.float32(_LOWEST)
            for key in range(window):
                top = T.max(reader.applied(None, head, last, key), top)
            while end > 1 and reader.applied(None, head, last, end - 1) < top - T.float32(keys.reach):
                end -= 1
        else:
            span = T.alloc_local((2,), "int32")
            span[0] = window
            span[1] = 0
            widen_span(reader, keys.float_gain, window, head, last, span)
            end = T.min(T.max(span[1], span[0] + keys.fewest), window)
        # Under a causal band, a query before the first kept key has none, and may then weigh them all.
        if reader.varies and not reader.kept(head, 0, 0):
            end = window
        length[0] = T.max(length[0], end)
