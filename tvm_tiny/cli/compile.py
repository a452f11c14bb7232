"""`tvm-tiny compile`."""

from pathlib import Path
from typing import Annotated

import typer

from tvm_tiny import Module

from .compile_options import compiling


@compiling
def compile_command(
    module: Module,
    output: Annotated[Path, typer.Option("--output", "-o", help="A .tar archive, or a folder.")] = Path("module.tar"),
) -> None:
    """Compile a model and print its report."""
    module.export(output)
    print(f"{module.report}\nWrote {output}")
