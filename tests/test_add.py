import numpy as np
import pytest
from harness import ONE_CORE_AN_ISA, fused, kernels, run_kernels, run_with_stock_tvm, steps_apart
from onnx_builder import Builder

import tvm_tiny
from tvm_tiny.schedules.add import Add
from tvm_tiny.schedules.cores import CORES
from tvm_tiny.schedules.quantisation import Quantisation


def test_a_weighted_difference_is_one_layer_within_a_step_of_its_composite():
    b = Builder()
    model = b.model(b.quantised(b.Sub(b.Mul(b.int8_input(5, 16), 0.9), b.Mul(0.7, b.int8_input(5, 16, scale=0.02)))))
    module = tvm_tiny.compile(model, "host")
    assert kernels(module) == ["add"]
    assert steps_apart(module.run(b.samples), run_with_stock_tvm(fused(model), b.samples)) <= 1


@pytest.mark.parametrize("target", ONE_CORE_AN_ISA)
def test_every_candidate_at_its_tile_edges(target):
    rng, unit = np.random.default_rng(0), Quantisation(1.0, 0)
    cases, expected = [], []
    for rows, width in [(1, 1), (3, 5), (9, 16)]:
        a, b = rng.integers(-128, 128, (2, 3, rows * width), dtype=np.int8)
        for candidate in Add(rows, width, False, (1.0, -1.0), (unit, unit), unit).candidates(CORES[target]):
            cases.append((candidate.build(), [a, b]))
            expected.append(np.clip(a.astype(int) - b, -128, 127))
    for actual, wanted in zip(run_kernels(cases, target), expected, strict=True):
        np.testing.assert_array_equal(actual, wanted)
