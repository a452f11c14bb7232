"""Building and running hand-written programs, on the host and on every emulated core."""

import dataclasses
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from tvm_tiny.errors import BudgetError, InputError, RunError, ToolchainError
from tvm_tiny.interface.program import INCLUDE_FOLDER, SOURCE_FOLDER, Program, Tensor
from tvm_tiny.micro.runner import execute
from tvm_tiny.micro.toolchain import BuildOptions, compiler_command
from tvm_tiny.schedules.cores import CORES

X = Tensor("x:0", "x", (4,), "int32")
Y = Tensor("y:0", "y", (4,), "int32")
SAMPLES = np.arange(12, dtype=np.int32).reshape(3, 4)
STRICT = ("-Wall", "-Wextra", "-Werror")
ONE_CORE_A_BOARD = ["cortex-m0", "cortex-m4", "cortex-m7", "cortex-m33", "cortex-m55"]
C_TYPES = {"int8": "int8_t", "int16": "int16_t", "int32": "int32_t", "int64": "int64_t", "float32": "float"}


def program(core, body, inputs=(X,), outputs=(Y,), preamble="", arena_bytes=100):
    """A program whose `body` sees each tensor as a typed pointer, and `arena`."""
    header, pointers = "#include <stdint.h>\n", ""
    for struct, tensors in (("inputs", inputs), ("outputs", outputs)):
        members = "".join(f"void* {tensor.member};" for tensor in tensors) or "char unused;"
        header += f"struct tvmgen_t_{struct} {{ {members} }};\n"
        for tensor in tensors:
            pointers += f"{C_TYPES[tensor.dtype]}* {tensor.member} = {struct}->{tensor.member}; (void){tensor.member};"
    signature = "int32_t tvmgen_t_run(struct tvmgen_t_inputs* inputs, struct tvmgen_t_outputs* outputs)"
    source = f"""
        #include <math.h>
        #include "tvmgen_t.h"
        static uint8_t storage[{arena_bytes}] __attribute__((section(".bss.noinit.tvm"), aligned(16)));
        void tvm_tiny_profile_mark(int32_t layers_done);
        {preamble}
        {signature} {{
            volatile uint8_t* volatile arena = storage;
            (void)arena; (void)inputs; {pointers}
            {body}
            return 0;
        }}
    """
    files = {f"{INCLUDE_FOLDER}/tvmgen_t.h": f"{header}{signature};\n", f"{SOURCE_FOLDER}/t_lib0.c": source}
    return Program("t", CORES[core], inputs, outputs, files)


@pytest.mark.parametrize(
    ("core", "compiler"),
    [(core, "gcc") for core in CORES] + [(core, "clang") for core in ("host", "cortex-m0", "cortex-m7", "cortex-m85")],
)
def test_every_core_runs_floats_libm_and_initialised_data(core, compiler):
    inputs = (X, Tensor("f", "f", (), "float32"))
    outputs = (Tensor("e", "e", (), "float32"), Y)
    body = "*e = expf(*f); for (int i = 0; i < 4; ++i) y[i] = x[i] + counter; ++counter;"
    f = np.array([0, 1, -2], np.float32)
    model = program(core, body, inputs, outputs, "static int32_t counter = 7;")
    run = execute(model, [SAMPLES, f], BuildOptions(compiler, flags=STRICT))
    np.testing.assert_allclose(run.outputs[0], np.exp(f), rtol=1e-6)
    np.testing.assert_array_equal(run.outputs[1], SAMPLES + np.array([[7], [8], [9]]))
    assert (run.flash_bytes is None) == (run.stack_bytes is None) == (core == "host")
    assert run.layer_instructions is None


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_helium_is_enabled(compiler):
    model = program("cortex-m85", "vstrwq_s32(y, vnegq_s32(vldrwq_s32(x)));", preamble="#include <arm_mve.h>")
    np.testing.assert_array_equal(execute(model, [SAMPLES], BuildOptions(compiler)).outputs[0], -SAMPLES)


def test_a_core_that_the_compiler_knows_is_built_as_itself():
    assert "-mcpu=cortex-m0" in compiler_command(CORES["cortex-m0"])
    assert "-mcpu=cortex-m85" in compiler_command(CORES["cortex-m85"], "clang")


@pytest.mark.parametrize("core", ["host", "cortex-m4"])
def test_no_inputs_and_empty_tensors(core):
    empty = Tensor("none", "none", (0, 3), "int8")
    run = execute(program(core, "for (int i = 0; i < 4; ++i) y[i] = i;", (), (empty, Y)), [])
    assert run.outputs[0].shape == (1, 0, 3)
    assert run.outputs[1].tolist() == [[0, 1, 2, 3]]
    run = execute(program(core, "*y = 5;", (empty,), (Tensor("y", "y", (), "int8"),)), [np.zeros((2, 0, 3), np.int8)])
    assert run.outputs[0].tolist() == [5, 5]


