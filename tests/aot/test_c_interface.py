"""Programs that know only microTVM's C interface. Each prints its first failed check."""

import json
import tarfile

import numpy as np
import pytest
from firmware_models import TWO_POOLS, c_array, call, compiled, expected, float_model, integer_model
from harness import STRICT
from onnx_builder import Builder

import tvm_tiny
from tvm_tiny.aot import constant_pool
from tvm_tiny.aot.archive import read_archive, write_archive
from tvm_tiny.micro.runner import execute
from tvm_tiny.micro.toolchain import BuildOptions

LANGUAGES = {"c": ("cc", "-std=c99", "-pedantic"), "c++": ("c++", "-std=c++11", "-pedantic")}
PRELUDE = """#include <stdint.h>
#include <stdio.h>
#include <string.h>
#define CHECK(claim) do { if (!(claim)) { puts(#claim); return 1; } } while (0)
#define SAME(pointer, bytes) (memcmp(pointer, bytes, sizeof bytes) == 0)
#define ALIGNED __attribute__((aligned(16)))
"""


def data():
    """For sample n: the inputs a_xn, b_xn and b_gainn, and the outputs a_yn_0 and b_yn_0 to b_yn_3."""
    text = ""
    for prefix, model, names in (("a", integer_model, ["x"]), ("b", float_model, ["x", "gain"])):
        for n in range(2):
            text += "".join(c_array(f"{prefix}_{x}{n}", v[n]) for x, v in zip(names, model()[1].values(), strict=True))
            text += "".join(c_array(f"{prefix}_y{n}_{i}", y) for i, y in enumerate(expected(model, n)))
    return text


def run_program(folder, source, languages=("c",)):
    """The address sanitiser sees any access outside a pool, since each is an array of exactly its size."""
    flags = (*STRICT, "-fsanitize=address", "-Icodegen/host/include")
    call("cc", *flags, "-Wmissing-prototypes", "-c", *folder.glob("codegen/host/src/*.c"), folder=folder)
    (folder / "main.c").write_text(PRELUDE + data() + source)
    for language in languages:
        objects = folder.glob("*.o")
        call(*LANGUAGES[language], *flags, f"-x{language}", "main.c", "-xnone", *objects, "-lm", folder=folder)
        call("./a.out", folder=folder)


def parts(module):
    return module._program, module.report


@pytest.fixture(scope="module")
def pair():
    return [
        compiled(model, module_name=name, workspace_pools="sram")
        for name, model in (("a", integer_model), ("b", float_model))
    ]


@pytest.fixture(scope="module")
def mapped():
    return [
        tvm_tiny.compile(integer_model()[0], "host", module_name="a", io_in_workspace=True),
        tvm_tiny.compile(float_model()[0], "host", module_name="b", io_in_workspace=True),
    ]


def test_the_default_interface_works_from_c_and_cpp_and_has_its_sections(tmp_path):
    module = compiled(integer_model)
    source = f"""
        #include "tvmgen_default.h"
        #include "tvmgen_default.h"
        int32_t (*const entry)(struct tvmgen_default_inputs*, struct tvmgen_default_outputs*) = tvmgen_default_run;
        int main(void) {{
          int8_t x[TVMGEN_DEFAULT_X_0_SIZE], y[TVMGEN_DEFAULT_OUTPUT_SIZE];
          struct tvmgen_default_inputs inputs = {{x}};
          struct tvmgen_default_outputs outputs = {{y}};
          memcpy(inputs.x_0, a_x0, sizeof x);
          CHECK(entry(&inputs, &outputs) == 0 && SAME(outputs.output, a_y0_0) && SAME(x, a_x0));
          CHECK(TVMGEN_DEFAULT_WORKSPACE_SIZE == {module.report.arena_bytes});
          return 0;
        }}\n"""
    run_program(module.export(tmp_path), source, LANGUAGES)
    symbols = [line.split() for line in call("objdump", "-t", "default_lib0.o", folder=tmp_path).splitlines()]
    places = {row[-1]: (row[1], row[-3], int(row[-2], 16)) for row in symbols if row and row[-1].startswith("global_")}
    assert places == {
        "global_workspace": ("l", ".bss.noinit.tvm", module.report.arena_bytes),
        "global_const_workspace": ("l", ".rodata.tvm", module.report.constant_bytes),
    }


