"""A small model that needs every kind of integer kernel."""

import numpy as np
from onnx import TensorProto
from onnx_builder import Builder


def small_encoder(length=19, width=64):
    """A masked EmbBERT encoder with dense, sparse and codebook weights, and its samples."""
    b = Builder(samples=4)

    def linear(x, weights):
        return b.Add(
            b.MatMul(x, (weights.T / np.sqrt(weights.shape[1])).astype("float32")),
            b.normal(len(weights), deviation=0.1),
        )

    def swapped(x):
        return b.Transpose(x, perm=[0, 2, 1])

    sparse = b.normal(width, width) * np.repeat(b.rng.random((width, width // 4)) < 0.25, 4, 1) * 3
    codebook = np.take_along_axis(b.normal(width, 4), b.rng.integers(0, 4, (width, width)), 1)
    ids = b.input(b.rng.integers(0, 50, (4, 1, length)), "ids")
    mask = b.input((np.arange(length) < np.reshape([3, 8, length - 1, length], (4, 1, 1))).astype("int64"), "mask")
    rows = b.Unsqueeze(b.Cast(mask, to=TensorProto.FLOAT), np.int64([2]))

    x = linear(b.Gather(b.normal(50, 15), ids), b.normal(width, 15))
    x = b.Mul(b.LayerNormalization(x, 1 + b.normal(width, deviation=0.1), b.normal(width, deviation=0.1)), rows)
    scores = b.Div(b.MatMul(linear(x, sparse), swapped(x)), float(np.sqrt(width)))
    scores = b.Where(b.Unsqueeze(b.Equal(mask, np.int64(0)), np.int64([1])), -3.4e38, scores)
    attended = linear(b.MatMul(b.Softmax(scores), x), codebook)
    local = b.Conv(swapped(x), b.normal(width, 1, 6, deviation=0.4), b.normal(width), group=width, pads=[2, 3])
    local = b.Conv(b.Mul(local, b.Sigmoid(local)), b.normal(width, width, 3, deviation=0.05), pads=[1, 1])
    x = b.Sub(b.Mul(attended, 0.9), b.Mul(swapped(local), 0.7))
    pooled = b.Div(b.ReduceSum(b.Mul(x, rows), np.int64([1]), keepdims=0), b.ReduceSum(rows, np.int64([1]), keepdims=0))
    return b.model(b.Softmax(linear(pooled, b.normal(7, width))), x), b.samples
