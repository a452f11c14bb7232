"""Depthwise convolution, a channel at a time: gather it into a padded plane, then filter the plane.

Layers with too few positions to repay that take `windows` instead.
"""

import dataclasses
import functools
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tvm_tiny.schedules.cores import Core, Isa
from tvm_tiny.schedules.cost import Estimate
from tvm_tiny.schedules.fixed_point.requantiser import Requantiser
from tvm_tiny.schedules.formats.matrix import Linear
from tvm_tiny.schedules.linear.patches import Patches
from tvm_tiny.schedules.operator import Candidate, Operator

from .bands import cut_band
from .dsp import dsp_filters
from .filter import Filter, portable_filters
from .helium import helium_filters
from .layer import build_layer, layer_cost
from .plane import Plane, copied_pixels
from .weights import stored_forms
from .windows import window_candidates

_PLANE_LIMIT = 4096  # bytes; a larger one is cut into bands where it can be
_CODE_LIMIT = 1280  # bytes of a filter; more would crowd a small instruction cache
_WORTHWHILE_GAIN = 1.02
_FILTERS = {
    Isa.PORTABLE: ("int8", portable_filters),
    Isa.DSP: ("int16", dsp_filters),
    Isa.HELIUM: ("int8", helium_filters),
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
        for isa in dict.fromkeys([core.isa, Isa.PORTABLE]):
            for chosen in self._shortlist(dataclasses.replace(core, isa=isa)):
                records, build = chosen.records, functools.partial(build_layer, self.patches, chosen)
                name = f"depthwise {chosen.name}" + (", by columns" if chosen.plane.transposed else "")
                stored = records.weight_format, records.weight_bytes
                yield Candidate(
                    name, self._cost(chosen), build, *stored, storage="sparse" if records.is_sparse else "int8"
                )

    def _shortlist(self, core: Core) -> Iterator[Filter]:
        """For each format, the least code that is about as fast as any, and the least code of all."""
        by_format: dict[str, list[Filter]] = defaultdict(list)
        for option in self._filters(core):
            by_format[option.records.weight_format].append(option)
        for options in by_format.values():
            options.sort(key=lambda option: (option.code_bytes(core), option.tile, self._cost(option)))
            cached = [option for option in options if option.code_bytes(core) <= _CODE_LIMIT] or options[:1]
            least = min(map(self._cost, cached))
            fast = next(option for option in cached if self._cost(option) <= least * _WORTHWHILE_GAIN)
            yield from dict.fromkeys([fast, options[0]])

    def _filters(self, core: Core) -> Iterator[Filter]:
        (dtype, filters), requantiser = _FILTERS[core.isa], Requantiser.plan(self.linear.requantisation, core)
        for plane in self._planes(dtype):
            for records in stored_forms(self.linear, requantiser, plane):
                yield from filters(plane, records, core)

    def _planes(self, dtype: str) -> list[Plane]:
        patches, outputs = self.patches, self.linear.outputs
        whole = Plane.of(patches, outputs, dtype, transposed=False)
        count = math.ceil(whole.cells * np.dtype(dtype).itemsize / _PLANE_LIMIT)
        if band := cut_band(patches, self.multiplier, count):
            return [Plane.of(band, outputs, dtype, transposed=False)]
        return [whole, Plane.of(patches, outputs, dtype, transposed=True)] if patches.vertical.size > 1 else [whole]

    def _cost(self, chosen: Filter) -> Estimate:
        return layer_cost(self.patches, chosen)
