"""`tvm-tiny run`."""

import io
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
import typer

from tvm_tiny import InputError, load
from tvm_tiny.aot.archive import read_archive
from tvm_tiny.interface.program import Program, Tensor
from tvm_tiny.micro import GeneratedProject, Session
from tvm_tiny.micro.api_client import SERVER_SCRIPT, ApiClient
from tvm_tiny.micro.channels import DEFAULT_BAUD_RATE
from tvm_tiny.micro.platforms import ARCHIVE
from tvm_tiny.micro.protocol import Description
from tvm_tiny.micro.sample_jobs import Text, read_job
from tvm_tiny.safe_writing import write_files
from tvm_tiny.schedules.cores import CORES

from .micro import MoreOptions, ProjectOptions, parse_options

INPUTS = typer.Option("--inputs", "-i", help="Samples, as .npz by input name, .npy or .csv.", readable=False)
_Fill = Literal["zeros", "ones", "random"]

Texts = Annotated[
    list[str] | None, typer.Option(help="A text, in place of --inputs, for a model with a tokenizer; may be repeated.")
]
Port = Annotated[str | None, typer.Option(help="Run on the board at this serial port, which holds this model.")]
BaudRate = Annotated[int, typer.Option(help="That port's speed.")]


def run_command(
    archive: Annotated[Path, typer.Argument(help="What compile wrote, or a built project.", readable=False)],
    more: MoreOptions = None,
    inputs: Annotated[Path | None, INPUTS] = None,
    text: Texts = None,
    output: Annotated[
        Path | None, typer.Option("--output", "--outputs", "-o", help="Write a .npz rather than print.")
    ] = None,
    profile: Annotated[bool, typer.Option("--profile", help="Measure each layer's instructions.")] = False,
    port: Port = None,
    baud_rate: BaudRate = DEFAULT_BAUD_RATE,
    module_name: Annotated[str | None, typer.Option(help="Which module, if the archive holds several.")] = None,
    fill_mode: Annotated[_Fill | None, typer.Option(help="Make up one sample, in place of --inputs.")] = None,
    print_top: Annotated[
        int | None, typer.Option(min=1, help="Print only each output's N largest values; a decoder's last.")
    ] = None,
    device: Annotated[Literal["micro"] | None, typer.Option(help="Run a project's firmware, as in tvmc.")] = None,
    project_option: ProjectOptions = None,
) -> None:
    """Run a compiled model on the emulated core or on a board."""
    if sum(way is not None for way in (inputs, text, fill_mode)) != 1:
        raise InputError("Give the samples in one way: with --inputs, with --text, or with --fill-mode.")
    samples = None if fill_mode else given_samples(inputs, text)
    settings, measured = [*(project_option or []), *(more or [])], None
    if device or (archive / SERVER_SCRIPT).is_file():
        if profile or port or module_name:
            raise InputError(
                "A project runs as it was built, so it takes no --profile, --port or --module-name. "
                f"Use --project-option, or run {archive / 'model.tar'} without --device."
            )
        model, results = _run_project(archive, settings, samples, fill_mode)
    else:
        if settings:
            raise InputError(f"{settings[0]!r} is not expected, since {archive} is not a project. Leave it out.")
        module = load(archive, module_name=module_name)
        samples = _made_up(module.inputs, fill_mode) if fill_mode else samples
        measured = module.profile(samples, port=port, baud_rate=baud_rate) if profile else None
        given = module.run(samples, port=port, baud_rate=baud_rate)
        model, results = Description.of(module._program), given if isinstance(given, tuple) else (given,)
    single = results[0].ndim == len(model.outputs[0].shape)
    arrays = {tensor.name: array for tensor, array in zip(model.outputs, results, strict=True)}
    if output is not None:
        write_files({output: _as_npz(arrays)})
    if print_top:
        ranked = {name: array[..., -1, :] if model.context else array for name, array in arrays.items()}
        print("\n".join(f"{name!r}:\n{_largest(array, print_top, single)}" for name, array in ranked.items()))
    elif output is None:
        print("\n".join(f"{name!r}:\n{array}" for name, array in arrays.items()))
    if measured:
        print(measured)


def given_samples(inputs: Path | None, texts: list[str] | None) -> object:
    return inputs or (Text(texts[0]) if texts and len(texts) == 1 else texts)


def _run_project(
    folder: Path, settings: Sequence[str], samples: object, fill: _Fill | None
) -> tuple[Description, tuple[np.ndarray, ...]]:
    with ApiClient(folder) as client:
        project = GeneratedProject(client, parse_options(client, settings))
        with Session(project.transport(), str(folder)) as session:
            device = session.get_system_lib()
            model = device.description
            # Only our own templates serve calls, and they keep the archive. For a plain run the tensors suffice.
            plain = Program(model.name, CORES["host"], model.inputs, model.outputs, {})
            program = read_archive(folder / ARCHIVE)[0] if model.calls else plain
            job, single = read_job(_made_up(model.inputs, fill) if fill else samples, program)
            results = job.run(device, False).outputs
    return model, tuple(array[0, ...] if single else array for array in results)


def _made_up(tensors: Sequence[Tensor], fill: _Fill | None) -> dict[str, np.ndarray]:
    """Random floats lie in [-1, 1) and random bytes take any value. Wider integers may be indices, so are 0 or 1."""
    generator, arrays = np.random.default_rng(), {}
    for tensor in tensors:
        dtype = np.dtype(tensor.dtype)
        if fill != "random":
            values = np.full(tensor.shape, fill == "ones")
        elif dtype.kind in "biu":
            values = generator.integers(0, 256 if dtype.name.endswith("int8") else 2, tensor.shape)
        else:
            values = generator.uniform(-1, 1, tensor.shape)
        arrays[tensor.name] = np.asarray(values).astype(dtype)
    return arrays


def _largest(array: np.ndarray, count: int, single: bool) -> str:
    """A line for each sample, of indices into the flattened output and their values."""
    rows = [array.ravel()] if single else [sample.ravel() for sample in array]
    orders = [np.argsort(-row.astype(np.float64), kind="stable")[:count] for row in rows]
    return "\n".join(", ".join(f"[{i}] {row[i]!s}" for i in order) for row, order in zip(rows, orders, strict=True))


def _as_npz(arrays: dict[str, np.ndarray]) -> bytes:
    """numpy.savez would take an output named `file` for its own argument."""
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array)
    return stream.getvalue()
