"""Two small models, and the pieces of C programs that call them."""

import functools
import subprocess

import numpy as np
from onnx_builder import Builder

import tvm_tiny

TWO_POOLS = (("dtcm", 400), ("sram", None))


@functools.cache
def integer_model():
    """Three dense layers and a residual, from `x:0` [8, 32] to [8, 32], all int8."""
    b = Builder(samples=2)

    def dense(x, depth, width, name):
        return b.rounded(b.MatMul(x, b.int8_weights(b.normal(depth, width, deviation=30), 0.004, 1), name=name))

    x = b.DequantizeLinear(b.input(b.rng.integers(-90, 90, (2, 8, 32), dtype=np.int8), "x:0"), 0.03, np.int8(-5))
    first = dense(x, 32, 32, "first")
    total = b.Add(dense(dense(first, 32, 48, "wide"), 48, 32, "narrow"), first)
    return b.model(b.quantised(total, 0.08)), b.samples


@functools.cache
def float_model():
    """Its outputs are a result, a tensor that a later layer reads, an input, and the result again."""
    b = Builder(seed=1, samples=2)
    x, gain = b.float_input(4, 16, name="x"), b.float_input(4, 24, name="gain")
    hidden = b.Tanh(b.MatMul(x, b.normal(16, 24), name="project"))
    result = b.Softmax(b.MatMul(b.Mul(hidden, gain), b.normal(24, 8)))
    return b.model(result, hidden, b.Identity(x), b.Identity(result)), b.samples


@functools.cache
def compiled(model, target="host", **options):
    """Pools with sizes are given as pairs, which can be hashed."""
    if isinstance(options.get("workspace_pools"), tuple):
        options["workspace_pools"] = dict(options["workspace_pools"])
    return tvm_tiny.compile(model()[0], target, **options)


@functools.cache
def expected(model, sample):
    """The bytes of each output, from the model compiled alone with a static arena."""
    results = _results(model)
    return [array[sample].tobytes() for array in (results if isinstance(results, tuple) else [results])]


@functools.cache
def _results(model):
    return compiled(model).run(model()[1])


def c_array(name, data):
    values = ", ".join(map(str, data if isinstance(data, bytes) else data.tobytes()))
    return f"static const uint8_t {name}[] __attribute__((aligned(4), unused)) = {{{values}}};\n"


def call(*command, folder, status=0):
    """Runs a tool, and returns what it printed."""
    result = subprocess.run(list(map(str, command)), cwd=folder, capture_output=True, text=True, timeout=120)
    assert result.returncode == status, result.stdout + result.stderr
    return result.stdout + result.stderr
