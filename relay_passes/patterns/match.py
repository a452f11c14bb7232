"""What a pattern returns when it recognises a layer."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from tvm import ir

from tvm_tiny.relay_passes.graph.dataflow import Graph
from tvm_tiny.schedules.fixed_point.quantisation import Quantisation
from tvm_tiny.schedules.operator import Operator

Build = Callable[[Sequence[Quantisation], Quantisation], Operator | None]


@dataclass(frozen=True, eq=False)
class Weight:
    """A float constant that calibration should quantise, with a scale for each index of `axis`."""

    value: ir.Expr
    axis: int


@dataclass(frozen=True, eq=False)
class Match:
    """A layer, seen in the float operators that compute it.

    Calibration uses a match to learn which tensors to quantise. Fusion uses it once they are quantised: `build`
    gets the quantisation of each activation and of the result, and returns the integer operator, or None if it
    cannot be right for these values. The operator's inputs are the activations as int8, then the extras.
    `build_float` gives the operator for activations that stay in float32, if there is one.
    """

    activations: tuple[ir.Expr, ...]  # float32, each a variable or a constant
    build: Build
    extras: tuple[ir.Expr, ...] = ()  # taken as they are, such as token ids and masks
    weights: tuple[Weight, ...] = ()
    keeps_quantisation: bool = False  # calibration gives the result the first activation's scale and zero point
    build_float: Callable[[], Operator | None] = lambda: None
    stored: tuple[ir.Expr, ...] = ()  # int8 tensors that the operator reads through strides, in the activations' stead
    transposed: Mapping[ir.Var, Build] = field(default_factory=dict)  # transposes of the int8 result that it can write


Pattern = Callable[[Graph, ir.Var], Match | None]
