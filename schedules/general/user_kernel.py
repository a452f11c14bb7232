"""A layer that a user's own TIR or C computes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from tvm import ir, tirx

from tvm_tiny.schedules.cores import Core
from tvm_tiny.schedules.kernel.tir_traversal import collect, shape_of
from tvm_tiny.schedules.operator import Candidate, Kernel, Operator

from .schedule import estimate_instructions

IMPORT_C = "pragma_import_c"  # TVM's own way to put C beside the function that calls it


@dataclass(frozen=True, eq=False)
class UserKernel(Operator):
    name: str
    function: tirx.PrimFunc
    kind = "other"

    def candidates(self, core: Core) -> Iterator[Candidate]:
        yield Candidate(self.name, estimate_instructions(self.function), lambda: Kernel(self.function))


def calling_c(source: str, symbol: str, buffers: Sequence[ir.Var], scalars: Sequence[int | float]) -> tirx.PrimFunc:
    """A function that passes a pointer to each buffer, and then the scalars, to a function of the source."""
    pointers = [tirx.address_of(tirx.BufferLoad(buffer, [0] * len(shape_of(buffer)))) for buffer in buffers]
    call = tirx.Evaluate(tirx.call_extern("void", symbol, *pointers, *scalars))
    return tirx.PrimFunc(buffers, tirx.AttrStmt(0, IMPORT_C, source, call))


def imported_c(function: tirx.PrimFunc) -> list[str]:
    """The C that the function brings, in attributes or, before lowering, in the annotations of its loops."""
    sources = [node.value for node in collect(function.body, tirx.AttrStmt) if node.attr_key == IMPORT_C]
    sources += [loop.annotations[IMPORT_C] for loop in collect(function.body, tirx.For) if IMPORT_C in loop.annotations]
    return [str(getattr(source, "value", source)) for source in sources]
