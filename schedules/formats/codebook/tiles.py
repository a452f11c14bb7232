"""WeightTiles whose weights are stored as codebooks.

A tile's outputs come in bundles: of four on Helium, and otherwise of one. For each group, a bundle has its outputs'
centroids, then the indices of each block of 16 weights. Those fill a register, a vector or a word: its bytes' top two
bits are the first register of weights, their next two bits the second, and so on. A codebook that the whole tensor
shares is instead at the end of the header, once for each output of a bundle.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from tvm import ir, tirx

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.formats.matrix import Linear
from tvm_tiny.schedules.formats.tiled.weight_tiles import Index, WeightTiles
from tvm_tiny.schedules.kernel.assembly import Assembly
from tvm_tiny.schedules.kernel.packed_stream import read_uint8
from tvm_tiny.schedules.kernel.sizes import ceil_div

from .codebooks import BLOCK, Codebooks


@dataclass(frozen=True, eq=False)
class CodebookTiles(WeightTiles):
    """Under a paired coding, each two weights change places, as their bytes do in a decoded halfword."""

    codebooks: Codebooks = field(kw_only=True)
    padded: bool = True

    @property
    def bundle(self) -> int:
        return 4 if self.isa is Isa.HELIUM else 1

    @property
    def header_bytes(self) -> int:
        return super().header_bytes + 4 * self.bundle * self.codebooks.is_shared

    def weight_bytes(self, width: int) -> int:
        return 4 * width * (ceil_div(self.depth, BLOCK) + (0 if self.codebooks.is_shared else self.codebooks.groups))

    def decoded(self, outputs: int) -> WeightTiles:
        """The layout that so many of its outputs are decoded to."""
        return WeightTiles(outputs, self.depth, self.width, self.coding, self.requantiser, padded=True)

    def pack_header(self) -> np.ndarray:
        shared = np.tile(self.codebooks.centroids[0, 0], self.bundle * self.codebooks.is_shared)
        return np.concatenate([super().pack_header(), shared])

    def pack_weights(self, linear: Linear, tile: slice) -> np.ndarray:
        codebooks, bundles = self.codebooks, self.width // self.bundle
        missing = (0, max(tile.stop - self.outputs, 0))
        centroids = np.pad(codebooks.centroids[tile], (missing, (0, 0), (0, 0))).view(np.uint8)
        indices = np.pad(codebooks.indices[tile], (missing, (0, -self.depth % BLOCK)))
        if self.coding.is_paired:
            indices = indices[:, np.arange(indices.shape[1]) ^ 1]
        blocks = indices.reshape(bundles, self.bundle, -1, BLOCK).swapaxes(1, 2)
        fields = blocks.reshape(bundles, -1, 4, 4 * self.bundle)
        registers = fields[:, :, 0] << 6 | fields[:, :, 1] << 4 | fields[:, :, 2] << 2 | fields[:, :, 3]
        if codebooks.is_shared:
            return registers
        heads = centroids.reshape(bundles, self.bundle, -1, 4).swapaxes(1, 2).reshape(bundles, codebooks.groups, -1)
        return np.insert(registers, np.arange(codebooks.groups) * (codebooks.group // BLOCK), heads, axis=1)

    def stored(self, packed: ir.Var, start: Index, n: Index, block: Index, k: Index) -> ir.Expr:
        """The centroid that the k-th index of a block selects, in TIR."""
        register, blocks = 4 * self.bundle, self.codebooks.group // BLOCK
        first = start + 4 * self.width + n // self.bundle * self.weight_bytes(self.bundle)
        if self.codebooks.is_shared:
            centroids, indices = self.header_bytes - register, first + block * register
        else:
            centroids = first + block // blocks * (blocks + 1) * register
            indices = first + (block + block // blocks + 1) * register
        place = n % self.bundle * BLOCK + k
        index = read_uint8(packed, indices + place % register) >> 6 - place // register * 2 & 3
        return packed[centroids + n % self.bundle * 4 + index]

    def weight(
        self, packed: ir.Var, start: Index, width: int, n: Index, step: Index, k: Index, step_bytes: int
    ) -> ir.Expr:
        place = step * self.step + (k ^ 1 if self.coding.is_paired else k)
        return tirx.Cast("int32", self.stored(packed, start, n, place // BLOCK, place % BLOCK))

    def walk(
        self,
        asm: Assembly,
        counters: tuple[str, str],
        copies: int,
        take_centroids: Callable[[], None],
        take_block: Callable[[int], None],
    ) -> None:
        """Write the loops over one bundle. `take_block` is told how many of the block's weights exist."""

        def group(size: int) -> None:
            if not self.codebooks.is_shared:
                take_centroids()
            asm.repeat_step(counters[1], size // BLOCK, copies, lambda: take_block(BLOCK))
            if size % BLOCK:
                take_block(size % BLOCK)

        whole, rest = divmod(self.depth, self.codebooks.group)
        groups = max(copies * BLOCK // self.codebooks.group, 1)  # a turn
        asm.repeat_step(counters[0], whole, groups, lambda: group(self.codebooks.group))
        if rest:
            group(rest)
