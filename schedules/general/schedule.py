"""The light schedule that TVM's own TIR gets on the general path."""

import contextlib
import math

import numpy as np
import tvm_ffi
from tvm import ir, s_tir, tirx

from tvm_tiny.schedules.kernel.checked_index import checked_index, guard_indices
from tvm_tiny.schedules.kernel.footprint import buffer_bytes
from tvm_tiny.schedules.kernel.tir_traversal import ARITHMETIC, collect, dtype_of, shape_of

_CALL_INSTRUCTIONS = 40  # a function of libm


def schedule_general(function: tirx.PrimFunc) -> tirx.PrimFunc:
    """Inline what needs no buffer of its own, and check every index that comes from data."""
    function = guard_indices(function, checked_index)  # first: once inlined, a slice would lose its own extent
    if collect(function.body, s_tir.SBlock):
        function = _inline_intermediates(function)
        function = function.with_body(tvm_ffi.structural_map(function.body, (s_tir.SBlock, _start_from_infinity)))
    return function


def _start_from_infinity(block: s_tir.SBlock) -> s_tir.SBlock:
    """TVM starts a maximum from the least finite float, which is wrong for a row that is all -inf."""
    start = block.init.value if isinstance(block.init, tirx.BufferStore) else None
    if not isinstance(start, tirx.FloatImm) or abs(start.value) != np.finfo(dtype_of(start)).max:
        return block
    infinity = tirx.FloatImm(dtype_of(start), math.copysign(math.inf, start.value))
    init = tirx.BufferStore(block.init.buffer, infinity, block.init.indices)
    rest = (block.alloc_buffers, block.match_buffers, block.annotations)
    return s_tir.SBlock(block.iter_vars, block.reads, block.writes, block.name_hint, block.body, init, *rest)


def _inline_intermediates(function: tirx.PrimFunc) -> tirx.PrimFunc:
    schedule = s_tir.Schedule(function, error_render_level="none")
    try:
        blocks = schedule.get_child_blocks(schedule.get_sblock("root"))
    except s_tir.ScheduleError:  # written by hand, with no blocks to move
        return function
    for block in blocks:
        consumers = [schedule.get(consumer) for consumer in schedule.get_consumers(block)]
        if len(consumers) == 1 and _is_worth_inlining(schedule.get(block), consumers[0]):
            with contextlib.suppress(s_tir.ScheduleError):
                schedule.compute_inline(block)
    return schedule.mod["main"]


def _is_worth_inlining(producer: s_tir.SBlock, consumer: s_tir.SBlock) -> bool:
    """Whether each element would still be computed only once."""
    if len(producer.writes) != 1:
        return False
    loads = [load for load in collect(consumer.body, ir.TensorLoad) if load.source.same_as(producer.writes[0].source)]
    return len(loads) == 1 and _iterations(consumer) <= _iterations(producer)


def _iterations(block: s_tir.SBlock) -> int:
    extents = [axis.dom.extent for axis in block.iter_vars]
    return math.prod(int(extent) for extent in extents if isinstance(extent, tirx.IntImm))


def elementwise_inputs(function: tirx.PrimFunc) -> tuple[int, ...]:
    """The inputs that the output may overwrite: those read only at the index being written, by the only store."""
    stores = collect(function.body, tirx.BufferStore)
    blocks = [block for block in collect(function.body, s_tir.SBlock) if block.iter_vars]
    if (
        len(stores) != 1
        or len(blocks) != 1
        or not tvm_ffi.structural_equal(list(stores[0].indices), [axis.var for axis in blocks[0].iter_vars])
    ):
        return ()
    output, loads = stores[0].buffer, collect(function.body, ir.TensorLoad)
    return tuple(
        position
        for position, buffer in enumerate(function.params[:-1])
        if (shape_of(buffer), buffer_bytes(buffer)) == (shape_of(output), buffer_bytes(output))
        and all(
            tvm_ffi.structural_equal(load.indices, stores[0].indices) for load in loads if load.source.same_as(buffer)
        )
    )


def estimate_instructions(function: tirx.PrimFunc) -> float:
    total = 0.0
    for block in collect(function.body, s_tir.SBlock):
        if not collect(block.body, s_tir.SBlock):
            simple = collect(block.body, (ir.TensorLoad, tirx.BufferStore, tirx.Cast, *ARITHMETIC))
            calls = [call for call in collect(block.body, ir.Call) if not call.op.name.endswith("if_then_else")]
            total += _iterations(block) * (2 + len(simple) + _CALL_INSTRUCTIONS * len(calls))
    return total