SHARED_ARENA = """
    #include "tvmgen_a.h"
    #include "tvmgen_b.h"
    static union {
      uint8_t a[TVMGEN_A_SRAM_WORKSPACE_POOL_SIZE], b[TVMGEN_B_SRAM_WORKSPACE_POOL_SIZE];
    } arena ALIGNED;
    static float y[4][TVMGEN_B_OUTPUT1_SIZE / 4];
    int main(void) {
      struct tvmgen_a_workspace_pools a_pools = {&arena};
      struct tvmgen_b_workspace_pools b_pools = {&arena};
      struct tvmgen_a_inputs a_in = {(void*)a_x0};
      struct tvmgen_a_outputs a_out = {y};
      struct tvmgen_b_inputs b_in = {(void*)b_x0, (void*)b_gain0};
      struct tvmgen_b_outputs b_out = {y[0], y[1], y[2], y[3]};
      memset(&arena, 0xFF, sizeof arena);
      CHECK(tvmgen_a_run(&a_in, &a_out, &a_pools) == 0 && SAME(y, a_y0_0));
      CHECK(tvmgen_b_run(&b_in, &b_out, &b_pools) == 0);
      CHECK(SAME(y[0], b_y0_0) && SAME(y[1], b_y0_1) && SAME(y[2], b_y0_2) && SAME(y[3], b_y0_3));
      CHECK(tvmgen_a_run(&a_in, &a_out, &a_pools) == 0 && SAME(y, a_y0_0));
      a_pools.sram = arena.a + 4;
      CHECK(tvmgen_a_run(&a_in, &a_out, &a_pools) == TVMGEN_A_ERROR_MISALIGNED_BUFFER);
      return 0;
    }
"""


def test_two_models_of_one_archive_share_an_arena(pair, tmp_path):
    write_archive(tmp_path / "both.tar", list(map(parts, pair)))
    with tarfile.open(tmp_path / "both.tar") as tar:
        tar.extraction_filter = getattr(tarfile, "data_filter", None)  # Debian 12's Python has none
        tar.extractall(tmp_path)
    run_program(tmp_path, SHARED_ARENA)
    assert "global_workspace" not in call("nm", "a_lib0.o", "b_lib0.o", folder=tmp_path)
    for name in "ab":
        exported = call("nm", "-gj", "--defined-only", f"{name}_lib0.o", f"{name}_lib1.o", folder=tmp_path).split()
        assert exported == [f"tvmgen_{name}_run", f"tvmgen_{name}___tvm_main__"]


@pytest.mark.parametrize("name", ["both.tar", "folder"])
def test_each_module_of_an_archive_is_read_by_name(pair, tmp_path, name):
    for modules in [pair] if name.endswith(".tar") else [pair[:1], pair[1:], pair[:1]]:
        write_archive(tmp_path / name, list(map(parts, modules)))
    assert [read_archive(tmp_path / name, x) for x in "ab"] == list(map(parts, pair))
    for wanted, message in ((None, "several modules.*a, b"), ("c", "no module 'c'.*a, b")):
        with pytest.raises(tvm_tiny.InputError, match=message):
            read_archive(tmp_path / name, wanted)


def relu(input_name="x", size=2, **options):
    b = Builder()
    return tvm_tiny.compile(b.model(b.Relu(b.float_input(size, name=input_name))), "host", **options)


@pytest.mark.parametrize(("name", "tensor"), [("a", "y"), ("A", "y"), ("a_x", "0")])
def test_modules_whose_names_would_clash_are_refused(tmp_path, name, tensor):
    modules = [relu("x_t_0", module_name="a"), relu(tensor, module_name=name)]
    with pytest.raises(tvm_tiny.InputError, match="would both define TVMGEN_A_"):
        write_archive(tmp_path / "m.tar", list(map(parts, modules)))
    assert not list(tmp_path.iterdir())


def test_inputs_and_outputs_lie_in_a_shared_arena(mapped, tmp_path):
    for module in mapped:
        module.export(tmp_path)
    source = """
        #include "tvmgen_a.h"
        #include "tvmgen_b.h"
        static union { uint8_t a[TVMGEN_A_WORKSPACE_SIZE], b[TVMGEN_B_WORKSPACE_SIZE]; } arena ALIGNED;
        int main(void) {
          struct tvmgen_a_workspace_pools a = {&arena};
          struct tvmgen_b_workspace_pools b = {a.global_workspace};
          struct tvmgen_b_inputs in = tvmgen_b_map_inputs(&b);
          struct tvmgen_b_outputs out = tvmgen_b_map_outputs(&b);
          memcpy(tvmgen_a_map_inputs(&a).x_0, a_x0, sizeof a_x0);
          CHECK(tvmgen_a_run(&a) == 0 && SAME(tvmgen_a_map_outputs(&a).output, a_y0_0));
          memcpy(in.x, b_x1, sizeof b_x1);
          memcpy(in.gain, b_gain1, sizeof b_gain1);
          CHECK(tvmgen_b_run(&b) == 0 && SAME(out.output0, b_y1_0) && SAME(out.output1, b_y1_1));
          CHECK(SAME(out.output2, b_y1_2) && SAME(out.output3, b_y1_3) && out.output3 != out.output0);
          memcpy(tvmgen_a_map_inputs(&a).x_0, a_x1, sizeof a_x1);
          CHECK(tvmgen_a_run(&a) == 0 && SAME(tvmgen_a_map_outputs(&a).output, a_y1_0));
          return 0;
        }\n"""
    run_program(tmp_path, source, LANGUAGES)
    (main,) = json.loads((tmp_path / "metadata.json").read_text())["modules"]["a"]["memory"]["functions"]["main"]
    assert (main["io_size_bytes"], main["workspace_size_bytes"]) == (512, mapped[0].report.arena_bytes)


