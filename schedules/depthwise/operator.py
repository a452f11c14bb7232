"""Depthwise convolution, a channel at a time: gather it into a padded plane, then filter the plane.

Layers with too few positions to repay that take `windows` instead.
"""

import dataclasses
import functools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from tvm_tiny.schedules.cores import Core, Isa
from tvm_tiny.schedules.cost import Cost, Estimate
from tvm_tiny.schedules.fixed_point.requantiser import Requantiser
from tvm_tiny.schedules.formats.matrix import Linear
from tvm_tiny.schedules.kernel.assembly import Assembly
from tvm_tiny.schedules.linear.patches import Patches
from tvm_tiny.schedules.machine.instruction import is_instruction
from tvm_tiny.schedules.machine.pipelines import PIPELINES
from tvm_tiny.schedules.operator import Candidate, Operator

from .bands import cut_band
from .dsp import dsp_filters
from .filter import Filter, portable_filters
from .helium import run_filters, square_filters
from .layer import build_layer, layer_cost
from .plane import Plane, copied_pixels
from .thumb import paired_filters, single_filters
from .weights import Records, stored_forms
from .windows import window_candidates

_PLANE_LIMIT = 4096  # bytes; a larger one is cut into bands where it can be
_CODE_LIMIT = 1280  # bytes of a filter; more would crowd a small instruction cache
_WORTHWHILE_GAIN = 1.02
_NEARLY_FEWEST, _MOST_TIMED = 1.06, 2  # of the filters with the fewest instructions
# With the type of their planes' cells, and the alignment of the lines.
_FILTERS: dict[Isa, list[tuple[Callable[[Plane, Records, Core], Iterator[Filter]], str, int]]] = {
    Isa.PORTABLE: [(portable_filters, "int8", 1)],
    Isa.THUMB1: [(single_filters, "uint8", 1), (paired_filters, "int8", 1)],  # LDRSB takes no constant offset
    Isa.THUMB2: [(single_filters, "int8", 1), (paired_filters, "int8", 1)],
    Isa.DSP: [(dsp_filters, "int16", 2)],
    Isa.HELIUM: [(run_filters, "int8", 1), (square_filters, "int8", 4)],
}


@dataclass(frozen=True, eq=False)
class Depthwise(Operator):
    """[images, height, width, channels] -> [images, positions, positions, channels * multiplier].

    The weights are [channels * multiplier, vertical taps * horizontal taps].
    """

    patches: Patches
    linear: Linear

    @staticmethod
    def supports(patches: Patches) -> bool:
        return all(min(s.before, s.after) >= 0 and copied_pixels(s) > 0 for s in (patches.vertical, patches.horizontal))

    @property
    def multiplier(self) -> int:
        return self.linear.outputs // self.patches.channels

    def candidates(self, core: Core) -> Iterator[Candidate]:
        """SIMD cores are also offered the portable kernels, which need less scratch."""
        yield from window_candidates(self.patches, self.linear, core)
        for each in dict.fromkeys([core, core if core.isa is Isa.PORTABLE else _without_assembly(core)]):
            for chosen in self._shortlist(each):
                records, build = chosen.records, functools.partial(build_layer, self.patches, chosen)
                name = f"depthwise {chosen.name}" + (", by columns" if chosen.plane.transposed else "")
                stored = records.weight_format, records.weight_bytes
                yield Candidate(
                    name, self._cost(chosen, core), build, *stored, storage="sparse" if records.is_sparse else "int8"
                )

    def _shortlist(self, core: Core) -> Iterator[Filter]:
        """For each format, the least code that is about as fast as any, and the least code of all."""
        by_format: dict[str, list[Filter]] = defaultdict(list)
        for option in self._filters(core):
            by_format[option.records.weight_format].append(option)
        for options in by_format.values():
            counts = {option: Cost.of(layer_cost(self.patches, option, _instructions), core) for option in options}
            sizes = {option: _written_bytes(option.assembly) if option.assembly else 0 for option in options}
            options.sort(key=lambda option: (sizes[option], option.tile, counts[option]))
            cached = [option for option in options if sizes[option] <= _CODE_LIMIT] or options[:1]
            if PIPELINES[core.pipeline].renames:  # ordering takes most of the time, so only the likeliest are timed
                fewest = sorted(counts[option] for option in cached)[:_MOST_TIMED]
                cached = [option for option in cached if counts[option] <= min(fewest[-1], fewest[0] * _NEARLY_FEWEST)]
            costs = {option: self._cost(option, core) for option in cached}
            fast = next(option for option in cached if costs[option] <= min(costs.values()) * _WORTHWHILE_GAIN)
            yield from dict.fromkeys([fast, options[0]])

    def _filters(self, core: Core) -> Iterator[Filter]:
        requantiser = Requantiser.plan(self.linear.requantisation, core)
        for filters, dtype, alignment in _FILTERS[core.assembly_isa]:
            for plane in self._planes(dtype, alignment):
                for records in stored_forms(self.linear, requantiser, plane):
                    yield from filters(plane, records, core)

    def _planes(self, dtype: str, alignment: int) -> list[Plane]:
        patches = self.patches
        plane_of = functools.partial(Plane.of, outputs=self.linear.outputs, dtype=dtype, alignment=alignment)
        whole = plane_of(patches, transposed=False)
        count = math.ceil(whole.cells * np.dtype(dtype).itemsize / _PLANE_LIMIT)
        if band := cut_band(patches, self.multiplier, count):
            return [plane_of(band, transposed=False)]
        return [whole, plane_of(patches, transposed=True)] if patches.vertical.size > 1 else [whole]

    def _cost(self, chosen: Filter, core: Core) -> Estimate:
        return layer_cost(self.patches, chosen, lambda asm: asm.cost(core))


def _without_assembly(core: Core) -> Core:
    return dataclasses.replace(core, isa=Isa.PORTABLE, board=None)


def _instructions(asm: Assembly) -> float:
    return sum(line.times for line in asm.written() if is_instruction(line.text))


def _written_bytes(asm: Assembly) -> int:
    """Before it is ordered."""
    return (2 if asm.isa is Isa.THUMB1 else 4) * sum(is_instruction(line.text) for line in asm.written())
