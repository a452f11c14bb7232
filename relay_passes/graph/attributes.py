"""Dataclasses as attributes of TVM functions, so that a module carries all that later passes need."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import tvm
import tvm_ffi

from .stored_names import stored_class, stored_name

_CLASS = "__class__"


def encode(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        fields = {field.name: encode(getattr(value, field.name)) for field in dataclasses.fields(value)}
        return tvm_ffi.convert({_CLASS: stored_name(type(value)), **fields})
    if isinstance(value, np.ndarray):
        return tvm.runtime.tensor(np.array(value, order="C"))
    if isinstance(value, tuple | list):
        return tvm_ffi.convert([encode(member) for member in value])
    return value.item() if isinstance(value, np.generic) else value


def decode(value: Any) -> Any:
    if isinstance(value, Mapping):
        fields = {str(key): decode(member) for key, member in value.items()}
        return stored_class(fields.pop(_CLASS))(**fields)
    if isinstance(value, tvm.runtime.Tensor):
        return value.numpy()
    if isinstance(value, str):
        return str(value)
    return tuple(map(decode, value)) if isinstance(value, Sequence) else value
