import numpy as np
import pytest
from harness import STRICT, run_kernels
from test_convolution import reference
from tflite_builder import RELU, Builder

import tvm_tiny
from tvm_tiny.micro.toolchain import BuildOptions
from tvm_tiny.schedules.cores import CORES
from tvm_tiny.schedules.fixed_point.requantisation import Requantisation
from tvm_tiny.schedules.formats.matrix import Linear
from tvm_tiny.schedules.linear.convolution import Convolution
from tvm_tiny.schedules.linear.patches import Patches, Sweep

GEOMETRIES = [
    Patches(2, Sweep(7, 3, 2, 2, 5, 1), Sweep(11, 3, 1, 1, 1, 1), 19),  # a line of only padding, and leftover rows
    Patches(1, Sweep(1, 1), Sweep(40, 7, 2, 1, 6, 0), 5),
]


@pytest.mark.parametrize(
    ("target", "flags"), [("host", []), ("cortex-m7", []), ("cortex-m55", []), ("cortex-m7", ["-DTVM_TINY_PORTABLE"])]
)
def test_strips_match_the_reference(target, flags):
    rng, cases, expected = np.random.default_rng(0), [], []
    for patches in GEOMETRIES:
        weights = rng.integers(-127, 128, (5, patches.depth), dtype=np.int8)
        requantisation = Requantisation.from_factors(rng.uniform(0.003, 0.006, 5) / np.sqrt(patches.depth), 3)
        convolution = Convolution(patches, Linear(weights, rng.integers(-999, 999, 5), -77, requantisation))
        x = rng.integers(-128, 128, (2, patches.input_bytes), dtype=np.int8)
        candidates = [c for c in convolution.candidates(CORES[target]) if c.name.endswith("strips")]
        cases.append((min(candidates, key=lambda candidate: candidate.cost).build(), [x]))
        expected.append(reference(convolution, x))
    for actual, wanted in zip(run_kernels(cases, target, BuildOptions(flags=(*STRICT, *flags))), expected, strict=True):
        np.testing.assert_array_equal(actual, wanted)


def test_a_residual_block_by_strips_overlaps_its_tensors_and_keeps_its_bits(tmp_path):
    b = Builder()
    x = b.convolution(b.input(1, 20, 14, 16), 16, (1, 1))
    y = b.convolution(b.convolution(x, 16, (3, 3)), 16, (3, 3), scale=0.0371)
    b.convolution(b.SUB(x, y, scale=0.0713, FusedActivationFunction=RELU), 20, (3, 3))
    module = tvm_tiny.compile(b.save(tmp_path / "model.tflite"), "cortex-m55")
    endings = [layer.kernel.partition("by ")[2] for layer in module.report.layers]
    assert endings == ["", "strips", "strips + add", "strips"]
    assert module.verify(b.samples, tolerance=0).passed
