"""Prunes or clusters the weights of named layers, with no training."""

import dataclasses
import difflib
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import tvm
from tvm import ir, relax

from tvm_tiny.relay_passes.analysis.kept_layers import is_named
from tvm_tiny.relay_passes.analysis.weight_compression import Clustering, Pruning
from tvm_tiny.relay_passes.graph.dataflow import (
    Graph,
    constant,
    is_tensor,
    rewrite,
    tensor_shape,
    with_main,
    with_operands,
)
from tvm_tiny.relay_passes.graph.errors import ModelError
from tvm_tiny.relay_passes.graph.evaluation import real_constant
from tvm_tiny.relay_passes.graph.graph_pass import graph_pass
from tvm_tiny.relay_passes.graph.quantised import quantised_constant
from tvm_tiny.relay_passes.patterns.convolution_geometry import read_convolution
from tvm_tiny.schedules.depthwise.weights import BLOCK_TAPS

Method = Pruning | Clustering


@dataclass(frozen=True)
class _Layout:
    axes: list[int]  # of the weight: that of the outputs, then the others in the order of the reduction
    is_depthwise: bool = False


@graph_pass()
class CompressWeights:
    """Takes dense layers and channels-last convolutions, by name or wildcard. The last that names a layer wins.

    A depthwise convolution is pruned in blocks of 3 along its width, and has no codebook form.
    """

    def __init__(self, methods: Mapping[str, Method]) -> None:
        self.methods = methods

    def transform_module(self, module: ir.IRModule, _context: tvm.transform.PassContext) -> ir.IRModule:
        graph = Graph(module["main"])
        layouts = {variable: layout for variable in graph.bindings if (layout := _layout(graph, variable))}
        chosen: dict[ir.Var, Method] = {}
        for pattern, method in self.methods.items():
            eligible = [v for v in layouts if isinstance(method, Pruning) or not layouts[v].is_depthwise]
            named = [variable for variable in eligible if is_named(pattern, [variable.name])]
            if not named:
                raise ModelError(_no_such_layer(pattern, method, [variable.name for variable in eligible]))
            for variable in named:
                if type(chosen.get(variable, method)) is not type(method):
                    raise ModelError(f"Layer {variable.name!r} cannot be both pruned and clustered. Choose one.")
                chosen[variable] = method

        def compress(graph: Graph, variable: ir.Var) -> ir.Expr | None:
            if variable not in chosen:
                return None
            call = graph.bindings[variable]
            return with_operands(
                call, [call.args[0], _compressed(graph, variable, layouts[variable], chosen[variable])]
            )

        return with_main(module, rewrite(module["main"], compress))


def _layout(graph: Graph, variable: ir.Var) -> _Layout | None:
    if not is_tensor(variable, "float32"):
        return None
    if convolution := read_convolution(graph, variable):
        return _Layout(convolution.weight_axes, convolution.is_depthwise)
    if (product := graph.producer(variable, "matmul")) and real_constant(graph, product.args[1]) is not None:
        shape = tensor_shape(product.args[1])
        if len(shape) >= 2 and math.prod(shape[:-2]) == 1 and all(shape):
            return _Layout([len(shape) - 1, *range(len(shape) - 1)])
    return None


def _compressed(graph: Graph, layer: ir.Var, layout: _Layout, method: Method) -> ir.Expr:
    weight = graph.bindings[layer].args[1]
    values = real_constant(graph, weight)
    assert values is not None
    ordered = values.transpose(layout.axes).astype(np.float64)
    if layout.is_depthwise and isinstance(method, Pruning):
        matrix = dataclasses.replace(method, block=BLOCK_TAPS)(ordered.reshape(-1, ordered.shape[-2]))
    else:
        matrix = method(ordered.reshape(len(ordered), -1))
    changed = matrix.reshape(ordered.shape).transpose(np.argsort(layout.axes))

    stored = quantised_constant(graph, weight)
    if stored is None:
        return constant(changed.astype(np.float32))
    # The file's own scales, so that the weights which remain keep their values.
    scales = stored.scales.transpose(layout.axes).reshape(len(ordered), -1)
    if (scales != scales[:, :1]).any() or stored.integers.min() < -128 or stored.integers.max() > 127:
        raise ModelError(
            f"Layer {layer.name!r} cannot be compressed, since its weights are quantised, but not to int8 with a "
            "scale for each output. Compress the float model."
        )
    integers, zeros = np.rint(changed / stored.scales).astype(np.int8), np.zeros(len(scales), np.int8)
    return relax.op.dequantize(constant(integers), constant(scales[:, 0]), constant(zeros), layout.axes[0])


def _no_such_layer(pattern: str, method: Method, names: list[str]) -> str:
    verb = "pruned" if isinstance(method, Pruning) else "clustered"
    if not names:
        return f"The model has no layer that can be {verb}. Give an ONNX model with dense layers or convolutions."
    nearest = ", ".join(map(repr, difflib.get_close_matches(pattern, names, cutoff=0)))
    return f"No layer that can be {verb} is named {pattern!r}. Use a name from the report, such as {nearest}."
