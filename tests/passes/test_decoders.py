"""Language models compiled with a context, against the same models run on whole sequences."""

import functools
import subprocess

import decoder_models as models
import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from decoder_models import DEPTH, VOCABULARY, Gpt2, Llama, export
from folders import SUPPORT
from harness import STRICT, kernels
from onnx_builder import Builder
from onnxruntime import quantization

import tvm_tiny
from tvm_tiny.interface.program import Tensor
from tvm_tiny.micro.runner import execute
from tvm_tiny.micro.toolchain import BuildOptions
from tvm_tiny.samples.tokens import parse_sequences

pytestmark = pytest.mark.slow

CONTEXT = 13  # not a multiple of any tile
IDS = np.random.default_rng(0).integers(VOCABULARY, size=(9, CONTEXT))
TEXT, CALIBRATION = IDS[0], IDS[1:]
TABLE = (131, 64)
SANITISERS = ("-fsanitize=address,undefined", "-fno-sanitize-recover=all")
MASK, POSITIONS, ONE_TOKEN = "attention_mask", "position_ids", {"length": 1, "past": None}

# How to make the model, its inputs beside the ids, and its lengths.
EXPORTS = {
    "gpt2": (Gpt2, [MASK], {"length": 20}),
    "gpt2, a past and the first position": (Gpt2, ["start_pos"], {"past": None}),
    "gpt2, a fixed past and position": (Gpt2, [MASK], {"length": 1, "past": CONTEXT - 1}),
    "llama, a past": (lambda: Llama(layers=2), [MASK, POSITIONS], {"past": None}),
    "llama, one token and a window": (lambda: Llama(window=5), [MASK], ONE_TOKEN),
    "llama, repeated keys": (models.RepeatedLlama, [], {}),
    "llama, folded queries": (models.FoldedLlama, [], {}),
}


def error(actual, expected):
    assert actual.shape == expected.shape
    return np.linalg.norm(actual - expected) / np.linalg.norm(expected)


def cached_elements(model):
    return 2 * len(model.layers) * model.cache_heads * CONTEXT * DEPTH


@functools.cache
def compiled(name, *, calibrated):
    make, others, lengths = EXPORTS[name]
    model, calibration = make(), CALIBRATION if calibrated else None
    return model, tvm_tiny.compile(export(model, *others, **lengths), "host", context=CONTEXT, calibration=calibration)


@pytest.mark.parametrize("name", EXPORTS)
def test_steps_give_the_logits_of_the_whole_sequence(name):
    model, module = compiled(name, calibrated=False)
    assert error(module.run(TEXT), model.logits(TEXT)) < 1e-5
    assert module.verify(IDS[:2, :7]).passed
    assert module.report.cache_bytes == 4 + 4 * cached_elements(model)


@pytest.mark.parametrize("name", ["gpt2", "llama, a past"])
def test_greedy_generation_gives_the_tokens_of_onnxruntime(name):
    model, module = compiled(name, calibrated=False)
    session, ids = onnxruntime.InferenceSession(export(model).SerializeToString()), [3, 1, 4]
    while len(ids) < CONTEXT:
        ids.append(session.run(None, {"input_ids": np.array([ids])})[0][0, -1].argmax())
    generation = module.generate(ids[:3])
    assert list(generation) == ids[3:] and generation.stop_reason == "context_full"
    assert len(set(ids[3:])) > 1


def test_a_past_that_drops_its_oldest_positions_is_a_window():
    module = tvm_tiny.compile(export(models.RollingLlama(), POSITIONS, **ONE_TOKEN), "host", context=CONTEXT)
    assert error(module.run(TEXT), Llama(window=5).logits(TEXT)) < 1e-5
    assert module.verify(TEXT).passed


def test_a_fixed_past_may_be_masked_by_the_position():
    module = tvm_tiny.compile(export(models.StaticGpt2(), POSITIONS, length=1, past=15), "host", context=CONTEXT)
    assert error(module.run(TEXT), Gpt2().logits(TEXT)) < 1e-5


