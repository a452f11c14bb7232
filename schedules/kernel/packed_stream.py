"""Reading, in TIR, the streams of bytes that hold weights and their parameters in the order of use."""

from tvm import ir, tirx


def read_uint8(stream: ir.Var, offset: ir.Expr | int) -> ir.Expr:
    """As int32."""
    return tirx.Cast("int32", tirx.Cast("uint8", stream[offset]))


def read_int32(stream: ir.Var, offset: ir.Expr | int) -> ir.Expr:
    """Little-endian. C compilers make one load of it where the core allows."""
    low = read_uint8(stream, offset) | read_uint8(stream, offset + 1) << 8
    return low | read_uint8(stream, offset + 2) << 16 | read_uint8(stream, offset + 3) << 24
