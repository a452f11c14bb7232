"""Reads the samples that a user gives for calibration, running and verification."""

import os
import tokenize
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tvm_tiny.errors import InputError
from tvm_tiny.interface.program import Tensor

from .csv_file import read_csv

_HOW_TO_SAVE = "Save the samples with numpy.savez(path, input_name=array, ...) or numpy.save(path, array)."
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
SAMPLE_SUFFIXES = (".npz", ".npy", *_TEXT_SUFFIXES)
_NPY_MAGIC, _ZIP_MAGIC = b"\x93NUMPY", b"PK"
# What NumPy and zipfile raise on a damaged file.
_DAMAGE = (ValueError, EOFError, MemoryError, RuntimeError, zipfile.BadZipFile, zlib.error, tokenize.TokenError)


@dataclass(frozen=True)
class Samples:
    arrays: tuple[np.ndarray, ...]  # in the inputs' order and types, each with a leading sample axis
    single: bool  # one sample was given, without a sample axis


def read_samples(samples: object, inputs: Sequence[Tensor]) -> tuple[np.ndarray, ...]:
    """The arrays of `parse_samples`."""
    return parse_samples(samples, inputs).arrays


def parse_samples(samples: object, inputs: Sequence[Tensor]) -> Samples:
    """Takes arrays by input name, a list of such dictionaries, a bare array for one input, or the path of a file.

    An array holds one sample, samples along a leading axis, or N rows where the input's batch is 1.
    """
    if isinstance(samples, str | os.PathLike):
        samples = load_samples(Path(samples), inputs)
    if isinstance(samples, list | tuple):
        if not samples and inputs:
            raise InputError("The list of samples is empty. Give at least one sample.")
        if all(isinstance(item, Mapping) for item in samples):
            return _parse_list(samples, inputs)
    values = _match_names(samples, inputs)
    arrays = [_convert(value, tensor) for value, tensor in zip(values, inputs, strict=True)]
    stacked = tuple(_with_sample_axis(array, tensor) for array, tensor in zip(arrays, inputs, strict=True))
    _check_counts(stacked, inputs)
    return Samples(stacked, all(array.shape == tensor.shape for array, tensor in zip(arrays, inputs, strict=True)))


def load_samples(path: Path, inputs: Sequence[Tensor] | None) -> np.ndarray | dict[str, np.ndarray]:
    """A .csv file needs `inputs`, whose shapes divide its rows."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a .npz, .npy or .csv file of samples.")
    try:
        with path.open("rb") as file:
            magic = file.read(len(_NPY_MAGIC))
            if magic.startswith((_NPY_MAGIC, _ZIP_MAGIC)):
                file.seek(0)
                content = np.load(file, allow_pickle=False)
                return content if isinstance(content, np.ndarray) else dict(content)
            text = magic + file.read() if magic and path.suffix.lower() in _TEXT_SUFFIXES else None
    except FileNotFoundError:
        raise InputError(f"The samples file {path} does not exist. Check the path.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}. Check the file and its path.") from None
    except _DAMAGE as error:
        cause = "holds pickled objects, which are not loaded" if "pickle" in str(error) else "is truncated or damaged"
        raise InputError(f"{path} {cause}. {_HOW_TO_SAVE}") from error
    if text and inputs is not None:
        return read_csv(path, text, inputs)
    raise InputError(f"{path} is {'not a NumPy file' if magic else 'empty'}. {_HOW_TO_SAVE}")


def _parse_list(items: Sequence[object], inputs: Sequence[Tensor]) -> Samples:
    parsed = []
    for index, item in enumerate(items):
        try:
            parsed.append(read_samples(item, inputs))
        except InputError as error:
            raise InputError(f"Sample {index}: {error}") from None
    return Samples(tuple(np.concatenate(arrays) for arrays in zip(*parsed, strict=True)), single=False)


def _match_names(samples: object, inputs: Sequence[Tensor]) -> list[Any]:
    """One value for each input."""
    names = _quoted([tensor.name for tensor in inputs])
    remedy = f"Give one array for each of the model's inputs, by name: {names}." if inputs else "It takes no inputs."
    if samples is None:
        samples = {}
    if not isinstance(samples, Mapping):
        if len(inputs) != 1:
            raise InputError(f"The samples have no names, and the model does not have just one input. {remedy}")
        return [samples]
    # One input's name may be another's member; the name wins.
    spellings = {tensor.member: tensor for tensor in inputs} | {tensor.name: tensor for tensor in inputs}
    if unknown := [key for key in samples if key not in spellings]:
        raise InputError(f"The model has no input named {_quoted(unknown)}. {remedy}")
    values = {}
    for key, value in samples.items():
        if spellings[key] in values:
            raise InputError(f"Input {spellings[key].name!r} is also given as {spellings[key].member!r}. Keep one.")
        values[spellings[key]] = value
    if missing := [tensor.name for tensor in inputs if tensor not in values]:
        raise InputError(f"The samples lack {_quoted(missing)}. {remedy}")
    return [values[tensor] for tensor in inputs]


def _convert(value: Any, tensor: Tensor) -> np.ndarray:
    """To the input's type. Floats may be rounded; nothing else may change."""
    remedy = f"Give an array of {tensor.dtype}."
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"The samples of {tensor.name!r} do not form an array ({error}). {remedy}") from None
    # The second test admits the types of ml_dtypes.
    if array.dtype.kind not in "biuf" and not np.can_cast(array.dtype, np.float64):
        raise InputError(f"The samples of {tensor.name!r} hold {array.dtype.name}, not real numbers. {remedy}")
    dtype = np.dtype(tensor.dtype)
    if dtype.kind in "biu" and array.size:
        _check_integers(array, tensor)
    with np.errstate(over="ignore"):
        converted = array.astype(dtype, order="C")
    if (overflowed := array[np.isfinite(array) & ~np.isfinite(converted)]).size:
        raise InputError(f"Input {tensor.name!r} is {dtype}, which cannot hold {overflowed[0]}. Rescale the samples.")
    return converted


