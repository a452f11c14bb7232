"""Runs a float model on this machine to see what values its tensors take."""

import contextlib
from collections.abc import Sequence

import numpy as np
import tvm
from tvm import ir, relax, s_tir, tirx

from tvm_tiny.schedules.checked_index import guard_indices

from .graph import FunctionBuilder, Graph, with_main
from .legalise_operators import legalise_operators


def measure_ranges(
    module: ir.IRModule, tensors: Sequence[ir.Var], samples: Sequence[np.ndarray]
) -> dict[ir.Var, tuple[float, float]]:
    """Each tensor's least and greatest value, NaN if it held one. `samples` has an array an input, samples first."""
    graph, builder = Graph(module["main"]), FunctionBuilder()
    for variable, value in graph.bindings.items():
        builder.bind(variable, value)
    main = builder.finish(graph.function.params, ir.Tuple(list(tensors)), graph.function.attrs)
    legalised = legalise_operators()(with_main(module, main))
    for name, function in legalised.functions_items():
        if isinstance(function, tirx.PrimFunc):
            legalised[name] = _for_this_machine(function)
    machine = relax.VirtualMachine(tvm.compile(legalised, target="llvm"), tvm.cpu())

    lows, highs = np.full(len(tensors), np.inf), np.full(len(tensors), -np.inf)
    for sample in zip(*samples, strict=True) if samples else [()]:
        results = machine["main"](*(tvm.runtime.tensor(np.array(array, order="C")) for array in sample))
        arrays = [np.from_dlpack(result) for result in results]
        lows = np.minimum(lows, [array.min() for array in arrays])
        highs = np.maximum(highs, [array.max() for array in arrays])
    return {tensor: (float(low), float(high)) for tensor, low, high in zip(tensors, lows, highs, strict=True)}


def _for_this_machine(function: tirx.PrimFunc) -> tirx.PrimFunc:
    """Put a reduction's last spatial loop innermost, where LLVM vectorises it, and keep indices inside buffers."""
    schedule = s_tir.Schedule(function, error_render_level="none")
    with contextlib.suppress(s_tir.ScheduleError):
        for block in schedule.get_child_blocks(schedule.get_sblock("root")):
            kinds, loops = [axis.iter_type for axis in schedule.get(block).iter_vars], schedule.get_loops(block)
            spatial = kinds.count(tirx.IterVar.DataPar)
            if 0 < spatial < len(kinds) == len(loops) and len(schedule.get(block).reads) == 2:
                schedule.reorder(*loops[spatial:], loops[spatial - 1])
                schedule.decompose_reduction(block, loops[spatial])
    return guard_indices(schedule.mod["main"], lambda index, extent: tirx.max(tirx.min(index, extent - 1), 0))
