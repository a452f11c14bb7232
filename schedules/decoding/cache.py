"""The cache of one attention layer, and the operator that adds a position to it.

For each head, float32 keys and values are rows [positions, columns]. In int8 they are `Tiles`: the keys as
[positions, depth], and the values transposed, so that both products run along their columns.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

from tvm import tirx

from tvm_tiny.schedules.attention.kernels import round_up
from tvm_tiny.schedules.attention.view import Parameters, View
from tvm_tiny.schedules.cores import Core, Isa
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.operator import Candidate, Kernel, Kind, Operator

from .tiles import ROWS, Tiles

GRANULE = 8  # positions of the values that are summed at a time


@dataclass(frozen=True)
class Cache:
    """The keys or the values of a layer."""

    heads: int
    context: int
    columns: int
    dtype: str
    holds_keys: bool

    @property
    def shape(self) -> tuple[int, int, int]:
        """Heads, positions and columns, with the padding that the tiles need."""
        if self.dtype != "int8":
            return self.heads, self.context, self.columns
        return self.heads, round_up(self.context, ROWS if self.holds_keys else GRANULE), round_up(self.columns, ROWS)

    @property
    def head_size(self) -> int:
        return self.shape[1] * self.shape[2]

    def tiles(self, isa: Isa) -> Tiles:
        columns = self.shape[2 if self.holds_keys else 1]
        if isa is Isa.HELIUM and columns % 8:  # every core with Helium has DSP
            isa = Isa.DSP
        return Tiles(isa, columns, 8 if isa is Isa.HELIUM else 4)


@dataclass(frozen=True, eq=False)
class CacheWrite(Operator):
    """(cache, source, position) -> cache. It writes one position alone, so the output must be the first input."""

    cache: Cache
    source_size: int
    view: View  # of the source; each head's columns are contiguous

    @property
    def kind(self) -> Kind:  # type: ignore[override]
        return "copy" if self.cache.dtype == "int8" else "float"

    def candidates(self, core: Core) -> Iterator[Candidate]:
        cache = self.cache
        name = f"cache{' float' * (cache.dtype != 'int8')} {'keys' if cache.holds_keys else 'values'}"
        yield Candidate(name, 30 + cache.heads * (8 + 3 * cache.columns), functools.partial(self._build, core.isa))

    def _build(self, isa: Isa) -> Kernel:
        cache, tiles = self.cache, self.cache.tiles(isa)
        size, columns = cache.heads * cache.head_size, cache.columns
        parameters = Parameters(((size, cache.dtype), (self.source_size, cache.dtype), (1, "int32")))
        source, position = parameters.matrices(self.view, parameters.inputs[1]), parameters.inputs[2]
        y = tirx.decl_buffer((size,), cache.dtype, "cache")
        if cache.dtype != "int8":
            run, of_position, of_column = 4, lambda index: index * columns, lambda index: index
        elif cache.holds_keys:
            run, of_position, of_column = tiles.step, tiles.row_place, tiles.column_place
        else:
            run, of_position, of_column = ROWS, tiles.column_place, tiles.row_place
        runs, rest = divmod(columns, run)

        @T.prim_func
        def layer() -> None:
            start: T.int32 = of_position(position[0])
            for head in range(cache.heads):
                at = T.meta_var(head * cache.head_size + start)
                for index in range(runs):
                    for lane in T.unroll(run):
                        y[at + index * of_column(run) + of_column(lane)] = source.at(head, 0, index * run + lane)
                for lane in T.unroll(rest):
                    y[at + runs * of_column(run) + of_column(lane)] = source.at(head, 0, runs * run + lane)

        function = tirx.PrimFunc([*parameters.inputs, *parameters.constants, y], layer.body)
        return Kernel(function, tuple(parameters.constants.values()), in_place=(0,))
