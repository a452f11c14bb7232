"""microTVM's call for writing an archive."""

import os
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from tvm_tiny.aot.archive import write_archive
from tvm_tiny.errors import InputError
from tvm_tiny.safe_writing import write_files

if TYPE_CHECKING:
    from tvm_tiny.module import Module


def export_model_library_format(mods: "Module | Sequence[Module]", file_name: str | os.PathLike[str]) -> Path:
    """Write one module, or several of different names, as a tar, whatever the file is called."""
    from tvm_tiny.module import Module  # which imports this package

    modules = []
    for module in mods if isinstance(mods, list | tuple) else [mods]:
        if not isinstance(module, Module):
            raise InputError(f"A {type(module).__name__} cannot be exported. Give what tvm_tiny.compile returns.")
        modules.append((module._program, module.report))
    with tempfile.TemporaryDirectory(prefix="tvm-tiny-") as folder:
        archive = Path(folder, "model.tar")
        write_archive(archive, modules)
        write_files({Path(file_name): archive.read_bytes()})
    return Path(file_name)
