"""Weight formats, one a file: how each is recognised from the values, packed, and computed from."""

from collections.abc import Iterator

from tvm_tiny.schedules.cores import Core
from tvm_tiny.schedules.formats.codebook.kernels import codebook_kernels
from tvm_tiny.schedules.formats.sparse.kernels import sparse_kernels
from tvm_tiny.schedules.formats.tiled.int4 import int4_kernels
from tvm_tiny.schedules.formats.tiled.int8 import int8_kernels

from .matrix import Linear, MatrixKernel

FORMATS = (int8_kernels, int4_kernels, codebook_kernels, sparse_kernels)


def matrix_kernels(linear: Linear, rows: int, core: Core, *, in_place: bool = True) -> Iterator[MatrixKernel]:
    """The kernels of every format that holds these weights exactly; if `in_place`, only those that allow it."""
    for kernels in FORMATS:
        yield from (kernel for kernel in kernels(linear, rows, core) if kernel.in_place or not in_place)
