"""Microkernels: small functions defined in TIR, which may also have a body in assembly."""

import hashlib
from typing import Any

from tvm import ir, tirx

from .assembly import Assembly

_REGISTERED: dict[str, "Microkernel"] = {}


class Microkernel:
    """A C function that layers call and share.

    `definition` says what it computes. It is printed as the portable twin, which stands in for `assembly`
    wherever the C compiler lacks that instruction set. Buffer parameters become pointers, `const` unless the
    definition writes them or they are named `scratch`, which only the assembly need use.
    """

    def __init__(self, name: str, definition: tirx.PrimFunc, assembly: Assembly | None = None) -> None:
        self.definition = definition.without_attr("global_symbol")
        self.assembly = assembly
        # Layers whose microkernels come out the same get the same symbol, and so one copy.
        text = "\n".join([self.definition.script(name=name), *(assembly.lines() if assembly else [])])
        self.symbol = f"{name}_{hashlib.sha256(text.encode()).hexdigest()[:8]}"
        _REGISTERED[self.symbol] = self

    def __call__(self, *arguments: Any) -> ir.Expr:
        """The call, for use in TVMScript. A buffer is passed as its first element: `kernel(x[row, 0], count)`."""
        passed = [
            tirx.address_of(argument) if tirx.is_buffer_var(parameter) else argument
            for parameter, argument in zip(self.definition.params, arguments, strict=True)
        ]
        return tirx.call_extern("void", self.symbol, *passed)


def find_microkernel(symbol: str) -> Microkernel | None:
    return _REGISTERED.get(symbol)
