"""The template for a real board, with start-up code of the user's own, and QEMU's UART as the board."""

import contextlib
import re
import shlex
import subprocess
from pathlib import Path

import numpy as np
import onnx
import pytest
from link_rigs import direct_transport, reference, small_model, small_module, tvm_tiny_command

import tvm_tiny
from tvm_tiny import micro
from tvm_tiny.micro.api_server import Handler
from tvm_tiny.micro.process import Tethered
from tvm_tiny.micro.toolchain import compiler_command, find_emulator, function_at
from tvm_tiny.schedules.cores import CORES

pytestmark = pytest.mark.slow

TARGET = "cortex-m0plus"
STARTUP = """
#include "tvm_tiny_server.h"
extern char bss_start[], bss_end[];
int main(void);
void SysTick_Handler(void);
static void start(void) {
  for (volatile char *byte = bss_start; byte < bss_end; ++byte) *byte = 0;
  main();
}
__attribute__((section(".vectors"), used)) static void (*const vectors[16])(void) = {
    (void (*)(void))0x20002000, start, [3] = tvm_tiny_fault_handler, [15] = SysTick_Handler};
"""
# 8 KB of RAM, and nothing from which a heap could be made.
LINKER_SCRIPT = """
SECTIONS {
  .text 0 : { KEEP(*(.vectors)) *(.text* .rodata*) }
  .bss 0x20000000 : { bss_start = .; *(.bss*) bss_end = .; }
}
ASSERT(bss_end < 0x20001800, "too much RAM")
"""
SOURCES = "-Iserver -Imodel/codegen/host/include server/*.c model/codegen/host/src/*.c"
STRICT = "-Wall -Wextra -Werror -DTVM_TINY_PROFILE"
FAULTY = """
#include "tvmgen_default.h"
int32_t __real_tvmgen_default_run(void *, void *);
int32_t __wrap_tvmgen_default_run(struct tvmgen_default_inputs *inputs, void *outputs) {
  if (*(int32_t *)inputs->bias == 0) __builtin_trap();
  return __real_tvmgen_default_run(inputs, outputs);
}
"""


def build_command():
    return (
        f"{shlex.join(compiler_command(CORES[TARGET]))} -Os {STRICT} -DTVM_TINY_FRAME_BYTES=32 {SOURCES} "
        "example/port_uart.c startup.c -nostartfiles --specs=nano.specs -Tboard.ld -lm"
    )


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    folder = tmp_path_factory.mktemp("board") / "project"
    options = {"build_command": f"{build_command()} -o built.elf", "flash_command": "cp built.elf flashed.elf"}
    template = Handler("board", Path(micro.get_microtvm_template_projects("board")))
    template.generate_project(str(small_module(TARGET).export(folder.with_name("m.tar"))), "", str(folder), options)
    (folder / "startup.c").write_text(STARTUP)
    (folder / "board.ld").write_text(LINKER_SCRIPT)
    server = Handler("board", folder)
    server.build({})
    server.flash({})
    return folder


@contextlib.contextmanager
def powered(image):
    """Gives the board's serial port."""
    command = [find_emulator(), "-M", "mps2-an385", "-display", "none", "-monitor", "none", "-nic", "none"]
    command += ["-icount", "shift=0", "-serial", "pty", "-kernel", image]
    qemu = Tethered(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
    with qemu.process:
        try:
            yield re.search(r"/dev/\S+", qemu.process.stdout.readline().decode())[0]
        finally:
            qemu.stop()


@pytest.fixture
def port(project):
    with powered(project / "flashed.elf") as name:
        yield name


def test_firmware_flashed_once_serves_verify_run_and_profile(port, tmp_path, monkeypatch, capfd):
    model, samples = small_model()
    monkeypatch.chdir(tmp_path)
    onnx.save(model, "m.onnx")
    onnx.save(small_model(seed=1)[0], "other.onnx")
    np.savez("x.npz", **samples)
    on_board = ["-i", "x.npz", "--port", port]

    status, printed = tvm_tiny_command(monkeypatch, capfd, "verify", "m.onnx", "--target", TARGET, *on_board)
    assert status == 0 and "PASSED" in printed
    status, printed = tvm_tiny_command(monkeypatch, capfd, "verify", "other.onnx", "--target", TARGET, *on_board)
    assert status == 2 and "built from another model" in printed

    small_module(TARGET).export("m.tar")
    status, printed = tvm_tiny_command(monkeypatch, capfd, "run", "m.tar", "-o", "y.npz", "--profile", *on_board)
    assert status == 0
    np.testing.assert_array_equal(np.load("y.npz")["scores"], tvm_tiny.load("m.tar").run(samples)[0])
    # Here SysTick counts once in 40 instructions, and the two builds differ in optimisation.
    instructions, cycles = (
        int(re.search(rf"([\d,]+) {unit}", printed)[1].replace(",", ""))
        for unit in ("instructions on", f"cycles on {port}")
    )
    assert 0.7 < 40 * cycles / instructions < 1.5


def test_a_session_hears_of_a_hard_fault_and_carries_on(project):
    samples = {name: array[0] for name, array in small_model()[1].items()}
    (project / "faulty.c").write_text(FAULTY)
    server = Handler("board", project)
    server.build({"build_command": f"{build_command()} faulty.c -Wl,--wrap=tvmgen_default_run -o faulty.elf"})
    with powered(project / "faulty.elf") as port, micro.Session(direct_transport(server, {"port": port})) as session:
        executor = micro.create_local_aot_executor(session)
        with pytest.raises(tvm_tiny.RunError, match="the core faulted") as error:
            executor.run()
        address = int(re.search(r"at (0x\w+)", str(error.value))[1], 16)
        assert function_at(project / "faulty.elf", address) == "__wrap_tvmgen_default_run"
        executor.run(**samples)
    np.testing.assert_allclose(executor.get_output("sum").numpy(), reference(samples)[1], rtol=1e-5)


def test_a_failing_or_missing_command_is_named(project):
    server = Handler("board", project)
    with pytest.raises(tvm_tiny.ToolchainError, match=r"(?s)flash_command .* status 3.*no probe found"):
        server.flash({"flash_command": "echo no probe found >&2; exit 3"})
    with pytest.raises(tvm_tiny.InputError, match="port is required"):
        server.open_transport({"port": None})


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_the_server_is_clean_c99_for_a_core_with_a_cycle_counter(project, compiler):
    command = shlex.join(compiler_command(CORES["cortex-m7"], compiler))
    command += f" -std=c99 -pedantic {STRICT} -fsyntax-only -Iserver -Imodel/codegen/host/include server/*.c"
    result = subprocess.run(command, shell=True, cwd=project, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
