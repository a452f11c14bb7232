"""The generator in C, over logits that the test chooses."""

import subprocess

import numpy as np
import pytest
from table_decoder import table_module, table_program

from tvm_tiny import RunError
from tvm_tiny.aot.c_generation import GENERATION_CODE_BYTES, GENERATOR_BYTES
from tvm_tiny.interface.program import INCLUDE_FOLDER, SOURCE_FOLDER
from tvm_tiny.micro import calls
from tvm_tiny.micro.runner import Runner
from tvm_tiny.micro.toolchain import BuildOptions, compiler_command
from tvm_tiny.schedules.cores import CORES

INF, NAN, LARGEST = np.inf, np.nan, np.finfo("float32").max
NEXT_TO_ONE = np.nextafter(np.float32(1), np.float32(2))
STRICT = ("-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-Wdouble-promotion")
# The prompt's first token chooses the row.
ROWS = {
    "plain": [0.5, -1.0, 2.0, 1.25, -3.0, 0.0, 1.9, -0.4],
    "ties": [1, 3, 1, -0.0, 1, 0, 3, 1],
    "zeros": [-1, -0.0, 0, -0.0, -1, -1, -1, -1],
    "close": [1, NEXT_TO_ONE, 1, 1, NEXT_TO_ONE, 1, 1, 1],
    "masked": [-INF, 0, -INF, -INF, 0, -INF, -INF, -INF],
    "infinite": [0, INF, LARGEST, 0, 0, INF, -INF, 0],
    "extreme": [-LARGEST, LARGEST, 1e-45, -1e-45, 0, 0, 0, 0],
    "a NaN": [0, 1, 2, 3, 4, 5, 6, -NAN],
}


@pytest.fixture(scope="module")
def draws():
    module = table_module(list(ROWS.values()), "tokens[0]", context=8192)

    def draw(row, count=200, **options):
        return list(module.generate([list(ROWS).index(row)], max_tokens=count, **options))

    return draw


@pytest.mark.parametrize(("temperature", "top_k"), [(1.0, None), (0.5, 3), (4.0, 7)])
def test_draws_follow_the_softmax_of_the_top_k(draws, temperature, top_k):
    logits, count = np.array(ROWS["plain"]), 4000
    weights = np.exp(logits / temperature) * (logits >= np.sort(logits)[-(top_k or 8)])
    expected = count * weights / weights.sum()
    seen = np.bincount(draws("plain", count, temperature=temperature, top_k=top_k), minlength=8)
    assert (abs(seen - expected) <= 4 * np.sqrt(expected)).all()


@pytest.mark.parametrize(
    ("row", "options", "tokens"),
    [
        ("plain", {}, {2}),
        ("plain", {"temperature": 1e-45}, {2}),
        ("plain", {"temperature": 1e-19}, {2}),
        ("plain", {"temperature": 9.0, "top_k": 1}, {2}),
        ("plain", {"temperature": float(LARGEST)}, set(range(8))),
        ("plain", {"temperature": 50, "top_k": 2**32 - 1}, set(range(8))),
        ("plain", {"top_k": 2}, {2, 6}),
        ("ties", {}, {1}),
        ("ties", {"temperature": 50, "top_k": 4}, {0, 1, 2, 6}),
        ("zeros", {}, {1}),
        ("zeros", {"top_k": 2}, {1, 2}),
        ("close", {"top_k": 3}, {0, 1, 4}),
        ("masked", {"temperature": 1e30, "top_k": 5}, {1, 4}),
        ("infinite", {"temperature": 1e30}, {1, 5}),
        ("extreme", {"temperature": 1}, {1}),
        ("extreme", {"temperature": float(LARGEST), "top_k": 2}, {1, 2}),
    ],
)
def test_which_tokens_can_be_drawn(draws, row, options, tokens):
    assert set(draws(row, **options)) == tokens


@pytest.mark.parametrize("temperature", [0, 1])
def test_a_nan_is_an_error_rather_than_a_token(draws, temperature):
    with pytest.raises(RunError, match="NaN"):
        draws("a NaN", temperature=temperature)


def test_a_seed_repeats_and_neighbouring_seeds_start_unalike(draws):
    assert draws("plain", temperature=1, seed=7) == draws("plain", temperature=1, seed=7)
    assert len({tuple(draws("plain", 8, temperature=9, seed=seed)) for seed in range(8)}) == 8


