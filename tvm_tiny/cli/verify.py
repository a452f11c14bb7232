"""`tvm-tiny verify`."""

from pathlib import Path
from typing import Annotated

import typer

from tvm_tiny import InputError, Module
from tvm_tiny.micro.channels import DEFAULT_BAUD_RATE
from tvm_tiny.micro.sample_jobs import read_job

from .compile_options import compiling
from .run import INPUTS, BaudRate, Port, Texts, given_samples


@compiling
def verify_command(
    module: Module,
    inputs: Annotated[Path | None, INPUTS] = None,
    text: Texts = None,
    tolerance: Annotated[float | None, typer.Option(help="The largest relative L2 error that passes.")] = None,
    by_layer: Annotated[bool, typer.Option("--by-layer", help="Also give the error after each layer.")] = False,
    port: Port = None,
    baud_rate: BaudRate = DEFAULT_BAUD_RATE,
) -> None:
    """Compile a model, run it on the emulated core or a board, and compare it with the source model."""
    if (inputs is None) == (text is None):
        raise InputError("Give the samples in one way: with --inputs, or with --text.")
    samples = given_samples(inputs, text)
    read_job(samples, module._program)  # so that bad samples are the only thing printed
    print(f"{module.report}\n")
    module.verify(samples, tolerance=tolerance, by_layer=by_layer, port=port, baud_rate=baud_rate)