def test_a_model_that_gives_the_last_logits_alone_gives_each_step_its_own():
    module = tvm_tiny.compile(export(model := models.FirstGpt()), "host", context=CONTEXT)
    expected = np.stack([model.logits(TEXT[: count + 1]) for count in range(CONTEXT)], 1)
    assert error(module.run(TEXT), expected) < 1e-5


def test_a_float16_step_of_the_standard_attention_and_rotary_operators():
    b, half = Builder(opset=23), onnx.TensorProto.FLOAT16
    ids, positions = (b.input(np.zeros((1, 1, 1), "int64"), name) for name in ("input_ids", POSITIONS))
    b.inputs += [onnx.helper.make_tensor_value_info(name, half, [1, 2, "past", 8]) for name in ("keys", "values")]
    x, angles = b.Gather(np.float16(b.normal(VOCABULARY, 32)), ids), np.outer(range(CONTEXT), 0.5 ** np.arange(4))
    query, key, value = (b.MatMul(x, np.float16(b.normal(32, size, deviation=0.2))) for size in (32, 16, 16))
    query, key = (
        b.RotaryEmbedding(part, np.float16(np.cos(angles)), np.float16(np.sin(angles)), positions, num_heads=heads)
        for part, heads in ((query, 4), (key, 2))
    )
    mixed, *present = b.Attention(query, key, value, "", "keys", "values", outputs=3, q_num_heads=4, kv_num_heads=2)
    model = b.model(b.MatMul(mixed, np.float16(b.normal(32, VOCABULARY))), *present)
    module = tvm_tiny.compile(model, "host", context=CONTEXT)
    assert module.verify(TEXT).passed
    assert {x.weight_format for x in module.report.layers if "dense" in x.kernel} == {"float16, 16 bits"}


def test_without_a_context_the_model_keeps_its_plain_run(tmp_path):
    module = tvm_tiny.compile(export(model := Gpt2(), length=CONTEXT), "host")
    header = (module.export(tmp_path) / "codegen/host/include/tvmgen_default.h").read_text()
    assert "tvmgen_default_run(" in header and "cache" not in header and module.report.cache_bytes == 0
    assert error(module.run(TEXT[None]), model.logits(TEXT)) < 1e-5


@pytest.mark.parametrize("name", ["gpt2", "llama, one token and a window"])
def test_calibration_gives_integer_layers_and_an_int8_cache(name):
    model, module = compiled(name, calibrated=True)
    assert error(module.run(TEXT), model.logits(TEXT)) < 0.06
    assert module.report.cache_bytes < 1.3 * cached_elements(model)
    assert not [kernel for kernel in kernels(module) if kernel == "general" or "float" in kernel], str(module.report)


def test_calibration_takes_any_lengths_and_leaves_padding_out():
    padded = {"input_ids": [[5, 6, 0], [0, 7, 8]], MASK: [[1, 1, 0], [0, 1, 1]]}
    sequences = parse_sequences([padded, [9]], Tensor("input_ids", "token", (1, 1), "int32"), VOCABULARY)
    assert [row.tolist() for row in sequences] == [[5, 6], [7, 8], [9]]


@pytest.mark.parametrize("calibrated", [False, True], ids=["float", "int8"])
def test_the_c_interface_under_sanitisers(calibrated, tmp_path):
    _, module = compiled("llama, one token and a window", calibrated=calibrated)
    code, main = module.export(tmp_path) / "codegen/host", SUPPORT / "decoder_calls.c"
    flags = [*STRICT, *SANITISERS, f"-I{code}/include", f"-DREPORTED_CACHE_BYTES={module.report.cache_bytes}"]
    subprocess.run(["cc", *flags, main, *code.glob("src/*_lib*.c"), "-lm", "-o", tmp_path / "calls"], check=True)
    subprocess.run([tmp_path / "calls"], check=True)


@pytest.fixture(scope="module")
def qdq_file(tmp_path_factory):
    """The products and the embeddings, as onnxruntime quantises them."""

    class Reader(quantization.CalibrationDataReader):
        feeds = iter({"input_ids": ids[None]} for ids in np.resize(CALIBRATION, (3, 40)))

        def get_next(self):
            return next(self.feeds, None)

    path = tmp_path_factory.mktemp("qdq") / "model.onnx"
    onnx.save(export(Gpt2(), length=40), path)
    quantization.quantize_static(path, path, Reader(), op_types_to_quantize=["MatMul", "Gather"], per_channel=True)
    return path


