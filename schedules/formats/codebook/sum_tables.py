"""What the kernels by tables share. Their scratch holds each output's sum as two halfwords, then the tables."""

from tvm import ir, tirx

from tvm_tiny.schedules.fixed_point.requantiser import Requantiser, requantise
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.assembly import Assembly
from tvm_tiny.schedules.kernel.microkernel import Microkernel
from tvm_tiny.schedules.kernel.packed_stream import read_int32

ENTRIES = 256


def load_sum(sums: ir.Var, n: ir.Expr) -> ir.Expr:
    return tirx.Cast("int32", sums[2 * n]) | tirx.Cast("int32", sums[2 * n + 1]) << 16


@T.inline
def store_sum(sums: ir.Var, n: ir.Expr, value: ir.Expr) -> None:
    word: T.int32 = value
    sums[2 * n] = T.Cast("uint16", word)
    sums[2 * n + 1] = T.Cast("uint16", word >> 16)


def table_entry(tables_at: int, scratch: ir.Var, table: ir.Expr, subset: ir.Expr | int) -> ir.Expr:
    return tirx.Cast("int32", scratch[tables_at + table * ENTRIES + subset])


def starting(outputs: int, assembly: Assembly | None) -> Microkernel:
    @T.prim_func
    def start(biases: T.Buffer((4 * outputs,), "int8"), sums: T.Buffer((2 * outputs,), "uint16")) -> None:
        for n in range(outputs):
            store_sum(sums, n, read_int32(biases, 4 * n))

    return Microkernel("start_sums", start, assembly)


def tabulation(assembly: Assembly | None) -> Microkernel:
    @T.prim_func
    def tabulate(x: T.Buffer((128,), "int8"), tables: T.Buffer((16, ENTRIES), "uint16"), count: T.int32) -> None:
        for table in range(count):
            tables[table, 0] = T.uint16(0)
            for bit in range(8):
                value: T.int32 = T.Cast("int32", x[8 * table + bit]) + 128
                for low in range(1 << bit):
                    tables[table, (1 << bit) + low] = T.Cast("uint16", T.Cast("int32", tables[table, low]) + value)

    return Microkernel("tabulate_subsets", tabulate, assembly)


def finishing(outputs: int, requantiser: Requantiser, assembly: Assembly | None) -> Microkernel:
    stride = 0 if requantiser.is_shared else 8

    @T.prim_func
    def finish(
        sums: T.Buffer((2 * outputs,), "uint16"),
        words: T.Buffer((max(stride * outputs, 8),), "int8"),
        y: T.Buffer((outputs,), "int8"),
    ) -> None:
        for n in range(outputs):
            first: T.int32 = read_int32(words, n * stride)
            requantise(requantiser, y, n, load_sum(sums, n), first, read_int32(words, n * stride + 4))

    return Microkernel("requantise_sums", finish, assembly)
