"""A matrix of float weights as it lies in flash, and the two plain ways to store one."""

import abc
from dataclasses import dataclass

import numpy as np

from tvm_tiny.schedules.cores import Core
from tvm_tiny.schedules.cost import Cost
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.microkernel import Microkernel

from .tile import pointer, unused
from .work import work


@dataclass(frozen=True, eq=False)
class Stored(abc.ABC):
    """[rows, depth], exactly, in two constants whose layout each format describes."""

    rows: int
    depth: int
    codes: np.ndarray  # uint8
    table: np.ndarray  # float32, or float16 where that is exact
    storage = ""  # as in `Candidate`

    @property
    def nbytes(self) -> int:
        return self.codes.nbytes + self.table.nbytes

    @property
    def weight_format(self) -> str:
        return f"{self.name}, {8 * self.nbytes / (self.rows * self.depth):.3g} bits"

    @property
    def constants(self) -> tuple[np.ndarray, np.ndarray]:
        return self.codes if self.codes.size else unused("uint8"), self.table

    @property
    def table_dtype(self) -> str:
        return self.table.dtype.name

    @property
    def has_halves(self) -> bool:
        return self.table_dtype == "float16"

    @property
    def is_packed(self) -> bool:
        """If not, the table is the matrix itself and kernels read it where it lies."""
        return True

    @property
    def remark(self) -> str:
        """For the end of a kernel's name."""
        return ""

    @property
    @abc.abstractmethod
    def name(self) -> str: ...

    @abc.abstractmethod
    def row_cost(self, core: Core) -> Cost:
        """Of decoding a row."""

    @abc.abstractmethod
    def decoder(self) -> Microkernel:
        """(codes, table, y, row) writes that row of the matrix to y."""


@dataclass(frozen=True, eq=False)
class Plain(Stored):
    """The table is the matrix, row after row. There are no codes."""

    @classmethod
    def of(cls, values: np.ndarray) -> "Plain":
        return cls(len(values), values.shape[1], np.zeros(0, np.uint8), values.reshape(-1))

    @property
    def is_packed(self) -> bool:
        return self.has_halves

    @property
    def name(self) -> str:
        return self.table_dtype

    def row_cost(self, core: Core) -> Cost:
        return work(core, 12) + self.depth * work(core, 2, trips=1, waits=1, halves=self.has_halves)

    def decoder(self) -> Microkernel:
        depth, dtype = self.depth, self.table_dtype

        @T.prim_func
        def decode(codes: pointer("uint8"), table: pointer(dtype), y: pointer(), row: T.int32) -> None:
            for k in range(depth):
                y[k] = T.Cast("float32", table[row * depth + k])

        return Microkernel(f"decode_{dtype}", decode)


def narrowest(values: np.ndarray) -> np.ndarray:
    """As float16 if every value is exactly a half, and otherwise as float32."""
    with np.errstate(over="ignore"):
        is_exact = all(np.array_equal(part.astype(np.float16), part) for part in (values.flat[:64], values))
    return values.astype(np.float16 if is_exact else np.float32, copy=False)