def test_a_qdq_file_gets_an_int8_cache(qdq_file):
    module = tvm_tiny.compile(qdq_file, "host", context=40)
    assert module.verify(IDS.ravel()[:40], tolerance=0.03).passed
    assert module.report.cache_bytes == 4 + 2 * 40 * models.WIDTH


def attention_model(b, table, *, length=CONTEXT, between=lambda x: x):
    """A tied table around one head of attention, whose queries, keys and values are its input."""
    x = between(b.Gather(table, b.input(np.zeros((1, 1, length), "int64"), "input_ids")))
    mask = np.triu(np.full((length, length), -np.inf, "float32"), 1)
    scores = b.Add(b.MatMul(x, b.Transpose(x, perm=[0, 2, 1])), mask)
    return b.model(b.MatMul(b.Add(x, b.MatMul(b.Softmax(scores), x)), table.T.copy()))


@functools.cache
def with_table(bits, target, *, calibrated):
    b, levels = Builder(), {8: np.arange(-127, 128) / 16, 4: np.arange(-8, 8), 2: [-6, -2, 2, 6]}[bits]
    table = np.float32(b.rng.choice(levels, TABLE) * b.rng.integers(16, 32, (TABLE[0], 1)) / 512)
    calibration = CALIBRATION[:2] if calibrated else None
    return tvm_tiny.compile(attention_model(b, table, length=64), target, context=64, calibration=calibration)


@pytest.mark.parametrize(("bits", "calibrated"), [(8, True), (4, True), (2, True), (4, False), (2, False)])
def test_a_tied_table_is_stored_once_and_packed(bits, calibrated):
    module = with_table(bits, "host", calibrated=calibrated)
    exponentials = 1024 * calibrated
    assert module.report.constant_bytes - exponentials < np.prod(TABLE) * (bits + 2.1) / 8, str(module.report)
    assert module.verify(CALIBRATION[0], tolerance=0.03 if calibrated else None).passed


@pytest.mark.parametrize(("target", "bits"), [("cortex-m0", 2), ("cortex-m4", 8), ("cortex-m7", 4), ("cortex-m55", 4)])
def test_every_core_gives_the_same_bits(target, bits):
    actual, expected = (with_table(bits, core, calibrated=True).run(IDS.ravel()[:64]) for core in (target, "host"))
    np.testing.assert_array_equal(actual, expected)


def test_a_step_costs_what_the_positions_so_far_need():
    profiles = [with_table(8, "cortex-m4", calibrated=True).profile(np.ones(n, int)) for n in (8, 64)]
    early, late = (sum(x.instructions for x in each.layers if "attention" in x.kernel) for each in profiles)
    assert 3 * early < late < 8 * early


def test_norm_weights_keep_sixteen_bits():
    """Beside one gain of 100, eight bits would give all the others the same value."""
    b = Builder()
    table, gains = b.normal(VOCABULARY, 16), b.rng.uniform(0.45, 1.15, 16)
    table[:, 0], gains[0] = 0, 100

    def norm(x):
        return b.Mul(b.Div(x, b.Sqrt(b.Add(b.ReduceMean(b.Mul(x, x), np.array([-1])), 1e-6))), gains)

    module = tvm_tiny.compile(attention_model(b, table, between=norm), "host", context=CONTEXT, calibration=CALIBRATION)
    assert "rms_norm" in kernels(module) and module.verify(CALIBRATION[0], tolerance=0.03).passed


