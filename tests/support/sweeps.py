"""Checks that the tests of the smaller operators share."""

import numpy as np
import pytest
from harness import STRICT, fused, kernels, run_kernels, run_with_stock_tvm, steps_apart

import tvm_tiny
from tvm_tiny.micro.toolchain import BuildOptions
from tvm_tiny.schedules.cores import CORES

# A core, its options, and which of the cases it runs. The last two only compile the host's C another way.
BUILDS = {
    "m7": ("cortex-m7", BuildOptions(flags=STRICT), slice(None)),
    "m55": ("cortex-m55", BuildOptions(flags=STRICT), slice(None)),
    "m55-twins": ("cortex-m55", BuildOptions("clang", "-O0", (*STRICT, "-DTVM_TINY_PORTABLE")), slice(2, None, 5)),
    "m0": ("cortex-m0", BuildOptions("gcc", "-Os", STRICT), slice(1, None, 6)),
}
every_build = pytest.mark.parametrize("build", BUILDS)


def extreme_rows(rng, rows, width):
    """int8 [samples, rows, width]: noise, each extreme, both mixed, a lone outlier, and nearly constant rows."""
    noise, coin = rng.integers(-128, 128, (2, rows, width)), rng.integers(0, 2, (rows, width))
    lone = np.arange(width) == rng.integers(0, width, (rows, 1))
    samples = [*noise, 0 * coin - 128, 0 * coin + 127, 255 * coin - 128, 255 * lone - 128, 126 + lone, coin + 37]
    return np.array(samples, np.int8)


class Sweep:
    """Cases of an operator, its inputs with a leading sample axis, and its exact result in output steps."""

    def __init__(self, cases):
        self.cases = list(cases)
        self.on_host = run_kernels(
            [(next(iter(operator.candidates(CORES["host"]))).build(), inputs) for operator, inputs, _ in self.cases],
            "host",
        )

    def assert_accurate(self, steps):
        """`steps` includes the half that rounding costs."""
        for (operator, _, exact), actual in zip(self.cases, self.on_host, strict=True):
            assert np.abs(actual - np.clip(exact, -128, 127).reshape(actual.shape)).max() <= steps, operator

    def assert_same_bits(self, build):
        """Every candidate gives what the host gave."""
        target, options, chosen = BUILDS[build]
        runs = [
            (operator, candidate, inputs, expected)
            for (operator, inputs, _), expected in zip(self.cases[chosen], self.on_host[chosen], strict=True)
            for candidate in operator.candidates(CORES[target])
        ]
        results = run_kernels([(candidate.build(), inputs) for _, candidate, inputs, _ in runs], target, options)
        for (operator, candidate, _, expected), actual in zip(runs, results, strict=True):
            np.testing.assert_array_equal(actual, expected, f"{candidate.name} of {operator}")


def assert_fuses(builder, output, expected, steps=1):
    """A QDQ model compiles to these kernels, and is within so many steps of its composites run by stock TVM."""
    model = builder.model(output)
    module = tvm_tiny.compile(model, "host")
    assert kernels(module) == expected, str(module.report)
    assert steps_apart(module.run(builder.samples), run_with_stock_tvm(fused(model), builder.samples)) <= steps


def assert_calibrates(builder, output, expected):
    """A float model is calibrated to these tuned kernels, and verifies."""
    module = tvm_tiny.compile(builder.model(output), "host", calibration=builder.samples)
    assert [kernel for kernel in kernels(module) if kernel != "general"] == expected, str(module.report)
    module.verify(builder.samples, tolerance=0.05)
    return module


def composites_of(builder, output):
    """The operators that a QDQ model is fused into, without compiling it."""
    functions = fused(builder.model(output)).functions.values()
    return sorted(str(f.attrs["Composite"]).removeprefix("tvm_tiny.") for f in functions if "Composite" in f.attrs)
