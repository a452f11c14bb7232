"""Rewrites an exported float32 graph so that it holds 8-bit floats as such, and FP16 between its layers."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import ml_dtypes
import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper
from torch import nn

from .float8 import Float8
from .layers import as_matrix, forms, latent_weight

_PRODUCTS = ("MatMul", "Gemm", "Conv")
_LAYERS = (*_PRODUCTS, "LayerNormalization", "RMSNormalization")
_LAYOUTS = ("Transpose", "Reshape", "Squeeze", "Unsqueeze", "Flatten", "Pad", "Slice", "Split")


class _Writer:
    """Adds to a graph, under names that it lacks."""

    def __init__(self, graph: onnx.GraphProto) -> None:
        self.graph = graph
        self.nodes: list[onnx.NodeProto] = []
        self._taken = {value.name for value in (*graph.input, *graph.initializer)}
        self._taken |= {name for node in graph.node for name in (node.name, *node.output)}

    def name(self, wanted: str) -> str:
        while wanted in self._taken:
            wanted += "_"
        self._taken.add(wanted)
        return wanted

    def constant(self, name: str, array: Any) -> str:
        self.graph.initializer.append(numpy_helper.from_array(np.asarray(array), name := self.name(name)))
        return name

    def node(self, kind: str, *inputs: str, output: str = "", **attributes: Any) -> str:
        name = self.name(f"{inputs[0].partition('/')[0]}/{kind}")
        self.nodes.append(helper.make_node(kind, inputs, [output or name], name, **attributes))
        return output or name

    def replace_nodes(self) -> None:
        del self.graph.node[:]
        self.graph.node.extend(self.nodes)


def pack_float8(graph: onnx.GraphProto, model: nn.Module) -> None:
    """Each weight of `quantise_float8` becomes its codes times its scales, plus a sparse tensor of its outliers.

    One that the exporter has cut or merged stays float32 in the file. The compiler still finds its form.
    """
    writer, tensors = _Writer(graph), {tensor.name: tensor for tensor in graph.initializer}
    packed = set()
    for form, weight, matrix in _float8_weights(model):
        for name, tensor in tensors.items():
            if name in packed or tensor.data_type != TensorProto.FLOAT or np.prod(tensor.dims) != weight.size:
                continue
            # From [outputs, *kernel, inputs] to PyTorch's order, or to the transpose that MatMul takes.
            order = [0, weight.ndim - 1, *range(1, weight.ndim - 1)]
            for axes, expected in ((order, weight), (order[::-1], weight.T)):
                if name not in packed and np.array_equal(numpy_helper.to_array(tensor), expected):
                    shape = writer.constant(f"{name}/shape", np.moveaxis(weight, 1, -1).shape)
                    arranged = writer.node("Reshape", _write_matrix(writer, name, form, matrix), shape)
                    writer.node("Transpose", arranged, output=name, perm=axes)
                    packed.add(name)
    if not packed:
        return
    for index in reversed([index for index, tensor in enumerate(graph.initializer) if tensor.name in packed]):
        del graph.initializer[index]
    writer.nodes += graph.node
    writer.replace_nodes()


def _float8_weights(model: nn.Module) -> Iterator[tuple[Float8, np.ndarray, np.ndarray]]:
    for layer in model.modules():
        for form in forms(layer):
            if isinstance(form, Float8):
                weight = form(latent_weight(layer)).cpu()
                yield form, weight.numpy(), as_matrix(weight).numpy()


def _write_matrix(writer: _Writer, name: str, form: Float8, matrix: np.ndarray) -> str:
    codes = writer.constant(f"{name}/codes", form.codes.cpu().numpy().view(ml_dtypes.float8_e4m3fn))
    scales = writer.constant(f"{name}/scales", form.scales.cpu().numpy().astype(np.float16))
    blocks = writer.node("Mul", *(writer.node("Cast", each, to=TensorProto.FLOAT) for each in (codes, scales)))
    result = writer.node("Reshape", blocks, writer.constant(f"{name}/rows", [len(matrix), -1]))
    if form.codes.numel() > matrix.size:
        limits = {"start": 0, "end": matrix.shape[1], "axis": 1}
        result = writer.node("Slice", result, *(writer.constant(f"{name}/{key}", [n]) for key, n in limits.items()))
    if (places := np.flatnonzero(form.is_outlier.cpu().numpy())).size:
        values = numpy_helper.from_array(matrix.flat[places].astype(np.float16), writer.name(f"{name}/outliers"))
        sparse = helper.make_sparse_tensor(values, numpy_helper.from_array(places.astype(np.int64)), matrix.shape)
        writer.nodes.append(helper.make_node("Constant", [], [values.name], values.name, sparse_value=sparse))
        result = writer.node("Add", result, writer.node("Cast", values.name, to=TensorProto.FLOAT))
    return result


def round_activations(graph: onnx.GraphProto) -> None:
    """Casts to FP16 and back whatever enters or leaves a product or a norm, but for attention's scores and weights.

    Sums stay in float32, as do the model's inputs and outputs. Run it while the weights are still initializers.
    """
    rounded, writer = _between_layers(graph), _Writer(graph)
    halves: dict[str, str] = {}
    for node in graph.node:
        if node.op_type in ("Add", "Sub") and rounded.issuperset([*node.input, *node.output]):
            # The same result, and a constant term is then stored in FP16 too.
            half = writer.name(f"{node.output[0]}/half")
            writer.nodes.append(helper.make_node(node.op_type, [halves[x] for x in node.input], [half], node.name))
            writer.node("Cast", half, output=node.output[0], to=TensorProto.FLOAT)
            halves[node.output[0]] = half
            continue
        writer.nodes.append(node)
        for index, name in enumerate(node.output):
            if name in rounded:
                node.output[index] = writer.name(f"{name}/exact")
                halves[name] = writer.node("Cast", node.output[index], to=TensorProto.FLOAT16)
                writer.node("Cast", halves[name], output=name, to=TensorProto.FLOAT)
    writer.replace_nodes()


def _between_layers(graph: onnx.GraphProto) -> set[str]:
    producers = {name: node for node in graph.node for name in node.output}
    readers = defaultdict(list)
    for node in graph.node:
        for name in node.input:
            readers[name].append(node)
    constants = {tensor.name for tensor in graph.initializer}

    def source(name: str) -> str:
        while name in producers and producers[name].op_type in _LAYOUTS:
            name = producers[name].input[0]
        return name

    def finished(name: str) -> str:
        """After the bias, gain or clip that the layer's kernel applies."""
        while len(readers[name]) == 1 and (node := readers[name][0]).op_type in ("Add", "Mul", "Relu", "Clip"):
            if not constants.issuperset(each for each in node.input if each not in (name, "")):
                break
            name = node.output[0]
        return name

    found = set()
    for node in graph.node:
        if node.op_type in _LAYERS and source(node.input[1]) in constants:
            found |= {source(node.input[0]), finished(node.output[0])}
    floats = {value.name for value in graph.value_info if value.type.tensor_type.elem_type == TensorProto.FLOAT}
    return (found & floats & set(producers)) - {value.name for value in graph.output}
