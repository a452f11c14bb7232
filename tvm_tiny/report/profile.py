"""What a compiled model was measured to cost."""

from dataclasses import dataclass

from .tables import table

_NOTABLE_SPREAD = 1.05


@dataclass(frozen=True, kw_only=True)
class LayerProfile:
    name: str
    kernel: str
    instructions: int  # the mean over samples, to within a timer tick of about 40
    cycles: int | None  # on the board; None without one, or if its counter stands still


@dataclass(frozen=True, kw_only=True)
class Profile:
    """Sizes are those of a build with GCC at -O2."""

    target: str
    layers: tuple[LayerProfile, ...]
    flash_bytes: int  # code and constants, C library included
    ram_bytes: int  # static data, the deepest stack, the input and output buffers, and a decoder's generator
    stack_bytes: int
    port: str | None = None  # of the board that gave the cycles
    sample_instructions: tuple[int, ...] = ()  # each sample's total, since the cost may depend on the input

    @property
    def instructions(self) -> int:
        return sum(layer.instructions for layer in self.layers)

    def __str__(self) -> str:
        has_cycles = any(layer.cycles is not None for layer in self.layers)
        rows = [
            [
                layer.name,
                layer.kernel,
                f"{layer.instructions:,}",
                f"{layer.instructions / (self.instructions or 1):.1%}",
            ]
            + [f"{layer.cycles:,}" for _ in range(has_cycles)]
            for layer in self.layers
        ]
        heads = ["Layer", "Kernel", "Instructions", "Share"] + ["Cycles"] * has_cycles
        clock = "" if has_cycles else ", whose cycle counter does not run"
        if self.port is not None:
            cycles = sum(layer.cycles or 0 for layer in self.layers)
            clock = (
                f"\n{cycles:,} cycles on {self.port}"
                if has_cycles
                else f"\nThe cycle counter on {self.port} does not run"
            )
        fewest, most = min(self.sample_instructions, default=0), max(self.sample_instructions, default=0)
        spread = f"The mean of {len(self.sample_instructions)} samples, which took from {fewest:,} to {most:,}:\n"
        return (
            f"{table(heads, rows, numeric=(2, 3, 4))}\n\n"
            f"{spread if most > fewest * _NOTABLE_SPREAD else ''}"
            f"{self.instructions:,} instructions on an emulated {self.target}{clock}\n"
            f"Flash {self.flash_bytes:,} bytes, RAM {self.ram_bytes:,} bytes, of which stack {self.stack_bytes:,}"
        )
