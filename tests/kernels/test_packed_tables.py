"""Embedding tables that stay int4 or 2-bit, and tables that an output layer shares."""

import dataclasses

import numpy as np
import pytest
import torch
from harness import run_kernels
from onnx_builder import Builder
from sweeps import Sweep, every_build
from torch import nn

import tvm_tiny
from tvm_tiny import compress
from tvm_tiny.relay_passes.recognise_int4 import find_int4
from tvm_tiny.schedules.cores import CORES
from tvm_tiny.schedules.embedding.operator import Embedding
from tvm_tiny.schedules.embedding.packed import CodebookEmbedding, scaled_embedding
from tvm_tiny.schedules.fixed_point.quantisation import Quantisation
from tvm_tiny.schedules.fixed_point.requantisation import Requantisation
from tvm_tiny.schedules.formats.codebook.codebooks import Codebooks
from tvm_tiny.schedules.formats.matrix import Linear
from tvm_tiny.schedules.linear.dense import Dense

pytestmark = pytest.mark.slow

ENTRIES, WIDTH = 509, 64
OUTPUT = Quantisation(0.02, -7)


def four_a_group(rng, centroids, group, width):
    """Rows whose groups each pick from their own four centroids, [rows, groups, 4]."""
    picks = rng.integers(0, 4, (*centroids.shape[:2], group))
    return np.take_along_axis(centroids, picks, 2).reshape(len(centroids), -1)[:, :width]


