"""Decodes CodebookTiles four weights at a time: UADD8 shifts a bit of each byte into the flags that SEL obeys."""

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.kernel.assembly import Assembly, register_list
from tvm_tiny.schedules.kernel.sizes import ceil_div

from .tiles import CodebookTiles

_PACKED, _PANEL, _FIRST, _COUNT = "r0", "r1", "r2", "r3"
_CENTROIDS = ("r4", "r5", "r6", "r7")  # each in all four bytes
_INDICES, _WEIGHTS, _SPARE, _ONES, _BORROWS, _COUNTERS = "r2", "r8", "r9", "r10", "r11", ("r12", "lr")


def decode(tiles: CodebookTiles, copies: int) -> Assembly:
    """(packed, panel, first tile, tiles). Its count of instructions is for one tile."""
    asm, width = Assembly(Isa.DSP), tiles.width
    steps = ceil_div(tiles.depth, 4)

    def copy_words(count: int) -> None:
        for done in range(0, count, 3):
            registers = (_INDICES, _WEIGHTS, _SPARE)[: count - done]
            asm.load_next(_PACKED, registers)
            asm(f"stm {_PANEL}!, {register_list(registers)}" if registers[1:] else f"str {_INDICES}, [{_PANEL}], #4")

    def take_centroids() -> None:
        asm(*(f"ldrb {centroid}, [{_PACKED}], #1" for centroid in _CENTROIDS))
        asm(*(f"mul {centroid}, {centroid}, {_ONES}" for centroid in _CENTROIDS))

    def take_block(size: int) -> None:
        asm.load_next(_PACKED, [_INDICES])
        next_bit = f"uadd8 {_INDICES}, {_INDICES}, {_INDICES}"
        for _ in range(0, size, 4):
            asm(next_bit, f"sel {_SPARE}, {_CENTROIDS[2]}, {_CENTROIDS[0]}")
            asm(f"sel {_WEIGHTS}, {_CENTROIDS[3]}, {_CENTROIDS[1]}")
            asm(next_bit, f"sel {_WEIGHTS}, {_WEIGHTS}, {_SPARE}")
            if tiles.coding.is_paired:  # a negative low byte borrows from the high one
                asm(f"and {_SPARE}, {_BORROWS}, {_WEIGHTS}, lsl #1", f"usub8 {_WEIGHTS}, {_WEIGHTS}, {_SPARE}")
            asm(f"str {_WEIGHTS}, [{_PANEL}], #{4 * width}")

    with asm.function():
        asm(f"mov {_ONES}, #0x01010101", f"mov {_BORROWS}, #0x01000100", f"mov {_COUNTERS[0]}, {_FIRST}")
        copy_words(tiles.decoded(1).header_bytes // 4)
        if tiles.codebooks.is_shared:
            take_centroids()
        asm.move(_SPARE, tiles.tile_bytes(width))
        asm(f"mla {_PACKED}, {_COUNTERS[0]}, {_SPARE}, {_PACKED}")
        with asm.countdown(_COUNT, 1):
            copy_words(width)
            for n in range(width):
                tiles.walk(asm, _COUNTERS, copies, take_centroids, take_block)
                asm.add(_PANEL, _PANEL, 4 - 4 * width * (steps if n < width - 1 else 1))
            copy_words(tiles.word_bytes(width) // 4)
    return asm
