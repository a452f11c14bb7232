import numpy as np
import pytest
from harness import ONE_CORE_AN_ISA, STRICT, fused, run_kernels, run_with_stock_tvm, steps_apart
from onnx_builder import Builder

import tvm_tiny
from tvm_tiny.micro.toolchain import BuildOptions
from tvm_tiny.relay_passes.graph.composite import composites, operator_of
from tvm_tiny.schedules.cores import CORES
from tvm_tiny.schedules.fixed_point.requantisation import Requantisation
from tvm_tiny.schedules.formats.matrix import Linear
from tvm_tiny.schedules.formats.sparse.kernels import sparse_kernels
from tvm_tiny.schedules.formats.sparse.run_length import RunLengths, split_blocks
from tvm_tiny.schedules.linear.dense import Dense


def sparse_weights(rng, depth, block, densities):
    """An output for each density."""
    kept = rng.random((len(densities), -(-depth // block))) < np.array(densities)[:, None]
    return rng.integers(-128, 128, (len(densities), depth), dtype=np.int8) * np.repeat(kept, block, 1)[:, :depth]


def linear_of(weights, factor=None, low=-128):
    """By default the results spread over int8."""
    factors = factor or 0.5 / np.maximum(np.linalg.norm(weights.astype(float), axis=1), 200)
    requantisation = Requantisation.from_factors(np.broadcast_to(factors, len(weights)), -9, low)
    return Linear(weights, np.arange(len(weights)) % 7 * 300 - 900, 5, requantisation)


def edge_cases(rng, block):
    """(rows, Linear)."""
    gaps = np.zeros((5, 1100 * block - 1), np.int8)
    gaps[0, -1] = gaps[1, 255 * block] = gaps[2, 256 * block] = 127
    gaps[3, [0, 256 * block, 513 * block]] = 100
    gaps[4] = -128  # the deepest sum, and a count beyond a byte
    yield 7, linear_of(sparse_weights(rng, 53 + block // 4, block, [0, 1, 0, *np.linspace(0, 0.7, 14)]))
    yield 1, linear_of(sparse_weights(rng, 64, block, [0.3] * 3), factor=1.5, low=-9)
    yield 4, linear_of(gaps)


def check(target, layers, choose=list, options=None):
    rng, cases, expected = np.random.default_rng(1), [], []
    for block, rows, linear in layers:
        x = rng.integers(-128, 128, (4, rows, linear.depth), dtype=np.int8)
        x[0], x[1] = -128, 127
        candidates = [c for c in Dense(rows, linear).candidates(CORES[target]) if f"of {block}" in c.weight_format]
        assert candidates
        for candidate in choose(candidates):
            cases.append((candidate.build(), [x]))
            expected.append(linear.apply(x).reshape(len(x), -1))
    for actual, wanted in zip(run_kernels(cases, target, options), expected, strict=True):
        np.testing.assert_array_equal(actual, wanted)


def all_edge_cases():
    return [(block, *case) for block in (2, 4) for case in edge_cases(np.random.default_rng(0), block)]


@pytest.mark.parametrize("target", ONE_CORE_AN_ISA)
@pytest.mark.slow
def test_every_candidate_at_the_edges(target):
    cases = all_edge_cases()
    check(target, cases[::3])
    check(target, cases[1::3] + cases[2::3], lambda candidates: candidates[:1])


@pytest.mark.parametrize("target", ["cortex-m0", "cortex-m3", "cortex-m4"])
def test_the_other_bodies_at_the_edges(target):
    cases = [all_edge_cases()[index] for index in (0, 2, 3, 4)]
    for _, _, linear in cases:
        linear.weights[:, 1::2] = np.maximum(linear.weights[:, 1::2], -127)  # or it would take the portable kernel
    check(target, cases, lambda candidates: candidates[:1])


@pytest.mark.parametrize("target", ["cortex-m0", "cortex-m7", "cortex-m55"])
def test_layers_of_one_shape_share_a_kernel(target):
    symbols = set()
    for density, zero_point in ((0.15, -9), (0.25, 20)):
        weights = np.maximum(sparse_weights(np.random.default_rng(0), 64, 4, [density] * 8), -127)
        requantisation = Requantisation.from_factors(np.full(8, 0.002), zero_point)
        kernel = next(sparse_kernels(Linear(weights, np.zeros(8, int), 5, requantisation), 4, CORES[target]))
        symbols.add(kernel.intrinsic().microkernel(4).symbol)
    assert len(symbols) == 1


@pytest.mark.parametrize(
    ("target", "options"),
    [
        ("cortex-m0", None),
        ("cortex-m3", BuildOptions(flags=(*STRICT, "-DTVM_TINY_PORTABLE"))),
        ("cortex-m55", BuildOptions(flags=(*STRICT, "-DTVM_TINY_PORTABLE"))),
        ("cortex-m55", BuildOptions("clang", "-O0", STRICT)),
        ("cortex-m7", BuildOptions("clang", "-Os", STRICT)),
    ],
)
def test_other_builds(target, options):
    check(target, all_edge_cases()[2:4], lambda candidates: candidates[:1], options)


@pytest.mark.parametrize("target", ONE_CORE_AN_ISA[1:])
def test_rows_of_output_beyond_an_offsets_reach(target):
    linear = linear_of(sparse_weights(np.random.default_rng(0), 16, 4, [0.3] * 1400))
    check(target, [(4, 4, linear)], lambda candidates: candidates[:1])


@pytest.mark.parametrize("target", ONE_CORE_AN_ISA)
def test_a_layer_may_overwrite_its_input(target):
    b = Builder()
    x = b.int8_input(8, 32)
    for _ in range(3):
        x = b.MatMul(x, b.int8_weights(sparse_weights(b.rng, 32, 4, [0.3] * 32).T, [0.004] * 32, 1))
        x, result = b.rounded(x), b.quantised(x)
    model, (expected,) = b.model(result), b.samples.values()
    layers = sorted(composites(fused(model)), key=lambda item: int(item[0].name_hint.rpartition("_")[2]))
    for _, function in layers:
        expected = operator_of(function).linear.apply(expected)
    np.testing.assert_array_equal(tvm_tiny.compile(model, target).run(b.samples), expected)


@pytest.mark.parametrize(("block", "lanes"), [(2, 1), (4, 1), (2, 8), (4, 4)])
def test_the_encoding_round_trips(block, lanes):
    weights = sparse_weights(np.random.default_rng(0), 9001, block, [0, 0.001, 0.003, 0.01, 0.1, 1])
    runs = RunLengths.encode(linear_of(weights), block, lanes)
    for blocks, distances, values in zip(split_blocks(weights, block), runs.distances, runs.values, strict=True):
        decoded, positions = np.zeros_like(blocks), [-1] if lanes == 1 else [0] * lanes
        for index, distance in enumerate(distances.tolist()):
            positions[index % lanes] += distance + (lanes == 1)
            decoded[positions[index % lanes]] += values[index]
        np.testing.assert_array_equal(decoded, blocks)


@pytest.mark.parametrize(("block", "density"), [(4, 0.9), (1, 0.6)])
def test_weights_that_would_not_shrink_are_declined(block, density):
    linear = linear_of(sparse_weights(np.random.default_rng(0), 256, block, [density] * 8))
    assert not list(sparse_kernels(linear, 4, CORES["host"]))


@pytest.mark.parametrize(("block", "calibrated"), [(2, True), (4, False)])
def test_the_block_is_recognised_from_the_values(block, calibrated):
    b = Builder()
    kept = b.rng.permuted(np.tile(np.arange(64 // block) % 4 == 0, (12, 1)), axis=1)
    weights = (b.rng.integers(20, 128, (12, 64)) * np.repeat(kept, block, 1)).T
    if calibrated:
        result = b.MatMul(b.float_input(5, 64), weights / 1000)
    else:
        result = b.MatMul(b.int8_input(5, 64), b.int8_weights(weights, [0.002] * 12, 1))
    model, calibration = b.model(result if calibrated else b.quantised(result)), b.samples if calibrated else None
    module = tvm_tiny.compile(model, "host", calibration=calibration)
    assert f"block-sparse, blocks of {block} (75% zero)" in [layer.weight_format for layer in module.report.layers]
    if calibrated:
        assert module.verify(b.samples).passed
    else:
        assert steps_apart(module.run(b.samples), run_with_stock_tvm(fused(model), b.samples)) <= 1
