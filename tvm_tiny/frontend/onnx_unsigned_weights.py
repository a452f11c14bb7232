"""Spares the reference onnxruntime's uint8 x int8 kernels, whose 16-bit sums saturate on x86 without VNNI."""

import numpy as np
import onnx
from onnx import TensorProto, numpy_helper

# The places of the activations' zero point, the weights, and the weights' zero point.
_OPERANDS = {
    "QLinearConv": (2, 3, 5),
    "QLinearMatMul": (2, 3, 5),
    "QGemm": (2, 3, 5),
    "ConvInteger": (2, 1, 3),
    "MatMulInteger": (2, 1, 3),
}


def with_unsigned_weights(model: onnx.ModelProto) -> onnx.ModelProto:
    """The same function: such weights and their zero point are both 128 greater. `model` is left as it is."""
    if not any(node.op_type in _OPERANDS for node in model.graph.node):
        return model
    changed = onnx.ModelProto()
    changed.CopyFrom(model)
    graph = changed.graph
    constants = {tensor.name: tensor for tensor in graph.initializer}
    unsigned = {name for name, tensor in constants.items() if tensor.data_type == TensorProto.UINT8}
    unsigned.update(node.output[2] for node in graph.node if node.op_type == "DynamicQuantizeLinear")
    for node in (node for node in graph.node if node.op_type in _OPERANDS):
        names, (source_zero, *places) = dict(enumerate(node.input)), _OPERANDS[node.op_type]
        tensors = [constants.get(names.get(place, "")) for place in places]
        if names.get(source_zero) in unsigned and all(
            x is not None and x.data_type == TensorProto.INT8 for x in tensors
        ):
            for place in places:
                values = numpy_helper.to_array(constants[names[place]]).astype(np.int16) + 128
                node.input[place] = f"{node.output[0]}, unsigned input {place}"
                graph.initializer.append(numpy_helper.from_array(np.asarray(values, np.uint8), node.input[place]))
    return changed