@pytest.mark.parametrize("core", ["host", "cortex-m4"])
@pytest.mark.parametrize(("misalign", "offsets"), [(False, [0, 0, 0, 0]), (True, [1, 2, 8, 4])])
def test_buffer_alignment(core, misalign, offsets):
    inputs = tuple(
        Tensor(name, name, (3,), dtype) for name, dtype in zip("abc", ("int8", "int16", "int64"), strict=True)
    )
    body = "".join(f"y[{i}] = (uintptr_t){name} % 16;" for i, name in enumerate("abcy"))
    run = execute(program(core, body, inputs), [np.zeros((1, 3), tensor.dtype) for tensor in inputs], misalign=misalign)
    assert run.outputs[0].tolist() == [offsets]


def test_sizes_are_the_models_alone():
    preamble = 'static const uint8_t weights[5000] __attribute__((section(".rodata.tvm"))) = {1, 2};'
    body = "volatile uint8_t local[600]; local[0] = weights[x[0]]; y[0] = local[0];"
    run = execute(program("cortex-m7", body, preamble=preamble, arena_bytes=1000), [SAMPLES])
    assert 5000 < run.flash_bytes < 5100
    assert 600 <= run.stack_bytes < 640
    assert run.static_ram_bytes == 1000


def test_stale_memory_is_not_zero_and_differs_between_samples():
    run = execute(program("cortex-m4", "y[0] = *(volatile int32_t*)arena;"), [SAMPLES])
    assert run.outputs[0].view(np.uint8).all()
    assert len(np.unique(run.outputs[0])) == run.outputs[0].size


MISBEHAVIOUR = [
    (core, statement, message)
    for core in ("host", "cortex-m7")
    for statement, message in (
        ("return 1;", "such as a token id, is outside its table"),
        ("y[4] = x[4];", "past the end of output 'y:0'"),
        ("x[-1] = 0;", "before the start of input 'x:0'"),
        ("x[3] ^= 1;", "changed input 'x:0'"),
    )
] + [
    ("host", "return -9;", "status -9"),
    ("host", "__builtin_trap();", "crashed"),
    ("cortex-m7", "arena[100] = 0;", "past the end of its arena"),
    ("cortex-m7", "arena[-1] = 0;", "before the start of its arena"),
    ("cortex-m55", "__builtin_trap();", "undefined instruction .* in tvmgen_t_run"),
    ("cortex-m0", "y[0] = *(volatile int32_t*)(arena + 1);", "unaligned access"),
]


@pytest.mark.parametrize(("core", "statement", "message"), MISBEHAVIOUR)
def test_misbehaviour_names_the_sample_and_the_cause(core, statement, message):
    with pytest.raises(RunError, match=f"Sample 1 failed on {core}: .*{message}"):
        execute(program(core, f"if (x[0] == 4) {{ {statement} }}"), [SAMPLES])


@pytest.mark.parametrize("core", ONE_CORE_A_BOARD)
def test_stack_overflow(core):
    body = "volatile int32_t big[17000]; for (int i = 0; i < 17000; ++i) big[i] = i; y[0] = big[0];"
    with pytest.raises(RunError, match="overflowed the stack"):
        execute(program(core, body), [SAMPLES])


@pytest.mark.parametrize(
    ("body", "misalign", "message"),
    [
        ("y[0] = ((int8_t*)x)[16];", False, "global-buffer-overflow"),
        ("y[0] = ((int8_t*)x)[16];", True, "global-buffer-overflow"),
        ("y[0] = x[1] + INT32_MAX;", False, "signed integer overflow"),
    ],
)
def test_sanitizers_end_the_run(body, misalign, message):
    options = BuildOptions(flags=("-fsanitize=address,undefined",))
    with pytest.raises(RunError, match=message):
        execute(program("host", body), [SAMPLES], options, misalign=misalign)


def processes_working_in(folder):
    found = []
    for link in Path("/proc").glob("[0-9]*/cwd"):
        try:
            if link.readlink().is_relative_to(folder):
                found.append(link.with_name("comm").read_text().strip())
        except OSError:
            continue
    return found


def test_a_hang_times_out_and_leaves_nothing(monkeypatch, tmp_path):
    monkeypatch.setenv("TVM_TINY_TIMEOUT", "1.5")
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with pytest.raises(RunError, match=r"Sample 2 .* within 1\.5 seconds.*TVM_TINY_TIMEOUT"):
        execute(program("cortex-m3", "if (x[0] == 8) for (;;) arena[0] = 1;"), [SAMPLES])
    assert not processes_working_in(tmp_path)
    assert not list(tmp_path.iterdir())


def eventually(condition):
    deadline = time.monotonic() + 60
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.05)
    return condition()


@pytest.mark.skipif(sys.platform != "linux", reason="the test reads /proc")
def test_killing_python_ends_its_process_and_what_that_started(tmp_path):
    script = (
        "import sys; from tvm_tiny.micro.process import Tethered;"
        "child = Tethered(['/bin/sh', '-c', 'sleep 99 & exec sleep 99'], cwd=sys.argv[1]); child.wait(99)"
    )
    with subprocess.Popen([sys.executable, "-c", script, tmp_path]) as python:
        started = eventually(lambda: processes_working_in(tmp_path) == ["sleep", "sleep"])
        python.kill()
    assert started
    assert eventually(lambda: not processes_working_in(tmp_path))


