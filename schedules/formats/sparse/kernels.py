"""Block-sparse weights: blocks of 2 or 4 along the depth, computed straight from their run-length form."""

import functools
from collections.abc import Iterator

from tvm import ir, tirx

from tvm_tiny.schedules.cores import Core, Isa
from tvm_tiny.schedules.cost import Estimate
from tvm_tiny.schedules.fixed_point.requantiser import Requantiser, requantise
from tvm_tiny.schedules.formats.matrix import Linear, MatrixKernel
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.packed_stream import read_int32, read_uint8
from tvm_tiny.schedules.kernel.row_intrinsic import RowIntrinsic
from tvm_tiny.schedules.kernel.sizes import round_up

from . import dsp, helium
from .run_length import RunLengths, split_blocks

_BODIES = {Isa.DSP: dsp, Isa.HELIUM: helium}
_PORTABLE_TILES = (4, 2, 1)
_CALL_COST = 8  # the arguments, the branch, and the loop around them
_MOST_BLOCKS = 2**16 - 1  # in a row: counts, and Helium's positions, have 16 bits


def sparse_kernels(linear: Linear, rows: int, core: Core) -> Iterator[MatrixKernel]:
    """For each size of block with which the weights are smaller than as int8."""
    for block in (4, 2):
        is_kept = split_blocks(linear.weights, block).any(2)
        if is_kept.sum() * (1 + block) >= linear.weights.size or is_kept.shape[1] > _MOST_BLOCKS:
            continue
        runs = RunLengths.encode(linear, block, 16 // block if core.isa is Isa.HELIUM else 1)
        if runs.weight_bytes < linear.weights.size and runs.counts.max() <= _MOST_BLOCKS:
            yield from _kernels(runs, f"block-sparse, blocks of {block} ({1 - is_kept.mean():.0%} zero)", rows, core)


def _kernels(runs: RunLengths, weight_format: str, rows: int, core: Core) -> Iterator[MatrixKernel]:
    requantiser, body = Requantiser.plan(runs.linear.requantisation, core), _BODIES.get(core.isa)

    @functools.cache
    def call_cost(unrolling: int, count: int) -> Estimate:
        if count == 0:
            return 0
        if body is None:
            return _portable_cost(runs, count, core)
        return _CALL_COST + body.assembly(runs, requantiser, unrolling, count).cost(core)

    for tile in dict.fromkeys(min(tile, rows) for tile in (body.TILES if body else _PORTABLE_TILES)):
        for unrolling in body.UNROLLINGS if body else (1,):
            yield MatrixKernel(
                f"sparse {tile}x{unrolling * runs.lanes * runs.block}",
                weight_format,
                runs.weight_bytes,
                rows // tile * call_cost(unrolling, tile) + call_cost(unrolling, rows % tile),
                tile,
                functools.partial(runs.pack, requantiser),
                functools.partial(_intrinsic, runs, requantiser, tile, unrolling),
            )


def _portable_cost(runs: RunLengths, rows: int, core: Core) -> float:
    block, output = 7 + runs.block * (1 + 2 * rows), 38 + 20 * rows
    if core.baseline:  # it spills registers, and multiplies by halves
        block, output = 2 * block, 30 + 65 * rows
    return float(30 + (2 * rows + 3) * runs.linear.depth + block * runs.counts.sum() + output * runs.linear.outputs)


def _intrinsic(runs: RunLengths, requantiser: Requantiser, tile: int, unrolling: int) -> RowIntrinsic:
    body = _BODIES.get(requantiser.isa)
    padded_depth = round_up(runs.linear.depth, runs.block)
    scratch_bytes = body.scratch_bytes(runs, tile) if body else tile * padded_depth
    definition = functools.cache(functools.partial(_definition, runs, requantiser, scratch_bytes))
    assembly = functools.partial(body.assembly, runs, requantiser, unrolling) if body else None
    return RowIntrinsic("dense_sparse", definition(1), assembly=assembly, tile=definition)


def _definition(runs: RunLengths, requantiser: Requantiser, scratch_bytes: int, rows: int) -> tirx.PrimFunc:
    """The rows are transposed into scratch as [depth, rows], where one index finds a block for them all."""
    depth, outputs, block, lanes = runs.linear.depth, runs.linear.outputs, runs.block, runs.lanes
    padding, header, advance = -depth % block, 4 + runs.count_bytes, int(lanes == 1)

    def read_count(packed: ir.Var, offset: ir.Expr) -> ir.Expr:
        low = read_uint8(packed, offset)
        return low if runs.count_bytes == 1 else low | read_uint8(packed, offset + 1) << 8

    @T.prim_func
    def multiply(
        x: T.Buffer((rows * depth,), "int8"),
        packed: T.Buffer((runs.packed_bytes,), "int8"),
        y: T.Buffer((rows * outputs,), "int8"),
        scratch: T.Buffer((scratch_bytes,), "int8"),
    ) -> None:
        totals = T.alloc_local((rows,), "int32")
        positions = T.alloc_local((lanes,), "int32")
        for k in range(depth):
            for row in T.unroll(rows):
                scratch[k * rows + row] = x[row * depth + k]
        if padding > 0:
            for k in range(padding * rows):
                scratch[depth * rows + k] = T.int8(0)
        offset: T.int32 = runs.table_bytes
        for n in range(outputs):
            bias: T.int32 = read_int32(packed, offset)
            count: T.int32 = read_count(packed, offset + 4)
            for row in T.unroll(rows):
                totals[row] = bias
            for lane in T.unroll(lanes):
                positions[lane] = -advance
            offset += header
            for i in range(count):
                distance = T.meta_var(offset + (i * (1 + block) if lanes == 1 else i))
                values = T.meta_var(distance + 1 if lanes == 1 else offset + count + i * block)
                positions[i % lanes] += read_uint8(packed, distance) + advance
                for k in T.unroll(block):
                    weight: T.int32 = T.Cast("int32", packed[values + k])
                    for row in T.unroll(rows):
                        totals[row] += (
                            T.Cast("int32", scratch[(positions[i % lanes] * block + k) * rows + row]) * weight
                        )
            offset += count * (1 + block)
            first: T.int32 = read_int32(packed, offset if lanes == 1 else 8 * n)
            second: T.int32 = read_int32(packed, (offset if lanes == 1 else 8 * n) + 4)
            if lanes == 1:
                offset += 8
            for row in T.unroll(rows):
                requantise(requantiser, y, row * outputs + n, totals[row], first, second)

    return multiply
