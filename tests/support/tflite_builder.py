"""Builds small TFLite models, with seeded samples, for the tests."""

from dataclasses import dataclass

import flatbuffers
import numpy as np
import tflite

SAME, VALID = tflite.Padding.SAME, tflite.Padding.VALID
RELU, RELU_N1_TO_1, RELU6 = 1, 2, 3

_OPTIONS = {
    "AVERAGE_POOL_2D": "Pool2D",
    "BATCH_MATMUL": "BatchMatMul",
    "CONV_2D": "Conv2D",
    "DEPTHWISE_CONV_2D": "DepthwiseConv2D",
    "MAX_POOL_2D": "Pool2D",
    "MEAN": "Reducer",
    "REDUCE_MAX": "Reducer",
    "REDUCE_PROD": "Reducer",
}


@dataclass(frozen=True, eq=False)
class Tensor:
    index: int
    name: str
    shape: tuple
    dtype: str
    scale: np.ndarray
    zero_point: int
    axis: int
    data: np.ndarray | None


class Builder:
    """`b.ADD(x, y, shape=..., FusedActivationFunction=RELU)` adds an operator and returns its result.

    The result is like the first operand unless told otherwise. Operands that are not tensors become int32 constants.
    Activations have the builder's type, so one description gives the int8 model and the float one.
    """

    def __init__(self, dtype="int8", seed=0, samples=4):
        self.dtype, self.rng, self.sample_count = dtype, np.random.default_rng(seed), samples
        self.tensors, self.operators, self.inputs, self.samples = [], [], [], {}

    def __getattr__(self, operator):
        def add(*operands, like=None, shape=None, dtype=None, scale=None, zero_point=None, parts=1, **options):
            inputs = [x if isinstance(x, Tensor) else self.constant(np.array(x, np.int32)) for x in operands]
            like = like or inputs[0]
            results = [
                self.tensor(
                    like.shape if shape is None else shape,
                    dtype or like.dtype,
                    like.scale if scale is None else scale,
                    like.zero_point if zero_point is None else zero_point,
                    name=options.pop("name", f"{operator.lower()}_{len(self.tensors)}"),
                )
                for _ in range(parts)
            ]
            self.operators.append((operator, inputs, results, options))
            return results[0] if parts == 1 else results

        return add

    def tensor(self, shape, dtype, scale=(), zero_point=0, axis=0, data=None, name=None):
        index = len(self.tensors)
        scale = np.array(() if dtype == "float32" else scale, np.float32).reshape(-1)
        name = f"t{index}" if name is None else name
        self.tensors.append(Tensor(index, name, tuple(shape), dtype, scale, zero_point, axis, data))
        return self.tensors[-1]

    def constant(self, data, scale=(), zero_point=0, axis=0):
        return self.tensor(data.shape, data.dtype.name, scale, zero_point, axis, data)

    def integers(self, *shape):
        return self.rng.integers(-128, 128, shape, dtype=np.int8)

    def feed(self, samples, scale=0.0431, zero_point=-7, name=None):
        """`samples` has a leading sample axis."""
        tensor = self.tensor(samples.shape[1:], samples.dtype.name, scale, zero_point, name=name)
        self.inputs.append(tensor)
        self.samples[tensor.name] = samples
        return tensor

    def input(self, *shape, scale=0.0431, zero_point=-7, name=None):
        """The first two samples are the extremes."""
        samples = self.integers(self.sample_count, *shape)
        samples[:2].T[...] = (-128, 127)
        return self.feed(self._typed(samples, scale, zero_point), scale, zero_point, name)

    def weights(self, *shape, scale=0.004, zero_point=0, axis=0):
        return self.constant(self._typed(self.integers(*shape), np.mean(scale), zero_point), scale, zero_point, axis)

    def bias(self, x, weights, channels):
        integers = self.rng.integers(-3000, 3000, channels, dtype=np.int32)
        return self.constant(self._typed(integers, 2e-4, 0), x.scale * weights.scale)

    def convolution(self, x, outputs, kernel, stride=(1, 1), dilation=(1, 1), padding=SAME, groups=1, **options):
        """With a scale for each channel. `groups=0` makes it DEPTHWISE_CONV_2D."""
        depth = kernel[0] * kernel[1] * (x.shape[3] // groups if groups else 1)
        scales = self.rng.uniform(0.5, 1.5, outputs) / 100 / depth**0.5
        if groups:
            weights = self.weights(outputs, *kernel, x.shape[3] // groups, scale=scales)
        else:
            weights = self.weights(1, *kernel, outputs, scale=scales, axis=3)
            options["DepthMultiplier"] = outputs // x.shape[3]
        spans = [(taps - 1) * step + 1 for taps, step in zip(kernel, dilation, strict=True)]
        return (self.CONV_2D if groups else self.DEPTHWISE_CONV_2D)(
            x, weights, self.bias(x, weights, outputs),
            shape=(x.shape[0], *_positions(x, spans, stride, padding), outputs), Padding=padding,
            StrideH=stride[0], StrideW=stride[1], DilationHFactor=dilation[0], DilationWFactor=dilation[1], **options,
        )  # fmt: skip

    def pool(self, operator, x, window, stride, padding, **options):
        return getattr(self, operator)(
            x, shape=(x.shape[0], *_positions(x, window, stride, padding), x.shape[3]), Padding=padding,
            FilterHeight=window[0], FilterWidth=window[1], StrideH=stride[0], StrideW=stride[1], **options,
        )  # fmt: skip

    def save(self, path, *outputs):
        """By default, the outputs are the results that nothing reads."""
        read = {x for _, inputs, _, _ in self.operators for x in inputs}
        outputs = outputs or [x for _, _, results, _ in self.operators for x in results if x not in read]
        writer, codes = _Writer(), list(dict.fromkeys(operator[0] for operator in self.operators))
        graph = writer.table(
            "SubGraph",
            Tensors=writer.tables([writer.tensor(tensor) for tensor in self.tensors]),
            Operators=writer.tables([writer.operator(codes.index(entry[0]), *entry) for entry in self.operators]),
            Inputs=writer.indices(self.inputs),
            Outputs=writer.indices(outputs),
        )
        numbers = [getattr(tflite.BuiltinOperator, code) for code in codes]
        codes = [writer.table("OperatorCode", BuiltinCode=n, DeprecatedBuiltinCode=min(n, 127)) for n in numbers]
        buffers = [writer.buffer(data) for data in (None, *(tensor.data for tensor in self.tensors))]
        tables = {"OperatorCodes": codes, "Subgraphs": [graph], "Buffers": buffers}
        writer.Finish(writer.table("Model", Version=3, **{k: writer.tables(v) for k, v in tables.items()}), b"TFL3")
        path.write_bytes(writer.Output())
        return path

    def _typed(self, integers, scale, zero_point):
        return ((integers.astype(int) - zero_point) * scale).astype("float32") if self.dtype == "float32" else integers


def _positions(x, spans, strides, padding):
    return [
        (size - (1 if padding == SAME else span)) // stride + 1
        for size, span, stride in zip(x.shape[1:3], spans, strides, strict=True)
    ]


class _Writer(flatbuffers.Builder):
    def table(self, kind, **fields):
        getattr(tflite, f"{kind}Start")(self)
        for name, value in fields.items():
            getattr(tflite, f"{kind}Add{name}")(self, value)
        return getattr(tflite, f"{kind}End")(self)

    def tables(self, offsets):
        self.StartVector(4, len(offsets), 4)
        for offset in reversed(offsets):
            self.PrependUOffsetTRelative(offset)
        return self.EndVector()

    def indices(self, tensors):
        return self.CreateNumpyVector(np.array([tensor.index for tensor in tensors], np.int32))

    def buffer(self, data):
        return self.table("Buffer", **({} if data is None else {"Data": self.CreateByteVector(data.tobytes())}))

    def tensor(self, tensor):
        fields = {"Shape": self.CreateNumpyVector(np.array(tensor.shape, np.int32))}
        if tensor.scale.size:
            fields["Quantization"] = self.table(
                "QuantizationParameters",
                Scale=self.CreateNumpyVector(tensor.scale),
                ZeroPoint=self.CreateNumpyVector(np.full(tensor.scale.size, tensor.zero_point, np.int64)),
                QuantizedDimension=tensor.axis,
            )
        kind = getattr(tflite.TensorType, tensor.dtype.upper())
        return self.table("Tensor", Name=self.CreateString(tensor.name), Type=kind, Buffer=tensor.index + 1, **fields)

    def operator(self, code, operator, inputs, results, options):
        fields = {"Inputs": self.indices(inputs), "Outputs": self.indices(results)}
        kind = _OPTIONS.get(operator, operator.title().replace("_", "")) + "Options"
        if hasattr(tflite, kind):
            fields["BuiltinOptions"] = self.table(kind, **options)
            fields["BuiltinOptionsType"] = getattr(tflite.BuiltinOptions, kind)
        return self.table("Operator", OpcodeIndex=code, **fields)
