"""microTVM's calls, and the commands that go with them."""

import os
import subprocess
import sys
import tarfile
import tomllib
import types
from pathlib import Path

import numpy as np
import onnx
import pytest
import tvm
from folders import ROOT
from link_rigs import direct_transport, reference, small_model, small_module, tvm_tiny_command
from test_runner import ONE_CORE_A_BOARD

import tvm_tiny
from tvm_tiny import InputError, micro
from tvm_tiny.micro.api_server import Handler

pytestmark = pytest.mark.slow

SAMPLES = [{name: array[i] for name, array in small_model()[1].items()} for i in range(4)]


def assert_matches_onnxruntime(outputs, sample):
    for ours, theirs in zip(outputs, reference(sample), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("platform", ["crt", "qemu"])
def test_a_script_in_the_style_of_the_aot_tutorial(platform, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    template = Path(tvm_tiny.micro.get_microtvm_template_projects(platform))
    project = tvm_tiny.micro.generate_project(template, small_module(), "project", {"workspace_size_bytes": 4096})
    project.build()
    project.flash()
    with tvm_tiny.micro.Session(project.transport()) as session:
        executor = tvm_tiny.micro.AotModule(session.create_aot_executor())
        for sample in SAMPLES:
            executor.get_input("x:0").copyfrom(sample["x:0"])
            executor.set_input("bias", tvm.runtime.tensor(sample["bias"], session.device))
            executor.run()
            assert_matches_onnxruntime([executor.get_output(i).numpy() for i in range(2)], sample)
    with pytest.raises(InputError, match="session has ended"):
        executor.run()


def built_session(folder, platform, modules, **options):
    archive = micro.export_model_library_format(modules, folder / "m.tar")
    template = Handler(platform, Path(micro.get_microtvm_template_projects(platform)))
    template.generate_project(str(archive), "", str(folder / "project"), options)
    server = Handler(platform, folder / "project")
    server.build({})
    return micro.Session(transport_context_manager=direct_transport(server, {}))


@pytest.mark.parametrize("core", ONE_CORE_A_BOARD)
def test_the_qemu_template_runs_on_each_board_through_its_uart(core, tmp_path):
    with built_session(tmp_path, "qemu", small_module("host"), core=core, uart=True) as session:
        executor = micro.create_local_aot_executor(session)
        executor.run(**SAMPLES[0])
    assert_matches_onnxruntime([executor.get_output(i).numpy() for i in range(2)], SAMPLES[0])


def test_the_executors_methods(tmp_path):
    modules = [small_module("host", seed=1, module_name="other"), small_module("host")]
    with built_session(tmp_path, "crt", modules, module_name="default") as session:
        executor = micro.AotModule(session.get_system_lib())
        assert (executor.get_num_inputs(), executor.get_num_outputs()) == (2, 2)
        assert [executor.get_input_index(name) for name in ("x:0", "x_0", "bias")] == [0, 0, 1]
        assert executor.get_input_name(0) == "x:0"
        assert executor.get_input_info() == ({"x:0": (1, 8), "bias": (1, 4)}, {"x:0": "float32", "bias": "float32"})
        with pytest.raises(InputError, match="has not run"):
            executor.get_output(0)
        executor.set_input(1, SAMPLES[1]["bias"], x_0=SAMPLES[1]["x:0"])
        executor.run()
        outs = [tvm.runtime.empty((1, 4)) for _ in range(3)]
        assert executor.get_output(0, outs[0]) is outs[0]
        executor.get_output("output1", outs[1])
        executor.get_input(1, outs[2])
        assert_matches_onnxruntime([out.numpy() for out in outs[:2]], SAMPLES[1])
        np.testing.assert_array_equal(outs[2].numpy(), SAMPLES[1]["bias"])
        for key, value, message in [
            ("y", 0, "no input 'y'.*'x:0', 'bias'"),
            (2, 0, "below 2"),
            (0, np.zeros((8, 1)), r"Give \[1, 8\]"),
            (0, np.zeros((2, 1, 8)), "one for each run"),
        ]:
            with pytest.raises(InputError, match=message):
                executor.set_input(key, value)


def test_a_session_refuses_firmware_that_is_older_than_its_project(tmp_path):
    session = built_session(tmp_path, "crt", small_module("host"))
    small_module("host", seed=1, module_name="other").export(tmp_path / "project/model.tar")
    with pytest.raises(InputError, match="built from another model"), session:
        pass


def test_a_session_takes_a_transport_of_the_users_own(tmp_path):
    built_session(tmp_path, "crt", small_module("host"))
    inner = direct_transport(Handler("crt", tmp_path / "project"), {})
    methods = {name: getattr(inner, name) for name in ("open", "close", "timeouts", "read", "write")}
    with micro.Session(types.SimpleNamespace(**methods)) as session:
        executor = micro.create_local_aot_executor(session)
        executor.run(**SAMPLES[0])
    assert_matches_onnxruntime([executor.get_output(i).numpy() for i in range(2)], SAMPLES[0])
    with pytest.raises(micro.TransportClosedError):
        inner.read(1, 0)


def test_several_modules_go_into_one_tar_of_any_name(tmp_path):
    path = micro.export_model_library_format(
        [small_module(), small_module("host", seed=1, module_name="other")], tmp_path / "m.mlf"
    )
    assert tarfile.is_tarfile(path)
    assert tvm_tiny.load(path, module_name="other").report.target == "host"
    with pytest.raises(InputError, match=r"tvm_tiny\.compile"):
        micro.export_model_library_format("model.onnx", path)


def test_export_takes_a_format(tmp_path):
    assert (small_module().export(tmp_path / "library", format="cmake") / "CMakeLists.txt").is_file()


@pytest.mark.parametrize("target", ["host", "cortex-m7"])
@pytest.mark.parametrize(
    "options",
    [{"workspace_pools": "sram", "constant_pool": "weights"}, {"io_in_workspace": True}],
    ids=["pools", "mapped"],
)
def test_modules_with_external_pools_run_and_are_measured_whole(target, options):
    module = small_module(target, **options)
    assert module.verify(small_model()[1]).passed
    if target != "host":
        profile = module.profile(SAMPLES[0])
        assert profile.ram_bytes - profile.stack_bytes == module.report.arena_bytes + module.report.io_bytes
        assert profile.flash_bytes == pytest.approx(small_module().profile(SAMPLES[0]).flash_bytes, abs=100)


@pytest.mark.parametrize(("platform", "message"), [("zephyr", "'board' template.*format='zephyr'"), ("x", "crt, qemu")])
def test_a_template_that_does_not_exist(platform, message):
    with pytest.raises(InputError, match=message):
        micro.get_microtvm_template_projects(platform)


def test_create_and_run_as_in_tvmc(tmp_path, monkeypatch, capfd, cortex_m_tools):
    def command(line):
        return tvm_tiny_command(monkeypatch, capfd, *line.split())

    monkeypatch.chdir(tmp_path)
    small_module("host").export("m.tar")
    assert command("micro create p m.tar qemu --project-option core=cortex-m3 verbose=true")[0] == 0
    Handler("qemu", tmp_path / "p").build({})
    assert "for cortex-m3" in capfd.readouterr().out
    status, printed = command("run --device micro p --fill-mode ones --print-top 1 -o y.npz")
    ones = {name: np.ones_like(array) for name, array in SAMPLES[0].items()}
    assert status == 0 and f"'scores':\n[{reference(ones)[0].argmax()}] " in printed
    assert_matches_onnxruntime(np.load("y.npz").values(), ones)


def test_a_three_line_test_with_the_pytest_plugin(tmp_path, cortex_m_tools):
    plugin = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["entry-points"]
    onnx.save(small_model()[0], tmp_path / "m.onnx")
    np.savez(tmp_path / "x.npz", **small_model()[1])
    (tmp_path / "test_model.py").write_text(
        "def test_model(tvm_tiny_verify, tvm_tiny_target):\n"
        "    module = tvm_tiny_verify('m.onnx', 'x.npz')\n"
        "    assert module.report.target == tvm_tiny_target\n"
        "def test_too_strict(tvm_tiny_verify):\n"
        "    tvm_tiny_verify('m.onnx', 'x.npz', tolerance=0)\n"
    )
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-p",
        plugin["pytest11"]["tvm_tiny"],
        "-v",
        "-k",
        "test_model and not (strict and m4)",
    ]
    command += ["--tvm-tiny-target=cortex-m4", "--tvm-tiny-target=host"]
    environment = os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    printed = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True).stdout
    assert "test_model[cortex-m4] PASSED" in printed and "test_model[host] PASSED" in printed, printed
    assert "test_too_strict[host] FAILED" in printed and "VerificationError: Output" in printed
