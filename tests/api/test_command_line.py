import os
import subprocess
import sys

import numpy as np
import onnx
import pytest
from onnx_builder import Builder

from tvm_tiny import cli
from tvm_tiny.cli.compile_options import parse_input_shapes


@pytest.fixture
def command(tmp_path, monkeypatch, capfd):
    """Runs tvm-tiny in a folder that holds m.onnx and x.npz, and returns its status and all that it printed."""
    b = Builder()
    onnx.save(b.model(b.Relu(b.MatMul(b.float_input(1, 8, name="x"), b.normal(8, 4)), name="y")), tmp_path / "m.onnx")
    np.savez(tmp_path / "x.npz", **b.samples)
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["tvm-tiny", *arguments])
        with pytest.raises(SystemExit) as ending:
            cli.main()
        return ending.value.code, "".join(capfd.readouterr())

    return run


def test_compile_then_run_with_a_profile(command, cortex_m_tools):
    status, printed = command("compile", "m.onnx", "--target", "cortex-m4", "-o", "m.tar", "--calibration", "x.npz")
    assert status == 0 and "lower bound" in printed
    status, printed = command("run", "m.tar", "-i", "x.npz", "-o", "y.npz", "--profile")
    assert status == 0 and "instructions on an emulated cortex-m4" in printed
    assert np.load("y.npz")["y"].shape == (3, 1, 4)


def test_verify_prints_the_error_beside_the_tolerance_and_fails_above_it(command):
    arguments = ["verify", "m.onnx", "--target", "host", "-i", "x.npz", "--calibration", "x.npz"]
    status, printed = command(*arguments)
    assert status == 0 and "tolerance 0.15" in printed and "top-1" in printed
    status, printed = command(*arguments, "--tolerance", "1e-6")
    assert status == 1 and "FAILED" in printed


def unsupported(domain=""):
    b = Builder()
    model = b.model(b.Relu(b.float_input(2, 2), name="odd") if domain else b.Det(b.float_input(2, 2), name="odd"))
    model.graph.node[0].domain = domain
    return model.SerializeToString()


def open_shape():
    b = Builder()
    model = b.model(b.Relu(b.float_input(1, 8, name="x")))
    for axis, name in zip(model.graph.input[0].type.tensor_type.shape.dim, ("batch", "length"), strict=True):
        axis.dim_param = name
    return model.SerializeToString()


UNUSABLE = {
    "missing": (None, [], "does not exist"),
    "empty": (lambda whole: b"", [], "is empty"),
    "truncated": (lambda whole: whole[: len(whole) // 2], [], "truncated"),
    "text": (lambda whole: b"label,text\n", [], "not an ONNX"),
    "unsupported": (lambda whole: unsupported(), [], "'odd' (Det) is unsupported"),
    "custom domain": (lambda whole: unsupported("org.example"), [], "(org.example.Relu) is unsupported"),
    "unfixed shape": (lambda whole: open_shape(), [], '--input-shapes "x:[1,8]"'),
    "unknown target": (bytes, ["--target", "cortex-a53"], "cortex-m7"),
    "malformed shapes": (bytes, ["--input-shapes", "x=1,8"], "Cannot read the shapes"),
    "shape of no input": (bytes, ["--input-shapes", "z:[1,8]"], "Its inputs are: x"),
    "shape that conflicts": (bytes, ["--input-shapes", "x:[1,9]"], "does not fit input 'x'"),
    "budget": (bytes, ["--ram", "lots"], "320K"),
    "module name": (bytes, ["--module-name", "a-b"], "underscores"),
    "sample name": (bytes, ["--calibration", "name.npz"], "'z'"),
    "sample shape": (bytes, ["--calibration", "shape.npz"], "[1, 8]"),
}


@pytest.mark.parametrize("case", UNUSABLE)
def test_unusable_input_ends_with_status_2_and_leaves_the_output(command, tmp_path, case):
    content, options, expected = UNUSABLE[case]
    if content:
        (tmp_path / "bad.onnx").write_bytes(content((tmp_path / "m.onnx").read_bytes()))
    np.savez("name.npz", z=np.zeros((2, 1, 8), "float32"))
    np.savez("shape.npz", x=np.zeros((2, 1, 7), "float32"))
    (tmp_path / "out.tar").write_text("earlier")
    status, printed = command("compile", "bad.onnx", "-o", "out.tar", *options)
    assert status == 2 and expected in printed
    assert printed.startswith("error: ") and printed.count("\n") == 1
    assert (tmp_path / "out.tar").read_text() == "earlier"


@pytest.mark.parametrize("arguments", [("compile", "."), ("run", "m.onnx", "-i", "x.npz"), ("run", ".", "-i", "x.npz")])
def test_a_folder_or_the_wrong_kind_of_file_is_named(command, arguments):
    status, printed = command(*arguments)
    assert status == 2 and ("is a folder" in printed or "not a compiled model" in printed)


def test_an_open_shape_can_be_given(command, tmp_path):
    (tmp_path / "open.onnx").write_bytes(open_shape())
    assert command("verify", "open.onnx", "--target", "host", "-i", "x.npz", "--input-shapes", "x:[1,8]")[0] == 0


def test_shapes_may_have_names_with_colons():
    assert parse_input_shapes("a:0:[1, 8] b/c:[3] s:[]") == {"a:0": [1, 8], "b/c": [3], "s": []}


def test_compiling_needs_no_toolchain_and_running_names_it(command, monkeypatch):
    monkeypatch.setenv("PATH", "")
    assert command("compile", "m.onnx", "-o", "m.tar", "--calibration", "x.npz")[0] == 0
    status, printed = command("run", "m.tar", "-i", "x.npz")
    assert status == 2 and "apt" in printed and "qemu-system-arm" in printed


@pytest.mark.slow
def test_two_processes_write_the_same_bytes_without_loading_torch(command, tmp_path):
    script = (
        "import sys, tvm_tiny; tvm_tiny.compile('m.onnx', calibration='x.npz').export(sys.argv[1]);"
        "assert 'torch' not in sys.modules"
    )
    for seed in "12":
        environment = os.environ | {"SOURCE_DATE_EPOCH": "1700000000", "PYTHONHASHSEED": seed}
        subprocess.run([sys.executable, "-c", script, f"{seed}.tar"], env=environment, check=True)
    assert (tmp_path / "1.tar").read_bytes() == (tmp_path / "2.tar").read_bytes()
