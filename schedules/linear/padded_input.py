"""Copies a small input into scratch with its padding, so that no patch has to be clipped."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator

from tvm import tirx

from tvm_tiny.schedules.cores import Core
from tvm_tiny.schedules.kernel.tir_traversal import sequence
from tvm_tiny.schedules.movement.copies import Block, fill, fill_cost, stand_in
from tvm_tiny.schedules.operator import Candidate, Kernel

from .patches import Patches

_MOST_BYTES = 4096


def with_padded_input(inner: Iterable[Candidate], patches: Patches, zero_point: int, core: Core) -> Iterator[Candidate]:
    """The kernels for `patches.padded()`, each after the copy."""
    isa = core.assembly_isa
    padded, sweeps = patches.padded(), (patches.vertical, patches.horizontal)
    if not 1 < padded.input_bytes <= _MOST_BYTES or min(min(s.before, s.after) for s in sweeps) < 0:
        return
    image = stand_in(padded.images, padded.vertical.size, padded.horizontal.size, padded.channels)
    lines, columns = (slice(s.before, s.before + s.size) for s in sweeps)
    inside = image[:, lines, columns]
    block = Block.between(stand_in(*inside.shape), inside)

    def build(candidate: Candidate) -> Kernel:
        kernel, x = candidate.build(), tirx.decl_buffer((patches.input_bytes,), "int8", "unpadded")
        copy, *others = kernel.function.params
        filling = tirx.Evaluate(fill(padded.input_bytes, isa)(copy[0], zero_point))
        body = sequence([tirx.AllocBuffer(copy), filling, block.copy(x, copy, isa), kernel.function.body])
        return Kernel(tirx.PrimFunc([x, *others], body), kernel.constants, lead=0)

    copying = fill_cost(padded.input_bytes, core) + block.cost(core)
    for candidate in inner:
        name, cost = f"{candidate.name}, padded", candidate.cost + copying
        yield dataclasses.replace(candidate, name=name, cost=cost, build=functools.partial(build, candidate))