def _check_integers(array: np.ndarray, tensor: Tensor) -> None:
    if array.dtype.kind not in "biu" and (fractions := array[~np.isfinite(array) | (array != np.floor(array))]).size:
        remedy = "Give whole numbers"
        if tensor.scale is not None:
            remedy = f"Quantise them first, as round(x / {tensor.scale}) + {tensor.zero_point or 0}"
        raise InputError(f"Input {tensor.name!r} is {tensor.dtype}, but its samples hold {fractions[0]}. {remedy}.")
    low, high = (0, 1) if tensor.dtype == "bool" else (np.iinfo(tensor.dtype).min, np.iinfo(tensor.dtype).max)
    for extreme in (int(array.min()), int(array.max())):
        if not low <= extreme <= high:
            raise InputError(
                f"Input {tensor.name!r} is {tensor.dtype}, which cannot hold {extreme}. "
                f"Give values from {low} to {high}."
            )


def _with_sample_axis(array: np.ndarray, tensor: Tensor) -> np.ndarray:
    batch_of_one = tensor.shape[:1] == (1,)
    if array.shape == tensor.shape:
        return array[np.newaxis]
    if array.shape[1:] == tensor.shape:
        return array
    if batch_of_one and array.ndim and array.shape[1:] == tensor.shape[1:]:
        return array[:, np.newaxis]
    several = [("N", *tensor.shape), *([("N", *tensor.shape[1:])] if batch_of_one else [])]
    raise InputError(
        f"The samples of {tensor.name!r} have shape {_bracketed(array.shape)}. "
        f"Give {_bracketed(tensor.shape)} for one sample, or {' or '.join(map(_bracketed, several))} for N."
    )


def _check_counts(arrays: Sequence[np.ndarray], inputs: Sequence[Tensor]) -> None:
    counts = {len(array) for array in arrays}
    if len(counts) > 1:
        listed = ", ".join(f"{tensor.name!r} has {len(array)}" for array, tensor in zip(arrays, inputs, strict=True))
        raise InputError(f"The inputs have different numbers of samples: {listed}. Give each the same number.")
    if counts == {0}:
        raise InputError("The arrays hold no samples. Give at least one sample.")


def _quoted(names: Sequence[object]) -> str:
    return ", ".join(map(repr, names))


def _bracketed(shape: Sequence[object]) -> str:
    return f"[{', '.join(map(str, shape))}]"
