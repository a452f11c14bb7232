"""The intrinsics and single passes that a TVM user builds on, and the modules that they save."""

import itertools
import subprocess
import sys

import numpy as np
import pytest
import tvm
from encoder_model import small_encoder
from harness import STRICT, canonical, run_with_stock_tvm, steps_apart
from onnx_builder import Builder
from tvm import ir, relax, s_tir, tirx
from tvm.script import tirx as T

import tvm_tiny
from tvm_tiny import intrinsics, transform
from tvm_tiny.micro.runner import execute
from tvm_tiny.micro.toolchain import BuildOptions
from tvm_tiny.relay_passes.graph.composite import composites
from tvm_tiny.relay_passes.graph.layer import is_layer, layer_of
from tvm_tiny.schedules.cores import CORES
from tvm_tiny.schedules.fixed_point.requantisation import Requantisation
from tvm_tiny.schedules.formats.matrix import Linear
from tvm_tiny.schedules.kernel.tir_traversal import collect
from tvm_tiny.schedules.linear.dense import Dense

TARGETS = ("cortex-m0plus", "cortex-m7", "cortex-m55")
FORMATS = ("codebook", "int4", "sparse")


def weights_for(form, outputs=6, depth=72):
    rng = np.random.default_rng(0)
    weights = rng.integers(-127, 128, (outputs, depth))
    return {
        "int8": weights,
        "int4": weights // 16,
        "sparse": weights * np.repeat(rng.random((outputs, depth)) < 0.25, 4, 1)[:, :depth],
        "codebook": np.take_along_axis(weights, np.arange(depth) // 32 * 4 + rng.integers(0, 4, weights.shape), 1),
    }[form]


def is_tensorized(function):
    return any(block.match_buffers for block in collect(function.body, s_tir.SBlock))


def calling(function, shapes, constants):
    builder = relax.BlockBuilder()
    *inputs, result = (relax.TensorType(shape, "int8") for shape in shapes)
    parameters = [ir.Var(f"x{index}", kind) for index, kind in enumerate(inputs)]
    with builder.function("main", parameters):
        name = builder.add_func(function.without_attr("global_symbol"), "own")
        call = relax.call_tir(name, [*parameters, *map(relax.const, constants)], result)
        builder.emit_func_output(builder.emit(call))
    return builder.get()


def loop_over(dense, rows, depth, outputs):
    @T.prim_func(s_tir=True)
    def loop(
        x: T.Buffer((rows, depth), "int8"),
        packed: T.Buffer(dense.packed.shape, "int8"),
        y: T.Buffer((rows, outputs), "int8"),
    ):
        for row in range(rows):
            dense.row(x, packed, y, row)

    return loop


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("tile", [1, 5])
def test_a_users_loop_gives_the_same_bits_plain_and_tensorized(target, form, tile):
    weights, bias, scale = weights_for(form), np.arange(6) * 50, np.linspace(1e-3, 4e-3, 6)
    options = {"scale": scale, "bias": bias, "zero_points": (3, -9), "clip": (-100, 120)}
    dense = intrinsics.dense(target, weights, format=form, rows=tile, **options)
    x = np.random.default_rng(1).integers(-128, 128, (1, 2 * tile, 72), np.int8)
    expected = dense.reference(x)
    assert steps_apart(expected, np.clip(np.rint(scale * ((x.astype(int) - 3) @ weights.T + bias)) - 9, -100, 120)) <= 1

    plain = loop_over(dense, 2 * tile, 72, 6)
    schedule = s_tir.Schedule(plain)
    block = schedule.get_sblock("dense")
    schedule.tensorize(block if tile == 1 else schedule.split(schedule.get_loops(block)[0], [2, tile])[1], dense.name)
    plain, tuned = (calling(f, [x.shape[1:], (2 * tile, 6)], [dense.packed]) for f in (plain, schedule.mod["main"]))
    np.testing.assert_array_equal(run_with_stock_tvm(plain, {"x": x}), expected)
    np.testing.assert_array_equal(run_with_stock_tvm(transform.AttachIntrinsics()(tuned), {"x": x}), expected)
    program = tvm_tiny.compile(tuned, target)._program
    np.testing.assert_array_equal(execute(program, [x], BuildOptions(flags=STRICT), misalign=True).outputs[0], expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"format": "int3"}, "no weight format 'int3'"),
        ({"format": "codebook"}, "at most four values"),
        ({"format": "sparse"}, "blocks of 2 or 4 zeros"),
        ({"weights": np.full((2, 8), 0.5)}, "must hold integers"),
        ({"weights": np.full((2, 8), 200)}, "fit int8"),
        ({"weights": np.ones(8, int)}, "Give a matrix"),
        ({"rows": 0}, "rows is 0"),
        ({"scale": [0.1, 0.2]}, "one value, or 6"),
        ({"scale": 0}, "above zero"),
        ({"bias": 2**31 - 1}, "overflow"),
        ({"clip": (5, 4)}, "empty"),
    ],
)
def test_weights_that_cannot_be_packed_are_refused(options, message):
    with pytest.raises(tvm_tiny.InputError, match=message):
        intrinsics.dense("host", **{"weights": weights_for("int4"), "format": "int4", "rows": 1, "scale": 1} | options)


def test_a_row_that_is_too_wide_is_refused():
    dense = intrinsics.dense("host", weights_for("int4"), format="int4", rows=1, scale=1)
    with pytest.raises(Exception, match=r"x does not fit.*\[rows, 72\]"):
        loop_over(dense, 2, 80, 6)


