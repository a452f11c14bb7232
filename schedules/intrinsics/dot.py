"""A tensor intrinsic for users' own schedules: a 2x2 tile of int8 dot products, on weights that are not packed."""

import functools

from tvm import s_tir, tirx

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.microkernel import Microkernel

from .dsp import dot_products as dsp_body
from .helium import dot_products as helium_body

_BODIES = {Isa.DSP: dsp_body, Isa.HELIUM: helium_body}


def register_dot_intrinsic(isa: Isa, depth: int) -> str:
    """c[2, 2] += a[2, depth] @ b[2, depth].T. Rows may have any stride and alignment. Returns the name."""
    name = f"tvm_tiny.dot_int8_2x2x{depth}.{isa.value}"
    if s_tir.TensorIntrin.get(name, allow_missing=True) is None:
        kernel = Microkernel(f"dot_int8_2x2x{depth}", _twin(depth), _BODIES[isa](depth) if isa in _BODIES else None)
        s_tir.TensorIntrin.register(name, _description(depth), _implementation(depth, kernel))
    return name


@functools.cache
def _description(depth: int) -> tirx.PrimFunc:
    @T.prim_func(s_tir=True)
    def description(
        a: T.Buffer((2, depth), "int8", offset_factor=1),
        b: T.Buffer((2, depth), "int8", offset_factor=1),
        c: T.Buffer((2, 2), "int32", offset_factor=1),
    ) -> None:
        with T.sblock("root"):
            T.reads(c[0:2, 0:2], a[0:2, 0:depth], b[0:2, 0:depth])
            T.writes(c[0:2, 0:2])
            for row, column, k in T.grid(2, 2, depth):
                with T.sblock("update"):
                    i, j, r = T.axis.remap("SSR", [row, column, k])
                    c[i, j] = c[i, j] + T.Cast("int32", a[i, r]) * T.Cast("int32", b[j, r])

    return description


def _implementation(depth: int, kernel: Microkernel) -> tirx.PrimFunc:
    @T.prim_func(s_tir=True)
    def implementation(
        a: T.Buffer((2, depth), "int8", offset_factor=1),
        b: T.Buffer((2, depth), "int8", offset_factor=1),
        c: T.Buffer((2, 2), "int32", offset_factor=1),
    ) -> None:
        with T.sblock("root"):
            T.reads(c[0:2, 0:2], a[0:2, 0:depth], b[0:2, 0:depth])
            T.writes(c[0:2, 0:2])
            kernel(a[0, 0], a[1, 0], b[0, 0], b[1, 0], c[0, 0], c[1, 0])

    return implementation


@functools.cache
def _twin(depth: int) -> tirx.PrimFunc:
    @T.prim_func
    def twin(
        a0: T.Buffer((depth,), "int8"),
        a1: T.Buffer((depth,), "int8"),
        b0: T.Buffer((depth,), "int8"),
        b1: T.Buffer((depth,), "int8"),
        c0: T.Buffer((2,), "int32"),
        c1: T.Buffer((2,), "int32"),
    ) -> None:
        sums = T.alloc_local((4,), "int32")
        for j in T.unroll(2):
            sums[j] = c0[j]
            sums[2 + j] = c1[j]
        for k in range(depth):
            sums[0] += T.Cast("int32", a0[k]) * T.Cast("int32", b0[k])
            sums[1] += T.Cast("int32", a0[k]) * T.Cast("int32", b1[k])
            sums[2] += T.Cast("int32", a1[k]) * T.Cast("int32", b0[k])
            sums[3] += T.Cast("int32", a1[k]) * T.Cast("int32", b1[k])
        for j in T.unroll(2):
            c0[j] = sums[j]
            c1[j] = sums[2 + j]

    return twin
