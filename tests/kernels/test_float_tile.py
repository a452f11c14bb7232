import functools

import numpy as np
import pytest
from harness import STRICT, run_kernels

from tvm_tiny.micro.toolchain import BuildOptions
from tvm_tiny.schedules.cores import CORES
from tvm_tiny.schedules.floating.tile import Finish, Tile, buffer_for, tile_shapes
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.operator import Kernel

WHOLE, BIASED = Finish(True, True, -1.5, 2.0), Finish(has_bias=True)

# The shape, cut to what the core has; strides of x, w and y; the finish; the weights' type; rows; depth; is it fixed
CASES = [
    ((4, 5), (11, 1), (11, 1), (5, 1), WHOLE, "float32", 9, 11, True),
    ((5, 4), (300, 1), (300, 1), (300, 1), BIASED, "float32", 5, 2, True),
    ((1, 8), (19, 1), (19, 1), (8, 1), Finish(low=0), "float32", 2, 19, False),
    ((2, 3), (5, 1), (5, 1), (3, 1), WHOLE, "float32", 3, 1, False),
    ((3, 2), (2, 70), (2, 70), (1, 400), WHOLE, "float32", 7, 6, False),
    ((8, 1), (1, 300), (0, 1), (1, 0), Finish(has_gain=True), "float32", 13, 7, False),
    ((4, 4), (1, 9), (9, 1), (1, 9), BIASED, "float32", 9, 8, False),
    ((2, 4), (1, 3), (2, 1100), (4, 1), Finish(high=0.5), "float32", 3, 5, True),
    ((1, 1), (1, 1), (1, 1), (1, 1), Finish(), "float32", 1, 1, True),
    ((4, 5), (6, 1), (6, 1), (5, 1), BIASED, "float16", 6, 6, True),
    ((1, 3), (18, 1), (18, 1), (3, 1), Finish(), "float16", 4, 18, True),
    ((2, 2), (7, 1), (7, 1), (2, 1), Finish(), "float16", 4, 7, True),
]


def places(shape, strides):
    return np.add.outer(*(np.arange(count) * stride for count, stride in zip(shape, strides, strict=True)))


def layer(tile, w, affine, count, depth, x_size, y_size):
    product = tile.microkernel()

    @T.prim_func
    def function(
        x: T.Buffer((x_size,), "float32"),
        weights: buffer_for(w),
        terms: buffer_for(affine),
        y: T.Buffer((y_size,), "float32"),
    ) -> None:
        for i in range(y_size):
            y[i] = T.float32(0)
        product(x[0], weights[0], terms[0], y[0], count, depth)

    return Kernel(function, (w, affine))


def reference(x, w, affine, finish, is_fused):
    def step(total, k):
        products = x[..., None, k].astype("float64") * w[:, k]
        return (total + (products if is_fused else products.astype("float32"))).astype("float32")

    with np.errstate(invalid="ignore"):
        total = functools.reduce(step, range(w.shape[1]), np.float32(0))
        total = total * affine[:, 0] if finish.has_gain else total
        total = total + affine[:, -1] if finish.has_bias else total
    return np.clip(total, finish.low, finish.high)


@pytest.mark.parametrize(
    ("target", "flags", "is_fused"),
    [
        ("cortex-m4", (), False),
        ("cortex-m7", (), False),
        ("cortex-m55", (), True),
        ("cortex-m55", ("-mcpu=cortex-m55+nomve.fp",), False),
    ],
)
def test_sums_run_in_order_and_nans_and_infinities_pass(target, flags, is_fused):
    rng, core, cases, wanted = np.random.default_rng(0), CORES[target], [], []
    for shape, x_strides, w_strides, y_strides, finish, dtype, count, depth, is_fixed in CASES[:: 6 if flags else 1]:
        rows, columns = max(tile_shapes(core, *shape))
        tile = Tile(core, rows, columns, x_strides, w_strides, y_strides, finish, dtype, depth if is_fixed else None)
        in_x, in_w = places((count, depth), x_strides), places((columns, depth), w_strides)
        in_y = places((count, columns), y_strides)
        x, w = rng.normal(size=(2, in_x.max() + 1)).astype("float32"), rng.normal(size=in_w.max() + 1).astype(dtype)
        x[1, in_x[0, 0]], x[1, in_x[-1, -1]] = np.nan, np.inf
        w[in_w[0]] *= 1e-6 if dtype == "float16" else 1  # subnormal as halves
        affine = rng.normal(size=(columns, max(finish.terms, 1))).astype("float32")
        cases.append((layer(tile, w, affine.reshape(-1), count, depth, x.shape[1], int(in_y.max()) + 1), [x]))
        wanted.append(np.zeros((2, in_y.max() + 1), "float32"))
        wanted[-1][:, in_y] = reference(x[:, in_x], w[in_w], affine, finish, is_fused)
    outputs = run_kernels(cases, target, BuildOptions(flags=(*STRICT, *flags)))
    for actual, expected in zip(outputs, wanted, strict=True):
        np.testing.assert_array_equal(actual, expected)
