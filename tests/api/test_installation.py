"""The package works once it is installed, away from the checkout."""

import os
import shutil
import subprocess
import sys
import zipfile

import numpy as np
import onnx
import pytest
from folders import ROOT
from onnx_builder import Builder

from tvm_tiny import load_tvm

pytestmark = pytest.mark.slow

SOURCES = ("tvm_tiny", "relay_passes", "schedules", "runtime")


def test_the_wheel_holds_every_source_under_one_name_and_verifies_a_model(tmp_path, cortex_m_tools):
    checkout, site = tmp_path / "checkout", tmp_path / "site"
    for folder in SOURCES:
        shutil.copytree(ROOT / folder, checkout / folder, symlinks=True, ignore=shutil.ignore_patterns("__pycache__"))
    sources = [path.relative_to(checkout) for path in checkout.rglob("*") if path.is_file()]
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, checkout)
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", checkout], check=True, capture_output=True
    )
    with zipfile.ZipFile(next(checkout.glob("dist/*.whl"))) as wheel:
        wheel.extractall(site)
        packed = {name for name in wheel.namelist() if ".dist-info" not in name}
    assert packed == {f"tvm_tiny/{path.as_posix().removeprefix('tvm_tiny/')}" for path in sources}

    b = Builder()
    onnx.save(b.model(b.MatMul(b.float_input(2, 16), b.normal(16, 4))), tmp_path / "m.onnx")
    np.savez(tmp_path / "x.npz", **b.samples)
    script = f"import tvm_tiny.cli as cli; assert cli.__file__.startswith({str(site)!r}); cli.main()"
    command = [sys.executable, "-c", script, "verify", "m.onnx", "-i", "x.npz", "--calibration", "x.npz"]
    done = subprocess.run(
        command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(site)}, capture_output=True, text=True
    )
    assert done.returncode == 0 and "PASSED" in done.stdout, done.stderr


def test_a_tvm_that_would_crash_is_refused_with_the_remedy(monkeypatch):
    monkeypatch.setattr(load_tvm, "_installed", lambda name: "0.1.16" if "ffi" in name else "0.27.0.post1")
    with pytest.raises(ImportError, match=r"apache-tvm-ffi 0\.1\.16.*pip install .*apache-tvm-ffi==0\.1\.14\.post1"):
        load_tvm.check_versions()
