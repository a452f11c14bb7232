"""DSP bodies of the microkernels that map each byte on its own: look-up, copy and scaling."""

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.kernel.assembly import Assembly
from tvm_tiny.schedules.kernel.mask import MULTIPLIER_BITS

from .streaming import store_saturated, unrolled

X, COUNTER = "r0", "lr"
VALUES = ("r4", "r5", "r6", "r7")


def look_up(size: int, block: int) -> Assembly:
    """(x, table, y)"""
    asm, table, y = Assembly(Isa.DSP), "r1", "r2"

    def emit(count: int) -> None:
        for start in range(0, count, len(VALUES)):  # loads in a run take one cycle each
            values = VALUES[: count - start]
            asm(*(f"ldrb {value}, [{X}], #1" for value in values))
            asm(*(f"ldrb {value}, [{table}, {value}]" for value in values))
            asm(*(f"strb {value}, [{y}], #1" for value in values))

    with asm.function():
        unrolled(asm, COUNTER, size, block, emit)
    return asm


def copy_row(width: int) -> Assembly:
    """(x, y)"""
    asm = Assembly(Isa.DSP)
    with asm.function():
        _write_row(asm, width, "r1")
    return asm


def scale_row(width: int, input_zero_point: int, output_zero_point: int) -> Assembly:
    """(x, y, multiplier)"""
    asm, y, multiplier, offset = Assembly(Isa.DSP), "r1", "r2", "r3"
    not_zero, general, done = asm.label(), asm.label(), asm.label()

    def scale(count: int) -> None:
        asm(*(f"ldrsb {value}, [{X}], #1" for value in VALUES[:count]))
        for value in VALUES[:count]:
            asm(f"mla {value}, {value}, {multiplier}, {offset}")
            store_saturated(asm, value, MULTIPLIER_BITS, y)

    with asm.function():
        asm(f"cmp {multiplier}, #0", f"bne {not_zero}")
        asm.move(offset, (output_zero_point & 0xFF) * 0x01010101)
        _write_row(asm, width, y, fill=offset)
        asm(f"b {done}")
        asm.place(not_zero)
        if input_zero_point == output_zero_point:
            asm(f"cmp {multiplier}, #{1 << MULTIPLIER_BITS}", f"bne {general}", f"cmp {X}, {y}", f"beq {done}")
            _write_row(asm, width, y)
            asm(f"b {done}")
            asm.place(general)
        asm.move(offset, (2 * output_zero_point + 1) << (MULTIPLIER_BITS - 1))
        asm.move(VALUES[0], input_zero_point)
        asm(f"mls {offset}, {multiplier}, {VALUES[0]}, {offset}")
        unrolled(asm, COUNTER, width, len(VALUES), scale)
        asm.place(done)
    return asm


def _write_row(asm: Assembly, width: int, y: str, fill: str | None = None) -> None:
    """Copy x, or repeat the bytes of the register `fill`."""

    def emit(count: int) -> None:
        for suffix, size, transfers in (("", 4, count // 4), ("b", 1, count % 4)):
            if not fill:
                asm(*(f"ldr{suffix} {value}, [{X}], #{size}" for value in VALUES[:transfers]))
            asm(*(f"str{suffix} {fill or value}, [{y}], #{size}" for value in VALUES[:transfers]))

    unrolled(asm, COUNTER, width, 4 * len(VALUES), emit)
