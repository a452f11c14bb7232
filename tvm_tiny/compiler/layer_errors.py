"""The error after each layer, to find where a model loses its accuracy."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from tvm import ir

from tvm_tiny.aot.emit import emit
from tvm_tiny.interface.program import Program
from tvm_tiny.interface.signature import signature
from tvm_tiny.micro.runner import execute
from tvm_tiny.relay_passes.choose_kernels import ChooseKernels
from tvm_tiny.relay_passes.graph.dataflow import Graph, is_tensor, operator_name, tensor_shape, variables_in
from tvm_tiny.relay_passes.graph.evaluation import layout_step, trace_layout
from tvm_tiny.relay_passes.graph.quantised import int8_quantisation
from tvm_tiny.relay_passes.stock_execution import exposing, run_all
from tvm_tiny.report.verification import LayerCheck, relative_error
from tvm_tiny.schedules.cores import CORES
from tvm_tiny.schedules.fixed_point.quantisation import Quantisation

from .options import Options
from .pipeline import lowering_passes


@dataclass(frozen=True, eq=False)
class _Probe:
    """A tensor of the fused module, and the tensor of the source that it should equal once that is arranged."""

    source: ir.Var
    arrange: Callable[[np.ndarray], np.ndarray]
    quantisation: Quantisation | None


def check_layers(canonical: ir.IRModule, fused: ir.IRModule, samples: Sequence[np.ndarray]) -> tuple[LayerCheck, ...]:
    """Our kernels on the host, whose integers are every target's, against the source model run by stock TVM."""
    graph, source = Graph(fused["main"]), Graph(canonical["main"])
    by_name = {
        (v.name, operator_name(value), tensor_shape(v)): v
        for v, value in source.bindings.items()
        if hasattr(v.ty, "shape")
    }
    probes = {variable: probe for variable in graph.bindings if (probe := _probe(fused, graph, variable, by_name))}
    if not probes:
        return ()
    host = Options(CORES["host"])
    exposed = ir.transform.Sequential([ChooseKernels(host.core)])(exposing(fused, list(probes)))
    interface = Program("layers", host.core, *signature(exposed, [variable.name for variable in probes]), files={})
    actual = execute(emit(lowering_passes(host)(exposed), interface).program, samples).outputs
    expected = run_all(exposing(canonical, [probe.source for probe in probes.values()]), samples)

    errors = {}
    for (variable, probe), ours, theirs in zip(probes.items(), actual, expected, strict=True):
        pair = [ours, np.stack([probe.arrange(sample) for sample in theirs])]
        real = [probe.quantisation.dequantise(x) if probe.quantisation and x.dtype == np.int8 else x for x in pair]
        errors[variable] = relative_error(*real)
    reached: dict[ir.Var, float] = {}
    checks = []
    for variable, value in graph.bindings.items():
        before = max((reached.get(used, 0.0) for used in variables_in(value)), default=0.0)
        reached[variable] = errors.get(variable, before)
        if variable in errors:
            checks.append(LayerCheck(name=variable.name, error=errors[variable], input_error=before))
    return tuple(checks)


def _probe(
    fused: ir.IRModule, graph: Graph, variable: ir.Var, by_name: dict[tuple[str, str, tuple[int, ...]], ir.Var]
) -> _Probe | None:
    value = graph.bindings[variable]
    if variable.same_as(graph.result):  # only another name for the last layer
        return None
    if isinstance(value, ir.Call) and isinstance(value.op, ir.GlobalVar):
        graph = Graph(fused[value.op])
        variable = graph.bindings[graph.result]
    elif not is_tensor(variable, "float32") or layout_step(graph, variable) or operator_name(value) == "dequantize":
        return None
    rounding = graph.producer(variable, "quantize")
    # A QDQ file has the rounding itself. A calibrated model is compared with the float value before it.
    for result in [variable, *(rounding.args[:1] if rounding else [])]:
        origin, arrange = trace_layout(graph, result)
        if origin in graph.bindings:
            key = (origin.name, operator_name(graph.bindings[origin]), tensor_shape(origin))
            if key in by_name:
                return _Probe(by_name[key], arrange, int8_quantisation(rounding))
    return None
