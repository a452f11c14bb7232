"""What every integer operator offers the compiler: candidate kernels, each with its cost."""

import abc
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from tvm import ir, tirx

from .cores import Core
from .cost import Estimate

# What a layer does, for whatever reads a report. "conversion" is between int8 and float, "copy" only moves bytes,
# "length" counts the real tokens of a padded window, and "other" is TVM's own kernel or a user's.
Kind = Literal["integer", "float", "conversion", "copy", "length", "other"]


@dataclass(frozen=True, eq=False)
class Kernel:
    """A layer as TIR.

    The function's parameters are the operator's inputs, then `constants`, then the output. Only their sizes
    and types matter, not their shapes. Buffers that it allocates become scratch in the arena, except those of
    scope "local", which live on the stack. Constants and scratch are aligned to 16 bytes; inputs and the output
    only to their element, since they may be the caller's.
    """

    function: tirx.PrimFunc
    constants: tuple[np.ndarray, ...] = ()
    in_place: tuple[int, ...] = ()  # inputs whose first byte may also be the output's first byte
    lead: int | None = None  # the output may overlap the first input if it starts at least so many bytes before it


@dataclass(frozen=True, eq=False)
class Candidate:
    """One way to compute an operator. All of an operator's candidates, on all cores, give the same bits.

    Only sums of products of floats differ, on Helium, which fuses them and takes subnormal numbers for zero.
    """

    name: str  # for the report
    cost: Estimate  # of the whole layer; a plain number counts instructions of compiled C
    build: Callable[[], Kernel]  # deferred, since most candidates lose on cost
    weight_format: str = ""  # for the report; candidates that store weights alike name it alike
    weight_bytes: int = 0  # of the weights in that format, with indices and centroids but without bias
    build_prefix: Callable[[ir.Expr], Kernel] | None = None  # for a run-time number of leading rows, at least one
    storage: str = ""  # the family of the weight format, such as "sparse" or "codebook"


class Operator(abc.ABC):
    """An integer operator with all its parameters, independent of any core.

    Subclasses are frozen dataclasses whose fields hold numbers, strings, arrays, None, and tuples or
    dataclasses of these, so that they can travel as the attributes of a composite Relax function.
    """

    kind: Kind = "integer"

    @abc.abstractmethod
    def candidates(self, core: Core) -> Iterable[Candidate]:
        """At least one kernel for the core; more where speed trades against scratch or flash."""
