"""Reads the token ids that a user gives to a decoder."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tvm_tiny.errors import InputError
from tvm_tiny.interface.program import Tensor

from .arrays import Samples, load_samples, parse_samples

_SHAPES = "Give [T] or [1, T] for one sequence, or [N, T] or [N, 1, T] for N of one length."


def parse_token_ids(samples: object, tensor: Tensor, context: int, vocab_size: int) -> Samples:
    """One array, int32 [samples, 1, T]. `tensor` gives the input's name."""
    if isinstance(samples, str | os.PathLike):
        samples = load_samples(Path(samples), None)
    if isinstance(samples, list | tuple) and samples and all(isinstance(item, Mapping) for item in samples):
        arrays = [parse_token_ids(item, tensor, context, vocab_size).arrays[0] for item in samples]
        require_one_length([array.shape[-1] for array in arrays])
        return Samples((np.concatenate(arrays),), single=False)
    try:
        ids = np.asarray(_pick_ids(samples, tensor) if isinstance(samples, Mapping) else samples)
    except InputError:
        raise
    except (ValueError, TypeError, RuntimeError):
        raise InputError(f"The token ids do not form an array. {_SHAPES}") from None
    if not 1 <= ids.ndim <= 3 or (ids.ndim == 3 and ids.shape[1] != 1) or ids.size == 0:
        raise InputError(f"The token ids have shape {list(ids.shape)}. {_SHAPES}")
    require_in_context(ids.shape[-1], context)
    parsed = parse_samples(np.atleast_2d(ids), [Tensor(tensor.name, tensor.member, (1, ids.shape[-1]), "int32")])
    require_in_vocabulary(parsed.arrays[0], vocab_size)
    return parsed


def parse_sequences(samples: object, tensor: Tensor, vocab_size: int) -> list[np.ndarray]:
    """Of any lengths, for calibration. A mask beside the ids marks the padding, which is left out."""
    if isinstance(samples, str | os.PathLike):
        samples = load_samples(Path(samples), None)
    if isinstance(samples, list | tuple) and samples and not any(map(np.isscalar, samples)):
        return [row for part in samples for row in parse_sequences(part, tensor, vocab_size)]
    masks = []
    if isinstance(samples, Mapping):
        masks = [np.asarray(samples[name]) for name in samples if "mask" in str(name)]
        samples = {name: samples[name] for name in samples if not any(x in str(name) for x in ("mask", "position"))}
    ids = parse_token_ids(samples, tensor, 2**31, vocab_size).arrays[0][:, 0]
    if any(mask.size != ids.size for mask in masks):
        raise InputError("The mask of the calibration samples differs from their ids in size. Give one entry a token.")
    is_token = np.all([np.ones(ids.shape), *(mask.reshape(ids.shape) for mask in masks)], 0)
    return [row[kept] for row, kept in zip(ids, is_token, strict=True)]


def require_in_context(count: int, context: int) -> None:
    if count > context:
        raise InputError(
            f"There are {count} tokens, but the context holds {context}. Give fewer, or compile with a larger context."
        )


def require_in_vocabulary(ids: np.ndarray, vocab_size: int) -> None:
    if (outside := ids[(ids < 0) | (ids >= vocab_size)]).size:
        raise InputError(
            f"The token id {outside[0]} is outside the model's vocabulary, which runs from 0 to {vocab_size - 1}. "
            "Check that the tokenizer is the model's own."
        )


def require_one_length(lengths: list[int]) -> None:
    if min(lengths) != max(lengths):
        raise InputError(
            f"The sequences have from {min(lengths)} to {max(lengths)} tokens, so their logits form no array. "
            "Run one length at a time."
        )


def _pick_ids(arrays: Mapping[str, Any], tensor: Tensor) -> Any:
    """Samples made for the source model may hold its other inputs, as long as they say what a decoder assumes."""
    key = next((key for key in (tensor.name, tensor.member) if key in arrays), None)
    if key is None:
        raise InputError(f"The samples lack {tensor.name!r}. Give the token ids by that name, or as a bare array.")
    for name in arrays.keys() - {key}:
        values = np.atleast_1d(arrays[name])
        implied = np.arange(values.shape[-1]) if "position" in str(name) else 1 if "mask" in str(name) else None
        if implied is None:
            raise InputError(f"A decoder takes only token ids, as {tensor.name!r}. Leave {name!r} out.")
        if (values != implied).any():
            raise InputError(
                f"A decoder sees every token, at positions 0, 1, 2 and so on, but {name!r} says otherwise. "
                "Give the tokens without padding."
            )
    return arrays[key]