def test_inputs_and_outputs_in_the_arena_save_ram(mapped):
    apart = compiled(integer_model).report
    assert mapped[0].report.ram_bytes == apart.ram_bytes - apart.io_bytes
    assert mapped[1].report.ram_bytes < compiled(float_model).report.ram_bytes


def test_several_workspace_pools_and_a_constant_pool(tmp_path):
    options = {"workspace_pools": TWO_POOLS, "constant_pool": "qspi"}
    module = compiled(float_model, **options)
    module_with_io = compiled(integer_model, module_name="a", **options, io_in_workspace=True)
    assert all(pool.buffers for pool in module.report.pools + module_with_io.report.pools)
    source = """
        #include "tvmgen_default.h"
        #include "tvmgen_a.h"
        static uint8_t dtcm[TVMGEN_DEFAULT_DTCM_WORKSPACE_POOL_SIZE] ALIGNED;
        static uint8_t sram[TVMGEN_DEFAULT_SRAM_WORKSPACE_POOL_SIZE] ALIGNED;
        static const uint8_t qspi[TVMGEN_DEFAULT_QSPI_CONSTANT_POOL_SIZE] ALIGNED = {
          TVMGEN_DEFAULT_QSPI_CONSTANT_POOL_DATA};
        static uint8_t a_dtcm[TVMGEN_A_DTCM_WORKSPACE_POOL_SIZE] ALIGNED;
        static uint8_t a_sram[TVMGEN_A_SRAM_WORKSPACE_POOL_SIZE] ALIGNED;
        static const uint8_t a_qspi[] ALIGNED = {TVMGEN_A_QSPI_CONSTANT_POOL_DATA};
        static float y[4][TVMGEN_DEFAULT_OUTPUT1_SIZE / 4];
        int main(void) {
          struct tvmgen_default_workspace_pools pools = {.dtcm = dtcm, .sram = sram, .qspi = (void*)qspi};
          struct tvmgen_default_inputs in = {.x = (void*)b_x0, .gain = (void*)b_gain0};
          struct tvmgen_default_outputs out = {y[0], y[1], y[2], y[3]};
          struct tvmgen_a_workspace_pools a = {.dtcm = a_dtcm, .sram = a_sram, .qspi = (void*)a_qspi};
          CHECK(sizeof dtcm <= 400 && sizeof dtcm + sizeof sram == TVMGEN_DEFAULT_WORKSPACE_SIZE);
          CHECK(tvmgen_default_run(&in, &out, &pools) == 0 && SAME(y[0], b_y0_0) && SAME(y[1], b_y0_1));
          memcpy(tvmgen_a_map_inputs(&a).x_0, a_x0, sizeof a_x0);
          CHECK(tvmgen_a_run(&a) == 0 && SAME(tvmgen_a_map_outputs(&a).output, a_y0_0));
          return 0;
        }\n"""
    module_with_io.export(tmp_path)
    run_program(module.export(tmp_path), source)
    assert ".rodata.tvm" not in call("objdump", "-h", "default_lib0.o", folder=tmp_path)
    assert read_archive(tmp_path, "a") == parts(module_with_io)


def test_a_pool_that_cannot_hold_the_model_is_named():
    with pytest.raises(tvm_tiny.BudgetError, match=r"in the pool 'sram', 16 more than the budget of 64.* x \(80\)"):
        relu(size=20, workspace_pools={"dtcm": 64, "sram": 64}, io_in_workspace=True)


def test_a_pool_that_is_not_needed_can_still_be_declared():
    program, _ = parts(relu(workspace_pools="sram", constant_pool="rom"))
    assert [pool.nbytes for pool in program.external_pools] == [16, 16]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workspace_pools": "a-b"}, "C identifier"),
        ({"workspace_pools": ["int"]}, "C identifier"),
        ({"workspace_pools": "ram", "constant_pool": "RAM"}, "more than case"),
        ({"workspace_pools": ["a", "b"]}, "each pool but the last"),
        ({"workspace_pools": {"a": 8}}, "at least 16"),
        ({"workspace_pools": {"a": "big"}}, "not a size"),
        ({"workspace_pools": 5}, "Cannot read the pools"),
        ({"workspace_pools": "a", "input_name": "a_workspace_pool"}, "would both define"),
    ],
)
def test_unusable_pools_are_refused(options, message):
    with pytest.raises(tvm_tiny.InputError, match=message):
        relu(**options)


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_a_large_pool_is_a_string_that_holds_every_byte(compiler, monkeypatch):
    monkeypatch.setattr(constant_pool, "_LARGEST_TYPED_POOL", 0)
    monkeypatch.setattr(constant_pool, "_BYTES_AT_A_TIME", 1500)
    b = Builder(samples=1)
    table = np.frombuffer(bytes(range(256)) * 9 + b'??/??=\x001\\"', np.uint8)
    model = b.model(b.Gather(table, b.input(np.arange(table.size)[None])))
    program = tvm_tiny.compile(model, "host")._program
    assert "Little-endian" in program.files["codegen/host/src/default_lib0.c"]
    (actual,) = execute(program, list(b.samples.values()), BuildOptions(compiler, flags=STRICT)).outputs
    np.testing.assert_array_equal(actual[0], table)
