import numpy as np
import pytest
from harness import ONE_CORE_AN_ISA, run_kernels

from tvm_tiny.schedules.cores import CORES
from tvm_tiny.schedules.elementwise.pairwise import Pairing
from tvm_tiny.schedules.fixed_point.fixed_factor import FixedFactor
from tvm_tiny.schedules.operator import Kernel
from tvm_tiny.schedules.tflite.rescaled_add import RescaledAdd, sum_kernels
from tvm_tiny.schedules.tflite.rescaled_sum import RescaledSum, linear_equivalent

FACTORS = (FixedFactor.of(0.5), FixedFactor.of(0.1873))
ORDINARY = RescaledSum((3, -90), FACTORS, False, FixedFactor.of(1.377 / 2**20), 11, -100, 99)
STEEP = RescaledSum((3, -9), FACTORS, True, FixedFactor.of(150 / 2**20), 11)


@pytest.mark.parametrize("target", ONE_CORE_AN_ISA)
def test_every_candidate_at_its_block_edges_and_on_tiles_of_rows(target):
    assert linear_equivalent(ORDINARY) and not linear_equivalent(STEEP)
    rng, core, cases, expected = np.random.default_rng(0), CORES[target], [], []
    for arithmetic in (ORDINARY, STEEP):
        for rows, width in [(1, 1), (1, 16), (3, 7), (1, 51)]:
            a, b = (rng.integers(-128, 128, (3, count, width), dtype=np.int8) for count in (rows, 1))
            for candidate in RescaledAdd(Pairing(rows, width), arithmetic).candidates(core):
                cases.append((candidate.build(), [a, b]))
                expected.append(arithmetic.apply(a, b))
        a, b = rng.integers(-128, 128, (2, 3, 5, 9), dtype=np.int8)
        for kernel in sum_kernels(arithmetic, 18, core.isa):
            cases.append((Kernel(kernel.intrinsic(9).schedule(5, 2)), [a, b]))
            expected.append(arithmetic.apply(a, b))
    for actual, wanted in zip(run_kernels(cases, target), expected, strict=True):
        np.testing.assert_array_equal(actual, wanted.reshape(3, -1))
