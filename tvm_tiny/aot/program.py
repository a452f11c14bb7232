"""Generated C and the tensors that it takes and returns."""

import enum
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from tvm_tiny.schedules.cores import Core

SOURCE_FOLDER = "codegen/host/src"
INCLUDE_FOLDER = "codegen/host/include"


class Status(enum.IntEnum):
    """What `tvmgen_<name>_run` returns."""

    OK = 0
    INDEX_OUT_OF_RANGE = 1
    MISALIGNED_BUFFER = 2


@dataclass(frozen=True)
class Tensor:
    """An input or output of the model."""

    name: str  # as the model spells it
    member: str  # in the C struct
    shape: tuple[int, ...]
    dtype: str
    scale: float | None = None
    zero_point: int | None = None

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * np.dtype(self.dtype).itemsize


@dataclass(frozen=True)
class Program:
    name: str  # as in tvmgen_<name>_run
    core: Core
    inputs: tuple[Tensor, ...]
    outputs: tuple[Tensor, ...]
    files: Mapping[str, str]  # path in the archive -> text
