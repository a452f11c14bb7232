"""Weight formats, one a folder: how each is recognised from the values, packed, and computed from."""

import dataclasses
from collections.abc import Iterator

from tvm_tiny.schedules.cores import Core
from tvm_tiny.schedules.formats.codebook.kernels import codebook_kernels
from tvm_tiny.schedules.formats.sparse.kernels import sparse_kernels
from tvm_tiny.schedules.formats.tiled.int4 import int4_kernels
from tvm_tiny.schedules.formats.tiled.int8 import int8_kernels

from .matrix import Linear, MatrixKernel

FORMATS = {"int8": int8_kernels, "int4": int4_kernels, "codebook": codebook_kernels, "sparse": sparse_kernels}


def matrix_kernels(linear: Linear, rows: int, core: Core, *, in_place: bool = True) -> Iterator[MatrixKernel]:
    """The kernels of every format that holds these weights exactly; if `in_place`, only those that allow it."""
    for storage, kernels in FORMATS.items():
        for kernel in kernels(linear, rows, core):
            if kernel.in_place or not in_place:
                yield dataclasses.replace(kernel, storage=storage)
