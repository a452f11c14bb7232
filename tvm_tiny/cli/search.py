"""`tvm-tiny search`. Torch is imported only when it runs."""

from pathlib import Path
from typing import Annotated

import typer

from tvm_tiny import InputError


def search_command(
    images: Annotated[
        Path, typer.Argument(help="A folder with a folder for each class, a .npz file, or CIFAR-10.", readable=False)
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder for the results and the study.")],
    target: Annotated[str | None, typer.Option(help="The core. By default the board's, or else cortex-m7.")] = None,
    board: Annotated[str | None, typer.Option(help="Sets the core, RAM and flash.")] = None,
    ram: Annotated[str | None, typer.Option(help="RAM budget, such as 120K.")] = None,
    flash: Annotated[str | None, typer.Option(help="Flash budget, such as 1M.")] = None,
    instructions: Annotated[int | None, typer.Option(help="The most that one image may take.")] = None,
    validation: Annotated[
        Path | None, typer.Option(help="Images by which to choose. By default, a part of IMAGES.", readable=False)
    ] = None,
    test: Annotated[Path | None, typer.Option(help="Images to score once, at the end.", readable=False)] = None,
    size: Annotated[int | None, typer.Option(help="Scales images to this side, a multiple of 4.")] = None,
    flip: Annotated[bool, typer.Option(help="Whether training may mirror an image.")] = True,
    space: Annotated[
        str | None, typer.Option(help="tiny, small, normal, large or huge. By default, what suits the budget.")
    ] = None,
    supernets: Annotated[int, typer.Option(help="How many supernets to compare.")] = 3,
    supernet_epochs: Annotated[int, typer.Option(help="Epochs for each supernet.")] = 2,
    trials: Annotated[int, typer.Option(help="How many sparse paths to compare.")] = 6,
    trial_epochs: Annotated[int, typer.Option(help="Epochs for each path.")] = 2,
    epochs: Annotated[int, typer.Option(help="Epochs for the winner.")] = 40,
    seed: Annotated[int, typer.Option(help="Of every random choice.")] = 0,
    device: Annotated[
        str | None, typer.Option(help="Such as cpu or cuda:1. By default a GPU, if there is one.")
    ] = None,
    storage: Annotated[
        str | None, typer.Option(help="The URL of the workers' database. By default study.db in the output.")
    ] = None,
    study: Annotated[str, typer.Option(help="The search's name in that database.")] = "tinyformer",
) -> None:
    """Find, train and compile an image classifier that fits a budget. Run it again to resume, or to add a worker."""
    options = dict(locals())
    try:
        from tvm_tiny.search import find_model
    except ModuleNotFoundError as error:
        raise InputError(f"The search needs {error.name}. Install tvm_tiny's `train` extra.") from error
    find_model(**options)
