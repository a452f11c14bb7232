"""A dense layer or convolution that adds its result to another tensor as it goes."""

import dataclasses
import functools
from collections.abc import Iterator
from dataclasses import dataclass

from tvm import ir

from tvm_tiny.schedules.cores import Core
from tvm_tiny.schedules.elementwise.add import Add
from tvm_tiny.schedules.elementwise.pairwise import Pairing
from tvm_tiny.schedules.formats import matrix_kernels
from tvm_tiny.schedules.formats.matrix import MatrixKernel
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.microkernel import microkernels_of
from tvm_tiny.schedules.kernel.row_steps import in_steps
from tvm_tiny.schedules.kernel.sizes import ceil_div
from tvm_tiny.schedules.kernel.tir_traversal import dtype_of, shape_of
from tvm_tiny.schedules.operator import Candidate, Kernel, Operator
from tvm_tiny.schedules.tflite.rescaled_add import RescaledAdd

from .convolution import Convolution, strip_candidates
from .dense import Dense
from .gather_patches import gather_cost, gather_patches
from .strips import Strips

_BATCH_BYTES = 256  # of results: enough to repay a call of the addition


@dataclass(frozen=True, eq=False)
class Residual(Operator):
    """add(producer(x), residual). The producer's result exists a few rows at a time, so the sum can take the
    residual's place. Its rounding stays, so the bits are those of the two layers.
    """

    producer: Dense | Convolution
    add: Add | RescaledAdd
    residual_first: bool  # among the operands of `add`

    @property
    def rows(self) -> int:
        return self.producer.rows if isinstance(self.producer, Dense) else self.producer.patches.count

    def candidates(self, core: Core) -> Iterator[Candidate]:
        gathering = list(self._candidates(core))
        yield from gathering
        if isinstance(self.producer, Convolution):
            yield from strip_candidates(self.producer, core, self._by_strips, gathering)

    def _candidates(self, core: Core) -> Iterator[Candidate]:
        producer, rows = self.producer, self.rows
        for matrix in matrix_kernels(producer.linear, rows, core, in_place=False):
            tile = min(matrix.tile, rows)
            batch = min(rows // tile, ceil_div(_BATCH_BYTES, tile * producer.linear.outputs)) * tile
            cost = matrix.cost + rows / batch * self._addition(batch, core).cost
            if isinstance(producer, Convolution):
                cost += gather_cost(producer.patches, ceil_div(rows, batch), core)
            name = f"{type(producer).__name__.lower()} {matrix.name} + add"
            build = functools.partial(self._build, matrix, tile, batch, core)
            yield matrix.candidate(name, cost, build, has_prefix=True)

    def _by_strips(self, plan: Strips) -> Candidate:
        addition = self._addition(plan.patches.horizontal.positions, plan.core)
        cost, build = plan.cost() + plan.lines * addition.cost, functools.partial(self._build_strips, plan, addition)
        return Candidate(f"convolution {plan.name} + add", cost, build, "int8", plan.linear.weights.size)

    def _build_strips(self, plan: Strips, addition: Candidate) -> Kernel:
        compute, constants, add = plan.line_macro(), plan.pack(), microkernels_of(addition.build().function)[-1]
        shape = (plan.lines, plan.patches.horizontal.positions * plan.linear.outputs)
        order = -1 if self.residual_first else 1

        @T.prim_func
        def layer(
            x: T.Buffer((plan.patches.input_bytes,), "int8"),
            residual: T.Buffer(shape, "int8"),
            packed: T.Buffer((constants.size,), "int8"),
            y: T.Buffer(shape, "int8"),
        ) -> None:
            strip = T.alloc_buffer((plan.strip_bytes,), "int8")
            results = T.alloc_buffer((max(shape[1], 2),), "int8")
            scratch = T.alloc_buffer((plan.scratch_bytes,), "int8")
            for line in range(plan.lines):
                compute(x, packed, results, strip, scratch, line, 0)
                operands = T.meta_var([results[0], residual[line, 0]][::order])
                add(operands[0], operands[1], y[line, 0])

        return Kernel(layer, (constants,), in_place=(1,), lead=plan.patches.lead(plan.linear.outputs, 0))

    def _addition(self, rows: int, core: Core) -> Candidate:
        add = dataclasses.replace(self.add, pairing=Pairing(1, rows * self.producer.linear.outputs))
        return min(add.candidates(core), key=lambda candidate: candidate.cost)

    def _build(self, matrix: MatrixKernel, tile: int, batch: int, core: Core, needed: ir.Expr | None = None) -> Kernel:
        linear, count, residual_first = self.producer.linear, self.rows, self.residual_first
        depth, outputs = linear.depth, linear.outputs
        patches = self.producer.patches if isinstance(self.producer, Convolution) else None
        gather = gather_patches(patches, linear.input_zero_point, core.assembly_isa) if patches else None
        intrinsic = matrix.intrinsic()
        product = functools.cache(intrinsic.microkernel)
        _, packed_like, _, scratch_like = intrinsic.row.params
        input_bytes, gathered_bytes = (patches.input_bytes, batch * depth) if patches else (count * depth, 1)

        def block(buffers: tuple[ir.Var, ...], first: ir.Expr | int, size: int) -> None:
            """Emits the calls for so many rows. Python runs it while the layer is parsed."""
            x, residual, packed, y, gathered, results, scratch = buffers
            source, start = (gathered, 0) if gather else (x, first * depth)
            if gather:
                T.evaluate(gather(x[0], gathered[0], first, size))

            def multiply(row: ir.Expr | int, height: int) -> None:
                T.evaluate(product(height)(source[start + row * depth], packed[0], results[row, 0], scratch[0]))

            in_steps(size, min(tile, size), None, multiply)
            operands = [results[0, 0], residual[first, 0]][:: -1 if residual_first else 1]
            T.evaluate(microkernels_of(self._addition(size, core).build().function)[-1](*operands, y[first, 0]))

        @T.prim_func
        def layer(
            x: T.Buffer((input_bytes,), "int8"),
            residual: T.Buffer((count, outputs), "int8"),
            packed: T.Buffer(shape_of(packed_like), dtype_of(packed_like)),
            y: T.Buffer((count, outputs), "int8"),
        ) -> None:
            gathered = T.alloc_buffer((gathered_bytes,), "int8")
            results = T.alloc_buffer((batch, outputs), "int8")
            scratch = T.alloc_buffer(shape_of(scratch_like), dtype_of(scratch_like))
            buffers = T.meta_var((x, residual, packed, y, gathered, results, scratch))
            in_steps(count, batch, needed, functools.partial(block, buffers))

        lead = patches.lead(outputs, 0) if patches else max(outputs - depth, 0) * count
        return Kernel(layer, (matrix.pack(),), in_place=(1,), lead=lead)
