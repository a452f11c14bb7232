import numpy as np
import pytest
from harness import ONE_CORE_AN_ISA, STRICT, run_kernels

from tvm_tiny.micro.toolchain import BuildOptions
from tvm_tiny.schedules.cores import CORES
from tvm_tiny.schedules.dense import Dense
from tvm_tiny.schedules.linear import Linear
from tvm_tiny.schedules.requantisation import Requantisation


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
    centroids = rng.integers(-127, 128, (outputs, -(-depth // form), 4))
    return centroids[np.arange(outputs)[:, None], np.arange(depth) // form, indices]


def make_linear(rng, outputs, depth, form, scaling="channels"):
    weights = make_weights(rng, outputs, depth, form).astype(np.int8)
    typical = 1 / np.sqrt((weights.astype(float) ** 2).sum(1).mean())
    factors = typical * rng.uniform(0.3, 1, 1 if scaling in ("shared", "shared_clip") else outputs) * np.ones(outputs)
    if scaling == "wild":
        factors[:3] = [1.5, 0, 2.0**-20][:outputs]
    elif scaling == "tiny":
        factors[:2] = [2.0**-15, 0][:outputs]
    limits = {"relu": (-3, 127), "shared_clip": (-90, 70)}.get(scaling, ())
    return Linear(weights, rng.integers(-900, 900, outputs), -7, Requantisation.from_factors(factors, -3, *limits))


def check(layers, target, options=None, stride=1):
    """Runs every `stride`-th candidate of each layer, starting at a different one each time."""
    rng, cases, expected = np.random.default_rng(0), [], []
    for index, (rows, depth, outputs, *kind) in enumerate(layers):
        linear = make_linear(rng, outputs, depth, *kind)
        x = rng.integers(-128, 128, (4, rows, depth), dtype=np.int8)
        x[0], x[1] = -128, 127
        candidates = list(Dense(rows, linear).candidates(CORES[target]))
        if kind[0] not in ("int8", "full"):
            candidates = [c for c in candidates if ("int4" if kind[0] == "int4" else "codebook") in c.weight_format]
        for candidate in candidates[index % min(stride, len(candidates)) :: stride]:
            cases.append((candidate.build(), [x]))
            expected.append((linear.apply(x).reshape(4, -1), f"{candidate.name} on {layers[index]}"))
    for actual, (wanted, label) in zip(run_kernels(cases, target, options), expected, strict=True):
        np.testing.assert_array_equal(actual, wanted, label)


# rows, depth, outputs, form of the weights, scaling
LAYERS = [
    (1, 1, 1, "full"),
    (7, 27, 9, "int8", "relu"),
    (5, 70, 7, "full", "wild"),
    (2, 213, 37, "int8", "shared"),
    (4, 8, 130, "int8", "tiny"),
    (3, 48, 6, "int8", "shared_clip"),
    (5, 45, 11, "int4"),
    (1, 210, 14, "int4", "shared"),
]


@pytest.mark.parametrize("target", ONE_CORE_AN_ISA)
def test_candidates_at_their_tile_edges(target):
    check(LAYERS, target, stride=2)


@pytest.mark.parametrize("target", ["cortex-m7", "cortex-m55"])
def test_twins_read_the_simd_packings(target):
    check(LAYERS, target, BuildOptions(flags=(*STRICT, "-DTVM_TINY_PORTABLE")), stride=9)
