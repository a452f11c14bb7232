"""Microkernels: small functions defined in TIR, which may also have a body in assembly.

Each call holds its microkernel as an attribute, so a function has all that it needs wherever it is copied or saved.
The attribute is a tensor of bytes, which passes and printers leave alone: compressed JSON, with a version.
"""

import functools
import hashlib
import json
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import tvm
from tvm import ir, tirx

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.machine.blocks import Line

from .assembly import Assembly
from .tir_traversal import calls_to

_ATTRIBUTE, _VERSION = "tvm_tiny.microkernel", 1


@dataclass(frozen=True, eq=False)
class Microkernel:
    """A C function that layers call and share.

    `definition` says what it computes. It is printed as the portable twin, which stands in for `assembly`
    wherever the C compiler lacks that instruction set. Buffer parameters become pointers, `const` unless the
    definition writes them or they are named `scratch`, which only the assembly need use.
    """

    name: str
    definition: tirx.PrimFunc
    assembly: Assembly | None = None

    @functools.cached_property
    def symbol(self) -> str:
        """Layers whose microkernels come out the same get the same symbol, and so one copy."""
        script = self.definition.without_attr("global_symbol").script(name=self.name)
        text = "\n".join([script, *(line.text for line in (self.assembly.written() if self.assembly else ()))])
        return f"{self.name}_{hashlib.sha256(text.encode()).hexdigest()[:8]}"

    def __call__(self, *arguments: Any) -> ir.Expr:
        """The call, for use in TVMScript. A buffer is passed as its first element: `kernel(x[row, 0], count)`."""
        passed = [
            tirx.address_of(argument) if tirx.is_buffer_var(parameter) else argument
            for parameter, argument in zip(self.definition.params, arguments, strict=True)
        ]
        call = tirx.call_extern("void", self.symbol, *passed)
        return ir.Call(call.op, call.args, {_ATTRIBUTE: self._stored}, ret_ty=call.ty)

    @functools.cached_property
    def _stored(self) -> tvm.runtime.Tensor:
        record = {
            "version": _VERSION,
            "symbol": self.symbol,
            "definition": ir.save_json(self.definition.without_attr("global_symbol")),
            "assembly": self.assembly and {"isa": self.assembly.isa.value, "lines": self.assembly.written()},
        }
        return tvm.runtime.tensor(np.frombuffer(zlib.compress(json.dumps(record).encode(), 1), np.uint8))


def called_microkernel(call: ir.Call) -> Microkernel | None:
    """None for a call of anything else, such as a user's C."""
    if call.attrs is None or _ATTRIBUTE not in call.attrs:
        return None
    return _restored(call.attrs[_ATTRIBUTE].numpy().tobytes())


def microkernels_of(function: tirx.PrimFunc) -> list[Microkernel]:
    """Those that it calls, and those that their twins call, callees first."""
    found: dict[str, Microkernel] = {}
    for kernel in filter(None, map(called_microkernel, calls_to(function.body, "tirx.call_extern"))):
        if kernel.symbol not in found:
            found |= {callee.symbol: callee for callee in [*microkernels_of(kernel.definition), kernel]}
    return list(found.values())


@functools.lru_cache(maxsize=256)
def _restored(stored: bytes) -> Microkernel:
    record = json.loads(zlib.decompress(stored))
    if record["version"] > _VERSION:
        raise ValueError("The module was lowered by a newer release. Upgrade tvm_tiny.")
    body = record["assembly"]
    assembly = body and Assembly(Isa(body["isa"]), [Line(*line) for line in body["lines"]])
    kernel = Microkernel(record["symbol"].rpartition("_")[0], ir.load_json(record["definition"]), assembly)
    vars(kernel)["symbol"] = record["symbol"]  # as its calls have it, however a later TVM prints the definition
    return kernel
