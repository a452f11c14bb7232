"""What a compiled model needs, and what each layer became."""

import re
import textwrap
from collections.abc import Collection, Sequence
from dataclasses import dataclass

_NAME_WIDTH = 44


@dataclass(frozen=True, kw_only=True)
class LayerReport:
    name: str  # of the source node, or of several
    kernel: str
    general: bool  # compiled by TVM's general path rather than to a tuned kernel
    weight_format: str
    constant_bytes: int  # a constant that layers share counts for the first
    scratch_bytes: int
    estimated_instructions: int

    @property
    def in_float(self) -> bool:
        """Whether it has a tuned kernel for float32 activations, which says so after the operator's name."""
        return not self.general and re.match(r"\w+ float\b", self.kernel) is not None


@dataclass(frozen=True, kw_only=True)
class BufferReport:
    name: str  # of the input or output, or else of the layer that writes it
    kind: str  # "activation", "scratch", "input" or "output"
    offset: int
    size_bytes: int
    first_layer: int  # by index; -1 is before the run
    last_layer: int  # the number of layers is after the run


@dataclass(frozen=True, kw_only=True)
class PoolReport:
    name: str
    size_bytes: int
    buffers: tuple[BufferReport, ...]


@dataclass(frozen=True, kw_only=True)
class Report:
    """Sizes are exact, except for code and stack, which only a C compiler knows. `Module.profile` measures those."""

    module_name: str = "default"
    target: str
    board: str | None = None
    ram_budget_bytes: int | None = None
    flash_budget_bytes: int | None = None
    layers: tuple[LayerReport, ...]
    pools: tuple[PoolReport, ...] = ()  # the parts of the arena
    arena_bytes: int
    arena_lower_bound_bytes: int
    io_bytes: int  # the caller's input and output buffers; 0 if they lie in the arena
    estimated_stack_bytes: int
    constant_bytes: int
    estimated_code_bytes: int

    @property
    def ram_bytes(self) -> int:
        """The arena, the caller's input and output buffers, and the stack."""
        return self.arena_bytes + self.io_bytes + self.estimated_stack_bytes

    @property
    def flash_bytes(self) -> int:
        return self.constant_bytes + self.estimated_code_bytes

    def __str__(self) -> str:
        rows = [
            [
                layer.name,
                f"general: {layer.kernel}" if layer.general else layer.kernel,
                layer.weight_format,
                *(f"{n:,}" for n in (layer.constant_bytes, layer.scratch_bytes, layer.estimated_instructions)),
            ]
            for layer in self.layers
        ]
        general = sum(layer.general for layer in self.layers)
        lines = [
            table(["Layer", "Kernel", "Weights", "Constants", "Scratch", "Est. instr."], rows, numeric=(3, 4, 5)),
            "",
            f"Target {self.target}",
            f"Flash  {self.flash_bytes:,} bytes: constants {self.constant_bytes:,}, "
            f"code about {self.estimated_code_bytes:,}",
            f"RAM    {self.ram_bytes:,} bytes: arena {self.arena_bytes:,} "
            f"(lower bound {self.arena_lower_bound_bytes:,}), inputs and outputs {self.io_bytes:,}, "
            f"stack about {self.estimated_stack_bytes:,}",
        ]
        if general:
            lines.append(
                f"{general} of {len(self.layers)} layers took TVM's general path, which is slower than a tuned kernel."
            )
        in_float = sum(layer.in_float for layer in self.layers)
        # Integer and float layers meet only at a conversion.
        if in_float and any(re.search("quanti[sz]e", layer.kernel) for layer in self.layers):
            lines.append(
                f"{in_float} of {len(self.layers)} layers of this quantised model run in float, "
                "which is slower than an integer kernel."
            )
        return "\n".join(lines)


def printable(text: str) -> str:
    """Names from a model may hold new lines and terminal escapes."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def table(heads: Sequence[str], rows: Sequence[Sequence[str]], numeric: Collection[int]) -> str:
    """Plain text in columns. A long cell wraps between words and is never cut."""
    lines = []
    for row in [heads, *rows]:
        cells = [
            textwrap.wrap(printable(cell), _NAME_WIDTH, break_long_words=False, break_on_hyphens=False) for cell in row
        ]
        lines += [[cell[i] if i < len(cell) else "" for cell in cells] for i in range(max(map(len, cells)))]
    widths = [max(len(line[column]) for line in lines) for column in range(len(heads))]
    lines.insert(1, ["-" * width for width in widths])
    aligned = ([(c.rjust if i in numeric else c.ljust)(widths[i]) for i, c in enumerate(line)] for line in lines)
    return "\n".join("  ".join(line).rstrip() for line in aligned)
