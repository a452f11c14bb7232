"""The inputs and outputs of a model, as the C interface shows them."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace

from tvm import ir, relax

from tvm_tiny.errors import InputError
from tvm_tiny.relay_passes.graph.attributes import decode, encode
from tvm_tiny.relay_passes.graph.dataflow import Graph, Node, operands, tensor_shape
from tvm_tiny.relay_passes.graph.evaluation import layout_step, quantisation_arrays, trace_layout
from tvm_tiny.schedules.fixed_point.quantisation import Quantisation
from tvm_tiny.schedules.kernel.tir_traversal import dtype_of

from .c_names import NameSupply
from .c_types import stored_type
from .program import Tensor

_EDGES = "tvm_tiny.edges"


def with_declared_edges(main: relax.Function, quantisations: Mapping[str, Quantisation]) -> relax.Function:
    """For a format that gives the scales of its inputs and outputs by name. As in microTVM, those outputs also keep
    their own names in C.
    """
    return main.with_attr(_EDGES, encode(tuple(quantisations.items())))


def signature(module: ir.IRModule, output_names: Sequence[str]) -> tuple[tuple[Tensor, ...], tuple[Tensor, ...]]:
    graph = Graph(module["main"])
    result = graph.bindings.get(graph.result, graph.result)
    results = (
        operands(result) if isinstance(result, ir.Tuple) else [result if isinstance(result, ir.Var) else graph.result]
    )
    members = NameSupply(["workspace"])  # TVMGEN_<M>_WORKSPACE_SIZE is taken
    declared = dict(decode(graph.function.attrs[_EDGES])) if _EDGES in graph.function.attrs else None
    outputs = []
    for index, (name, value) in enumerate(zip(output_names, results, strict=True)):
        source = graph.producer(trace_layout(graph, value)[0], "quantize")
        member = name if declared is not None else "output" if len(results) == 1 else f"output{index}"
        outputs.append(_tensor(name, members.fresh(member), value, source))
    inputs = [_tensor(x.name, members.fresh(x.name), x, _first_dequantize(graph, x)) for x in graph.function.params]
    return _as_declared(inputs, declared or {}), _as_declared(outputs, declared or {})


def _as_declared(tensors: Sequence[Tensor], declared: Mapping[str, Quantisation]) -> tuple[Tensor, ...]:
    return tuple(replace(x, **asdict(declared[x.name])) if x.name in declared else x for x in tensors)


def _first_dequantize(graph: Graph, value: ir.Var) -> Node | None:
    for user in graph.users(value):
        call = _first_dequantize(graph, user) if layout_step(graph, user) else graph.producer(user, "dequantize")
        if call is not None:
            return call
    return None


def _tensor(name: str, member: str, value: ir.Expr, conversion: Node | None) -> Tensor:
    if not hasattr(value.ty, "shape"):
        raise InputError(f"{name!r} is not a tensor. Export the model with tensors for inputs and outputs.")
    stored_type(dtype_of(value))  # refuses a type that C cannot hold
    parameters = quantisation_arrays(conversion) if conversion is not None else None
    if parameters and parameters[0].size == 1:
        return Tensor(name, member, tensor_shape(value), dtype_of(value), float(parameters[0]), int(parameters[1]))
    return Tensor(name, member, tensor_shape(value), dtype_of(value))
