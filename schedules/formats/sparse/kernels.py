"""Block-sparse weights: blocks of 2 or 4 along the depth, computed straight from their run-length form."""

import functools
from collections.abc import Callable, Iterator

from tvm import ir, tirx

from tvm_tiny.schedules.cores import Core, Isa
from tvm_tiny.schedules.cost import Estimate
from tvm_tiny.schedules.fixed_point.requantiser import Requantiser, requantise
from tvm_tiny.schedules.formats.matrix import Linear, MatrixKernel
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.assembly import Assembly
from tvm_tiny.schedules.kernel.footprint import aligned
from tvm_tiny.schedules.kernel.packed_stream import read_int32, read_uint8
from tvm_tiny.schedules.kernel.row_intrinsic import RowIntrinsic
from tvm_tiny.schedules.kernel.sizes import round_up
from tvm_tiny.schedules.thumb import pairs

from . import dsp, helium, thumb
from .run_length import HEADER_BYTES, RunLengths, split_blocks

_Body = Callable[[RunLengths, Requantiser, int, int], Assembly]  # for an unrolling and a number of rows

_BODIES: dict[Isa, _Body] = {
    Isa.THUMB1: thumb.baseline_assembly,
    Isa.THUMB2: thumb.assembly,
    Isa.DSP: dsp.assembly,
    Isa.HELIUM: helium.assembly,
}
# Copies of a block's code: powers of two, the first of which fills about 1 KB.
_UNROLLINGS = {Isa.THUMB2: (8, 1), Isa.DSP: (16, 4, 1)}
_TILES = (4, 2, 1)
_CALL_COST = 8  # the arguments, the branch, and the loop around them
_MOST_BLOCKS = 2**16 - 1  # in a row: counts, and Helium's positions, have 16 bits


def sparse_kernels(linear: Linear, rows: int, core: Core) -> Iterator[MatrixKernel]:
    """For each size of block with which the weights are smaller than as int8."""
    for block in (4, 2):
        is_kept = split_blocks(linear.weights, block).any(2)
        if is_kept.sum() * (1 + block) >= linear.weights.size or is_kept.shape[1] > _MOST_BLOCKS:
            continue
        body = core.body(_BODIES) if core.isa is not Isa.PORTABLE or pairs.can_pair(linear.weights) else None
        runs = RunLengths.encode(
            linear,
            block,
            16 // block if core.isa is Isa.HELIUM else 1,
            is_split=core.isa is not Isa.DSP or core.pipeline == "m7",  # the M4 cannot spare the second pointer
            is_interleaved=body is not None and core.isa is Isa.PORTABLE and block == 4,
        )
        if runs.weight_bytes < linear.weights.size and runs.counts.max() <= _MOST_BLOCKS:
            weight_format = f"block-sparse, blocks of {block} ({1 - is_kept.mean():.0%} zero)"
            yield from _kernels(runs, body, weight_format, rows, core)


def _kernels(runs: RunLengths, body: _Body | None, weight_format: str, rows: int, core: Core) -> Iterator[MatrixKernel]:
    requantiser = Requantiser.plan(runs.linear.requantisation, core)

    @functools.cache
    def call_cost(unrolling: int, count: int) -> Estimate:
        if count == 0:
            return 0
        if body is None:
            return _portable_cost(runs, count, core)
        return _CALL_COST + body(runs, requantiser, unrolling, count).cost(core)

    for tile in dict.fromkeys(min(tile, rows) for tile in _TILES):
        for unrolling in _UNROLLINGS.get(core.assembly_isa, (1,)) if body else (1,):
            yield MatrixKernel(
                f"sparse {tile}x{unrolling * runs.lanes * runs.block}" + ", portable" * bool(core.board and not body),
                weight_format,
                runs.weight_bytes,
                rows // tile * call_cost(unrolling, tile) + call_cost(unrolling, rows % tile),
                tile,
                functools.partial(runs.pack, requantiser),
                functools.partial(_intrinsic, runs, requantiser, body, tile, unrolling),
            )


