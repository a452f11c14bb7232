"""The Helium body of TFLite's MUL and PRELU."""

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.helium.fixed_factor import fill, rescale
from tvm_tiny.schedules.helium.streaming import predicated, vector_count
from tvm_tiny.schedules.kernel.assembly import Assembly

from .rescaled_product import ParametricRelu, RescaledProduct

_A, _B, _Y, _NEXT_B, _WIDTH, _ROWS_LEFT = "r0", "r1", "r2", "r3", "r4", "r5"
_ZERO_POINTS, _MULTIPLIER, _ABOVE_MULTIPLIER = ("r6", "r7", "r8"), "r9", "r10"  # of a, b and y
_STEPS, _RESULT, _SPARE, _ZERO, _LOW, _HIGH = (f"q{number}" for number in range(6))


def rescaled_product(formula: RescaledProduct | ParametricRelu, width: int, rows: int) -> Assembly:
    """(a, b, y), where all rows share b. A PRELU is the sum of its two sides, one of which is zero."""
    asm, vectors = Assembly(Isa.HELIUM), vector_count(width, 32)
    product, above = (formula.below, formula.above) if isinstance(formula, ParametricRelu) else (formula, None)

    def four_results() -> None:
        asm(f"vldrb.s32 {_STEPS}, [{_A}], #4", f"vsub.i32 {_STEPS}, {_STEPS}, {_ZERO_POINTS[0]}")
        asm(f"vldrb.s32 {_RESULT}, [{_NEXT_B}], #4", f"vsub.i32 {_RESULT}, {_RESULT}, {_ZERO_POINTS[1]}")
        if above:
            asm(f"vmin.s32 {_SPARE}, {_STEPS}, {_ZERO}", f"vmax.s32 {_STEPS}, {_STEPS}, {_ZERO}")
        asm(f"vmul.i32 {_RESULT}, {_RESULT}, {_SPARE if above else _STEPS}")
        rescale(asm, _RESULT, _MULTIPLIER, product.factor.left, product.factor.right, _SPARE)
        if above:
            rescale(asm, _STEPS, _ABOVE_MULTIPLIER, above.left, above.right, _SPARE)
            asm(f"vadd.i32 {_RESULT}, {_RESULT}, {_STEPS}")
        asm(f"vadd.i32 {_RESULT}, {_RESULT}, {_ZERO_POINTS[2]}", f"vmax.s32 {_RESULT}, {_RESULT}, {_LOW}")
        asm(f"vmin.s32 {_RESULT}, {_RESULT}, {_HIGH}", f"vstrb.32 {_RESULT}, [{_Y}], #4")

    with asm.function(vectors=True):
        for vector, value in ((_ZERO, 0), (_LOW, product.low), (_HIGH, product.high)):
            fill(asm, vector, value, _WIDTH)
        for register, value in zip(_ZERO_POINTS, (*product.zero_points, product.output_zero_point), strict=True):
            asm.move(register, value)
        asm.move(_MULTIPLIER, product.factor.multiplier)
        if above:
            asm.move(_ABOVE_MULTIPLIER, above.multiplier)
        asm.move(_WIDTH, width)
        with asm.loop(_ROWS_LEFT, rows):
            asm(f"mov {_NEXT_B}, {_B}")
            with predicated(asm, _WIDTH, 32, width):
                four_results()
            for pointer in (_A, _Y):
                asm.add(pointer, pointer, width - 4 * vectors)
    return asm
