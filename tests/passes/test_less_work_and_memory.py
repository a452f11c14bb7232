import numpy as np
import pytest
import tvm
from harness import ONE_CORE_AN_ISA, fused, kernels, run_with_stock_tvm, steps_apart
from onnx_builder import Builder

import tvm_tiny
from tvm_tiny.aot import call_sequence
from tvm_tiny.relay_passes.graph.composite import composites, operator_of


def without(name):
    return tvm.transform.PassContext(disabled_pass=[f"tvm_tiny.{name}"])


def convolve(b, x, inputs, outputs, size=1, *, dead=(), unread=(), bias=None, groups=1, relu=False, **attributes):
    weights = np.clip(b.normal(outputs, inputs // groups, size, size, deviation=40), -127, 127)
    weights[list(dead)], weights[:, list(unread)] = 0, 0
    scale = 0.02 / np.sqrt(weights[0].size)
    bias = b.normal(outputs) if bias is None else np.float32(bias)
    attributes = {"pads": [size // 2] * 4} | attributes
    y = b.Conv(x, b.int8_weights(weights, [scale] * outputs, 0), bias, group=groups, **attributes)
    return b.rounded(b.Relu(y) if relu else y)


def widths(model):
    """The outputs of each layer that has weights, sorted."""
    operators = [operator_of(function) for _, function in composites(fused(model))]
    return sorted(operator.linear.outputs for operator in operators if hasattr(operator, "linear"))


def assert_removal_is_exact(b, model):
    with without("RemoveDeadChannels"):
        whole, definition = tvm_tiny.compile(model, "host").run(b.samples), run_with_stock_tvm(fused(model), b.samples)
    np.testing.assert_array_equal(tvm_tiny.compile(model, "host").run(b.samples), whole)
    assert steps_apart(run_with_stock_tvm(fused(model), b.samples), definition) <= 1


BETWEEN = {
    "nothing": lambda b, x: x,
    "a table": lambda b, x: b.rounded(b.Tanh(x), 0.01),
    "an unpadded depthwise": lambda b, x: convolve(b, x, 8, 8, 3, groups=8, pads=[0] * 4),
    "a maximum": lambda b, x: b.rounded(b.MaxPool(x, kernel_shape=[3, 3], pads=[1] * 4)),
    "an average": lambda b, x: b.rounded(b.AveragePool(x, kernel_shape=[3, 3], pads=[1] * 4), 0.03),
}


@pytest.mark.slow
@pytest.mark.parametrize("between", BETWEEN)
def test_constant_channels_move_into_the_next_bias(between):
    b = Builder()
    x = convolve(b, b.int8_input(1, 4, 5, 5), 4, 8, 3, dead=[1, 2, 6])
    model = b.model(b.quantised(convolve(b, BETWEEN[between](b, x), 8, 9)))
    assert set(widths(model)) == {5, 9}
    assert_removal_is_exact(b, model)


@pytest.mark.slow
@pytest.mark.parametrize("groups", [1, 8])
def test_before_padding_only_a_constant_that_equals_the_padding_goes(groups):
    b = Builder()
    x = convolve(b, b.int8_input(1, 4, 5, 5), 4, 8, dead=[0, 1], bias=[-1, 2, 0, 0, 0, 0, 0, 0], relu=True)
    model = b.model(b.quantised(convolve(b, convolve(b, x, 8, 8, 3, groups=groups), 8, 9)))
    assert min(widths(model)) == 7
    assert_removal_is_exact(b, model)


def test_channels_that_nothing_reads_go():
    b = Builder()
    x = convolve(b, convolve(b, b.int8_input(1, 4, 5, 5), 4, 8), 8, 8, 3, groups=8)
    model = b.model(b.quantised(convolve(b, x, 8, 9, 3, unread=[3, 4])))
    assert widths(model) == [6, 6, 9]
    assert_removal_is_exact(b, model)


def test_channels_that_reach_an_output_stay():
    b = Builder()
    x = convolve(b, b.int8_input(1, 4, 5, 5), 4, 8, dead=[1])
    assert widths(b.model(x, convolve(b, x, 8, 9))) == [8, 9]


def test_a_removal_that_would_break_codebook_groups_is_declined():
    b = Builder()
    first = b.normal(16, 128, deviation=30) * (np.arange(128) != 5)
    second = np.take_along_axis(b.normal(64, 4, 4, deviation=40), b.rng.integers(0, 4, (64, 4, 32)), 2).reshape(64, 128)
    x = b.rounded(b.MatMul(b.int8_input(2, 16), b.int8_weights(first, 0.004, 1)))
    assert widths(b.model(b.quantised(b.MatMul(x, b.int8_weights(second.T, 0.002, 1))))) == [64, 128]


def residual_blocks(b):
    """The first sum can take the residual's place; the second cannot, since the third needs that residual too."""
    x = convolve(b, b.int8_input(1, 3, 7, 9), 3, 5, 3)
    x = b.rounded(b.Relu(b.Add(x, convolve(b, convolve(b, x, 5, 6, 3), 6, 5, 3))))
    y = b.rounded(b.Sub(convolve(b, convolve(b, x, 5, 3), 3, 5), x))
    return b.model(b.quantised(b.Sub(x, convolve(b, y, 5, 5, 3))))


@pytest.mark.slow
@pytest.mark.parametrize("target", ONE_CORE_AN_ISA)
def test_residual_adds_fuse_and_keep_their_bits(target):
    b = Builder()
    model = residual_blocks(b)
    module = tvm_tiny.compile(model, target)
    assert sum(layer.kernel.endswith("+ add") for layer in module.report.layers) == 3
    with without("FuseResidualAdds"):
        apart = tvm_tiny.compile(model, "host")
    assert kernels(apart).count("add") == 3
    np.testing.assert_array_equal(module.run(b.samples), apart.run(b.samples))
    assert steps_apart(run_with_stock_tvm(fused(model), b.samples), module.run(b.samples)) <= 3


def test_an_add_stays_apart_when_its_operand_is_read_again():
    b = Builder()
    x = convolve(b, b.int8_input(1, 4, 3, 3), 4, 4)
    y = convolve(b, x, 4, 4)
    assert "add" in kernels(tvm_tiny.compile(b.model(b.quantised(b.Add(x, y)), y), "host"))


@pytest.mark.slow
@pytest.mark.parametrize("target", ONE_CORE_AN_ISA)
def test_outputs_that_overlap_their_inputs_save_ram_and_keep_their_bits(target, monkeypatch):
    b = Builder()
    x = convolve(b, b.int8_input(2, 1, 23, 21), 1, 8, 3)
    x = convolve(b, convolve(b, x, 8, 8, 3, dilations=[2, 2]), 8, 13)
    x = convolve(b, convolve(b, x, 13, 16, 3, strides=[2, 1]), 16, 17, 2, pads=[3, 0, 2, 1])
    model = b.model(b.quantised(convolve(b, x, 17, 1)))
    module = tvm_tiny.compile(model, target)
    monkeypatch.setattr(call_sequence, "_trailable", lambda *_: None)
    apart = tvm_tiny.compile(model, "host")
    assert module.report.arena_bytes < 0.9 * apart.report.arena_bytes
    np.testing.assert_array_equal(module.run(b.samples), apart.run(b.samples))
