import json
import shlex

import onnx
import pytest
from folders import ROOT
from onnx_builder import Builder
from test_command_line import command  # noqa: F401

import tvm_tiny
from tvm_tiny.cli.tvmc_flags import TVMC_FLAGS, Settings, apply_tvmc_flags
from tvm_tiny.compiler.named_boards import NAMED_BOARDS, find_board
from tvm_tiny.schedules.cores import CORES


@pytest.fixture
def tvm_tiny_compile(request):
    run = request.getfixturevalue("command")
    return lambda line: run("compile", *shlex.split(line))


def relu(size):
    b = Builder(samples=1)
    return b.model(b.Relu(b.float_input(size, name="x")))


@pytest.mark.parametrize(
    ("name", "figures"),
    [
        ("STM32H743", ("cortex-m7", 512, 2048)),
        ("STM32F746", ("cortex-m7", 320, 1024)),
        ("nucleo_l4r5zi", ("cortex-m4", 640, 2048)),
        ("nRF52840", ("cortex-m4", 256, 1024)),
        ("RP2040", ("cortex-m0plus", 264, 2048)),
        ("Teensy 4.1", ("cortex-m7", 512, 7936)),
    ],
)
def test_boards_are_found_however_they_are_spelled(name, figures):
    board = find_board(name)
    assert (board.core, board.ram_kib, board.flash_kib) == figures


def test_each_board_has_a_known_core_and_names_of_its_own():
    for board in NAMED_BOARDS:
        assert board.core in CORES and all(find_board(name) is board for name in (board.name, *board.aliases))
    with pytest.raises(tvm_tiny.InputError, match=r"Unknown board 'uno'.*rp2040"):
        tvm_tiny.compile(relu(2), board="uno")


def test_the_manual_gives_each_board_as_it_is():
    manual = (ROOT / "docs/firmware.md").read_text(encoding="utf-8")
    for board in NAMED_BOARDS:
        aliases = "".join(f" `{alias}`," for alias in board.aliases).rstrip(",")
        figures = f"{board.ram_kib} | {board.flash_kib} | {board.clock_mhz}"
        assert f"| `{board.name}` |{aliases} | `{board.core}` | {figures} |" in manual


def test_a_board_sets_the_core_and_budgets_and_options_override_it():
    model = relu(40_000)
    with pytest.raises(tvm_tiny.BudgetError, match="budget of 270,336"):
        tvm_tiny.compile(model, board="rp2040")
    report = tvm_tiny.compile(model, board="rp2040", ram="1M").report
    assert (report.target, report.ram_budget_bytes, report.flash_budget_bytes) == ("cortex-m0plus", 2**20, 2**21)
    report = tvm_tiny.compile(relu(2), "host", board="pico", flash="64K").report
    assert (report.target, report.ram_budget_bytes, report.flash_budget_bytes) == ("host", 270_336, 65_536)
    assert "Target host on rp2040" in str(report) and "of 270,336 bytes" in str(report)


def test_a_tvmc_command_line_works_unchanged(tvm_tiny_compile, tmp_path):
    status, printed = tvm_tiny_compile("""m.onnx --target=cmsis-nn,c --target-cmsis-nn-mcpu=cortex-m55
        --target-c-mcpu=cortex-m55 --runtime=crt --executor=aot --executor-aot-interface-api=c
        --executor-aot-unpacked-api=1 --pass-config tir.usmp.enable=1 --pass-config tir.usmp.algorithm=hill_climb
        --pass-config tir.disable_storage_rewrite=1 --pass-config tir.disable_vectorize=1 --output-format=mlf
        --pass-config tir.usmp.use_workspace_io=1 --model-format=onnx --module-name=kws --input-shapes "x:[1,8]"
        --desired-layout NHWC -O3 --workspace-pools=sram --workspace-pools-targets=sram:c
        --workspace-pools-size-hint-bytes=sram:4096 --runtime-crt-system-lib 1""")
    assert status == 0 and printed.count("note: ") == 3 and "--optimize speed" in printed
    program = tvm_tiny.load(tmp_path / "module.tar")._program
    assert (program.name, program.core.name, program.io_in_workspace) == ("kws", "cortex-m55", True)
    assert [(pool.name, pool.limit) for pool in program.workspace_pools] == [("sram", 4096)]


def test_a_board_a_library_and_reports_from_the_command_line(tvm_tiny_compile, tmp_path):
    onnx.save(relu(2), tmp_path / "relu.onnx")
    options = "--workspace-pools dtcm:1K,sram --constant-pool rom --io-in-workspace --report r.json --report r.html"
    assert tvm_tiny_compile(f"relu.onnx --board nrf52840 -f cmake {options}")[0] == 0
    document, folder = json.loads((tmp_path / "r.json").read_text()), tmp_path / "tvmgen_default"
    assert (document["target"], document["board"], document["io_bytes"]) == ("cortex-m4", "nrf52840", 0)
    assert [pool.limit for pool in tvm_tiny.load(folder)._program.external_pools] == [1024, None, None]
    assert (folder / "CMakeLists.txt").is_file() and "<svg" in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize(
    ("target", "flags", "core"),
    [
        ("c", {}, "host"),
        (None, {"--target-c-mcpu": ["cortex-m3"]}, "cortex-m3"),
        ("c -keys=arm_cpu,cpu -mcpu=cortex-m4 -model=stm32l4r5zi", {}, "cortex-m4"),
        ("cmsis-nn -mcpu=cortex-m7, c -mcpu=cortex-m7", {}, "cortex-m7"),
        ("cmsis-nn,c", {"--target-cmsis-nn-mcpu": ["cortex-m55+nomve"]}, "cortex-m33"),
        ("cmsis-nn,c", {"--target-cmsis-nn-mcpu": ["cortex-m55+nomve.fp"]}, "cortex-m55"),
        ("c -mcpu=cortex-m33", {"--target-cmsis-nn-mattr": ["+nodsp"]}, "cortex-m3"),
    ],
)
def test_tvmc_targets_name_a_core(target, flags, core):
    given = dict.fromkeys(TVMC_FLAGS, ()) | flags
    assert apply_tvmc_flags(Settings(target, {}, False), given, has_board=False).target == core


@pytest.mark.parametrize(
    ("flags", "remedy"),
    [
        ("--executor graph", "Give aot"),
        ("--runtime cpp", "Give crt"),
        ("--executor-aot-interface-api packed", "Leave this flag out"),
        ("--executor-aot-workspace-byte-alignment 32", "--workspace-pools"),
        ("--model-format keras", "ONNX or TFLite"),
        ("--target ethos-u,cmsis-nn,c", "--target cortex-m55"),
        ("--target cortex-m4 --target-c-mcpu cortex-m7", "different cores"),
        ("--target c --target-c-mcpu cortex-a53", "Choose one of"),
        ("--pass-config tir.usmp.use_workspace_io=maybe", "Write it like"),
        ("--workspace-pools a --workspace-pools-size-hint-bytes b:64", "a name from --workspace-pools"),
        ("--workspace-pools a:1K,a", "twice"),
        ("-f so", "mlf, cmake"),
        ("--report r.pdf", ".json or .html"),
    ],
)
def test_a_flag_that_cannot_be_honoured_says_what_to_do(tvm_tiny_compile, tmp_path, flags, remedy):
    status, printed = tvm_tiny_compile(f"m.onnx {flags}")
    assert status == 2 and remedy in printed
    assert {path.name for path in tmp_path.iterdir()} == {"m.onnx", "x.npz"}
