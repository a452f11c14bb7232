"""A pixel of a float depthwise convolution on Helium, with a lane for each channel."""

from dataclasses import dataclass

from tvm_tiny.schedules.cores import Core, Isa
from tvm_tiny.schedules.kernel import script as T
from tvm_tiny.schedules.kernel.assembly import Assembly
from tvm_tiny.schedules.kernel.microkernel import Microkernel
from tvm_tiny.schedules.linear.patches import Patches

from .helium import LANES, clip
from .tile import Finish, multiply_add, pointer
from .walk import AFFINE, W, Walk, X, Y

MOST_VECTORS = 4


@dataclass(frozen=True)
class Pixel:
    """The weights are [taps, channels] and `affine` is [terms, channels]."""

    patches: Patches
    finish: Finish
    vectors: int  # at a time

    @property
    def _strides(self) -> tuple[tuple[int, int], tuple[int, int]]:
        """Of x and of w, in elements, from one line of taps to the next and along a line."""
        vertical, horizontal, channels = self.patches.vertical, self.patches.horizontal, self.patches.channels
        x_strides = vertical.dilation * horizontal.size * channels, horizontal.dilation * channels
        return x_strides, (horizontal.taps * channels, channels)

    def microkernel(self, core: Core) -> Microkernel:
        """(x, w, affine, y, channels, lines, taps), where x and w are at the first tap that meets the input."""
        ((x_line, x_tap), (w_line, w_tap)), finish = self._strides, self.finish
        biases = self.patches.channels * finish.has_gain

        @T.prim_func
        def pixel(
            x: pointer(), w: pointer(), affine: pointer(), y: pointer(), count: T.int32, lines: T.int32, taps: T.int32
        ) -> None:
            for c in range(count):
                total: T.float32 = T.float32(0)
                for i in range(lines):
                    for j in range(taps):
                        total = multiply_add(core, total, x[i * x_line + j * x_tap + c], w[i * w_line + j * w_tap + c])
                y[c] = finish.apply(total, affine[c], affine[biases + c])

        return Microkernel("float_depthwise_pixel", pixel, self.body(3, 3))

    def body(self, lines: float, taps: float) -> Assembly:
        """For so many taps, on average."""
        asm, ((x_line, x_tap), (w_line, w_tap)) = Assembly(Isa.HELIUM), self._strides
        sums = [f"q{2 + index}" for index in range(self.vectors)]
        walk = Walk(asm, self.patches.channels, LANES * min(2 + 2 * self.vectors, 8))  # with spares to load ahead
        with walk.tiles(LANES * self.vectors, dict.fromkeys((X, W, AFFINE, Y), 4)):
            done = asm.label()
            asm(*(f"vmov.i32 {total}, #0" for total in sums), f"mov r4, {X}", f"mov r5, {W}")
            asm(f"ldr r8, {walk.argument(1)}", f"ldr r9, {walk.argument(2)}")
            asm("cmp r8, #0", "it gt", "cmpgt r9, #0", f"ble {done}")
            with asm.countdown("r8", lines):
                asm("mov r6, r4", "mov r7, r5", "mov lr, r9")
                asm.add("r4", "r4", 4 * x_line)
                asm.add("r5", "r5", 4 * w_line)
                with asm.countdown("lr", taps):
                    for index, total in enumerate(sums):
                        asm(f"vldrw.u32 q0, [r6, #{16 * index}]", f"vldrw.u32 q1, [r7, #{16 * index}]")
                        asm(f"vfma.f32 {total}, q0, q1")
                    asm.add("r6", "r6", 4 * x_tap)
                    asm.add("r7", "r7", 4 * w_tap)
            asm.place(done)
            for term, operation in enumerate(self.finish.operations):
                asm.add("r4", AFFINE, 4 * term * self.patches.channels)
                for index, total in enumerate(sums):
                    asm(f"vldrw.u32 q0, [r4, #{16 * index}]", f"{operation}.f32 {total}, {total}, q0")
            clip(asm, self.finish, sums, "q1")
            asm(*(f"vstrw.32 {total}, [{Y}, #{16 * index}]" for index, total in enumerate(sums)))
        return asm
