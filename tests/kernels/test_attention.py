"""Attention's pattern, and its accuracy against the source graph."""

import attention_models as models
import numpy as np
import onnx
import onnxruntime
import pytest
from harness import fused, kernels, run_with_stock_tvm, steps_apart
from onnx_builder import Builder
from onnxruntime import quantization

import tvm_tiny
from tvm_tiny.compiler.pipeline import canonical_passes
from tvm_tiny.frontend.model import read_model
from tvm_tiny.relay_passes.graph.composite import composites, operator_of
from tvm_tiny.relay_passes.graph.dataflow import Graph
from tvm_tiny.relay_passes.patterns.attention import match_attention
from tvm_tiny.schedules.attention.operator import Attention
from tvm_tiny.schedules.cores import CORES
from tvm_tiny.schedules.kernel.footprint import kernel_footprint


def attentions(module):
    operators = [operator_of(function) for _, function in composites(module)]
    return [operator for operator in operators if isinstance(operator, Attention)]


def fastest(attention, target):
    return min(attention.candidates(CORES[target]), key=lambda candidate: candidate.cost)


def test_efficient_attention_reads_one_tensor_overwrites_its_queries_and_needs_little_scratch():
    (attention,) = attentions(fused(models.efficient(256, 128)[0]))
    assert len(attention.inputs) == 2
    for target in ("cortex-m4", "cortex-m55"):
        kernel = fastest(attention, target).build()
        assert kernel.in_place == (0,)
        assert kernel_footprint(kernel, CORES[target]).scratch_bytes <= 10_500


def test_grouped_heads_need_no_copies_and_are_within_four_steps_of_the_composite():
    model, samples = models.grouped()
    module = tvm_tiny.compile(model, "host")
    assert kernels(module) == ["attention"]
    assert steps_apart(module.run(samples), run_with_stock_tvm(fused(model), samples)) <= 4


def test_results_that_overwrite_their_queries_are_right(cortex_m_tools):
    b = Builder()
    query, x = b.rounded(b.Abs(b.int8_input(1, 37, 22)), 0.02, -128), b.int8_input(1, 37, 22)
    model = b.model(b.quantised(b.Neg(b.rounded(models.attend(b, query, x, x, 22), 0.03)), 0.03))
    module = tvm_tiny.compile(model, "cortex-m55")
    assert kernels(module) == ["table", "attention", "table"]
    assert steps_apart(module.run(b.samples), run_with_stock_tvm(fused(model), b.samples)) <= 1


def test_a_causal_mask_is_not_stored_and_costs_about_half():
    def cost_and_constants(middle):
        candidate = fastest(*attentions(fused(models.simple(256, 256, 32, 32, middle)[0])), "cortex-m7")
        return candidate.cost, sum(array.nbytes for array in candidate.build().constants)

    plain, causal = (
        cost_and_constants(None),
        cost_and_constants(lambda b, x: b.Add(x, np.triu(np.full((256, 256), -1e9), 1))),
    )
    assert causal[0] < 0.6 * plain[0]
    assert causal[1] == plain[1]


def test_masks_are_not_broadcast():
    (attention,) = attentions(fused(models.masked("causal and padding")[0]))
    assert attention.inputs[3:] == ((models.KEYS, "bool"),)
    (attention,) = attentions(fused(models.masked("alibi")[0]))
    assert attention.softmax.mask[0].view.source.size == 2 * (models.ROWS + models.KEYS - 1)


def test_masked_keys_cost_next_to_nothing(cortex_m_tools):
    model, samples = models.simple(16, 256, 64, 64, lambda b, x: b.Where(models.padding(b, 256), x, -1e9))
    module = tvm_tiny.compile(model, "cortex-m7")
    few, every = (
        sum(layer.instructions for layer in module.profile({name: x[[index]] for name, x in samples.items()}).layers)
        for index in (0, 3)
    )
    assert few < every / 8


DECLINED = {
    "a negative factor": lambda: models.simple(4, 5, 4, 4, lambda b, x: b.Mul(x, -1.0)),
    "an activation on the scores": lambda: models.simple(4, 5, 4, 4, lambda b, x: b.Tanh(x)),
    "a factor between masks": lambda: models.simple(
        4, 5, 4, 4, lambda b, x: b.Add(b.Mul(b.Add(x, b.normal(4, 5)), 2.0), b.normal(4, 5))
    ),
    "a guard that is not zero": lambda: models.simple(4, 5, 4, 4, None, lambda b, x: b.Where(b.IsNaN(x), 1.0, x)),
    "a softmax over queries": lambda: models.simple(4, 5, 4, 4, None, lambda b, x: b.Softmax(x, axis=1)),
    "an output too fine for the weights": lambda: models.simple(4, 5, 4, 4, scales=(0.03, 0.03, 0.03, 1e-5)),
}


@pytest.mark.parametrize("name", DECLINED)
def test_it_declines(name):
    assert not attentions(fused(DECLINED[name]()[0]))


def test_it_declines_probabilities_that_are_an_output_too():
    b = Builder()
    weights = b.Softmax(b.MatMul(b.int8_input(4, 6), b.int8_input(6, 5)))
    assert not attentions(fused(b.model(b.quantised(b.MatMul(weights, b.int8_input(5, 4))), weights)))


EXPORTS = """bert_eager_legacy_opset14 distilbert gpt2 gpt2_past_legacy vit encoder_layer mha_legacy llama_opset23
    sdpa_bool_mask sdpa_causal_opset23 sdpa_float_mask_legacy"""


@pytest.mark.parametrize("name", EXPORTS.split())
def test_real_exports_are_recognised(shared, name):
    graph = Graph(canonical_passes()(read_model(shared / "models/exports" / f"{name}.onnx", {}).module)["main"])
    assert sum(match_attention(graph, variable) is not None for variable in graph.bindings) == 1


@pytest.mark.parametrize("name", ["mha_legacy", "sdpa_bool_mask"])
def test_real_exports_fuse_when_calibrated(shared, name):
    path = shared / "models/exports" / f"{name}.onnx"
    stored = np.load(path.with_suffix(".npz"))
    module = fused(path, {x.name: stored[x.name] for x in onnx.load(path).graph.input})
    graph = Graph(module["main"])
    assert attentions(module)
    assert not any(graph.producer(variable, "nn.softmax") for variable in graph.bindings)


def test_a_file_from_onnxruntimes_quantiser_fuses_with_its_roundings(tmp_path):
    b = Builder(samples=4)
    model = b.model(models.attend(b, *(b.float_input(2, 24, 16) for _ in range(3)), 16))
    feeds = [dict(zip(b.samples, values, strict=True)) for values in zip(*b.samples.values(), strict=True)]

    class Reader(quantization.CalibrationDataReader):
        remaining = iter(feeds)

        def get_next(self):
            return next(self.remaining, None)

    path = tmp_path / "qdq.onnx"
    quantization.quantize_static(model, path, Reader())
    (attention,) = attentions(fused(path))
    assert attention.softmax.score_rounding and attention.softmax.probability_rounding
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    session = onnxruntime.InferenceSession(path, options)
    error = tvm_tiny.compile(path, "host").run(b.samples) - np.stack([session.run(None, x)[0] for x in feeds])
    assert np.abs(error).max() < 1.5 * attention.output.scale
