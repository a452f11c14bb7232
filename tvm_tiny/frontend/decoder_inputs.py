"""What each input of a language model in ONNX is for, and the values that it takes for one unpadded sequence."""

import math
import re
from dataclasses import dataclass

import numpy as np
import onnx

from tvm_tiny.errors import InputError

from .onnx_file import graph_inputs
from .onnx_tensors import input_type

_NAMES = {"mask": r"mask", "positions": r"pos", "branch": r"use_cache", "other": r"type|segment|label"}


@dataclass(frozen=True)
class Input:
    name: str
    dtype: str
    sizes: tuple[int | None, ...]  # None for an open axis
    axis: int  # along which the positions lie

    @property
    def length(self) -> int | None:
        return self.sizes[self.axis] if self.sizes else 1

    def shape(self, length: int) -> tuple[int, ...]:
        """Any other open axis is the batch."""
        return tuple(length if axis == self.axis else size or 1 for axis, size in enumerate(self.sizes))


@dataclass(frozen=True)
class DecoderInputs:
    ids: Input
    masks: tuple[Input, ...]  # of padding, over past and new tokens
    positions: tuple[Input, ...]  # of each token, or with a length of 1 of the first
    pasts: tuple[Input, ...]
    branches: tuple[str, ...]  # flags that say whether there is a past

    @property
    def past_length(self) -> int | None:
        return self.pasts[0].length if self.pasts else 0

    def beside_ids(self, count: int, past: int, first: int | None = None) -> dict[str, np.ndarray]:
        """For `count` new tokens after a past of zeros. `first` is the first one's position, by default `past`."""
        places = np.arange(count) + (past if first is None else first)
        return {
            **{x.name: np.ones(x.shape(x.length or past + count), x.dtype) for x in self.masks},
            **{x.name: places[: x.length].astype(x.dtype).reshape(x.shape(x.length or count)) for x in self.positions},
            **{x.name: np.zeros(x.shape(past), x.dtype) for x in self.pasts},
            **{name: np.array([past > 0]) for name in self.branches},
        }


def find_inputs(model: onnx.ModelProto) -> DecoderInputs:
    """By type and rank, and among the integers by name, since nothing else tells a mask from positions."""
    roles: dict[str, list[Input]] = {role: [] for role in ("ids", "past", *_NAMES)}
    values = graph_inputs(model)
    batch_names = {axis.dim_param for axis in values[0].type.tensor_type.shape.dim[:-1][:1]} - {""} if values else set()
    for value in values:
        dtype, axes = input_type(value, model.graph), value.type.tensor_type.shape.dim
        sizes = tuple(axis.dim_value if axis.HasField("dim_value") and axis.dim_value >= 0 else None for axis in axes)
        role = next((role for role, words in _NAMES.items() if re.search(words, value.name, re.IGNORECASE)), None)
        axis = len(sizes) - 1
        if len(sizes) > 2 and role != "mask" and not dtype.startswith(("int32", "int64", "bool")):
            open_axes = [i for i in range(1, len(sizes)) if sizes[i] is None and axes[i].dim_param not in batch_names]
            role, axis = "past", (open_axes or [len(sizes) - 2])[-1]
        elif len(sizes) not in (1, 2) and (sizes or role != "positions"):
            role = "other"
        elif role is None:
            role = "ids" if dtype.startswith(("int", "uint")) and not roles["ids"] else "other"
        if role != "past" and len(sizes) == 2 and sizes[1] == 1 and (sizes[0] or 1) > 1:
            axis = 0
        roles[role].append(Input(value.name, dtype, sizes, axis))
    if not roles["ids"]:
        raise InputError(
            "A context is for a language model, but no input of this one holds token ids: integers [1, length]. "
            "Export the whole model, from ids to logits, or compile it without a context."
        )
    if roles["other"]:
        raise InputError(
            f"A decoder cannot supply the input {roles['other'][0].name!r}. Beside the ids it fills only a padding "
            "mask [1, length] with 'mask' in its name, positions with 'pos' in theirs, and past keys and values. "
            "Name the input so, or compute it inside the model."
        )
    ids = roles["ids"][0]
    if math.prod(ids.shape(1)) != 1:
        raise InputError(f"The input {ids.name!r} holds several sequences. Export the model with a batch of 1.")
    branches = tuple(flag.name for flag in roles["branch"])
    return DecoderInputs(ids, tuple(roles["mask"]), tuple(roles["positions"]), tuple(roles["past"]), branches)


def logits_name(model: onnx.ModelProto) -> str:
    names = [value.name for value in model.graph.output]
    return next((name for name in names if "logits" in name.lower()), names[0])
