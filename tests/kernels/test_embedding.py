import numpy as np
import pytest
from onnx_builder import Builder
from sweeps import Sweep, assert_fuses, composites_of, every_build

import tvm_tiny
from tvm_tiny.schedules.embedding.operator import Embedding


@pytest.fixture(scope="module")
def sweep():
    rng, cases = np.random.default_rng(0), []
    for width, id_type in [(1, "int32"), (16, "int64"), (39, "int32")]:
        table, ids = rng.integers(-128, 128, (5, width), np.int8), np.array([[0, 4, -1], [-5, 2, 2]], id_type)
        cases.append((Embedding(5, width, 3, id_type, True, table), [ids], table[ids]))
    return Sweep(cases)


def test_it_is_exact(sweep):
    sweep.assert_accurate(0)


@every_build
def test_every_candidate_gives_the_same_bits(sweep, build):
    sweep.assert_same_bits(build)


@pytest.mark.parametrize(
    "table",
    [
        lambda b: b.normal(10, 6),
        lambda b: b.int8_weights(b.rng.integers(-127, 128, (10, 6)), b.rng.uniform(0.01, 0.04, 10), 0),
        lambda b: b.int8_input(10, 6, scale=0.04, zero_point=3),
    ],
    ids=["float", "per row", "run time"],
)
def test_a_table_is_looked_up_as_int8(table):
    b = Builder()
    assert_fuses(b, b.quantised(b.Gather(table(b), b.input(b.rng.integers(-10, 10, (3, 2, 4))))), ["embedding"], 0)


@pytest.fixture(scope="module")
def calibrated():
    b = Builder()
    table = b.normal(1000, 16)
    table[999] *= 5
    model = b.model(b.Gather(table, b.input(np.array([[1, 2]]))))
    return tvm_tiny.compile(model, "cortex-m7", calibration=b.samples), table


def test_calibration_stores_int8_and_covers_rows_that_it_did_not_see(calibrated):
    module, table = calibrated
    assert module.report.flash_bytes < table.size + 4000
    np.testing.assert_allclose(module.run(np.array([[999, 0]]))[0], table[[999, 0]], atol=np.ptp(table) / 500)


@pytest.mark.parametrize("outside", [1000, -1001, 2**32])
def test_an_id_outside_the_table_is_an_error(calibrated, outside):
    with pytest.raises(tvm_tiny.errors.Error, match="index"):
        calibrated[0].run(np.array([[0, outside]]))


def test_an_inner_axis_is_declined():
    b = Builder()
    assert composites_of(b, b.quantised(b.Gather(b.normal(4, 6), b.input(np.zeros((1, 2), int)), axis=1))) == []
