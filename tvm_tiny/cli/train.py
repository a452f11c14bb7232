"""`tvm-tiny train`. Torch is imported only when it runs."""

from pathlib import Path
from typing import Annotated

import typer

from tvm_tiny import InputError
from tvm_tiny.compiler.named_boards import find_board
from tvm_tiny.compiler.options import find_core, parse_size


def train_command(
    data: Annotated[Path, typer.Argument(help="A CSV or TSV file of texts and their labels.", readable=False)],
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder for the results and the checkpoint.")],
    validation: Annotated[
        Path | None, typer.Option(help="Texts to score as it trains. By default, a part of DATA.", readable=False)
    ] = None,
    test: Annotated[Path | None, typer.Option(help="Texts to score once, at the end.", readable=False)] = None,
    target: Annotated[str | None, typer.Option(help="The core. By default the board's, or else cortex-m7.")] = None,
    board: Annotated[str | None, typer.Option(help="Sets the core and both budgets.")] = None,
    ram: Annotated[str | None, typer.Option(help="RAM budget, such as 112K.")] = None,
    flash: Annotated[str | None, typer.Option(help="Flash budget, such as 440K.")] = None,
    window: Annotated[
        int | None, typer.Option(min=2, max=1024, help="Most tokens in a text. By default 256, or what RAM allows.")
    ] = None,
    epochs: Annotated[int | None, typer.Option(min=1, help="By default, fewer for more texts.")] = None,
    seed: Annotated[int, typer.Option(min=0, max=2**32 - 1, help="The same seed gives the same model.")] = 0,
    text_column: Annotated[str | None, typer.Option(help="The name of the column of texts.")] = None,
    label_column: Annotated[str | None, typer.Option(help="The name of the column of labels.")] = None,
    encoding: Annotated[str | None, typer.Option(help="For files that are not Unicode, such as cp1251.")] = None,
    teacher: Annotated[
        str | None, typer.Option(help="A pretrained BERT or DistilBERT to learn from: a folder or a Hugging Face name.")
    ] = None,
) -> None:
    """Train, compress and compile a text classifier that fits a budget. Run it again to resume."""
    if board is not None:
        named = find_board(board)
        target, ram, flash = target or named.core, ram or f"{named.ram_kib}K", flash or f"{named.flash_kib}K"
    limits = find_core(target or "cortex-m7").name, parse_size(ram, "RAM"), parse_size(flash, "flash")
    try:
        from tvm_tiny.compress.labelled_text import Layout
        from tvm_tiny.compress.text_classifier import Job, train_text_classifier
        from tvm_tiny.compress.text_design import Budget
    except ModuleNotFoundError as error:
        raise InputError(f"Training needs {error.name}. Install tvm_tiny's `train` extra.") from error
    train_text_classifier(
        Job(
            data=data,
            validation=validation,
            test=test,
            layout=Layout(text_column, label_column, encoding),
            output=output,
            budget=Budget(*limits),
            window=window,
            epochs=epochs,
            seed=seed,
            teacher=teacher,
        )
    )
