"""One position's attention over a float32 cache."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

from tvm import tirx

from tvm_tiny.schedules.cores import Core
from tvm_tiny.schedules.floating.softmax import exponentials, exponentials_cost
from tvm_tiny.schedules.floating.tile import Finish, Tile, tile_shapes
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.operator import Candidate, Kernel, Operator

from .attention import CachedHeads

_KEYS = 4  # at a time


@dataclass(frozen=True, eq=False)
class FloatCachedAttention(Operator):
    """Its cost follows the position. The estimate is for a full context."""

    heads: CachedHeads
    gain: float
    kind = "float"

    def candidates(self, core: Core) -> Iterator[Candidate]:
        heads, count = self.heads, self.heads.most_keys
        scoring, mixing = self._scoring(core, _KEYS), self._mixing(core)
        cost = scoring.cost(count, heads.keys.columns) + mixing.cost(heads.values.columns, count)
        build = functools.partial(self._build, core)
        yield Candidate("cached_attention float", heads.heads * (cost + exponentials_cost(core, count)), build)

    def _scoring(self, core: Core, keys: int) -> Tile:
        depth = self.heads.keys.columns
        return Tile(core, keys, 1, (depth, 1), (0, 1), (1, 0), depth=depth)

    def _mixing(self, core: Core) -> Tile:
        width = self.heads.values.columns
        return Tile(core, *max(tile_shapes(core, width, 1)), (1, width), (0, 1), (1, 0), Finish(has_gain=True))

    def _build(self, core: Core) -> Kernel:
        heads, depth, width = self.heads, self.heads.keys.columns, self.heads.values.columns
        parameters = heads.parameters()
        (queries, keys, values), position = heads.operands(parameters), parameters.inputs[3]
        y = tirx.decl_buffer((heads.heads * width,), "float32", "y")
        score_many, score_few = (self._scoring(core, keys).microkernel() for keys in (_KEYS, 1))
        mix, exponentiate = self._mixing(core).microkernel(), exponentials(self.gain)

        @T.prim_func
        def layer() -> None:
            scores = T.alloc_buffer((max(heads.most_keys, _KEYS),), "float32")
            factor = T.alloc_local((1,), "float32")
            first: T.int32 = heads.first_seen(position[0])
            count: T.int32 = position[0] + 1 - first
            for head in range(heads.heads):
                if count >= _KEYS:
                    score_many(keys.at(head, first), queries.at(head, 0), scores[0], scores[0], count, depth)
                else:
                    score_few(keys.at(head, first), queries.at(head, 0), scores[0], scores[0], count, depth)
                exponentiate(scores[0], scores[0], factor[0], count)
                factor[0] = T.float32(1) / factor[0]
                mix(values.at(head, first), scores[0], factor[0], y[head * width], width, count)

        function = tirx.PrimFunc([*parameters.inputs, *parameters.constants, y], layer.body)
        return Kernel(function, tuple(parameters.constants.values()))