def _portable_cost(runs: RunLengths, rows: int, core: Core) -> float:
    block, output = 7 + runs.block * (1 + 2 * rows), 38 + 20 * rows
    if core.baseline:  # it spills registers, and multiplies by halves
        block, output = 2 * block, 30 + 65 * rows
    return float(30 + (2 * rows + 3) * runs.linear.depth + block * runs.counts.sum() + output * runs.linear.outputs)


def _intrinsic(
    runs: RunLengths, requantiser: Requantiser, body: _Body | None, tile: int, unrolling: int
) -> RowIntrinsic:
    depth = runs.linear.depth
    row_bytes = aligned(depth) if runs.lanes > 1 else 2 * round_up(depth, 4) if body else round_up(depth, runs.block)
    definition = functools.partial(_definition, runs, requantiser, tile * row_bytes)
    assembly = functools.partial(body, runs, requantiser, unrolling) if body else None
    # The twin does not name this layer's size, so that others of its shape can share it.
    twin = functools.cache(functools.partial(definition, runs.most_packed_bytes))
    return RowIntrinsic("dense_sparse", definition(runs.packed_bytes, 1), assembly=assembly, tile=twin)


def _definition(
    runs: RunLengths, requantiser: Requantiser, scratch_bytes: int, packed_bytes: int, rows: int
) -> tirx.PrimFunc:
    """The rows are transposed into scratch as [depth, rows], where one index finds a block for them all."""
    depth, outputs, block, lanes = runs.linear.depth, runs.linear.outputs, runs.block, runs.lanes
    padding, advance = -depth % block, int(lanes == 1)
    values, distances = 0, int(runs.is_split)  # which offset each is read at

    def read_count(packed: ir.Var, offset: ir.Expr) -> ir.Expr:
        low = read_uint8(packed, offset)
        return low if runs.count_bytes == 1 else low | read_uint8(packed, offset + 1) << 8

    def read_weight(packed: ir.Var, offset: ir.Expr, k: ir.Expr) -> ir.Expr:
        return pairs.recoded(packed[offset + pairs.byte_of(k)], k) if runs.is_interleaved else packed[offset + k]

    @T.prim_func
    def multiply(
        x: T.Buffer((rows * depth,), "int8"),
        packed: T.Buffer((packed_bytes,), "int8"),
        y: T.Buffer((rows * outputs,), "int8"),
        scratch: T.Buffer((scratch_bytes,), "int8"),
    ) -> None:
        totals = T.alloc_local((rows,), "int32")
        positions = T.alloc_local((lanes,), "int32")
        offsets = T.alloc_local((1 + distances,), "int32")
        for k in range(depth):
            for row in T.unroll(rows):
                scratch[k * rows + row] = x[row * depth + k]
        if padding > 0:
            for k in range(padding * rows):
                scratch[depth * rows + k] = T.int8(0)
        offsets[values] = runs.outputs_at
        if runs.is_split:
            offsets[distances] = read_int32(packed, 4)
        for n in range(outputs):
            count: T.int32 = read_count(packed, offsets[distances])
            offsets[distances] += runs.count_bytes
            bias: T.int32 = read_int32(packed, offsets[values])
            offsets[values] += 4
            for row in T.unroll(rows):
                totals[row] = bias
            for lane in T.unroll(lanes):
                positions[lane] = -advance
            for i in range(count):
                positions[i % lanes] += read_uint8(packed, offsets[distances]) + advance
                offsets[distances] += 1
                for k in T.unroll(block):
                    weight: T.int32 = T.Cast("int32", read_weight(packed, offsets[values], k))
                    for row in T.unroll(rows):
                        totals[row] += (
                            T.Cast("int32", scratch[(positions[i % lanes] * block + k) * rows + row]) * weight
                        )
                offsets[values] += block
            if runs.pads_values:
                offsets[values] += (count & 1) * 2
            words = T.meta_var(offsets[values] if lanes == 1 else HEADER_BYTES + 8 * n)
            first: T.int32 = read_int32(packed, words)
            second: T.int32 = read_int32(packed, words + 4)
            if lanes == 1:
                offsets[values] += 8
            for row in T.unroll(rows):
                requantise(requantiser, y, row * outputs + n, totals[row], first, second, T.Cast("int32", packed[0]))

    return multiply
