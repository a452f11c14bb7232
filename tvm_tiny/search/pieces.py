"""Writes a few of TinyFormer's layers as an ONNX model. PyTorch's exporter would take seconds for each."""

import numpy as np
import onnx
from onnx import helper, numpy_helper
from torch import Tensor, nn

from tvm_tiny.models.tinyformer_blocks import HEAD_WIDTH, Convolution, Encoder, Pooling, Residual

Shape = tuple[int, int, int]  # height, width, channels
# Random weights attend to every token alike, which takes a larger table of exponentials than trained ones need.
_SHARPNESS = 16.0


def shape_after(module: nn.Module, shape: Shape) -> Shape:
    height, width, channels = shape
    for layer in module.modules():
        if isinstance(layer, nn.Conv2d):
            height, width, channels = height // layer.stride[0], width // layer.stride[1], layer.out_channels
        elif isinstance(layer, nn.MaxPool2d):
            height, width = height // 2, width // 2
    return height, width, channels


def piece_model(module: nn.Module, shape: Shape, *, plus_shortcut: bool, seed: int) -> onnx.ModelProto:
    """Inputs and output are channels-last. The shortcut is a second input, which is added to the result."""
    graph = _Graph(seed)
    inputs = {"x": shape, "shortcut": shape_after(module, shape)} if plus_shortcut else {"x": shape}
    y = graph.module(module, graph.node("Transpose", "x", perm=[0, 3, 1, 2]), shape)
    if plus_shortcut:
        y = graph.node("Add", graph.node("Transpose", "shortcut", perm=[0, 3, 1, 2]), y)
    return graph.finish(inputs, y if isinstance(module, Pooling) else graph.node("Transpose", y, perm=[0, 2, 3, 1]))


def edge_model(shape: Shape) -> onnx.ModelProto:
    """Only the conversions to and from int8 with which every piece starts and ends."""
    graph = _Graph(0)
    steps = graph.constant(np.array(0.01, np.float32)), graph.constant(np.array(-128, np.int8))
    return graph.finish({"x": shape}, graph.node("DequantizeLinear", graph.node("QuantizeLinear", "x", *steps), *steps))


class _Graph:
    def __init__(self, seed: int) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[onnx.TensorProto] = []
        self.generator = np.random.default_rng(seed)

    def node(self, operator: str, *inputs: str, **attributes: object) -> str:
        name = f"{operator}_{len(self.nodes)}"
        self.nodes.append(helper.make_node(operator, inputs, [name], name, None, None, None, **attributes))
        return name

    def constant(self, value: np.ndarray | Tensor) -> str:
        array = value.detach().numpy() if isinstance(value, Tensor) else value
        self.constants.append(numpy_helper.from_array(array, f"constant_{len(self.constants)}"))
        return self.constants[-1].name

    def learned(self, count: int, centre: float = 0.0) -> str:
        """A bias or a gain, such as training leaves."""
        return self.constant(self.generator.normal(centre, 0.1, count).astype(np.float32))

    def reshape(self, x: str, *shape: int) -> str:
        return self.node("Reshape", x, self.constant(np.array(shape, np.int64)))

    def finish(self, inputs: dict[str, Shape], output: str) -> onnx.ModelProto:
        sources = [helper.make_tensor_value_info(n, onnx.TensorProto.FLOAT, (1, *s)) for n, s in inputs.items()]
        graph = helper.make_graph(self.nodes, "piece", sources, [onnx.ValueInfoProto(name=output)], self.constants)
        model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 20)], ir_version=10)
        return onnx.shape_inference.infer_shapes(model)

    def module(self, module: nn.Module, x: str, shape: Shape) -> str:
        if isinstance(module, nn.Sequential):
            y = x
            for child in module:
                y, shape = self.module(child, y, shape), shape_after(child, shape)
            return self.node("Add", x, y) if isinstance(module, Residual) else y
        if isinstance(module, Convolution):
            conv = module.conv
            geometry = {"strides": conv.stride, "pads": conv.padding * 2, "group": conv.groups}
            y = self.node("Conv", x, self.constant(conv.weight), self.learned(conv.out_channels), **geometry)
            return self.node("Relu", y) if module.relu else y
        if isinstance(module, Encoder):
            y = self.reshape(self.encoder(module, self.tokens(x, shape)), 1, *shape)
            return self.node("Transpose", y, perm=[0, 3, 1, 2])
        if isinstance(module, Pooling):
            return self.linear(module.classifier, self.reshape(self.pool(module, x, shape), 1, -1))
        assert isinstance(module, nn.MaxPool2d), module
        return self.node("MaxPool", x, kernel_shape=[2, 2], strides=[2, 2])

    def tokens(self, x: str, shape: Shape) -> str:
        return self.reshape(self.node("Transpose", x, perm=[0, 2, 3, 1]), 1, -1, shape[2])

    def linear(self, layer: nn.Linear, x: str) -> str:
        return self.node("Add", self.node("MatMul", x, self.constant(layer.weight.T)), self.learned(layer.out_features))

    def encoder(self, encoder: Encoder, x: str) -> str:
        width = encoder.heads * HEAD_WIDTH

        def norm(x: str) -> str:
            return self.node("LayerNormalization", x, self.learned(width, 1.0), self.learned(width))

        def heads(layer: nn.Linear, *order: int) -> str:
            split = self.reshape(self.linear(layer, normed), 1, -1, encoder.heads, HEAD_WIDTH)
            return self.node("Transpose", split, perm=order)

        normed = norm(x)
        query = self.node("Mul", heads(encoder.query, 0, 2, 1, 3), self.constant(np.array(_SHARPNESS, np.float32)))
        key, value = heads(encoder.key, 0, 2, 3, 1), heads(encoder.value, 0, 2, 1, 3)
        attended = self.node("MatMul", self.node("Softmax", self.node("MatMul", query, key)), value)
        joined = self.reshape(self.node("Transpose", attended, perm=[0, 2, 1, 3]), 1, -1, width)
        x = self.node("Add", x, self.linear(encoder.output, joined))
        return self.node("Add", x, self.linear(encoder.down, self.node("Relu", self.linear(encoder.up, norm(x)))))

    def pool(self, pooling: Pooling, x: str, shape: Shape) -> str:
        if pooling.query is None:
            return self.node("ReduceMean", x, self.constant(np.array([-1, -2], np.int64)))
        tokens = self.tokens(x, shape)
        scores = self.node(
            "MatMul", self.constant(pooling.query.weight * _SHARPNESS), self.node("Transpose", tokens, perm=[0, 2, 1])
        )
        return self.node("MatMul", self.node("Softmax", scores), tokens)
