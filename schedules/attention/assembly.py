"""What attention's assembly shares between instruction sets. Its tiles take every register, so it names stack slots."""

from collections.abc import Callable

from tvm import tirx

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.kernel.assembly import Assembly
from tvm_tiny.schedules.kernel.microkernel import Microkernel
from tvm_tiny.schedules.thumb.baseline import writer_for

PANEL = 4  # columns of the values that are transposed at a time
_SAVED_BYTES, _SAVED_VECTOR_BYTES = 36, 64


class Frame:
    def __init__(self, asm: Assembly, offsets: dict[str, int]) -> None:
        self.asm, self.offsets = asm, offsets

    def __getitem__(self, name: str) -> str:
        return f"[sp, #{self.offsets[name]}]"

    def load(self, **slots: str) -> None:
        """`frame.load(r0="count")`."""
        self.asm(*(f"ldr {register}, {self[name]} @ {name}" for register, name in slots.items()))

    def store(self, **slots: str) -> None:
        self.asm(*(f"str {register}, {self[name]} @ {name}" for register, name in slots.items()))


def microkernel(
    name: str, definition: tirx.PrimFunc, isa: Isa, write: Callable[[Assembly, Frame], None], *slots: str
) -> Microkernel:
    """`write` gives the body. Its frame has these word slots, in order from sp, and one for each parameter of the
    definition. The first four parameters stay in r0 to r3 as well.
    """
    asm, names, vectors = writer_for(isa), [parameter.name for parameter in definition.params], isa is Isa.HELIUM
    local = [*slots, *(name for name in names[:4] if name not in slots)]
    size = 4 * (len(local) | 1)  # with the nine saved registers, sp stays a multiple of 8
    passed = size + _SAVED_BYTES + _SAVED_VECTOR_BYTES * vectors
    offsets = {name: 4 * index for index, name in enumerate(local)}
    frame = Frame(asm, offsets | {name: passed + 4 * index for index, name in enumerate(names[4:])})
    with asm.function(stack_bytes=size, vectors=vectors):
        frame.store(**{f"r{index}": name for index, name in enumerate(names[:4])})
        write(asm, frame)
    return Microkernel(name, definition, asm)


def to_next_panel(asm: Assembly, frame: Frame, width: int, label: str) -> None:
    """Branch with the next panel's first column in r0, unless the slot `column` holds the last one's.

    The last panel overlaps the one before it rather than reach past the row.
    """
    frame.load(r1="column")
    asm.move("r2", width - PANEL)
    asm(f"add r0, r1, #{PANEL}", "cmp r0, r2", "it gt", "movgt r0, r2", "cmp r1, r2", f"bne {label}")
