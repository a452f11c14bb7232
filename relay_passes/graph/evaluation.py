"""Relax operators on NumPy arrays, for folding constants, building tables and tracing layouts."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from tvm import ir

from .dataflow import RESHAPES, Graph, literal, operator_name, tensor_shape

_erf = np.vectorize(math.erf, otypes=[np.float64])


def _sigmoid(x: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-x))


def _along_axis(parameter: np.ndarray, call: ir.Call, rank: int) -> np.ndarray:
    """A scale or zero point, shaped to broadcast."""
    if parameter.size == 1:
        return parameter.reshape(())
    return parameter.reshape([-1 if axis == call.attrs.axis % rank else 1 for axis in range(rank)])


def quantisation_arrays(call: ir.Call) -> tuple[np.ndarray, np.ndarray] | None:
    """The constant scale and zero point of a quantize or dequantize, shaped to broadcast against its data."""
    scale, zero = literal(call.args[1]), literal(call.args[2])
    if scale is None or zero is None:
        return None
    return _along_axis(scale, call, call.ty.ndim), _along_axis(zero, call, call.ty.ndim)


def _quantize(call: ir.Call, x: np.ndarray, scale: np.ndarray, zero: np.ndarray) -> np.ndarray:
    limits = np.iinfo(str(call.ty.dtype))
    steps = np.rint(x.astype(scale.dtype) / _along_axis(scale, call, x.ndim)) + _along_axis(zero, call, x.ndim)
    return np.clip(steps, limits.min, limits.max)


def _dequantize(call: ir.Call, x: np.ndarray, scale: np.ndarray, zero: np.ndarray) -> np.ndarray:
    return (x - _along_axis(zero, call, x.ndim).astype(np.float64)) * _along_axis(scale, call, x.ndim)


def _plain(function: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
    return lambda call, *arrays: function(*arrays)


_NUMPY_NAMES = """abs add ceil cos equal exp floor greater greater_equal less less_equal log logical_and logical_not
    logical_or maximum minimum multiply negative not_equal power round sign sin sqrt square subtract tanh where"""
ELEMENTWISE: dict[str, Callable[..., np.ndarray]] = {
    name: _plain(getattr(np, name)) for name in _NUMPY_NAMES.split()
} | {
    "astype": lambda call, x: x,
    "clip": lambda call, x: np.clip(x, call.args[1].value, call.args[2].value),
    "dequantize": _dequantize,
    "divide": lambda call, a, b: a / b,  # the cast to an integer type truncates, as TVM does
    "erf": _plain(_erf),
    "nn.gelu": lambda call, x: x * (1 + _erf(x / math.sqrt(2))) / 2,
    "nn.gelu_tanh": lambda call, x: x * (1 + np.tanh(math.sqrt(2 / math.pi) * (x + 0.044715 * x**3))) / 2,
    "nn.leakyrelu": lambda call, x: np.where(x > 0, x, x * call.attrs.alpha),
    "nn.relu": lambda call, x: np.maximum(x, 0),
    "nn.silu": lambda call, x: x * _sigmoid(x),
    "quantize": _quantize,
    "rsqrt": lambda call, x: 1 / np.sqrt(x),
    "sigmoid": _plain(_sigmoid),
}


def evaluate_elementwise(call: ir.Call, arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Floats are computed as float64 and then rounded, so that the result does not depend on this machine's libm."""
    name = operator_name(call)
    wide = [a.astype(np.float64) if a.dtype.kind == "f" and name != "quantize" else a for a in arrays]
    with np.errstate(all="ignore"):
        return np.asarray(ELEMENTWISE[name](call, *wide)).astype(str(call.ty.dtype))


def tensor_operands(call: ir.Call) -> list[ir.Expr]:
    return [argument for argument in call.args if not ir.is_prim_expr(argument)]


def layout_step(graph: Graph, value: ir.Expr) -> tuple[ir.Expr, Callable[[np.ndarray], np.ndarray]] | None:
    """If the value only picks and arranges the elements of one tensor: that tensor, and the same in NumPy."""
    bound = graph.bindings.get(value)
    if isinstance(bound, ir.TupleGetItem) and (split := graph.producer(bound.tuple_value, "split")):
        sizes = [int(part.shape[split.attrs.axis]) for part in split.ty.fields]
        return split.args[0], lambda x: np.split(x, np.cumsum(sizes[:-1]), split.attrs.axis)[bound.index]
    name = operator_name(bound)
    if bound is None or not name:
        return None
    if name in RESHAPES:
        return bound.args[0], lambda x: x.reshape(tensor_shape(value))
    if name == "permute_dims":
        return bound.args[0], lambda x: x.transpose(permutation(bound))
    if name == "broadcast_to":
        return bound.args[0], lambda x: np.broadcast_to(x, tensor_shape(value))
    if name == "take" and (indices := literal(bound.args[1])) is not None:
        return bound.args[0], lambda x: np.take(x, indices, bound.attrs.axis)
    if name == "strided_slice":
        axes, *limits = ([int(field.value) for field in part.fields] for part in bound.args[1:])
        slices = {axis % bound.ty.ndim: slice(*limit) for axis, *limit in zip(axes, *limits, strict=True)}
        return bound.args[0], lambda x: x[tuple(slices.get(axis, slice(None)) for axis in range(x.ndim))]
    return None


def trace_layout(graph: Graph, value: ir.Expr) -> tuple[ir.Expr, Callable[[np.ndarray], np.ndarray]]:
    """The tensor at the start of a chain of layout steps, which may be the value itself, and the chain in NumPy."""
    steps: list[Callable[[np.ndarray], np.ndarray]] = []
    while step := layout_step(graph, value):
        value = step[0]
        steps.append(step[1])

    def arrange(array: np.ndarray) -> np.ndarray:
        for function in reversed(steps):
            array = function(array)
        return array

    return value, arrange


def permutation(call: ir.Call) -> list[int]:
    rank = call.ty.ndim
    return [int(axis) % rank for axis in call.attrs.axes] if call.attrs.axes is not None else list(range(rank))[::-1]


def reduced_axes(call: ir.Call) -> list[int]:
    """Of a sum, a mean or the like, in ascending order."""
    rank = call.args[0].ty.ndim
    return sorted(int(axis) % rank for axis in call.attrs.axis) if call.attrs.axis is not None else list(range(rank))


def real_constant(graph: Graph, value: ir.Expr) -> np.ndarray | None:
    """The value's elements if it is a constant, perhaps a quantised one."""
    source, arrange = trace_layout(graph, value)
    array = literal(source)
    if (call := graph.producer(source, "dequantize")) and all(literal(a) is not None for a in call.args):
        array = evaluate_elementwise(call, [argument.value.numpy() for argument in call.args])
    return None if array is None else arrange(array)


def scalar_constant(graph: Graph, value: ir.Expr) -> float | None:
    array = real_constant(graph, value)
    return float(array.item()) if array is not None and array.size == 1 else None