def test_rows_that_a_schedule_pads_are_refused():
    dense = intrinsics.dense("cortex-m4", weights_for("int4"), format="int4", rows=2, scale=0.02)
    schedule = s_tir.Schedule(loop_over(dense, 4, 72, 6))
    block = schedule.get_sblock("dense")
    schedule.storage_align(schedule.cache_read(block, 0, "global"), 0, 0, 16, 0)
    schedule.tensorize(schedule.split(schedule.get_loops(block)[0], [2, 2])[1], dense.name)
    module = transform.AttachIntrinsics()(calling(schedule.mod["main"], [(4, 72), (4, 6)], [dense.packed]))
    with pytest.raises(Exception, match="strides"):
        tvm.compile(module, "llvm")


@pytest.mark.parametrize(("target", "causal"), list(zip(TARGETS, (False, True, True), strict=True)))
def test_attention_in_a_users_module(target, causal):
    scales, zero_points = (0.02, 0.03, 0.04, 0.04), (1, -2, 3, 4)
    fused = intrinsics.attention(
        target, heads=2, queries=7, keys=9, depth=12, scales=scales, zero_points=zero_points, causal=causal
    )
    shapes = [(2, rows, 12) for rows in (7, 9, 9, 7)]
    sample = {f"x{i}": np.random.default_rng(i).integers(-128, 128, (1, *shapes[i]), np.int8) for i in range(3)}
    q, k, v = (scale * (x - float(zero)) for x, scale, zero in zip(sample.values(), scales, zero_points, strict=False))
    weights = np.exp(q @ k.swapaxes(-1, -2) / np.sqrt(12)) * (np.tri(7, 9) if causal else 1)
    module = calling(fused.function, shapes, fused.constants)
    actual = tvm_tiny.compile(module, target).run(sample)
    assert (
        steps_apart(actual, np.clip(np.rint(weights / weights.sum(-1, keepdims=True) @ v / 0.04) + 4, -128, 127)) <= 4
    )
    np.testing.assert_array_equal(run_with_stock_tvm(transform.AttachIntrinsics()(module), sample), actual)


@pytest.mark.parametrize("form", ["int8", *FORMATS])
def test_which_dense_layers_are_tensorized(form):
    requantisation = Requantisation.from_factors(np.linspace(1e-3, 4e-3, 6), 0)
    linear = Linear(weights_for(form).astype("int8"), np.zeros(6, int), 0, requantisation)
    for rows, target in itertools.product((1, 8, 9, 11), TARGETS):
        ours = [each for each in Dense(rows, linear).candidates(CORES[target]) if each.storage == form]
        fastest = min(ours, key=lambda each: each.cost)
        assert is_tensorized(fastest.build().function)
    assert not is_tensorized(fastest.build_prefix(ir.Var("needed", "int32")).function)


@pytest.fixture(scope="module")
def encoder():
    """Calibrated but not fused, its samples, and its first output."""
    model, samples = small_encoder(length=9, width=64)
    passes = [transform.QuantiseByCalibration(list(samples.values())), transform.FoldConstants()]
    module = ir.transform.Sequential(passes)(canonical(model))
    return module, samples, run_with_stock_tvm(module, samples)


def lowered_kernels(module):
    return [layer_of(f).kernel for f in module.functions.values() if isinstance(f, tirx.PrimFunc) and is_layer(f)]


@pytest.mark.slow
@pytest.mark.parametrize("is_fused", [False, True])
@pytest.mark.parametrize("form", ["sparse", "codebook"])
def test_one_weight_format_is_lowered_alone(encoder, form, is_fused):
    module, samples, expected = encoder
    lower = {"sparse": transform.LowerSparseWeights, "codebook": transform.LowerCodebookWeights}[form]
    module = lower("cortex-m7")(transform.FuseLayers()(module) if is_fused else module)
    (kernel,) = lowered_kernels(module)
    assert kernel.startswith(f"dense {form}") and any(composites(module)) == is_fused
    np.testing.assert_allclose(run_with_stock_tvm(module, samples), expected, atol=0.02)


def test_float_weights_are_lowered_alone():
    b = Builder()
    hidden = b.MatMul(b.float_input(2, 72), weights_for("sparse").T.astype("float32") / 99)
    source = canonical(b.model(b.MatMul(hidden, b.normal(6, 5))))
    module = transform.LowerSparseWeights("cortex-m4")(source)
    assert len(lowered_kernels(module)) == 1 and not lowered_kernels(transform.LowerCodebookWeights("host")(source))
    np.testing.assert_allclose(*(run_with_stock_tvm(each, b.samples) for each in (module, source)), atol=1e-4)


def test_attention_is_fused_alone(encoder):
    in_float = canonical(small_encoder(length=9, width=32)[0])
    for source, name in ((encoder[0], "tvm_tiny.Attention"), (in_float, "tvm_tiny.FloatAttention")):
        assert [function.attrs["Composite"] for _, function in composites(transform.FuseAttention()(source))] == [name]


@pytest.mark.slow
def test_a_saved_module_gives_the_same_c_in_another_process(encoder, tmp_path):
    lowered = relax.get_pipeline("tvm_tiny", target="cortex-m7")(encoder[0])
    (tmp_path / "saved.json").write_text(tvm.ir.save_json(lowered))
    script = "import tvm_tiny, tvm; tvm_tiny.compile(tvm.ir.load_json(open('saved.json').read())).export('there')"
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    tvm_tiny.compile(lowered).export(tmp_path / "here")
    here, there = ([path.read_text() for path in sorted((tmp_path / x).rglob("*.[ch]"))] for x in ("here", "there"))
    assert here == there and "TVMGEN_NAKED void dense_sparse" in "".join(there)
