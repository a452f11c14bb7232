"""Depthwise convolution straight from the input, one position and a group of channels at a time.

It suits layers with few positions and no padding, such as a streaming model's or a filter as large as its image.
A group's record has a bias word for each channel, then each tap's weights, then each channel's two requantisation
words. The last group overlaps the one before, if need be.
"""

import functools
from collections.abc import Iterator

import numpy as np
from tvm import tirx

from tvm_tiny.schedules.cores import Core, Isa
from tvm_tiny.schedules.fixed_point.requantiser import Requantiser, requantise
from tvm_tiny.schedules.formats.matrix import Linear
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.assembly import Assembly
from tvm_tiny.schedules.kernel.microkernel import Microkernel
from tvm_tiny.schedules.kernel.packed_stream import read_int32
from tvm_tiny.schedules.linear.patches import Patches
from tvm_tiny.schedules.operator import Candidate, Kernel

from . import dsp_windows as dsp
from . import helium_windows as helium
from . import thumb_windows as thumb
from .window import Window

_BODIES = {Isa.THUMB1: thumb, Isa.THUMB2: thumb, Isa.DSP: dsp, Isa.HELIUM: helium}
_PORTABLE_GROUP = 4
_PORTABLE_TAP_COST, _PORTABLE_OUTPUT_COST, _CALL_COST = 4, 22, 8


def window_candidates(patches: Patches, linear: Linear, core: Core) -> Iterator[Candidate]:
    body = core.body(_BODIES)
    group = body.GROUP if body else _PORTABLE_GROUP
    if patches.padded() != patches or not group <= patches.channels == linear.outputs:
        return
    window = Window.of(patches, group, Requantiser.plan(linear.requantisation, core))
    assembly = body.assembly(window) if body else None
    portable_cost = len(window.starts) * group * (_PORTABLE_TAP_COST * linear.depth + _PORTABLE_OUTPUT_COST)
    cost = patches.count * (_CALL_COST + (assembly.cost(core) if assembly else portable_cost))
    build = functools.partial(_build, patches, linear, window, assembly)
    yield Candidate(f"depthwise by {group} channels", cost, build, "int8", linear.weights.size)


def _pack(linear: Linear, window: Window) -> np.ndarray:
    parts, bias = [], linear.folded_bias().astype("<i4")
    for start in window.starts:
        group = slice(start, start + window.group)
        parts += [bias[group], linear.weights[group].T, window.requantiser.words[group].astype("<i4")]
    return np.frombuffer(b"".join(part.tobytes() for part in parts), np.int8)


def _build(patches: Patches, linear: Linear, window: Window, assembly: Assembly | None) -> Kernel:
    channels, vertical, horizontal = patches.channels, patches.vertical, patches.horizontal
    packed = _pack(linear, window)
    apply_window = Microkernel("depthwise_window", _definition(window), assembly)

    @T.prim_func
    def depthwise(
        x: T.Buffer((patches.input_bytes,), "int8"),
        records: T.Buffer((packed.size,), "int8"),
        y: T.Buffer((patches.images, patches.count // patches.images * channels), "int8"),
    ) -> None:
        for image, i, j in T.grid(patches.images, vertical.positions, horizontal.positions):
            pixel = T.meta_var((image * vertical.size + i * vertical.stride) * horizontal.size + j * horizontal.stride)
            apply_window(x[pixel * channels], records[0], y[image, (i * horizontal.positions + j) * channels])

    if channels % window.group:  # some channels are read twice, so their results must land on an earlier pixel
        return Kernel(depthwise, (packed,), lead=channels)
    return Kernel(depthwise, (packed,), in_place=(0,))


def _definition(window: Window) -> tirx.PrimFunc:
    channels, group, groups, requantiser = window.channels, window.group, len(window.starts), window.requantiser
    lines, taps, line_step, tap_step = window.lines, window.taps, window.line_step, window.tap_step
    words_at = group * (4 + lines * taps)
    record_bytes = words_at + 8 * group

    @T.prim_func
    def apply_window(
        x: T.Buffer(((lines - 1) * line_step + (taps - 1) * tap_step + channels,), "int8"),
        records: T.Buffer((groups * record_bytes,), "int8"),
        y: T.Buffer((channels,), "int8"),
    ) -> None:
        sums = T.alloc_local((group,), "int32")
        for index in range(groups):
            start: T.int32 = T.min(index * group, channels - group)
            record = T.meta_var(index * record_bytes)
            for c in T.unroll(group):
                sums[c] = read_int32(records, record + 4 * c)
            for line, tap in T.grid(lines, taps):
                for c in T.unroll(group):
                    weight = T.meta_var(T.Cast("int32", records[record + group * (4 + line * taps + tap) + c]))
                    sums[c] += T.Cast("int32", x[start + line * line_step + tap * tap_step + c]) * weight
            for c in range(group):
                at = T.meta_var(record + words_at + 8 * c)
                first: T.int32 = read_int32(records, at)
                requantise(requantiser, y, start + c, sums[c], first, read_int32(records, at + 4))

    return apply_window
