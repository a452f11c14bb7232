"""Depthwise convolution, a channel at a time: gather it into a padded plane, then filter the plane."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

from tvm.script import tirx as T

from .cores import Core, Isa
from .depthwise_filter import Filter, portable_filters
from .depthwise_plane import Plane, copied_pixels
from .depthwise_weights import BLOCK_BYTES, BLOCK_COUNT, BLOCKS, TAPS, stored_forms
from .linear import Linear
from .microkernel import Microkernel
from .operator import Candidate, Kernel, Operator
from .packed_stream import read_uint8
from .patches import Patches

_CALL_COST = 7  # the arguments, the branch, and the loop around them
_FILTERS = {
    Isa.PORTABLE: ("int8", portable_filters),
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
        for chosen in self._filters(core):
            records, build = chosen.records, functools.partial(self._build, chosen)
            name = f"depthwise {chosen.name}" + (", by columns" if chosen.plane.transposed else "")
            yield Candidate(name, self._cost(chosen), build, records.weight_format, records.weight_bytes)

    def _filters(self, core: Core) -> Iterator[Filter]:
        for isa in dict.fromkeys([Isa.PORTABLE]):
            dtype, filters = _FILTERS[isa]
            for transposed in (False, True) if self.patches.vertical.positions > 1 else (False,):
                plane = Plane.of(self.patches, self.linear.outputs, dtype, transposed)
                for records in stored_forms(self.linear, plane):
                    yield from filters(plane, records)

    def _cost(self, chosen: Filter) -> float:
        plane = chosen.plane
        filtering = self.multiplier * math.prod(chosen.blocks) * (chosen.cost + _CALL_COST)
        padding = plane.cells - plane.major.copied * plane.minor.copied
        return 3 * padding + self.patches.images * self.patches.channels * (chosen.gather_cost + _CALL_COST + filtering)

    def _build(self, chosen: Filter) -> Kernel:
        plane, packed, patches = chosen.plane, chosen.records.pack(), self.patches
        gather = Microkernel("depthwise_gather", plane.gather_definition(), chosen.gather_assembly)
        apply_taps = Microkernel("depthwise_filter", chosen.definition(), chosen.assembly)
        images, channels, multiplier = patches.images, patches.channels, self.multiplier
        x_bytes, y_bytes = patches.input_bytes // images, math.prod(plane.positions) * self.linear.outputs
        is_sparse, dense_record_bytes = chosen.records.is_sparse, TAPS + self.linear.depth
        dtype, zero_point, packed_bytes = plane.dtype, self.linear.input_zero_point, packed.size
        first, end, total = plane.first_pixel, plane.first_pixel + plane.pixel_cells, plane.cells + chosen.slack
        pitch, gap, words = plane.pitch, plane.pitch - plane.minor.copied, chosen.scratch_words
        (lines, length), (block_lines, block_length) = plane.positions, chosen.block
        line_step, step = plane.position_steps
        y_line_step, y_step = plane.major.output_step, plane.minor.output_step
        gaps, blocks, zeroed = plane.major.copied - 1, chosen.blocks, chosen.zeroed_words

        @T.prim_func
        def depthwise(
            x: T.Buffer((images, x_bytes), "int8"),
            records: T.Buffer((packed_bytes,), "int8"),
            y: T.Buffer((images, y_bytes), "int8"),
        ) -> None:
            # A buffer of one element would be printed as a variable.
            cells = T.alloc_buffer((max(total, 2),), dtype)
            scratch = T.alloc_buffer((max(words, 2),), "int32")
            for i in range(zeroed):
                scratch[i] = 0
            for i in range(first):
                cells[i] = T.Cast(dtype, zero_point)
            for line in range(gaps):
                for i in range(gap):
                    cells[first + (line + 1) * pitch - gap + i] = T.Cast(dtype, zero_point)
            for i in range(end, total):
                cells[i] = T.Cast(dtype, zero_point)

            for image in range(images):
                record: T.int32 = 0
                for channel in range(channels):
                    gather(x[image, channel], cells[first])
                    for copy in range(multiplier):
                        for major, minor in T.grid(*blocks):
                            top = T.meta_var(T.min(major * block_lines, lines - block_lines))
                            left = T.meta_var(T.min(minor * block_length, length - block_length))
                            result = T.meta_var(top * y_line_step + left * y_step + channel * multiplier + copy)
                            apply_taps(
                                cells[top * line_step + left * step], records[record], y[image, result], scratch[0]
                            )
                        if is_sparse:
                            record += BLOCKS + BLOCK_BYTES * read_uint8(records, record + BLOCK_COUNT)
                        else:
                            record += dense_record_bytes

        # A channel's results then land only on its own pixels, in this image or an earlier one, which are gathered.
        in_place = (0,) if multiplier == 1 and y_bytes <= x_bytes else ()
        return Kernel(depthwise, (packed,), in_place)
