import math

import numpy as np
import pytest
from harness import STRICT
from onnx_builder import Builder

import tvm_tiny
from tvm_tiny.micro.runner import execute
from tvm_tiny.micro.toolchain import BuildOptions

EXACT = {"Exp": np.exp, "Log": np.log, "Tanh": np.tanh, "Erf": np.vectorize(math.erf), "Sqrt": np.sqrt}


@pytest.fixture(scope="module")
def arguments():
    rng = np.random.default_rng(0)
    edges = [0, np.inf, np.nan, 1, 4, 88.7, 88.8, 103.9, 104.1, 1e-45, 3.4e38]
    any_bits = rng.integers(0, 0x7F800000, 3000, np.uint32).view("float32")
    sizes = np.concatenate([edges, any_bits, rng.uniform(0, 4, 4000), rng.uniform(0, 105, 1000)]).astype("float32")
    return np.concatenate([sizes, -sizes])


def run(arguments, target):
    b = Builder()
    x = b.input(arguments[None])
    module = tvm_tiny.compile(b.model(*(getattr(b, name)(x) for name in EXACT)), target)
    return np.concatenate(execute(module._program, [arguments[None]], BuildOptions(flags=STRICT)).outputs)


def test_each_function_is_within_three_units_in_the_last_place(arguments):
    for (name, function), actual in zip(EXACT.items(), run(arguments, "host"), strict=True):
        with np.errstate(all="ignore"):
            exact = function(arguments.astype("float64"))
            rounded = exact.astype("float32")
        finite = np.isfinite(rounded)
        np.testing.assert_array_equal(actual[~finite], rounded[~finite], name)
        units = np.abs(actual[finite] - exact[finite]) / np.spacing(np.abs(rounded[finite]))
        assert units.max() <= (0.5 if name == "Sqrt" else 3), name


@pytest.mark.parametrize("target", ["cortex-m0plus", "cortex-m7"])
def test_every_core_gives_the_same_values(arguments, target):
    np.testing.assert_array_equal(run(arguments, target), run(arguments, "host"))
