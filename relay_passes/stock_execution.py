"""Runs a Relax module on this machine with stock TVM, to calibrate it or to compare with it."""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np
import tvm
from tvm import ir, relax, s_tir, tirx

from tvm_tiny.relay_passes.graph.dataflow import FunctionBuilder, Graph, with_main
from tvm_tiny.schedules.general.schedule import estimate_instructions
from tvm_tiny.schedules.kernel.checked_index import guard_indices
from tvm_tiny.schedules.kernel.microkernel import microkernels_of

from .attach_intrinsics import AttachIntrinsics, is_twin
from .legalise_operators import legalise_operators

_WORTH_OPTIMISING = 1e9  # estimated instructions, below which LLVM's optimiser takes longer than it saves


def exposing(module: ir.IRModule, tensors: Sequence[ir.Var]) -> ir.IRModule:
    """The module, returning these tensors of its main function in place of its outputs."""
    graph, builder = Graph(module["main"]), FunctionBuilder()
    for variable, value in graph.bindings.items():
        builder.bind(variable, value)
    main = builder.finish(graph.function.params, ir.Tuple(list(tensors)), graph.function.attrs)
    return relax.transform.DeadCodeElimination()(with_main(module, main))


def run_each(module: ir.IRModule, samples: Sequence[np.ndarray]) -> Iterator[list[np.ndarray]]:
    """The outputs for each sample in turn. `samples` has an array an input, samples first."""
    legalised = legalise_operators()(module)
    for name, function in legalised.functions_items():
        if isinstance(function, tirx.PrimFunc) and not microkernels_of(function) and not is_twin(function):
            legalised[name] = _for_this_machine(function)
    work = sum(estimate_instructions(f) for f in legalised.functions.values() if isinstance(f, tirx.PrimFunc))
    is_brief = work * (len(samples[0]) if samples else 1) < _WORTH_OPTIMISING
    target = tvm.target.Target({"kind": "llvm", "opt-level": 0 if is_brief else 2})
    machine = relax.VirtualMachine(tvm.compile(AttachIntrinsics()(legalised), target=target), tvm.cpu())
    for sample in zip(*samples, strict=True) if samples else [()]:
        results = machine["main"](*(tvm.runtime.tensor(np.array(array, order="C")) for array in sample))
        yield [np.from_dlpack(result) for result in ([results] if isinstance(results, tvm.runtime.Tensor) else results)]


def run_all(module: ir.IRModule, samples: Sequence[np.ndarray]) -> list[np.ndarray]:
    """An array an output, samples first."""
    copies = ([array.copy() for array in arrays] for arrays in run_each(module, samples))
    return [np.stack(column) for column in zip(*copies, strict=True)]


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
