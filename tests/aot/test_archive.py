import json
import subprocess
import tarfile

import numpy as np
import pytest
from folders import RELEASED
from onnx_builder import Builder

import tvm_tiny


def small_model(name="x:0"):
    b = Builder()
    weights = b.int8_weights(b.normal(8, 4, deviation=30), [0.01, 0.02, 0.01, 0.005], 1)
    x = b.DequantizeLinear(b.input(b.rng.integers(-128, 128, (3, 2, 8), dtype=np.int8), name), 0.03, np.int8(-5))
    return b.model(b.quantised(b.MatMul(x, weights))), b.samples


def test_the_archive_is_model_library_format_7(tmp_path):
    tvm_tiny.compile(small_model()[0], "cortex-m4", module_name="kws").export(tmp_path / "m.tar")
    with tarfile.open(tmp_path / "m.tar", "r:") as tar:
        names = {member.name for member in tar if member.isfile()}
        metadata = json.load(tar.extractfile("./metadata.json"))
    sources = {"./codegen/host/include/tvmgen_kws.h", "./codegen/host/src/kws_lib0.c", "./codegen/host/src/kws_lib1.c"}
    assert names == sources | {"./metadata.json", "./parameters/kws.params", "./src/kws.relay"}
    assert set(metadata) == {"version", "modules"} and metadata["version"] == 7
    (main,) = metadata["modules"]["kws"]["memory"]["functions"]["main"]
    assert main["inputs"] == {"x:0": {"dtype": "int8", "size": 16}}
    assert main["outputs"] == {"output": {"dtype": "int8", "size": 8}}
    assert main["io_size_bytes"] == 24


@pytest.mark.parametrize("name", ["m.tar", "folder"])
def test_a_loaded_module_runs_and_reports_as_the_compiled_one(tmp_path, name):
    model, samples = small_model()
    compiled = tvm_tiny.compile(model, "host")
    loaded = tvm_tiny.load(compiled.export(tmp_path / name))
    assert (loaded.report, loaded.inputs, loaded.outputs) == (compiled.report, compiled.inputs, compiled.outputs)
    np.testing.assert_array_equal(loaded.run(samples), compiled.run(samples))
    with pytest.raises(tvm_tiny.InputError, match="source model"):
        loaded.verify(samples)


def test_an_archive_of_format_version_1_still_opens():
    module = tvm_tiny.load(RELEASED / "format_1.tar")
    assert [layer.name for layer in module.report.layers] == ["relu"]
    assert [(pool.name, [buffer.kind for buffer in pool.buffers]) for pool in module.report.pools] == [
        ("sram", ["input", "output"])
    ]
    np.testing.assert_array_equal(module.run(np.float32([-1, 2])), [0, 2])


def test_an_archive_from_a_later_release_asks_for_an_upgrade(tmp_path):
    path = tvm_tiny.compile(small_model()[0], "host").export(tmp_path / "m") / "metadata.json"
    metadata = json.loads(path.read_text())
    metadata["modules"]["default"]["tvm_tiny"]["version"] = 999
    path.write_text(json.dumps(metadata))
    with pytest.raises(tvm_tiny.InputError, match="Upgrade"):
        tvm_tiny.load(path.parent)


def test_a_size_that_is_not_a_number_is_refused_on_loading(tmp_path):
    path = tvm_tiny.load(RELEASED / "format_1.tar").export(tmp_path) / "metadata.json"
    path.write_text(path.read_text().replace('"offset": 0', '"offset": "<b>"'))
    with pytest.raises(tvm_tiny.InputError, match="not a compiled model"):
        tvm_tiny.load(tmp_path)


def test_a_folder_of_something_else_is_not_overwritten(tmp_path):
    (tmp_path / "metadata.json").write_text("{}")
    with pytest.raises(tvm_tiny.InputError, match="would be lost"):
        tvm_tiny.compile(small_model()[0], "host").export(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["metadata.json"]


def test_two_modules_link_into_one_program_written_against_the_interface(tmp_path):
    model, samples = small_model()
    for name in ("a", "b"):
        module = tvm_tiny.compile(model, "cortex-m7", module_name=name)
        module.export(tmp_path)
    values = ", ".join(map(str, samples["x:0"][0].flat))
    (tmp_path / "main.c").write_text(f"""
        #include <stdio.h>
        #include "tvmgen_a.h"
        #include "tvmgen_b.h"
        int main(void) {{
          TVMGEN_A_X_0_TYPE x[TVMGEN_A_X_0_SIZE] = {{{values}}}, y[TVMGEN_A_OUTPUT_SIZE], z[TVMGEN_B_OUTPUT_SIZE];
          struct tvmgen_a_inputs a_in = {{.x_0 = x}};
          struct tvmgen_a_outputs a_out = {{.output = y}};
          struct tvmgen_b_inputs b_in = {{.x_0 = x}};
          struct tvmgen_b_outputs b_out = {{.output = z}};
          if (tvmgen_a_run(&a_in, &a_out) || tvmgen_b_run(&b_in, &b_out)) return 1;
          printf("%g %d", TVMGEN_A_OUTPUT_SCALE, TVMGEN_A_X_0_ZERO_POINT);
          for (int i = 0; i < 8; ++i) printf(" %d", (y[i] + z[i]) / 2);
        }}""")
    sources = ["main.c", *tmp_path.glob("codegen/host/src/*.c")]
    subprocess.run(["cc", "-Wall", "-Werror", "-Icodegen/host/include", *sources, "-lm"], cwd=tmp_path, check=True)
    printed = subprocess.run([tmp_path / "a.out"], capture_output=True, text=True, check=True).stdout
    assert printed.split() == ["0.04", "-5", *map(str, module.run(samples)[0].flat)]


AWKWARD = ["a:0", "a/0", "x", "X", "0", "int", "class", "größe", 'q"*/\n', "output", "workspace", "__LINE__", "NAN"]


def test_awkward_names_give_valid_c_and_cpp(tmp_path, cortex_m_tools):
    b = Builder()
    total = b.Sum(*(b.float_input(2, name=name) for name in AWKWARD), name="*/ #error ??/\n")
    module = tvm_tiny.compile(b.model(total), "host")
    assert [tensor.name for tensor in module.inputs] == AWKWARD
    assert len({tensor.member.upper() for tensor in module.inputs + module.outputs}) == len(AWKWARD) + 1
    assert module.verify(b.samples).passed
    header = module.export(tmp_path) / "codegen/host/include/tvmgen_default.h"
    subprocess.run(["arm-none-eabi-gcc", "-xc++", "-fsyntax-only", "-Wall", "-Wextra", "-Werror", header], check=True)
