"""What float code in C costs on each core, with an FPU or through the C library's software."""

from tvm_tiny.schedules.cores import Core
from tvm_tiny.schedules.cost import Cost

# In the order of `work`'s parameters. Fitted to whole layers, as GCC compiles them.
_CYCLES = {
    "m0": (1.8, 3, 99, 144, 0, 490, 38, 68, 23, 55),
    "m3": (1.2, 3.5, 58, 44, 0, 188, 38, 31, 16, 28),
    "m4": (1.2, 5.1, 1.1, 1.4, 0, 25, 3, 1, 1.7, 29),
    "m7": (0.57, 2.3, 1, 0.75, 1.3, 25, 4.9, 1.4, 2.2, 23),
    "m55": (1.3, 0, 1, 0.65, 0.6, 18, 9, 1.7, 3.9, 35),
}
_INSTRUCTIONS = {
    "m0": (1.4, 2, 73, 116, 0, 425, 27, 50, 19, 40),
    "m3": (1, 2, 52, 35, 0, 160, 18, 26, 13, 21),
    "m4": (1, 2, 1.1, 1, 0, 1, 2.8, 1.6, 1.9, 28),
    "m7": (1, 2, 1.1, 1, 0, 1, 2.8, 1.6, 1.9, 28),
    "m55": (1, 1, 1, 0.6, 0, 2, 4.7, 2, 2.6, 31),
}


def work(
    core: Core,
    others: float = 0,  # instructions that are none of the following
    *,
    trips: float = 0,  # of loops
    adds: float = 0,
    multiplies: float = 0,
    waits: float = 0,  # operations on floats that need the result of the one before
    divisions: float = 0,  # and square roots
    comparisons: float = 0,
    conversions: float = 0,  # from or to integers
    halves: float = 0,  # that are widened
    roundings: float = 0,  # to halves
) -> Cost:
    counts = (others, trips, adds, multiplies, waits, divisions, comparisons, conversions, halves, roundings)
    cycles, instructions = (
        sum(count * price for count, price in zip(counts, prices[core.pipeline], strict=True))
        for prices in (_CYCLES, _INSTRUCTIONS)
    )
    return Cost(cycles, instructions, core)
