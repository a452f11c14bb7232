"""Builds small ONNX models, with seeded samples, for the tests."""

import numpy as np
import onnx
from onnx import helper, numpy_helper


class Builder:
    """`b.MatMul(x, w)` adds a node and returns its output's name. Operands that are not names become constants."""

    def __init__(self, seed=0, samples=3, opset=20):
        self.rng, self.sample_count, self.opset = np.random.default_rng(seed), samples, opset
        self.nodes, self.initializers, self.inputs, self.samples = [], [], [], {}

    def __getattr__(self, op_type):
        def add_node(*operands, name=None, outputs=1, **attributes):
            name = name or f"{op_type.lower()}_{len(self.nodes)}"
            results = [name] if outputs == 1 else [f"{name}_{index}" for index in range(outputs)]
            names = [operand if isinstance(operand, str) else self.constant(operand) for operand in operands]
            self.nodes.append(helper.make_node(op_type, names, results, name, **attributes))
            return results[0] if outputs == 1 else results

        return add_node

    def constant(self, value):
        array = np.asarray(value)
        name = f"constant_{len(self.initializers)}"
        self.initializers.append(
            numpy_helper.from_array(array.astype("float32") if array.dtype == float else array, name)
        )
        return name

    def normal(self, *shape, deviation=1.0):
        return self.rng.normal(0, deviation, shape).astype("float32")

    def input(self, samples, name=None):
        """`samples` has a leading sample axis."""
        name = f"x{len(self.inputs)}" if name is None else name
        self.inputs.append(
            helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(samples.dtype), samples.shape[1:])
        )
        self.samples[name] = samples
        return name

    def float_input(self, *shape, name=None):
        return self.input(self.normal(self.sample_count, *shape), name)

    def int8_input(self, *shape, scale=0.03, zero_point=-5):
        """Returns the dequantised input."""
        samples = np.clip(self.normal(self.sample_count, *shape, deviation=45).round(), -128, 127).astype("int8")
        return self.DequantizeLinear(self.input(samples), scale, np.int8(zero_point))

    def int8_weights(self, integers, scales, axis):
        scales = np.asarray(scales, "float32")
        return self.DequantizeLinear(integers.astype("int8"), scales, np.zeros(scales.shape, "int8"), axis=axis)

    def quantised(self, value, scale=0.04, zero_point=3):
        return self.QuantizeLinear(value, scale, np.int8(zero_point))

    def rounded(self, value, scale=0.04, zero_point=3):
        return self.DequantizeLinear(self.quantised(value, scale, zero_point), scale, np.int8(zero_point))

    def model(self, *outputs):
        results = [helper.make_empty_tensor_value_info(name) for name in outputs]
        graph = helper.make_graph(self.nodes, "test", self.inputs, results, self.initializers)
        return onnx.shape_inference.infer_shapes(
            helper.make_model_gen_version(graph, opset_imports=[helper.make_opsetid("", self.opset)])
        )
