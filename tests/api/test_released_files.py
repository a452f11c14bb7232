"""What a release stored still opens."""

import dataclasses
import gzip
import pickle

import numpy as np
import pytest
import tvm
from folders import RELEASED
from harness import run_with_stock_tvm

import tvm_tiny
from tvm_tiny.relay_passes.graph.stored_names import stored_class, stored_name


def saved_module(stage):
    return tvm.ir.load_json(gzip.decompress((RELEASED / f"{stage}_module.json.gz").read_bytes()).decode())


def assert_gives_the_released_bits(module):
    arrays = dict(np.load(RELEASED / "module_samples.npz"))
    expected = [arrays.pop(f"output{index}") for index in range(2)]
    for actual, wanted in zip(module.run(arrays), expected, strict=True):
        np.testing.assert_array_equal(actual, wanted)


def test_every_stored_class_keeps_its_name_and_takes_its_fields():
    for name, *stored in map(str.split, (RELEASED / "stored_classes.txt").read_text().splitlines()):
        kind = stored_class(name)
        fields = dataclasses.fields(kind)
        required = {field.name for field in fields if field.default is dataclasses.MISSING}
        assert stored_name(kind) == name and required <= set(stored) <= {field.name for field in fields}


@pytest.mark.slow
@pytest.mark.parametrize("target", ["host", "cortex-m7"])
def test_a_fused_module_compiles(target):
    assert_gives_the_released_bits(tvm_tiny.compile(saved_module("fused"), target))


def test_pickles_load():
    objects = pickle.loads(gzip.decompress((RELEASED / "objects.pickle.gz").read_bytes()))
    assert objects["module"].verify(objects["samples"], by_layer=True).passed
    assert objects["inputs"] == objects["module"].inputs
    for name in ("verification", "profile"):
        assert str(objects[name]) == objects["texts"][name]
    assert "dense float" in str(objects["report"]) and objects["report"].layers[0].in_float
    assert "dense float" in objects["report"].to_json()


def test_a_lowered_module_without_its_kernels_is_refused_and_still_runs_under_stock_tvm():
    module, arrays = saved_module("lowered"), np.load(RELEASED / "module_samples.npz")
    with pytest.raises(tvm_tiny.InputError, match="an earlier tvm_tiny lowered it"):
        tvm_tiny.compile(module)
    actual = run_with_stock_tvm(module, {name: arrays[name] for name in ("ids", "mask")})
    np.testing.assert_array_equal(actual, arrays["output0"])


def test_an_archive_without_kinds_gets_those_of_today():
    old = tvm_tiny.load(RELEASED / "format_1_mixed.tar").report
    new = tvm_tiny.compile(saved_module("fused"), "host").report
    assert {layer.kind for layer in old.layers} == {"integer", "float", "conversion", "other"}
    kinds = {layer.kernel: layer.kind for layer in new.layers}
    assert all(kinds.get(layer.kernel, layer.kind) == layer.kind for layer in old.layers)
