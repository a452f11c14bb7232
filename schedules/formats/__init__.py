"""Weight formats, one a file: how each is recognised from the values, packed, and computed from."""

from collections.abc import Iterator

from tvm_tiny.schedules.cores import Core
from tvm_tiny.schedules.linear import Linear, MatrixKernel

from .int8 import int8_kernels
from .sparse import sparse_kernels

FORMATS = (int8_kernels, sparse_kernels)


def matrix_kernels(linear: Linear, rows: int, core: Core) -> Iterator[MatrixKernel]:
    """The kernels of every format that holds these weights exactly."""
    for kernels in FORMATS:
        yield from kernels(linear, rows, core)
