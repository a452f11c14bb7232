"""The convolution: a matrix of weights, in any format, applied to patches that are gathered a few at a time.

Where the gathering is a large part of the cost, `strips` and `padded_input` offer to spend scratch on it.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

from tvm_tiny.schedules.cores import Core
from tvm_tiny.schedules.cost import Estimate
from tvm_tiny.schedules.formats import matrix_kernels
from tvm_tiny.schedules.formats.matrix import Linear, MatrixKernel
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.sizes import ceil_div
from tvm_tiny.schedules.kernel.tir_traversal import dtype_of, shape_of
from tvm_tiny.schedules.operator import Candidate, Kernel, Operator

from .gather_patches import gather_cost, gather_patches
from .padded_input import with_padded_input
from .patches import Patches
from .strips import Strips, strip_plans

_BATCH_BYTES = 1024  # of scratch, for patches beyond the first tile
_NEGLIGIBLE = 0.02  # of the layer's cost: not worth more scratch or code
_WORTHWHILE_COST = 0.97  # of the best kernel that gathers patches, for one that takes some kilobytes more


def _worthwhile(candidates: Iterable[Candidate], rivals: Sequence[Candidate]) -> list[Candidate]:
    """Those that beat every rival of their weight format by enough to pay for their scratch."""

    def best_rival(weight_format: str) -> Estimate:
        return min(rival.cost for rival in rivals if rival.weight_format == weight_format)

    return [each for each in candidates if each.cost <= _WORTHWHILE_COST * best_rival(each.weight_format)]


def strip_candidates(
    layer: "Convolution", core: Core, candidate: Callable[[Strips], Candidate], rivals: Sequence[Candidate]
) -> list[Candidate]:
    """A strip that is no larger than a batch of patches has nothing to pay for."""
    plans = list(strip_plans(layer.patches, layer.linear, core))
    found = list(map(candidate, plans))
    return found if plans and plans[0].strip_bytes <= _BATCH_BYTES else _worthwhile(found, rivals)


@dataclass(frozen=True, eq=False)
class Convolution(Operator):
    """[images, height, width, channels] -> [patches, outputs]. The weights' depth is ordered as a patch is."""

    patches: Patches
    linear: Linear

    def candidates(self, core: Core) -> Iterator[Candidate]:
        direct = list(self._candidates(core))
        direct += strip_candidates(self, core, self._by_strips, direct)
        yield from direct
        if self.patches.whole_count < self.patches.count:
            unpadded = dataclasses.replace(self, patches=self.patches.padded())._candidates(core)
            zero_point = self.linear.input_zero_point
            yield from _worthwhile(with_padded_input(unpadded, self.patches, zero_point, core), direct)

    def _by_strips(self, plan: Strips) -> Candidate:
        build = functools.partial(self._build_strips, plan)
        return Candidate(f"convolution {plan.name}", plan.cost(), build, "int8", self.linear.weights.size)

    def _build_strips(self, plan: Strips) -> Kernel:
        compute, constants = plan.line_macro(), plan.pack()
        line_bytes = self.patches.horizontal.positions * self.linear.outputs

        @T.prim_func
        def layer(
            x: T.Buffer((self.patches.input_bytes,), "int8"),
            packed: T.Buffer((constants.size,), "int8"),
            y: T.Buffer((plan.lines * line_bytes,), "int8"),
        ) -> None:
            strip = T.alloc_buffer((plan.strip_bytes,), "int8")
            scratch = T.alloc_buffer((plan.scratch_bytes,), "int8")
            for line in range(plan.lines):
                compute(x, packed, y, strip, scratch, line, line * line_bytes)

        return Kernel(layer, (constants,), lead=self.patches.lead(self.linear.outputs, ahead=0))

    def _candidates(self, core: Core) -> Iterator[Candidate]:
        count = self.patches.count
        for matrix in matrix_kernels(self.linear, count, core, in_place=False):
            tile = min(matrix.tile, count)
            for batch in dict.fromkeys([self._batch(matrix, tile, core), tile]):
                yield matrix.candidate(
                    f"convolution {matrix.name}, {batch} patches",
                    matrix.cost + gather_cost(self.patches, ceil_div(count, batch), core),
                    functools.partial(self._build, matrix, tile, batch, core),
                )

    def _batch(self, matrix: MatrixKernel, tile: int, core: Core) -> int:
        """How many patches to gather at once: small ones do not repay a call for each tile."""
        count = self.patches.count
        batches = range(tile, max(tile, min(count, _BATCH_BYTES // self.patches.depth)) + 1, tile)
        costs = {batch: matrix.cost + gather_cost(self.patches, ceil_div(count, batch), core) for batch in batches}
        return next(batch for batch in batches if costs[batch] <= (1 + _NEGLIGIBLE) * costs[batches[-1]])

    def _build(self, matrix: MatrixKernel, tile: int, batch: int, core: Core) -> Kernel:
        count, depth, outputs = self.patches.count, self.linear.depth, self.linear.outputs
        # The last tile steps back over rows that are done already, unless that wastes enough to pay for a shorter one.
        leftover = count % tile if -count % tile > _NEGLIGIBLE * count else 0
        tiled = count - leftover
        gather = gather_patches(self.patches, self.linear.input_zero_point, core.assembly_isa)
        intrinsic, constants = matrix.intrinsic(), matrix.pack()
        multiply, multiply_leftover = intrinsic.microkernel(tile), intrinsic.microkernel(leftover or tile)
        _, packed_like, _, scratch_like = intrinsic.row.params

        @T.prim_func
        def layer(
            x: T.Buffer((self.patches.input_bytes,), "int8"),
            packed: T.Buffer(shape_of(packed_like), dtype_of(packed_like)),
            y: T.Buffer((count, outputs), "int8"),
        ) -> None:
            rows = T.alloc_buffer((batch, depth), "int8")
            scratch = T.alloc_buffer(shape_of(scratch_like), dtype_of(scratch_like))
            for step in range(ceil_div(tiled, batch)):
                first: T.int32 = T.min(step * batch, tiled - tile)
                size: T.int32 = T.min(batch, tiled - first)
                gather(x[0], rows[0, 0], first, size)
                row: T.int32 = 0
                while row < size:
                    row = T.min(row, size - tile)
                    multiply(rows[row, 0], packed[0], y[first + row, 0], scratch[0])
                    row += tile
            if leftover > 0:
                gather(x[0], rows[0, 0], tiled, leftover)
                multiply_leftover(rows[0, 0], packed[0], y[tiled, 0], scratch[0])

        return Kernel(layer, (constants,), lead=self.patches.lead(outputs, ahead=tile))