def test_every_core_and_compiler_draws_the_same_tokens_within_the_stack():
    rows = np.random.default_rng(0).normal(0, 3, (7, 300)).round(1)
    settings = [(0.0, 0, 0), (0.7, 0, 1), (1.3, 40, 2**32 - 1), (1e-3, 299, 3), (1e30, 5, 4)]
    builds = [
        ("host", BuildOptions("gcc", "-O1", ("-fsanitize=address,undefined",))),
        ("host", BuildOptions("gcc", "-O3", ("-ffast-math",))),
        ("cortex-m0", BuildOptions("gcc", "-O0", STRICT)),
        ("cortex-m4", BuildOptions("gcc", "-Os", STRICT)),
        ("cortex-m55", BuildOptions("clang", "-O2", STRICT)),
    ]
    texts = []
    for core, options in builds:
        with Runner(table_program(rows, core=core, context=32), options).connect() as device:
            texts.append([])
            for setting in settings:
                calls.reset(device, *setting)
                calls.feed(device, [3, 5])
                texts[-1].append([calls.next_token(device) for _ in range(30)])
            assert device.call_stack_bytes <= 512
    assert all(text == texts[0] for text in texts) and len(set(texts[0][1])) > 5
    assert texts[0][0][0] == rows[5].argmax()


MISUSE = f"""
#include <assert.h>
#include <math.h>
extern "C" {{
#include "tvmgen_t.h"
}}
#include "tvmgen_t_generate.h"
static tvmgen_t_generator g;
static_assert(sizeof g <= sizeof g.cache + sizeof g.logits + {GENERATOR_BYTES}, "the report would count too little");
static int32_t feed(int32_t a, int32_t b, uint32_t count) {{
  const int32_t tokens[] = {{a, b}};
  return tvmgen_t_generator_feed(&g, tokens, count);
}}
int main() {{
  int32_t token = 9;
  const float temperatures[] = {{-1, NAN, -NAN, INFINITY, -1e-45f}};
  for (float t : temperatures) assert(tvmgen_t_generator_reset(&g, t, 0, 0) == TVMGEN_T_ERROR_BAD_TEMPERATURE);
  assert(tvmgen_t_generator_reset(&g, -0.0f, 0, 0) == 0 && tvmgen_t_generator_feed(&g, 0, 0) == 0);
  assert(tvmgen_t_generator_next(&g, &token) == TVMGEN_T_ERROR_EMPTY_PROMPT);
  assert(feed(0, 3, 2) == TVMGEN_T_ERROR_BAD_TOKEN && feed(-1, 0, 2) == TVMGEN_T_ERROR_BAD_TOKEN && g.length == 0);
  assert(feed(2, 0, 1) == 0 && tvmgen_t_generator_next(&g, &token) == TVMGEN_T_ERROR_BAD_LOGITS && token == 9);
  assert(feed(0, 0, 1) == 0 && tvmgen_t_generator_next(&g, &token) == 0 && token == 1);
  assert(feed(0, 0, UINT32_MAX) == TVMGEN_T_ERROR_CONTEXT_FULL && feed(0, 1, 2) == 0);
  assert(feed(0, 0, 2) == TVMGEN_T_ERROR_CONTEXT_FULL && tvmgen_t_generator_next(&g, &token) == 0 && token == 0);
  assert(tvmgen_t_generator_next(&g, &token) == TVMGEN_T_ERROR_CONTEXT_FULL && g.length == 6);
  const int32_t text[] = {{2, 0, 1, 0, 1}};
  for (int i = 0; i < 5; ++i) assert(g.cache.length == 5 && g.cache.tokens[i] == text[i]);
}}
"""


def write_files(program, folder):
    for name, text in program.files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def test_from_cpp_each_misuse_has_its_status_and_changes_nothing(tmp_path):
    write_files(table_program([[0, 1, 0], [1, 0, 0], [-INF] * 3], context=6), tmp_path)
    (tmp_path / "main.cpp").write_text(MISUSE)
    sources = [f"{SOURCE_FOLDER}/t_lib0.c", f"{SOURCE_FOLDER}/t_generate.c", "main.cpp"]
    compiler = compiler_command(CORES["host"], "clang")
    subprocess.run([*compiler, "-Wall", "-Werror", f"-I{INCLUDE_FOLDER}", *sources], cwd=tmp_path, check=True)
    assert subprocess.run([tmp_path / "a.out"]).returncode == 0


def test_the_report_allows_for_the_code(tmp_path):
    write_files(table_program(np.zeros((1, 1000))), tmp_path)
    command = [*compiler_command(CORES["cortex-m4"]), "-O2", f"-I{INCLUDE_FOLDER}", "-c"]
    subprocess.run([*command, f"{SOURCE_FOLDER}/t_generate.c"], cwd=tmp_path, check=True)
    sizes = subprocess.run(["arm-none-eabi-size", "t_generate.o"], cwd=tmp_path, capture_output=True, text=True)
    code, data, bss = map(int, sizes.stdout.splitlines()[1].split()[:3])
    assert code == pytest.approx(GENERATION_CODE_BYTES, rel=0.2) and data == bss == 0
