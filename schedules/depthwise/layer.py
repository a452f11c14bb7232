"""The loops of a depthwise convolution around its two microkernels."""

import math
from collections.abc import Callable

from tvm_tiny.schedules.cost import Estimate
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.assembly import Assembly
from tvm_tiny.schedules.kernel.microkernel import Microkernel
from tvm_tiny.schedules.kernel.packed_stream import read_uint8
from tvm_tiny.schedules.linear.patches import Patches
from tvm_tiny.schedules.operator import Kernel

from .bands import may_overwrite
from .filter import Filter
from .plane import copied_pixels
from .weights import BLOCK_BYTES, BLOCK_COUNT, BLOCKS, INPUT_ZERO_POINT, OUTPUT_ZERO_POINT, RECORDS, TAPS

_CALL_COST = 7  # the arguments, the branch, and the loop around them
_FILL_COST = 3  # a cell


def layer_cost(patches: Patches, chosen: Filter, timed: Callable[[Assembly], Estimate]) -> Estimate:
    plane, bands = chosen.plane, _band_count(patches, chosen)
    gather, apply_taps = (timed(asm) if asm else 0 for asm in (chosen.gather_assembly, chosen.assembly))
    gathering = patches.channels * (gather + chosen.gather_untimed + _CALL_COST)
    filtering = chosen.records.linear.outputs * math.prod(chosen.blocks) * (apply_taps + chosen.untimed + _CALL_COST)
    padding = plane.cells - plane.major.copied * plane.minor.copied
    return _FILL_COST * padding + patches.images * bands * (gathering + filtering)


def _band_count(patches: Patches, chosen: Filter) -> int:
    return 1 if chosen.plane.transposed else math.ceil(patches.vertical.positions / chosen.plane.positions[0])


def build_layer(patches: Patches, chosen: Filter) -> Kernel:
    plane, linear, padding = chosen.plane, chosen.records.linear, chosen.padding
    packed = chosen.records.pack(plane, padding)
    gather = Microkernel("depthwise_gather", plane.gather_definition(), chosen.gather_assembly)
    apply_taps = Microkernel("depthwise_filter", chosen.definition(), chosen.assembly)
    images, channels, multiplier = patches.images, patches.channels, linear.outputs // patches.channels
    x_bytes, y_bytes = patches.input_bytes // images, patches.count // images * linear.outputs
    is_sparse, dense_record_bytes, packed_bytes = chosen.records.is_sparse, TAPS + linear.depth + padding, packed.size
    dtype, offset, words, zeroed = plane.dtype, plane.offset, chosen.scratch_words, chosen.zeroed_words
    first, end, total = plane.first_pixel, plane.first_pixel + plane.pixel_cells, plane.cells + chosen.slack
    pitch, gap, height = plane.pitch, plane.pitch - plane.minor.copied, plane.major.copied
    (lines, length), (block_lines, block_length), blocks = plane.positions, chosen.block, chosen.blocks
    (line_step, step), y_line_step, y_step = plane.position_steps, plane.major.output_step, plane.minor.output_step
    vertical, bands, rows = patches.vertical, _band_count(patches, chosen), copied_pixels(patches.vertical)
    last_top, x_line_step = vertical.positions - lines if bands > 1 else 0, patches.line_bytes

    @T.inline
    def pad(cells: T.Buffer, zero_point: T.int32, start: T.int32, stop: T.int32) -> None:
        for i in range(start, stop):
            cells[i] = T.Cast(dtype, zero_point)

    @T.inline
    def gather_band(x: T.Buffer, pixel: T.int32, cells: T.Buffer, zero_point: T.int32, top: T.int32) -> None:
        row: T.int32 = top * vertical.stride - vertical.before
        start: T.int32 = T.max(-row, 0)
        stop: T.int32 = T.min(rows - row, height)
        pad(cells, zero_point, first, first + start * pitch)
        gather(x[pixel + (row + start) * x_line_step], cells[first + start * pitch], stop - start)
        pad(cells, zero_point, first + stop * pitch, end)

    @T.prim_func
    def depthwise(
        x: T.Buffer((images * x_bytes,), "int8"),
        records: T.Buffer((packed_bytes,), "int8"),
        y: T.Buffer((images, y_bytes), "int8"),
    ) -> None:
        # A buffer of one element would be printed as a variable.
        cells = T.alloc_buffer((max(total, 2),), dtype)
        scratch = T.alloc_buffer((max(words, 2),), "int32")
        scratch[0] = T.Cast("int32", records[OUTPUT_ZERO_POINT])
        for i in range(zeroed):
            scratch[1 + i] = 0
        zero_point: T.int32 = T.Cast("int32", records[INPUT_ZERO_POINT]) + offset
        pad(cells, zero_point, 0, first)
        for line in range(1, height):
            for i in range(gap):
                cells[first + line * pitch - gap + i] = T.Cast(dtype, zero_point)
        pad(cells, zero_point, end, total)

        for image, band in T.grid(images, bands):
            top = T.meta_var(T.min(band * lines, last_top))
            record: T.int32 = RECORDS
            for channel in range(channels):
                if bands > 1:
                    gather_band(x, image * x_bytes + channel, cells, zero_point, top)
                else:
                    gather(x[image * x_bytes + channel], cells[first], height)
                for copy in range(multiplier):
                    for major, minor in T.grid(*blocks):
                        down = T.meta_var(T.min(major * block_lines, lines - block_lines))
                        along = T.meta_var(T.min(minor * block_length, length - block_length))
                        result = T.meta_var((top + down) * y_line_step + along * y_step + channel * multiplier + copy)
                        apply_taps(
                            cells[down * line_step + along * step], records[record], y[image, result], scratch[0]
                        )
                    if is_sparse:
                        record += BLOCKS + padding + BLOCK_BYTES * read_uint8(records, record + BLOCK_COUNT)
                    else:
                        record += dense_record_bytes

    return Kernel(depthwise, (packed,), (0,) if may_overwrite(patches, multiplier) else ())