@pytest.mark.parametrize("calibrated", [False, True], ids=["float", "int8"])
def test_scores_cannot_overflow(calibrated):
    """Every query and key is at an end of its range, over a wide head and a long text. Real scores reach 230,400."""
    b = Builder()
    ids = np.r_[np.zeros(200, int), b.rng.integers(4, size=56)]
    table = np.float32(30 * np.r_[np.ones((1, 256)), -np.ones((1, 256)), b.rng.choice([-1, 1], (2, 256))])
    model = attention_model(b, table, length=256)
    module = tvm_tiny.compile(model, "host", context=256, calibration=np.arange(4) if calibrated else None)
    assert "cached_attention" + " float" * (not calibrated) in kernels(module)
    (logits,) = execute(module._program, [np.int32([[ids]])], BuildOptions(flags=SANITISERS)).outputs
    assert error(logits[0, 0], 2 * table[ids] @ table.T) < 0.02


def changed(base, **methods):
    return type("Changed", (base,), methods)()


def _distances(scores):
    return torch.arange(scores.shape[2])[:, None] - torch.arange(scores.shape[3])


def _biased(self, query, key, value, seen):
    scores = query @ key.transpose(2, 3)
    return (scores - 0.5 * _distances(scores)).masked_fill(~seen, -torch.inf).softmax(-1) @ value


def _by_length(self, x, positions):
    return Llama.turn(self, x, 8 * positions / (positions.max() + 1))


def _centred(self, x):
    return Gpt2.head(self, x - x.mean(1, keepdim=True))


def _with_input(name, element, shape):
    model = export(Gpt2())
    model.graph.input.append(onnx.helper.make_tensor_value_info(name, element, shape))
    return model


def _quantised_dynamically():
    b = Builder()
    return attention_model(
        b, b.normal(VOCABULARY, 8), between=lambda x: b.DequantizeLinear(*b.DynamicQuantizeLinear(x, outputs=3))
    )


def _classifier():
    b = Builder()
    return b.model(b.MatMul(b.float_input(1, 8), b.normal(8, 4)))


REFUSALS = {
    "no mask": (lambda: export(changed(Gpt2, seen=lambda _, behind: behind > -99)), "is not causal"),
    "one key ahead": (lambda: export(changed(Gpt2, seen=lambda _, behind: behind >= -1)), "is not causal"),
    "gaps in the mask": (
        lambda: export(changed(Gpt2, seen=lambda _, behind: (behind >= 0) & (behind != 2))),
        "more than causal",
    ),
    "gaps in a past": (
        lambda: export(changed(Gpt2, seen=lambda _, behind: behind != 2), **ONE_TOKEN),
        "more than causal",
    ),
    "a bias by distance": (lambda: export(changed(Gpt2, attend=_biased)), "has a bias"),
    "a mean over positions": (lambda: export(changed(Gpt2, head=_centred)), "ReduceMean.* mixes positions"),
    "angles by the length": (lambda: export(changed(Llama, turn=_by_length)), "change with the length"),
    "no head": (lambda: export(changed(Gpt2, head=lambda _, x: x)), "with its language-model head"),
    "the oldest positions kept": (
        lambda: export(changed(Gpt2, kept=lambda _, joined: joined[:, :, :4]), **ONE_TOKEN),
        "does not append one position",
    ),
    "angles for one position": (lambda: export(Llama(), length=1, past=7), "for position 7 alone"),
    "too short": (lambda: export(Gpt2(), length=8), "beyond the 8 positions"),
    "another input": (lambda: _with_input("token_type_ids", onnx.TensorProto.INT64, [1, 3]), "'token_type_ids'"),
    "dynamic scales": (_quantised_dynamically, "quantised dynamically"),
    "no ids": (_classifier, "no input of this one holds token ids"),
}


@pytest.mark.parametrize("name", REFUSALS)
def test_what_a_cache_would_get_wrong_is_refused(name):
    make, message = REFUSALS[name]
    with pytest.raises(tvm_tiny.InputError, match=message):
        tvm_tiny.compile(make(), "host", context=CONTEXT)


@pytest.mark.parametrize("lengths", [{}, ONE_TOKEN], ids=["whole", "one token"])
def test_a_context_beyond_the_position_table_is_refused(lengths):
    with pytest.raises(tvm_tiny.InputError, match="beyond the model's 40 positions"):
        tvm_tiny.compile(export(Gpt2(), **lengths), "host", context=41)
