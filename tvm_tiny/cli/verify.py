"""`tvm-tiny verify`."""

from typing import Annotated

import typer

from tvm_tiny import Module
from tvm_tiny.samples import read_samples

from .compile_options import compiling
from .run import Inputs


@compiling
def verify_command(
    module: Module,
    inputs: Inputs,
    tolerance: Annotated[float | None, typer.Option(help="The largest relative L2 error that passes.")] = None,
    by_layer: Annotated[bool, typer.Option("--by-layer", help="Also give the error after each layer.")] = False,
) -> None:
    """Compile a model, run it on the emulated core, and compare it with the source model."""
    read_samples(inputs, module.inputs)  # so that bad samples are the only thing printed
    print(f"{module.report}\n")
    module.verify(inputs, tolerance=tolerance, by_layer=by_layer)
