"""Generated C and the tensors that it takes and returns."""

import enum
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from tvm_tiny.schedules.cores import Core

SOURCE_FOLDER = "codegen/host/src"
INCLUDE_FOLDER = "codegen/host/include"
DEFAULT_POOL = "global_workspace"


class Status(enum.IntEnum):
    """What `tvmgen_<name>_run` returns, and a decoder's prefill and step."""

    OK = 0
    INDEX_OUT_OF_RANGE = 1
    MISALIGNED_BUFFER = 2
    CONTEXT_FULL = 3
    BAD_TOKEN = 4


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
class Pool:
    """Memory that the caller provides, aligned to 16 bytes, as a member of `struct tvmgen_<name>_workspace_pools`."""

    name: str  # of that member
    limit: int | None = None  # the most bytes that it may take
    nbytes: int = 0  # known once the arena is planned


@dataclass(frozen=True)
class Decoder:
    """A program that has a prefill and a step over the caller's cache, and no `run`."""

    context: int  # the most positions that the cache holds
    vocab_size: int
    cache_bytes: int  # of `struct tvmgen_<name>_cache` on a 32-bit core


@dataclass(frozen=True)
class Program:
    name: str  # as in tvmgen_<name>_run
    core: Core
    inputs: tuple[Tensor, ...]
    outputs: tuple[Tensor, ...]
    files: Mapping[str, str]  # path in the archive -> text
    workspace_pools: tuple[Pool, ...] = ()  # in order of preference; with none, the arena is a static array
    constant_pool: Pool | None = None  # the caller fills it from TVMGEN_<NAME>_<POOL>_CONSTANT_POOL_DATA
    io_in_workspace: bool = False  # `run` takes only the pools, and `map_inputs` and `map_outputs` point into them
    decoder: Decoder | None = None  # then the input is one step's token, and the output its logits

    @property
    def external_pools(self) -> tuple[Pool, ...]:
        """If there are any, `run` takes their struct as its last argument."""
        return (*self.workspace_pools, *([self.constant_pool] if self.constant_pool else []))
