import ml_dtypes
import numpy as np
import pytest
from harness import STRICT, kernels, run_kernels
from onnx_builder import Builder

import tvm_tiny
from tvm_tiny.micro.toolchain import BuildOptions
from tvm_tiny.schedules.cores import CORES
from tvm_tiny.schedules.floating.dense import FloatDense
from tvm_tiny.schedules.floating.embedding import FloatEmbedding
from tvm_tiny.schedules.floating.formats import store
from tvm_tiny.schedules.floating.linear import FloatLinear


def halves(rng, *shape):
    return rng.normal(size=shape).astype("float16").astype("float32")


def every_half(rng):
    values = np.arange(2**16, dtype="uint16").view("float16").astype("float32")
    return values[np.isfinite(values)].reshape(-1, 64), None


def blocks(array, size, length):
    return np.repeat(array, size, 1)[:, :length]


def scaled(rng, shape, block, levels, zero_points=1):
    """Weights and their factors, with a scale and a zero point for each block of a row."""
    count = (shape[0], -(-shape[1] // block))
    integers = rng.choice(levels, shape) - blocks(rng.integers(0, zero_points, count), block, shape[1])
    scales = blocks(rng.uniform(0.1, 1, count).astype("float32"), block, shape[1])
    return integers.astype("float32") * scales, (integers, scales)


def clustered(rng, shape, size, centroids=halves):
    """Four values for each run of `size` weights, which may go on into the next row."""
    count = -(-shape[0] * shape[1] // size)
    groups = np.take_along_axis(centroids(rng, count, 4), rng.integers(0, 4, (count, size)), 1)
    return groups.reshape(-1)[: shape[0] * shape[1]].reshape(shape), None


def pruned(rng, shape, block, kept):
    is_kept = blocks(rng.random((shape[0], shape[1] // block)) < kept, block, shape[1])
    return np.where(is_kept, rng.normal(size=shape), 0).astype("float32"), None


def small_floats(rng, shape, block, outliers):
    """Every code, a power of two for each block, and some halves, of which the first and last weights are two."""
    codes = np.resize(rng.permutation([code for code in range(256) if code % 128 != 127]), shape).astype("uint8")
    codes[:, ::block] = 126
    scales = blocks(2.0 ** rng.integers(-15, 0, (shape[0], -(-shape[1] // block))), block, shape[1])
    values = (codes.view(ml_dtypes.float8_e4m3fn).astype("float32") * scales).astype("float32")
    values.flat[np.linspace(0, values.size - 1, outliers).astype(int)] = 1025
    return values, None


def transposed(values, factors):
    return values.T, factors and tuple(array.T for array in factors)


FORMATS = [
    ("float32, 32", lambda rng: (rng.normal(size=(3, 5)).astype("float32"), None)),
    ("float32, 32", lambda rng: pruned(rng, (6, 40), 1, 0.7)),
    ("float16, 16", every_half),
    ("scaled int8, 8.86", lambda rng: scaled(rng, (5, 37), 37, np.arange(-128, 128))),
    ("scaled int8, 9.25", lambda rng: scaled(rng, (9, 64), 32, np.arange(256), 256)),
    ("scaled int4, 5.25", lambda rng: scaled(rng, (9, 64), 32, np.arange(16), 16)),
    ("scaled int4", lambda rng: scaled(rng, (4, 151), 64, np.arange(-8, 8))),
    ("scaled int4", lambda rng: scaled(rng, (4, 35), 7, np.arange(-8, 8))),
    ("scaled int4", lambda rng: transposed(*scaled(rng, (11, 40), 16, np.arange(16), 16))),
    ("scaled int2", lambda rng: scaled(rng, (7, 50), 16, np.arange(4), 4)),
    ("scaled 4-bit palette", lambda rng: scaled(rng, (9, 128), 64, 3 ** np.arange(11))),
    ("scaled 8-bit palette", lambda rng: scaled(rng, (12, 33), 33, np.arange(-20, 20) ** 3)),
    ("2-bit codebook, 2.1", lambda rng: clustered(rng, (20, 32), 640)),
    ("2-bit codebook per 32, 4 ", lambda rng: clustered(rng, (5, 96), 32)),
    ("2-bit codebook per 32, 6 ", lambda rng: clustered(rng, (5, 64), 32, lambda rng, *s: rng.random(s, "float32"))),
    ("2-bit codebook per 45", lambda rng: clustered(rng, (6, 45), 45)),
    ("2-bit codebook per 32", lambda rng: clustered(rng, (7, 41), 32)),
    ("2-bit codebook per 32, 4 ", lambda rng: transposed(*clustered(rng, (24, 48), 32))),
    ("8-bit floats per 32, 8.5 ", lambda rng: small_floats(rng, (6, 96), 32, 0)),
    ("8-bit floats per 16 with", lambda rng: small_floats(rng, (9, 75), 16, 5)),
    ("8-bit floats per 9 with", lambda rng: small_floats(rng, (40, 9), 9, 4)),
    ("sparse float32 in blocks of 4", lambda rng: pruned(rng, (9, 64), 4, 0.3)),
    ("sparse float32 in blocks of 2", lambda rng: pruned(rng, (9, 62), 2, 0.3)),
    ("sparse float32 in blocks of 1", lambda rng: pruned(rng, (8, 2001), 1, 0.001)),
    ("sparse float16", lambda rng: (np.zeros((3, 400), "float32"), None)),
]


@pytest.fixture(scope="module")
def matrices():
    rng = np.random.default_rng(0)
    return [(values, store(values, factors)) for values, factors in (make(rng) for _, make in FORMATS)]


def test_the_smallest_exact_format_is_found(matrices):
    found = [stored.weight_format[: len(name)] for (name, _), (_, stored) in zip(FORMATS, matrices, strict=True)]
    assert found == [name for name, _ in FORMATS]


@pytest.mark.slow
@pytest.mark.parametrize(("target", "flags"), [("host", ("-fsanitize=address,undefined",)), ("cortex-m7", ())])
def test_every_format_decodes_to_the_very_weights(matrices, target, flags):
    cases = [
        (candidate.build(), [np.arange(stored.rows, dtype="int32")[None]])
        for _, stored in matrices
        for candidate in FloatEmbedding(stored, stored.rows, "int32", False).candidates(CORES[target])
    ]
    outputs = run_kernels(cases, target, BuildOptions(optimisation="-O0" if flags else "-O2", flags=STRICT + flags))
    for actual, (values, _) in zip(outputs, matrices, strict=True):
        np.testing.assert_array_equal(actual.reshape(values.shape), values)


def test_every_candidate_of_a_sparse_grouped_layer_sums_in_order():
    rng = np.random.default_rng(0)
    weights, x, bias = pruned(rng, (10, 600), 2, 0.004)[0], halves(rng, 2, 9, 2, 600), halves(rng, 10)
    layer = FloatDense(9, FloatLinear.of(store(weights), np.ones(10), bias, -1.0, np.inf, groups=2))
    products = np.repeat(x, 5, 2) * weights
    expected = np.maximum(np.cumsum(products, -1)[..., -1] + bias, -1)
    for actual in run_kernels([(c.build(), [x]) for c in layer.candidates(CORES["host"])], "cortex-m7"):
        np.testing.assert_array_equal(actual.reshape(expected.shape), expected)


def test_convolutions_and_embeddings_keep_their_weights_packed():
    b = Builder()
    integers, scales = b.rng.integers(-127, 128, (40, 16)), b.normal(40) ** 2
    x = b.float_input(1, 32, 5, 5)
    outputs = [
        b.Gather(b.int8_weights(integers, scales, 0), b.input(b.rng.integers(-40, 40, (3, 2, 5)))),
        b.Conv(x, clustered(b.rng, (6, 288), 32)[0].reshape(6, 32, 3, 3), pads=[1] * 4),
        b.Conv(x, pruned(b.rng, (54, 32), 4, 0.3)[0].reshape(6, 3, 3, 32).transpose(0, 3, 1, 2)),
        b.Conv(x, b.int8_weights(integers[:32].reshape(32, 1, 4, 4), scales[:32], 0), group=32),
    ]
    module = tvm_tiny.compile(b.model(*outputs), "host")
    assert [layer.weight_format.split(",")[0] for layer in module.report.layers if layer.in_float] == [
        "scaled int8",
        "2-bit codebook per 32",
        "sparse float32 in blocks of 4",
        "scaled int8",
    ]
    assert module.verify(b.samples, tolerance=2e-6).passed


def test_casts_to_and_from_fp16_go_into_the_kernels():
    b = Builder()

    def rounded(x):
        return b.Cast(b.Cast(x, to=10), to=1)

    x = rounded(b.float_input(1, 6, 20))
    shared = b.MatMul(x, b.normal(20, 7))  # also needed unrounded
    filtered = rounded(b.Conv(x, b.normal(6, 1, 3), group=6))
    activated = b.Cast(b.Mul(filtered, b.Sigmoid(filtered)), to=10)
    module = tvm_tiny.compile(
        b.model(shared, b.MatMul(rounded(shared), b.normal(7, 3)), b.Cast(activated, to=1)), "host"
    )
    tuned = sorted(" ".join(layer.kernel.split()[:2]) for layer in module.report.layers if "FP16" in layer.kernel)
    assert tuned[:3] == ["activation FP16", "dense FP16", "dense FP16"] and tuned[3:] == ["depthwise FP16"]
    assert module.verify(b.samples, tolerance=1e-3).passed


def test_a_lookup_in_a_quantised_table_needs_no_arena_and_checks_its_ids():
    b = Builder()
    table = b.int8_weights(b.rng.integers(-127, 128, (40, 16)), 0.1, 0)
    module = tvm_tiny.compile(b.model(b.Gather(table, b.input(np.int64([[40]])))), "host")
    assert kernels(module) == ["embedding float"] and module.report.arena_bytes == 0
    with pytest.raises(tvm_tiny.RunError, match="outside"):
        module.run(b.samples)


@pytest.mark.parametrize(
    ("name", "bits"),
    [
        ("blocked_int2", 3),
        ("blocked_int4", 5),
        ("matmul_nbits4", 5.25),
        ("fp8_weights", 13),
        ("codebook_packed", 4),
        ("codebook_uint2", 4),
    ],
)
def test_exported_files_stay_packed(shared, name, bits):
    path = shared / "models" / "exports" / f"{name}.onnx"
    module = tvm_tiny.compile(path, "host")
    assert kernels(module) == ["dense float"]
    assert ("slower" in module.report.layers[0].kernel) == name.startswith("codebook")
    assert module.report.constant_bytes <= 64 * 16 * bits / 8 + 32
    assert module.verify(path.with_suffix(".npz"), tolerance=2e-6).passed
