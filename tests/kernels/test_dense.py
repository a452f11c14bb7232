import numpy as np
import pytest
from harness import ONE_CORE_AN_ISA, STRICT, fused, kernels, run_kernels, run_with_stock_tvm, steps_apart
from onnx_builder import Builder
from tvm.script import tirx as T

import tvm_tiny
from tvm_tiny.micro.toolchain import BuildOptions
from tvm_tiny.schedules.cores import CORES
from tvm_tiny.schedules.fixed_point.fixed_factor import high_product
from tvm_tiny.schedules.fixed_point.requantisation import Requantisation, high_multiply_by_halves
from tvm_tiny.schedules.formats import matrix_kernels
from tvm_tiny.schedules.formats.codebook.codebooks import Codebooks
from tvm_tiny.schedules.formats.matrix import Linear
from tvm_tiny.schedules.kernel.tir_traversal import dtype_of, shape_of
from tvm_tiny.schedules.operator import Kernel


def make_weights(rng, outputs, depth, form):
    if form == "int4":
        return rng.integers(-8, 8, (outputs, depth))
    if form in ("int8", "full"):
        weights = rng.integers(-127, 128, (outputs, depth))
        weights[0] = -128 if form == "full" else -127
        weights[-1, depth // 2 :] = 127
        return weights
    indices = rng.integers(0, 4, (outputs, depth))
    if form == "tensor":
        return np.array([-128, -20, 31, 127])[indices]
    if form == "even":
        return np.array([-128, -43, 42, 127])[indices]
    centroids = rng.integers(-127, 128, (outputs, -(-depth // abs(form)), 4))
    if form < 0:
        centroids[..., 2:], form = -centroids[..., :2], -form
        centroids[0], indices[-1] = [-128, 127, 127, 126], 3
    return centroids[np.arange(outputs)[:, None], np.arange(depth) // form, indices]


def make_linear(rng, outputs, depth, form, scaling="channels"):
    """`form` is a kind of weights or a codebook's group, negated if it is symmetric.

    The scalings reach each way of rounding and clamping.
    """
    weights = make_weights(rng, outputs, depth, form).astype(np.int8)
    typical = 1 / np.sqrt((weights.astype(float) ** 2).sum(1).mean())
    factors = typical * rng.uniform(0.3, 1, 1 if scaling in ("shared", "shared_clip") else outputs) * np.ones(outputs)
    if scaling == "wild":
        factors[:3] = [1.5, 0, 2.0**-20][:outputs]
    elif scaling == "ties":
        factors = 2.0 ** -rng.integers(2, 6, outputs)
    elif scaling == "tiny":
        factors[:2] = [2.0**-15, 0][:outputs]
    limits = {"relu": (-3, 127), "shared_clip": (-90, 70)}.get(scaling, ())
    return Linear(weights, rng.integers(-900, 900, outputs), -7, Requantisation.from_factors(factors, -3, *limits))


def overlapping(matrix, linear, rows):
    """One call for all rows, with y as far over x as the kernel allows, in a buffer at an odd address."""
    rows, depth, outputs = min(rows, matrix.tile), linear.depth, linear.outputs
    multiply = matrix.intrinsic().microkernel(rows)
    _, packed_like, _, scratch_like = multiply.definition.params
    lead = rows * (max(outputs - depth, 0) if matrix.in_place else outputs)

    @T.prim_func
    def layer(
        x: T.Buffer((rows * depth,), "int8"),
        packed: T.Buffer(shape_of(packed_like), "int8"),
        y: T.Buffer((rows * outputs,), "int8"),
    ):
        scratch = T.alloc_buffer(shape_of(scratch_like), dtype_of(scratch_like))
        both = T.alloc_buffer((1 + lead + rows * depth,), "int8")
        for i in range(rows * depth):
            both[1 + lead + i] = x[i]
        multiply(both[1 + lead], packed[0], both[1], scratch[0])
        for i in range(rows * outputs):
            y[i] = both[1 + i]

    return Kernel(layer, (matrix.pack(),)), rows


def check(layers, target, options=None):
    """A layer is (rows, depth, outputs, form, scaling, the start of a kernel's name).

    Of the kernels so named, the first runs between guards and the last, the most compact, over its own input.
    """
    rng, cases, expected = np.random.default_rng(0), [], []
    for rows, depth, outputs, form, scaling, name in layers:
        linear = make_linear(rng, outputs, depth, form, scaling)
        x = rng.integers(-128, 128, (6, rows, depth), dtype=np.int8)
        x[0], x[1] = -128, 127
        first, *_, last = 2 * [
            k for k in matrix_kernels(linear, rows, CORES[target], in_place=False) if k.name.startswith(name)
        ]
        compact, tile = overlapping(last, linear, rows)
        cases += [
            (Kernel(first.intrinsic().schedule(rows, first.tile), (first.pack(),)), [x]),
            (compact, [x[:, :tile]]),
        ]
        expected += [(linear.apply(x), first.name), (linear.apply(x[:, :tile]), f"{last.name}, overlapping")]
    for actual, (wanted, label) in zip(run_kernels(cases, target, options), expected, strict=True):
        np.testing.assert_array_equal(actual.reshape(wanted.shape), wanted, f"{label}, giving {wanted.shape[1:]}")


LAYERS = [
    (1, 1, 1, "full", "channels", "int8"),
    (6, 2, 16, "int4", "ties", "int4"),
    (7, 27, 9, "int8", "relu", "int8"),
    (5, 70, 7, "full", "wild", "int8"),
    (3, 2230, 6, "int8", "shared", "int8"),
    (3, 149, 5, "int8", "shared_clip", "int8"),
    (4, 8, 130, "int8", "tiny", "int8"),
    (5, 45, 11, "int4", "shared_clip", "int4"),
    (1, 83, 5, 32, "channels", "codebook"),
    (7, 61, 47, "tensor", "shared", "codebook panels"),
    (2, 149, 19, 64, "relu", "codebook by subset sums"),
    (1, 70, 8, "tensor", "shared", "codebook by subset sums"),
]


@pytest.mark.parametrize("target", ONE_CORE_AN_ISA)
@pytest.mark.slow
def test_kernels_at_their_tile_edges(target):
    check(LAYERS, target)


@pytest.mark.parametrize("target", ["cortex-m0plus", "cortex-m3"])
@pytest.mark.slow
def test_two_products_a_multiply_are_exact(target):
    layers = [(1, 1, 1, "int8", "ties"), (13, 70, 7, "int8", "wild"), (2, 6, 301, "int8", "ties")]
    check([*((*layer, "int8") for layer in layers), *LAYERS[2:3], *LAYERS[4:7]], target)
    extreme = make_linear(np.random.default_rng(0), 4, 8, "full")  # two products of -128 would overflow
    assert all(kernel.name.endswith("portable") for kernel in matrix_kernels(extreme, 3, CORES[target]))


@pytest.mark.parametrize(
    ("target", "flags"),
    [
        ("cortex-m7", ["-DTVM_TINY_PORTABLE"]),
        ("cortex-m55", ["-DTVM_TINY_PORTABLE"]),
        ("cortex-m0", []),
        ("cortex-m3", ["-DTVM_TINY_PORTABLE"]),
    ],
)
@pytest.mark.slow
def test_portable_code_reads_each_packing(target, flags):
    check([LAYERS[7], (2, 50, 9, 16, "wild", "codebook")], target, BuildOptions(flags=(*STRICT, *flags)))


@pytest.mark.parametrize("target", ["host", "cortex-m7"])
def test_codebooks_whose_bits_add_take_two_look_ups(target):
    layers = [(1, 275, 25, -288, "channels"), (2, 101, 7, -48, "relu"), (1, 128, 16, "even", "shared")]
    check([(*layer, "codebook by plane sums") for layer in layers], target)
    uneven = make_linear(np.random.default_rng(0), 16, 64, "tensor")
    assert not any("plane" in kernel.name for kernel in matrix_kernels(uneven, 1, CORES[target]))


def test_the_multiply_by_halves_is_exact():
    edges = np.add.outer([0, 2**14, 2**15, 2**16, 2**30, 2**31 - 2**16, 2**31 - 2], [0, 1]).reshape(-1)
    multipliers = np.concatenate([edges, edges[1:] - 1, np.random.default_rng(0).integers(0, 2**31, 200)])
    pairs = np.stack(np.meshgrid(np.concatenate([multipliers, ~multipliers]), multipliers), -1).reshape(-1, 2)
    count = len(pairs)

    @T.prim_func
    def multiply(x: T.Buffer((count, 2), "int32"), y: T.Buffer((count,), "int32")):
        for i in range(count):
            y[i] = high_multiply_by_halves(x[i, 0], x[i, 1])

    (actual,) = run_kernels([(Kernel(multiply), [pairs[None].astype(np.int32)])], "host")
    np.testing.assert_array_equal(actual[0], high_product(*pairs.T))


@pytest.mark.parametrize(
    ("depth", "form", "description"),
    [
        (256, 32, "groups of 32 (3.0 bits a weight)"),
        (100, 64, "groups of 64 (2.9 bits a weight)"),
        (40, 40, "groups of 40 (3.2 bits a weight)"),
        (128, "tensor", "one a tensor (2.0 bits a weight)"),
    ],
)
def test_codebooks_are_found_exactly_with_the_largest_groups(depth, form, description):
    weights = make_weights(np.random.default_rng(1), 12, depth, form).astype(np.int8)
    weights[3] = weights[3, 0]
    found = Codebooks.find(weights)
    assert found.description == f"2-bit codebook, {description}"
    decoded = found.centroids[np.arange(12)[:, None], np.arange(depth) // found.group, found.indices]
    np.testing.assert_array_equal(decoded, weights)


def test_a_fifth_value_rules_out_a_codebook():
    weights = make_weights(np.random.default_rng(1), 12, 64, "tensor").astype(np.int8)
    weights[9, :5] = range(5)
    assert Codebooks.find(weights) is None


@pytest.mark.parametrize(("form", "stored"), [("int8", "int8"), ("int4", "int4"), (32, "2-bit codebook")])
def test_a_quantised_layer_takes_its_smallest_format_within_a_step_of_its_composite(form, stored):
    b = Builder()
    integers = make_weights(b.rng, 10, 64, form)
    weights = b.int8_weights(integers.T, b.rng.uniform(0.1, 0.2, 10) / integers.std(), axis=1)
    model = b.model(b.quantised(b.Relu(b.Add(b.MatMul(b.int8_input(3, 64), weights), b.normal(10)))))
    module = tvm_tiny.compile(model, "host")
    assert kernels(module) == ["dense"]
    assert module.report.layers[0].weight_format.startswith(stored)
    assert steps_apart(module.run(b.samples), run_with_stock_tvm(fused(model), b.samples)) <= 1


def test_calibration_fuses_a_constant_matrix_but_not_a_batch_of_them():
    b = Builder()
    model = b.model(b.MatMul(b.MatMul(b.float_input(2, 3, 8), b.normal(8, 6)), b.normal(2, 6, 4)))
    assert kernels(tvm_tiny.compile(model, "host", calibration=b.samples)).count("dense") == 1
