"""Imports TVM, once its versions are known to be safe."""

import importlib
import importlib.metadata
import inspect
import sys

_REQUIRED = {"apache-tvm": "0.27.0.post1", "apache-tvm-ffi": "0.1.14.post1"}


def _installed(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "none"


def check_versions() -> None:
    """Other pairs import without complaint, and then crash the interpreter in Schedule.tensorize."""
    if wrong := [f"{name} {_installed(name)}" for name, version in _REQUIRED.items() if _installed(name) != version]:
        pins = " ".join(f"{name}=={version}" for name, version in _REQUIRED.items())
        raise ImportError(f"tvm_tiny does not work with {' and '.join(wrong)}. Mend it with: pip install {pins}")


def _import_without_torch() -> None:
    """TVM loads torch wherever it is installed, which takes seconds. Tensors still pass between them by DLPack."""
    if "torch" in sys.modules:
        return
    sys.modules["torch"] = None  # type: ignore[assignment]
    try:
        importlib.import_module("tvm.relax")
    finally:
        del sys.modules["torch"]


check_versions()
_import_without_torch()
# TVMScript inspects the stack at each macro. For its own frames, which have no file, `inspect` would search every
# loaded module each time, and a layer would take seconds to build.
inspect.modulesbyfile.setdefault("<ast>", "tvm")
