"""The `tvm-tiny` command. Exit status: 0 done, 1 verification or a budget failed, 2 unusable input."""

import io
import os
import re
import sys
import zipfile
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from . import BudgetError, Error, InputError, Module, VerificationError, compile, load
from .safe_writing import write_files
from .samples import read_samples
from .schedules.cores import CORES

app = typer.Typer(
    help="Compile neural networks to C for Cortex-M.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Model = Annotated[Path, typer.Argument(help="The model file.", readable=False)]
Target = Annotated[str, typer.Option(help=f"One of: {', '.join(CORES)}.")]
Inputs = Annotated[
    Path, typer.Option("--inputs", "-i", help="Samples, as .npz by input name, .npy or .csv.", readable=False)
]
Calibration = Annotated[Path | None, typer.Option(help="Quantise to int8 with these samples.", readable=False)]
InputShapes = Annotated[str | None, typer.Option(help='Sizes for open axes, as "x:[1,8] mask:[1,8]".')]
KeepFloat = Annotated[
    list[str] | None, typer.Option(help="A layer not to quantise; may be repeated, and hold * and ?.")
]
ModuleName = Annotated[str, typer.Option(help="The <name> in tvmgen_<name>_run.")]
Optimize = Annotated[str, typer.Option(help="speed or size.")]
Ram = Annotated[str | None, typer.Option(help="RAM budget, such as 320K.")]
Flash = Annotated[str | None, typer.Option(help="Flash budget, such as 1M.")]


@app.command("compile")
def compile_command(
    model: Model,
    target: Target = "cortex-m7",
    output: Annotated[Path, typer.Option("--output", "-o", help="A .tar archive, or a folder.")] = Path("module.tar"),
    calibration: Calibration = None,
    input_shapes: InputShapes = None,
    keep_float: KeepFloat = None,
    module_name: ModuleName = "default",
    optimize: Optimize = "speed",
    ram: Ram = None,
    flash: Flash = None,
) -> None:
    """Compile a model and print its report."""
    module = _compile(
        model,
        target,
        input_shapes,
        calibration=calibration,
        keep_float=keep_float or (),
        module_name=module_name,
        optimize=optimize,
        ram=ram,
        flash=flash,
    )
    module.export(output)
    print(f"{module.report}\nWrote {output}")


@app.command("verify")
def verify_command(
    model: Model,
    inputs: Inputs,
    target: Target = "cortex-m7",
    tolerance: Annotated[float | None, typer.Option(help="The largest relative L2 error that passes.")] = None,
    by_layer: Annotated[bool, typer.Option("--by-layer", help="Also give the error after each layer.")] = False,
    calibration: Calibration = None,
    input_shapes: InputShapes = None,
    keep_float: KeepFloat = None,
    module_name: ModuleName = "default",
    optimize: Optimize = "speed",
    ram: Ram = None,
    flash: Flash = None,
) -> None:
    """Compile a model, run it on the emulated core, and compare it with the source model."""
    module = _compile(
        model,
        target,
        input_shapes,
        calibration=calibration,
        keep_float=keep_float or (),
        module_name=module_name,
        optimize=optimize,
        ram=ram,
        flash=flash,
    )
    read_samples(inputs, module.inputs)  # so that bad samples are the only thing printed
    print(f"{module.report}\n")
    module.verify(inputs, tolerance=tolerance, by_layer=by_layer)


@app.command("run")
def run_command(
    archive: Annotated[Path, typer.Argument(help="What compile wrote.", readable=False)],
    inputs: Inputs,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Write a .npz rather than print.")] = None,
    profile: Annotated[bool, typer.Option("--profile", help="Measure each layer's instructions.")] = False,
) -> None:
    """Run a compiled model on the emulated core."""
    module = load(archive)
    measured = module.profile(inputs) if profile else None
    results = module.run(inputs)
    arrays = dict(
        zip(
            (tensor.name for tensor in module.outputs),
            results if isinstance(results, tuple) else [results],
            strict=True,
        )
    )
    if output is None:
        print("\n".join(f"{name!r}:\n{array}" for name, array in arrays.items()))
    else:
        write_files({output: _as_npz(arrays)})
    if measured:
        print(measured)


def main() -> None:
    try:
        app()
    except (VerificationError, BudgetError) as error:
        _fail(str(error), 1)
    except Error as error:
        _fail(str(error), 2)
    except Exception as error:
        if os.environ.get("TVM_TINY_DEBUG"):
            raise
        reason = (str(error).strip().splitlines() or [""])[-1]
        _fail(
            f"tvm_tiny could not handle this input ({type(error).__name__}: {reason}). If the model is valid, "
            "this is a bug: set TVM_TINY_DEBUG=1 for the details, and report it.",
            2,
        )


def _fail(message: str, status: int) -> None:
    sys.stdout.flush()
    print(f"error: {message}", file=sys.stderr)
    sys.exit(status)


def _compile(model: Path, target: str, input_shapes: str | None, **options: Any) -> Module:
    return compile(model, target, input_shapes=parse_input_shapes(input_shapes or ""), **options)


def parse_input_shapes(text: str) -> dict[str, list[int]]:
    """tvmc's syntax. A name may hold colons and spaces."""
    entry = r"[\s,]*(.+?)\s*:\s*\[((?:\s*-?\d+\s*,)*\s*(?:-?\d+)?\s*)\]"
    if re.sub(entry, "", text).strip():
        raise InputError(f'Cannot read the shapes {text!r}. Write --input-shapes "x:[1,8] mask:[1,8]".')
    return {name: [int(size) for size in re.findall(r"-?\d+", sizes)] for name, sizes in re.findall(entry, text)}


def _as_npz(arrays: dict[str, np.ndarray]) -> bytes:
    """numpy.savez would take an output named `file` for its own argument."""
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array)
    return stream.getvalue()
