"""The model and the options that every command which compiles has in common."""

import functools
import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from tvm_tiny import InputError, Module, compile
from tvm_tiny.schedules.cores import CORES


def _compile(
    model: Annotated[Path, typer.Argument(help="The model file.", readable=False)],
    target: Annotated[str, typer.Option(help=f"One of: {', '.join(CORES)}.")] = "cortex-m7",
    calibration: Annotated[
        Path | None, typer.Option(help="Quantise to int8 with these samples.", readable=False)
    ] = None,
    input_shapes: Annotated[str | None, typer.Option(help='Sizes for open axes, as "x:[1,8] mask:[1,8]".')] = None,
    keep_float: Annotated[
        list[str] | None, typer.Option(help="A layer not to quantise; may be repeated, and hold * and ?.")
    ] = None,
    module_name: Annotated[str, typer.Option(help="The <name> in tvmgen_<name>_run.")] = "default",
    optimize: Annotated[str, typer.Option(help="speed or size.")] = "speed",
    ram: Annotated[str | None, typer.Option(help="RAM budget, such as 320K.")] = None,
    flash: Annotated[str | None, typer.Option(help="Flash budget, such as 1M.")] = None,
) -> Module:
    return compile(
        model,
        target,
        calibration=calibration,
        input_shapes=parse_input_shapes(input_shapes or ""),
        keep_float=keep_float or (),
        module_name=module_name,
        optimize=optimize,  # type: ignore[arg-type]
        ram=ram,
        flash=flash,
    )


def compiling(command: Callable[..., None]) -> Callable[..., None]:
    """Gives a command these options in place of its first parameter, which receives the compiled module."""
    shared = inspect.signature(_compile).parameters
    _, *own = inspect.signature(command).parameters.values()

    @functools.wraps(command)
    def run(**options: Any) -> None:
        command(_compile(**{name: options.pop(name) for name in shared}), **options)

    parameters = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in (*own, *shared.values())]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def parse_input_shapes(text: str) -> dict[str, list[int]]:
    """tvmc's syntax. A name may hold colons and spaces."""
    entry = r"[\s,]*(.+?)\s*:\s*\[((?:\s*-?\d+\s*,)*\s*(?:-?\d+)?\s*)\]"
    if re.sub(entry, "", text).strip():
        raise InputError(f'Cannot read the shapes {text!r}. Write --input-shapes "x:[1,8] mask:[1,8]".')
    return {name: [int(size) for size in re.findall(r"-?\d+", sizes)] for name, sizes in re.findall(entry, text)}