def timed_loops(core, iterations):
    """One layer for each count, of 100 instructions an iteration."""
    loop = r".syntax unified\n1:\n.rept 98\nmov r8, r8\n.endr\nsubs %0, #1\nbne 1b"
    preamble = f'static void spin(uint32_t n) {{ __asm__ volatile("{loop}" : "+l"(n) : : "cc"); }}'
    body = "".join(f"spin({count}); tvm_tiny_profile_mark({i + 1});" for i, count in enumerate(iterations))
    return program(core, f"#ifdef TVM_TINY_PROFILE\ntvm_tiny_profile_mark(0); {body}\n#endif", preamble=preamble)


@pytest.mark.parametrize("core", ONE_CORE_A_BOARD)
def test_profile_counts_loops_of_known_length(core):
    # On every board, SysTick wraps in the second layer.
    iterations = (1000, 9_000_000, 30)
    run = execute(timed_loops(core, iterations), [SAMPLES[:1]], profile=True)
    np.testing.assert_allclose(run.layer_instructions, [100 * count for count in iterations], atol=100, rtol=0)
    assert run.layer_cycles is None


def test_profile_is_the_mean_over_samples():
    run = execute(timed_loops("cortex-m7", ["100 + 100 * x[0]"]), [SAMPLES], profile=True)
    assert run.layer_instructions == pytest.approx([50_000], abs=100)


def test_profile_holds_thousands_of_layers():
    model = program("cortex-m4", "for (int i = 0; i <= x[0]; ++i) tvm_tiny_profile_mark(i);")
    assert len(execute(model, [np.full((1, 4), 5000, np.int32)], profile=True).layer_instructions) == 5000
    with pytest.raises(RunError, match="without profiling"):
        execute(model, [np.full((1, 4), 20000, np.int32)], profile=True)


def test_the_host_cannot_be_profiled():
    with pytest.raises(InputError, match="emulated core"):
        execute(program("host", ""), [SAMPLES], profile=True)


@pytest.mark.parametrize("core", ONE_CORE_A_BOARD)
def test_all_of_a_boards_memory_is_usable(core):
    preamble = "static const uint8_t weights[4000000] = {[3999999] = 42};"
    body = "arena[15999999] = weights[3999999 - x[0]]; y[0] = arena[15999999];"
    run = execute(program(core, body, preamble=preamble, arena_bytes=16_000_000), [SAMPLES[:1]])
    assert run.outputs[0][0, 0] == 42


@pytest.mark.parametrize(("weights", "arena", "memory"), [(5 << 20, 1, "4 MB of flash"), (9, 17 << 20, "16 MB of RAM")])
def test_a_model_too_big_for_the_board(weights, arena, memory):
    preamble = f"static const uint8_t weights[{weights}] = {{1}};"
    with pytest.raises(BudgetError, match=f"{memory} on mps2-an386"):
        execute(program("cortex-m4", "y[0] = weights[x[0]];", preamble=preamble, arena_bytes=arena), [SAMPLES])


@pytest.mark.parametrize("inputs", [[], [SAMPLES[0]], [SAMPLES[:0]], [SAMPLES.astype(np.int64)]])
def test_inputs_that_do_not_fit_the_program(inputs):
    with pytest.raises(InputError):
        execute(program("host", ""), inputs)


def test_a_file_outside_the_archive_is_refused():
    model = dataclasses.replace(program("host", ""), files={f"{SOURCE_FOLDER}/../x.c": ""})
    with pytest.raises(InputError, match="outside"):
        execute(model, [SAMPLES])


def test_a_compile_error_shows_the_diagnostics(cortex_m_tools):
    with pytest.raises(ToolchainError, match="unused variable"):
        execute(program("cortex-m4", "int spare;"), [SAMPLES], BuildOptions(flags=STRICT))


@pytest.mark.parametrize(
    ("core", "present", "message"),
    [
        ("host", [], "^cc, .*apt-get install gcc"),
        ("cortex-m7", [], "^qemu-system-arm, .*apt-get install .*qemu-system-arm"),
        ("cortex-m7", ["qemu-system-arm"], "^arm-none-eabi-gcc, .*apt-get install gcc-arm-none-eabi"),
        ("cortex-m7", ["qemu-system-arm", "arm-none-eabi-gcc"], "^newlib, .*libnewlib-arm-none-eabi"),
    ],
)
def test_a_missing_tool_is_named_with_its_package(monkeypatch, tmp_path, core, present, message):
    for name in present:
        (tmp_path / name).write_text("#!/bin/sh\nexit 1\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(ToolchainError, match=message):
        execute(program(core, ""), [SAMPLES])


def test_an_emulator_without_the_board(cortex_m_tools, monkeypatch, tmp_path):
    (tmp_path / "qemu-system-arm").write_text("#!/bin/sh\necho unsupported machine type >&2\nexit 1\n")
    (tmp_path / "qemu-system-arm").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    with pytest.raises(ToolchainError, match=r"(?s)could not start mps3-an547.*unsupported machine"):
        execute(program("cortex-m55", ""), [SAMPLES])
