"""Which layers treat their rows apart, and which slide along them."""

import dataclasses
from dataclasses import dataclass

from tvm_tiny.schedules.depthwise.operator import Depthwise
from tvm_tiny.schedules.elementwise.add import Add
from tvm_tiny.schedules.elementwise.mask_rows import MaskRows
from tvm_tiny.schedules.elementwise.multiply import Multiply
from tvm_tiny.schedules.elementwise.pairwise import Pairing
from tvm_tiny.schedules.elementwise.scale_channels import ScaleChannels
from tvm_tiny.schedules.elementwise.table import Table
from tvm_tiny.schedules.floating.activation import FloatActivation
from tvm_tiny.schedules.floating.convolution import FloatConvolution
from tvm_tiny.schedules.floating.dense import FloatDense
from tvm_tiny.schedules.floating.depthwise import FloatDepthwise
from tvm_tiny.schedules.floating.norm import FloatNorm
from tvm_tiny.schedules.floating.softmax import FloatSoftmax
from tvm_tiny.schedules.linear.convolution import Convolution
from tvm_tiny.schedules.linear.dense import Dense
from tvm_tiny.schedules.linear.patches import Sweep
from tvm_tiny.schedules.linear.residual import Residual
from tvm_tiny.schedules.norm.operator import Norm
from tvm_tiny.schedules.operator import Operator
from tvm_tiny.schedules.softmax.operator import Softmax

_BY_ROWS = Dense | FloatDense | Norm | FloatNorm | Softmax | FloatSoftmax | ScaleChannels | MaskRows
_CONVOLUTIONS = Convolution | Depthwise | FloatConvolution | FloatDepthwise


@dataclass(frozen=True)
class Rows:
    """Each row of the output comes from the same row of the first `streamed` inputs, and from all of the others."""

    count: int
    streamed: int = 1


def rows_of(operator: Operator) -> Rows | None:
    if isinstance(operator, Table | FloatActivation):
        return Rows(operator.size)
    if isinstance(operator, Add | Multiply):
        return Rows(operator.pairing.width, 2) if operator.pairing.rows == 1 else Rows(operator.pairing.rows)
    if isinstance(operator, Residual) and isinstance(operator.producer, Dense):
        return Rows(operator.rows, 2)
    return Rows(operator.rows, 1 + isinstance(operator, MaskRows)) if isinstance(operator, _BY_ROWS) else None


def with_rows(operator: Operator, count: int) -> Operator:
    """The same layer for fewer of those rows."""
    if isinstance(operator, Table | FloatActivation):
        return dataclasses.replace(operator, size=count)
    if isinstance(operator, Add | Multiply):
        pairing = Pairing(1, count) if operator.pairing.rows == 1 else Pairing(count, operator.pairing.width)
        return dataclasses.replace(operator, pairing=pairing)
    assert isinstance(operator, _BY_ROWS)
    return dataclasses.replace(operator, rows=count)


def sweep_of(operator: Operator) -> Sweep | None:
    """For a convolution along one sequence that keeps its length."""
    operator = operator.producer if isinstance(operator, Residual) else operator
    if not isinstance(operator, _CONVOLUTIONS) or operator.patches.images > 1:
        return None
    across, along = sorted((operator.patches.vertical, operator.patches.horizontal), key=lambda sweep: sweep.size)
    is_line = across.size == across.positions == across.taps == 1 and along.stride == 1
    return along if is_line and along.positions == along.size and min(along.before, along.after) >= 0 else None


def with_positions(operator: Operator, count: int) -> Operator:
    """The same convolution for its first positions."""
    if isinstance(operator, Residual):
        return dataclasses.replace(operator, producer=with_positions(operator.producer, count))  # type: ignore[arg-type]
    sweep = sweep_of(operator)
    assert sweep and isinstance(operator, _CONVOLUTIONS)
    size = min(count + sweep.after, sweep.size)
    shorter = dataclasses.replace(sweep, size=size, after=count + sweep.after - size)
    axis = "vertical" if sweep is operator.patches.vertical else "horizontal"
    return dataclasses.replace(operator, patches=dataclasses.replace(operator.patches, **{axis: shorter}))  # type: ignore[arg-type]
