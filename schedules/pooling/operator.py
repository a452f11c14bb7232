"""The maximum or the average over windows of a channels-last image."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from tvm import ir, tirx

from tvm_tiny.schedules.cores import Core, Isa
from tvm_tiny.schedules.fixed_point.fixed_factor import rescale
from tvm_tiny.schedules.fixed_point.requantisation import saturate
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.assembly import Assembly
from tvm_tiny.schedules.kernel.microkernel import Microkernel
from tvm_tiny.schedules.linear.patches import Patches
from tvm_tiny.schedules.operator import Candidate, Kernel, Operator

from . import dsp, helium
from .assembly import MIN_CHANNELS, pool_cost, pool_line
from .windows import Average, Field, describe_regions

_BODIES = {Isa.DSP: dsp, Isa.HELIUM: helium}


@dataclass(frozen=True, eq=False)
class Pool(Operator):
    """Padding takes no part. The windows are not dilated, and each meets the input."""

    patches: Patches
    average: Average | None  # None for the maximum
    low: int = -128
    high: int = 127
    table: np.ndarray | None = None  # int8 [256], from -128 on: takes each result to another scale

    def candidates(self, core: Core) -> Iterator[Candidate]:
        patches, name = self.patches, "average-pool" if self.average else "max-pool"
        looking_up = 0 if self.table is None else 5 * patches.count * patches.channels
        if core.isa in _BODIES and patches.channels >= MIN_CHANNELS:
            bodies, limits = _BODIES[core.isa], (self.low, self.high)
            reduction = bodies.Mean(*limits, self.average) if self.average else bodies.Maximum(*limits)
            build = functools.partial(self._build, pool_line(patches, reduction, core.isa))
            yield Candidate(f"{name} {core.isa.value}", pool_cost(patches, reduction, core) + looking_up, build)
        else:
            per_channel = patches.vertical.taps * (6 * patches.horizontal.taps + 5) + (22 if self.average else 10)
            yield Candidate(name, patches.count * patches.channels * per_channel + looking_up, self._build)

    def _build(self, assembly: Assembly | None = None) -> Kernel:
        patches, records = self.patches, describe_regions(self.patches, self.average)
        kernel = Microkernel("pool_line", self._line(), assembly)
        images, image_bytes = patches.images, patches.input_bytes // patches.images
        input_step, output_step = (
            patches.vertical.stride * patches.line_bytes,
            patches.horizontal.positions * patches.channels,
        )
        result_bytes, count = patches.vertical.positions * output_step, len(records)

        @T.inline
        def pool(x: ir.Var, regions: ir.Var, y: ir.Var) -> None:
            for image, index in T.grid(images, count):
                for line in range(regions[index, Field.LINES.value]):
                    kernel(
                        x[image, regions[index, Field.INPUT.value] + line * input_step],
                        regions[index, 0],
                        y[image, regions[index, Field.OUTPUT.value] + line * output_step],
                    )

        @T.prim_func
        def layer(
            x: T.Buffer((images, image_bytes), "int8"),
            regions: T.Buffer((count, len(Field)), "int32"),
            y: T.Buffer((images, result_bytes), "int8"),
        ) -> None:
            pool(x, regions, y)

        if self.table is None:
            return Kernel(layer, (records,))

        @T.prim_func
        def layer_with_table(
            x: T.Buffer((images, image_bytes), "int8"),
            regions: T.Buffer((count, len(Field)), "int32"),
            table: T.Buffer((256,), "int8"),
            y: T.Buffer((images, result_bytes), "int8"),
        ) -> None:
            pool(x, regions, y)
            for image, i in T.grid(images, result_bytes):
                y[image, i] = table[T.Cast("int32", y[image, i]) + 128]

        return Kernel(layer_with_table, (records, self.table))

    def _line(self) -> tirx.PrimFunc:
        """One line of a region."""
        patches, average, low, high = self.patches, self.average, self.low, self.high
        channels, line_bytes, stride = patches.channels, patches.line_bytes, patches.horizontal.stride
        height, pixels = patches.vertical.size, patches.horizontal.positions

        def combine(total: ir.Expr, value: ir.Expr) -> ir.Expr:
            return total + value if average else tirx.max(total, value)

        def finish(total: ir.Expr, multiplier: ir.Expr) -> ir.Expr:
            if average:
                total = rescale(total, multiplier, average.left, average.right) + average.output_zero_point
            return saturate(total, low, high)

        @T.prim_func
        def line(
            x: T.Buffer((height, line_bytes), "int8"),
            region: T.Buffer((len(Field),), "int32"),
            y: T.Buffer((pixels, channels), "int8"),
        ) -> None:
            rows: T.int32 = region[Field.ROWS.value]
            columns: T.int32 = region[Field.COLUMNS.value]
            for pixel in range(region[Field.PIXELS.value]):
                for channel in range(channels):
                    total: T.int32 = region[Field.BIAS.value]
                    for row in range(rows):
                        for column in range(columns):
                            total = combine(
                                total, T.Cast("int32", x[row, (pixel * stride + column) * channels + channel])
                            )
                    y[pixel, channel] = finish(total, region[Field.MULTIPLIER.value])

        return line
