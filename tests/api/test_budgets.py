import numpy as np
import pytest
from onnx_builder import Builder

import tvm_tiny
from tvm_tiny.compiler.options import parse_size

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def case():
    """Dense and 2-bit layers, whose fastest kernels take the most scratch and code."""
    b = Builder(samples=1)
    codebook = np.take_along_axis(b.normal(96, 4, deviation=40), b.rng.integers(0, 4, (96, 96)), 1).T
    x = b.rounded(
        b.MatMul(b.int8_input(24, 160), b.int8_weights(b.normal(160, 96, deviation=30), 0.002, 1), name="wide")
    )
    model = b.model(b.quantised(b.MatMul(x, b.int8_weights(codebook, 0.002, 1), name="narrow")))
    fastest = tvm_tiny.compile(model, "cortex-m4")
    return model, b.samples, fastest.report, fastest.run(b.samples)


def instructions(report):
    return sum(layer.estimated_instructions for layer in report.layers)


def formats(report):
    return [layer.weight_format for layer in report.layers]


@pytest.mark.parametrize("resource", ["ram", "flash"])
def test_a_budget_costs_speed_and_changes_neither_bits_nor_formats(case, resource):
    model, samples, fastest, expected = case
    limit = getattr(fastest, f"{resource}_bytes") - 64
    module = tvm_tiny.compile(model, "cortex-m4", **{resource: limit})
    assert getattr(module.report, f"{resource}_bytes") <= limit
    assert getattr(module.profile(samples), f"{resource}_bytes") <= limit
    assert instructions(module.report) > instructions(fastest) and formats(module.report) == formats(fastest)
    np.testing.assert_array_equal(module.run(samples), expected)


def test_optimising_for_size_is_smaller_and_keeps_weights_compressed(case):
    model, samples, fastest, expected = case
    module = tvm_tiny.compile(model, "cortex-m4", optimize="size")
    assert module.report.flash_bytes < fastest.flash_bytes and formats(module.report) == formats(fastest)
    np.testing.assert_array_equal(module.run(samples), expected)


@pytest.mark.parametrize(("resource", "culprit"), [("ram", r"x0 \(3,840\)"), ("flash", r"wide \(")])
def test_when_nothing_fits_the_shortfall_and_its_cause_are_named(case, resource, culprit):
    with pytest.raises(tvm_tiny.BudgetError, match=rf"[\d,]+ more than the budget of 4,096.*{culprit}"):
        tvm_tiny.compile(case[0], "cortex-m4", **{resource: "4K"})


def test_sizes():
    assert [parse_size(size, "RAM") for size in (100, "100", "320K", "320 kB", "1.5M")] == [
        100,
        100,
        327680,
        327680,
        1572864,
    ]
