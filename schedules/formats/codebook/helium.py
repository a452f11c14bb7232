"""Decodes CodebookTiles sixteen weights at a time, with a byte gather from the centroids."""

from collections.abc import Callable

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.formats.tiled.helium import SPARE, WEIGHTS, ProductWriter
from tvm_tiny.schedules.formats.tiled.weight_tiles import TiledProduct
from tvm_tiny.schedules.kernel.assembly import Assembly

from .codebooks import BLOCK
from .tiles import CodebookTiles

_CENTROIDS = ("r5", "r8", "r10", "r12")  # where each output's are
_COUNTERS = (SPARE, "lr")
_INDICES, _FIELD, _MASK, _DECODED = "q1", "q2", "q3", "q4"


def decode(tiles: CodebookTiles, copies: int) -> Assembly:
    """(packed, panel, first tile, tiles). Its count of instructions is for one tile."""
    asm, panel, first, count = Assembly(Isa.HELIUM), "r4", "r2", "r3"

    def copy_vectors(vectors: int) -> None:
        for _ in range(vectors):
            asm(f"vldrw.u32 q0, [{WEIGHTS}], #16", f"vstrw.32 q0, [{panel}], #16")

    def take_block(size: int) -> None:
        advance = BLOCK if size == BLOCK else tiles.last_step_bytes
        _decode_block(asm, lambda _: asm(f"vstrb.8 {_DECODED}, [{panel}], #{advance}"))

    with asm.function(vectors=True):
        asm(f"mov {panel}, r1", f"mov {WEIGHTS}, r0", f"vmov.i8 {_MASK}, #3")
        asm(*[f"ldr r0, [{WEIGHTS}], #4", f"str r0, [{panel}], #4"] * (tiles.decoded(1).header_bytes // 4))
        if tiles.codebooks.is_shared:
            _take_centroids(asm)
        asm.move("r0", tiles.tile_bytes(tiles.width))
        asm(f"mla {WEIGHTS}, {first}, r0, {WEIGHTS}")
        with asm.countdown(count, 1):
            copy_vectors(1)
            tiles.walk(asm, _COUNTERS, copies, lambda: _take_centroids(asm), take_block)
            copy_vectors(tiles.word_bytes(tiles.width) // 16)
    return asm


def direct_product(product: TiledProduct) -> Assembly:
    """One row at a time, with each vector of weights used as it is decoded."""
    assert isinstance(product.tiles, CodebookTiles)
    return _DirectWriter(product, product.tiles).write()


class _DirectWriter(ProductWriter):
    def __init__(self, product: TiledProduct, tiles: CodebookTiles) -> None:
        super().__init__(product, may_hold_rows=False)
        self.codebook_tiles = tiles

    def read_header(self) -> None:
        super().read_header()
        if self.codebook_tiles.codebooks.is_shared:
            _take_centroids(self.asm)

    def accumulate(self, sums: list[tuple[str, ...]], copies: int) -> None:
        asm = self.asm

        def take_block(size: int) -> None:
            self.load_rows(["q0"], None, size)
            _decode_block(asm, lambda n: asm(f"vmladava.s8 {sums[0][n]}, q0, {_DECODED}"))

        asm(f"vmov.i8 {_MASK}, #3")
        self.codebook_tiles.walk(asm, _COUNTERS, min(copies, 8), lambda: _take_centroids(asm), take_block)
        self.move_rows(-BLOCK * self.steps)
        self.restore_zero_point()


def _take_centroids(asm: Assembly) -> None:
    for n, pointer in enumerate(_CENTROIDS):
        asm.add(pointer, WEIGHTS, 4 * n)
    asm.add(WEIGHTS, WEIGHTS, 16)


def _decode_block(asm: Assembly, use: Callable[[int], None]) -> None:
    asm(f"vldrb.u8 {_INDICES}, [{WEIGHTS}], #16")
    for n, centroids in enumerate(_CENTROIDS):
        if n < 3:
            asm(f"vshr.u8 {_FIELD}, {_INDICES}, #{6 - 2 * n}")
        if n > 0:
            asm(f"vand {_FIELD}, {_FIELD if n < 3 else _INDICES}, {_MASK}")
        asm(f"vldrb.u8 {_DECODED}, [{centroids}, {_FIELD}]")
        use(n)
