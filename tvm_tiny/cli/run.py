"""`tvm-tiny run`."""

import io
import zipfile
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from tvm_tiny import load
from tvm_tiny.safe_writing import write_files

Inputs = Annotated[
    Path, typer.Option("--inputs", "-i", help="Samples, as .npz by input name, .npy or .csv.", readable=False)
]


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


def _as_npz(arrays: dict[str, np.ndarray]) -> bytes:
    """numpy.savez would take an output named `file` for its own argument."""
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array)
    return stream.getvalue()