def table_of(kind, rng):
    scales = rng.uniform(0.05, 0.2, (ENTRIES, 2 if kind == "int4 in runs" else 1)).astype(np.float32)
    if kind.startswith("int4"):
        return rng.integers(-8, 8, (ENTRIES, WIDTH)).astype(np.float32) * scales.repeat(WIDTH // scales.shape[1], 1)
    if kind == "2-bit":
        return four_a_group(rng, rng.normal(size=(ENTRIES, 1, 4)).astype(np.float32), WIDTH, WIDTH)
    return rng.normal(size=(ENTRIES, WIDTH)).astype(np.float32)


@pytest.fixture(scope="module")
def sweep():
    rng, cases, ids = np.random.default_rng(0), [], np.array([[0, 4, -1], [-5, 2, 3]], "int32")
    shapes = [(32, 32, -8, 8, 0), (39, 16, 0, 16, 8), (7, 7, -2, 2, 0), (20, 5, -128, 128, 0)]
    for width, group, low, high, offsets in shapes:
        spread = np.arange(width) // group
        integers = rng.integers(low, high, (5, width)) - rng.integers(0, offsets + 1, (5, 4))[:, spread]
        scales = rng.uniform(0.1, 3, (5, 4)).astype(np.float32)[:, spread] / high
        operator = scaled_embedding(Embedding(5, width, 3, "int32", True), integers, scales, OUTPUT)
        cases.append((operator, [ids], (integers * scales / OUTPUT.scale + OUTPUT.zero_point)[ids]))
    for width, group, rows in [(32, 16, 5), (39, 32, 5), (21, 32, 1)]:
        centroids = rng.integers(-128, 128, (rows, 2, 4), np.int8).repeat(5 // rows, 0)
        table = four_a_group(rng, centroids, group, width)
        cases.append(
            (CodebookEmbedding(Embedding(5, width, 3, "int32", True), Codebooks.find(table)), [ids], table[ids])
        )
    return Sweep(cases)


def test_rows_are_rounded_to_the_nearest_step(sweep):
    sweep.assert_accurate(0.5 + 1 / 16)


@every_build
def test_every_core_gives_the_same_bits(sweep, build):
    sweep.assert_same_bits(build)


@pytest.mark.parametrize("core", ["host", "cortex-m7", "cortex-m55"])
def test_rows_are_read_from_every_layout_of_an_output_layer(core):
    rng, entries, width, runs = np.random.default_rng(0), 11, 38, {}
    codebook = four_a_group(rng, rng.integers(-127, 128, (entries, 2, 4)), 32, width)
    symmetric = four_a_group(rng, rng.integers(1, 40, (entries, 2, 1)) * [-3, -1, 1, 3], 32, width)
    plain = [rng.integers(-limit, limit, (entries, width)) for limit in (127, 8)]
    for integers in (*plain, codebook, symmetric):
        factors = Requantisation.from_factors(rng.uniform(0.001, 0.002, entries), 0)
        head = Dense(3, Linear(integers.astype(np.int8), np.zeros(entries, np.int64), 0, factors))
        lookup = Embedding(entries, width, entries, "int32", False)
        own = scaled_embedding(lookup, integers, np.ones(integers.shape), Quantisation(1.0, 0))
        for choice, matrix in enumerate(head.matrix_kernels(CORES[core])):
            if matrix.weight and (stream := matrix.pack().tobytes()) not in runs:
                [candidate] = dataclasses.replace(own, head=head, head_choice=choice).candidates(CORES[core])
                runs[stream] = candidate.build(), integers
    assert len(runs) >= 5
    ids = np.arange(entries, dtype=np.int32)[None]
    results = run_kernels([(kernel, [ids]) for kernel, _ in runs.values()], "host")
    for (stream, (kernel, integers)), rows in zip(runs.items(), results, strict=True):
        assert kernel.constants[0].tobytes() == stream
        np.testing.assert_array_equal(rows.reshape(integers.shape), integers)


def test_a_grid_is_found_whatever_its_peaks_and_only_if_exact():
    rng = np.random.default_rng(0)
    integers = np.clip(rng.integers(-8, 8, (800, 32)), *np.outer([-1, 1], np.arange(800) % 9)[..., None])
    values = integers.astype(np.float32) * rng.uniform(0.01, 1, (800, 1)).astype(np.float32)
    found, scales = find_int4(values)
    np.testing.assert_array_equal(found * scales[:, None], values)
    values[701, 5] += 1e-4
    assert find_int4(values) is None


def constant_bytes(module):
    return sum(layer.constant_bytes for layer in module.report.layers)


@pytest.mark.parametrize("calibrated", [False, True], ids=["float", "int8"])
@pytest.mark.parametrize(("kind", "bits"), [("int4", 4.5), ("int4 in runs", 5), ("2-bit", 4)])
def test_a_table_stays_packed(kind, bits, calibrated):
    b = Builder()
    table = table_of(kind, b.rng)
    model = b.model(b.Gather(table, b.input(np.array([[1, 2]]))))
    module = tvm_tiny.compile(model, "host", calibration=b.samples if calibrated else None)
    assert constant_bytes(module) <= table.size * bits / 8 + 16, str(module.report)
    step = np.ptp(table) / 255 * calibrated
    np.testing.assert_allclose(module.run(np.array([[-1, 0]]))[0], table[[-1, 0]], rtol=0, atol=0.57 * step)


@pytest.mark.parametrize(
    ("kind", "target", "calibrated", "bits"),
    [
        ("plain", "host", False, 32),
        ("int4 in runs", "host", False, 5),
        ("2-bit", "host", False, 4),
        ("plain", "cortex-m7", True, 10),
        ("int4", "cortex-m55", True, 6),
        ("int4 in runs", "host", True, 10),
        ("2-bit", "cortex-m4", True, 4.5),
    ],
)
def test_a_tied_table_is_stored_once(kind, target, calibrated, bits):
    b = Builder()
    table = table_of(kind, b.rng)
    rows = b.Gather(table, b.input(b.rng.integers(0, ENTRIES, (16, 1, 2))))
    model = b.model(b.MatMul(b.Tanh(rows), b.Transpose(table)))
    module = tvm_tiny.compile(model, target, calibration=b.samples if calibrated else None)
    assert constant_bytes(module) <= table.size * bits / 8 + 400, str(module.report)
    module.verify(b.samples, tolerance=0.04 if calibrated else 1e-5)


@pytest.mark.parametrize("scales", [0.0113, np.linspace(0.005, 0.02, ENTRIES)], ids=["one scale", "a scale a row"])
@pytest.mark.parametrize("in_float", ["neither", "rows", "logits"])
def test_a_quantised_file_shares_its_table_even_if_one_side_is_float(scales, in_float):
    b = Builder()
    table = b.int8_weights(b.rng.integers(-127, 128, (ENTRIES, WIDTH)), scales, 0)
    rows = b.Gather(table, b.input(b.rng.integers(0, ENTRIES, (4, 1, 2))))
    hidden = b.rounded(b.Tanh(rows if in_float == "rows" else b.rounded(rows)))
    logits = b.MatMul(hidden, b.Transpose(table))
    module = tvm_tiny.compile(b.model(logits if in_float == "logits" else b.rounded(logits)), "host")
    assert constant_bytes(module) < 1.3 * ENTRIES * WIDTH, str(module.report)
    module.verify(b.samples, tolerance=0.02)


class TwoTables(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second, self.layer = nn.Embedding(50, 64), nn.Embedding(50, 64), nn.Linear(64, 8)

    def forward(self, ids):
        return self.layer(self.first(ids) + self.second(ids))


def test_the_toolkit_trains_tables_into_both_forms(tmp_path):
    torch.manual_seed(0)
    model, ids = TwoTables(), torch.randint(50, (32, 1, 4))
    compress.quantise_int4(model.first, group_size=32)
    compress.cluster(model.second, group_size=None, symmetric=True)
    compress.refine_centroids(model)
    compress.quantise_int4(model.layer)
    model(ids).square().sum().backward()
    assert all(parameter.grad.any() for parameter in model.parameters() if parameter.requires_grad)
    torch.optim.SGD(model.parameters(), 1e-3).step()
    assert all(row.unique().equal(-row.unique().flip(0)) for row in model.second.weight.detach())
    compress.export_onnx(model, ids[0], tmp_path / "model.onnx")
    module = tvm_tiny.compile(tmp_path / "model.onnx", "host", calibration=ids.numpy())
    assert [layer.weight_format[:5] for layer in module.report.layers if layer.weight_format] == [
        "int4",
        "2-bit",
        "int4",
    ]
    module.verify(ids.numpy(), tolerance=0.03)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: compress.quantise_int4(nn.Embedding(4, 48), group_size=32), "divisor of 48"),
        (lambda: compress.quantise_int4(nn.Linear(64, 4), group_size=32), "Only an Embedding"),
        (lambda: compress.quantise_int4(nn.Linear(8, 4)), "needs 16 weights"),
        (lambda: compress.prune_blocks(nn.Embedding(4, 16), 0.5), "no block-sparse format"),
    ],
)
def test_the_toolkit_refuses_what_would_not_be_stored_so(call, message):
    with pytest.raises(tvm_tiny.InputError, match=message):
        call()
