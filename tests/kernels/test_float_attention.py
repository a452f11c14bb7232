import attention_models
import numpy as np
import onnxruntime
import pytest
from attention_models import KEYS, MIDDLES, ROWS, attend, guard
from harness import STRICT, kernels
from onnx_builder import Builder

import tvm_tiny
from tvm_tiny.micro.runner import execute
from tvm_tiny.micro.toolchain import BuildOptions

ROUNDING = 2e-6


def masked(b, middle, after, heads=2, rows=ROWS, keys=KEYS, depth=16, width=12):
    query, key, value = (b.float_input(heads, *shape) for shape in [(rows, depth), (keys, depth), (keys, width)])
    return attend(b, query, key, value, depth, lambda x: middle(b, x), lambda x: after(b, x) if after else x)


def unchanged(b, scores):
    return scores


class FloatBuilder(Builder):
    """Builds the integer kernel's test models without their quantisation."""

    def int8_input(self, *shape, **_):
        return self.float_input(*shape)

    def quantised(self, value, *_):
        return value


@pytest.mark.slow
def test_every_kind_of_mask_matches_onnxruntime():
    b = Builder(samples=4)
    outputs = [masked(b, *steps) for name, steps in MIDDLES.items() if not name.startswith("rounded")]
    outputs += [masked(b, unchanged, None, 1, *sizes) for sizes in [(1, 1, 1, 1), (1, 9, 5, 3), (7, 2, 3, 11)]]
    module = tvm_tiny.compile(b.model(*outputs), "host")
    assert [kernel for kernel in kernels(module) if kernel != "general"] == ["attention float"] * len(outputs)
    assert module.verify(b.samples, tolerance=ROUNDING).passed
    execute(
        module._program,
        list(b.samples.values()),
        BuildOptions(optimisation="-O0", flags=(*STRICT, "-fsanitize=address,undefined")),
    )


@pytest.mark.parametrize("build", [attention_models.grouped, attention_models.channels_first])
def test_heads_are_read_and_written_where_they_lie(build, monkeypatch):
    monkeypatch.setattr(attention_models, "Builder", FloatBuilder)
    model, samples = build()
    module = tvm_tiny.compile(model, "cortex-m7")
    assert kernels(module) == ["attention float"]
    assert module.verify(samples, tolerance=ROUNDING).passed
    smallest = tvm_tiny.compile(model, "host", optimize="size")
    np.testing.assert_array_equal(smallest.run(samples), module.run(samples))


@pytest.mark.parametrize("after", [guard, None])
def test_a_fully_masked_row_is_zero_only_if_the_graph_guards_it(after):
    b = Builder(samples=1)
    model = b.model(masked(b, lambda b, x: b.Add(x, [[0.0, 0.0], [-np.inf, -np.inf]]), after, 1, 2, 2))
    (expected,) = onnxruntime.InferenceSession(model.SerializeToString()).run(
        None, {name: samples[0] for name, samples in b.samples.items()}
    )
    np.testing.assert_allclose(tvm_tiny.compile(model, "host").run(b.samples)[0], expected, atol=ROUNDING)


def test_masked_keys_cost_little_and_no_matrix_of_scores_exists():
    b, size = Builder(samples=1), 64
    causal, quarter = np.tri(size, dtype=bool), b.input(np.arange(size)[None] < size // 4)
    middles = [unchanged, lambda b, x: b.Where(causal, x, -np.inf), lambda b, x: b.Where(quarter, x, -1e9)]
    module = tvm_tiny.compile(b.model(*(masked(b, middle, None, 1, size, size) for middle in middles)), "cortex-m7")
    whole, triangle, padded = (layer.instructions for layer in module.profile(b.samples).layers)
    assert triangle < 0.65 * whole and padded < 0.35 * whole
    assert module.report.arena_bytes <= 5 * size * 4


def test_rounded_scores_are_declined():
    b = Builder()
    module = tvm_tiny.compile(b.model(masked(b, lambda b, x: b.rounded(x), None)), "host")
    assert "attention float" not in kernels(module)
