"""Modelled cycles a MAC on shapes that the race lacks, each beside the nearest shape that it has."""

import argparse
import math
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import numpy as np
import onnx
from figures import write_table
from judge import CORES, cycles
from onnx import helper, numpy_helper

import tvm_tiny


@dataclass(frozen=True)
class Shape:
    """A convolution. With a kernel of 1x1 it is a dense layer of height x width rows."""

    image: tuple[int, int, int]  # height, width, channels
    outputs: int
    kernel: tuple[int, int] = (1, 1)
    stride: int = 1
    depthwise: bool = False
    form: str = "int8"
    padding: str = "SAME_UPPER"

    @property
    def depth(self) -> int:
        return math.prod(self.kernel) * (1 if self.depthwise else self.image[2])

    @property
    def macs(self) -> int:
        spans = self.kernel if self.padding == "VALID" else (1, 1)
        positions = ((side - span) // self.stride + 1 for side, span in zip(self.image[:2], spans, strict=True))
        return math.prod(positions) * self.depth * self.outputs

    def __str__(self) -> str:
        if self.kernel == (1, 1):
            return f"dense {self.image[0] * self.image[1]} x {self.depth} -> {self.outputs}, {self.form}"
        kind, stride = "depthwise" if self.depthwise else "convolution", f", stride {self.stride}" * (self.stride > 1)
        sizes = f"{'x'.join(map(str, self.image))} -> {self.outputs}, {self.kernel[0]}x{self.kernel[1]}"
        return f"{kind} {sizes}{stride}" + ", unpadded" * (self.padding == "VALID")


def dense(rows: int, depth: int, outputs: int, form: str = "int8") -> Shape:
    return Shape((1, rows, depth), outputs, form=form)


# The first of each family is in the race.
FAMILIES = [
    [dense(64, 192, 192), dense(33, 101, 77), dense(7, 127, 113), dense(100, 100, 10), dense(5, 1001, 37)],
    [dense(1, 256, 256), dense(1, 101, 1000), dense(1, 999, 103)],
    [dense(*size, "75% sparse") for size in [(64, 192, 192), (256, 128, 128), (33, 100, 77), (7, 500, 61)]],
    [dense(*size, "75% sparse") for size in [(1, 256, 256), (1, 100, 1000)]],
    [dense(*size, "2-bit") for size in [(64, 192, 192), (256, 128, 128), (33, 160, 77)]],
    [dense(*size, "2-bit") for size in [(1, 256, 256), (1, 128, 1000), (1, 2048, 50)]],
    [
        Shape((16, 16, 64), 64, (3, 3)),
        Shape((32, 32, 16), 16, (3, 3)),
        Shape((15, 17, 13), 21, (3, 3)),
        Shape((20, 20, 8), 24, (5, 5), stride=2),
        Shape((12, 12, 24), 24, (1, 7)),
        Shape((1, 98, 40), 32, (1, 9)),
        Shape((49, 40, 1), 16, (20, 8), stride=2),
        Shape((64, 64, 3), 16, (3, 3), stride=2),
    ],
    [
        Shape((16, 16, 128), 128, (3, 3), depthwise=True),
        Shape((15, 17, 37), 37, (3, 3), depthwise=True),
        Shape((14, 14, 48), 48, (5, 5), depthwise=True),
        Shape((16, 16, 16), 64, (3, 3), depthwise=True),
        Shape((1, 98, 64), 64, (1, 13), depthwise=True),
        Shape((28, 28, 32), 32, (3, 3), stride=2, depthwise=True),
        Shape((1, 15, 128), 128, (1, 15), depthwise=True, padding="VALID"),
    ],
]


def weights(shape: Shape, rng: np.random.Generator) -> np.ndarray:
    """[outputs, depth]."""
    values = np.clip(rng.normal(0, 40, (shape.outputs, shape.depth)), -127, 127).astype(np.int8)
    if shape.form == "75% sparse":
        return values * np.repeat(rng.random((shape.outputs, shape.depth // 4)) < 0.25, 4, 1)
    if shape.form == "2-bit":
        groups = values.reshape(-1, 32)
        return np.take_along_axis(groups, rng.integers(0, 4, groups.shape), 1).reshape(values.shape)
    return values


def model(shape: Shape, rng: np.random.Generator) -> onnx.ModelProto:
    constants = {
        "scale": np.float32(0.03),
        "zero": np.int8(-5),
        "weights": weights(shape, rng).reshape(shape.outputs, *shape.kernel, -1).transpose(0, 3, 1, 2),
        "scales": (rng.uniform(0.01, 0.02, shape.outputs) / math.sqrt(shape.depth)).astype(np.float32),
    }
    strides, groups = [shape.stride] * 2, shape.image[2] if shape.depthwise else 1
    nodes = [
        helper.make_node("DequantizeLinear", ["x", "scale", "zero"], ["real"]),
        helper.make_node("DequantizeLinear", ["weights", "scales"], ["filter"], axis=0),
        helper.make_node("Transpose", ["real"], ["planes"], perm=[0, 3, 1, 2]),
        helper.make_node(
            "Conv", ["planes", "filter"], ["filtered"], auto_pad=shape.padding, strides=strides, group=groups
        ),
        helper.make_node("Transpose", ["filtered"], ["pixels"], perm=[0, 2, 3, 1]),
        helper.make_node("QuantizeLinear", ["pixels", "scale", "zero"], ["y"]),
    ]
    x, y = (
        helper.make_tensor_value_info(name, onnx.TensorProto.INT8, size)
        for name, size in [("x", (1, *shape.image)), ("y", None)]
    )
    stored = [numpy_helper.from_array(np.asarray(value), name) for name, value in constants.items()]
    return helper.make_model_gen_version(
        helper.make_graph(nodes, "shape", [x], [y], stored), opset_imports=[helper.make_opsetid("", 20)]
    )


def costs(shape: Shape) -> list[float]:
    rng = np.random.default_rng(0)
    source, sample = model(shape, rng), rng.integers(-128, 128, (1, *shape.image), dtype=np.int8)
    return [cycles(tvm_tiny.compile(source, f"cortex-{core}"), [sample[None]]) / shape.macs for core in CORES]


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    rows = []
    with ProcessPoolExecutor() as pool:
        for family in FAMILIES:
            nearest, *others = pool.map(costs, family)
            rows.append([f"**{family[0]}**", *(f"{cost:.3f}" for cost in nearest)])
            for shape, own in zip(family[1:], others, strict=True):
                rows.append([str(shape), *(f"{a:.3f} ({a / b - 1:+.0%})" for a, b in zip(own, nearest, strict=True))])
    write_table("shapes", ["Layer", *CORES.values()], rows)


if __name__ == "__main__":
    main()
