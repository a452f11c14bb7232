"""The integer operators that give TFLite Micro's bits, for the int8 layers that have no weights."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from tvm_tiny.schedules.elementwise.multiply import Multiply
from tvm_tiny.schedules.elementwise.pairwise import Pairing, Product
from tvm_tiny.schedules.elementwise.table import Table
from tvm_tiny.schedules.fixed_point.fixed_factor import FixedFactor
from tvm_tiny.schedules.fixed_point.quantisation import Quantisation
from tvm_tiny.schedules.linear.patches import Patches, Sweep
from tvm_tiny.schedules.operator import Operator
from tvm_tiny.schedules.pooling.operator import Pool
from tvm_tiny.schedules.pooling.windows import Average
from tvm_tiny.schedules.tflite.bilinear_resize import BilinearResize
from tvm_tiny.schedules.tflite.broadcast import Broadcast, ParametricRelu, RescaledProduct
from tvm_tiny.schedules.tflite.fixed_point_softmax import FixedPointSoftmax
from tvm_tiny.schedules.tflite.matrix_product import MatrixProduct
from tvm_tiny.schedules.tflite.quantise import Quantise
from tvm_tiny.schedules.tflite.rescaled_add import RescaledAdd
from tvm_tiny.schedules.tflite.rescaled_sum import HEADROOM_BITS, RescaledSum

from .tflite_file import Node, UnsupportedError, require
from .tflite_float import activation_limits, pool_sweeps, reduced_axes
from .tflite_tables import TABLES, checked_factor, softmax_exponentials, table_entries

_SHORTEST_SHARED_ROW = 4  # below this a call for each row costs more than the kernel saves


def _limits(node: Node) -> tuple[int, int]:
    low, high = node.output.quantisation.quantise(activation_limits(node))
    return int(low), int(high)


def _quantisations(node: Node) -> tuple[Quantisation, Quantisation, Quantisation]:
    first, second = node.inputs
    return first.quantisation, second.quantisation, node.output.quantisation


def _broadcast(node: Node, arithmetic: RescaledSum | RescaledProduct | ParametricRelu) -> Operator:
    return Broadcast((node.inputs[0].shape, node.inputs[1].shape), arithmetic)


def _pairing(node: Node) -> Pairing | None:
    """If the operands have one shape, or the second is a row that all rows of the first share."""
    (first, second), shape = node.inputs, node.output.shape
    row = tuple(itertools.dropwhile(lambda extent: extent == 1, second.shape))
    is_by_rows = first.size == node.output.size and shape[len(shape) - len(row) :] == row
    is_worthwhile = second.size >= min(first.size, _SHORTEST_SHARED_ROW)
    return Pairing(first.size // second.size, second.size) if is_by_rows and is_worthwhile else None


def _add(node: Node) -> Operator:
    a, b, y = _quantisations(node)
    common = 2 * max(a.scale, b.scale)
    arithmetic = RescaledSum(
        (a.zero_point, b.zero_point),
        (checked_factor(a.scale / common, 1), checked_factor(b.scale / common, 1)),
        node.operator == "SUB",
        checked_factor(common / (2**HEADROOM_BITS * y.scale), 255 << HEADROOM_BITS),
        y.zero_point,
        *_limits(node),
    )
    pairing = _pairing(node)
    return RescaledAdd(pairing, arithmetic) if pairing else _broadcast(node, arithmetic)


def _multiply(node: Node) -> Operator:
    a, b, y = _quantisations(node)
    factor = checked_factor(a.scale * b.scale / y.scale, 255**2)
    if (pairing := _pairing(node)) and _limits(node) == (-128, 127):
        return Multiply(pairing, Product.of((a, b), y))
    return _broadcast(node, RescaledProduct((a.zero_point, b.zero_point), factor, y.zero_point, *_limits(node)))


def _prelu(node: Node) -> Operator:
    x, slope, y = _quantisations(node)
    below = RescaledProduct(
        (x.zero_point, slope.zero_point), checked_factor(x.scale * slope.scale / y.scale, 255**2), y.zero_point
    )
    return _broadcast(node, ParametricRelu(checked_factor(x.scale / y.scale, 255), below))


def _matrix_product(node: Node) -> Operator:
    require(len(node.inputs) == 2, "with a bias, its weights must be constant and symmetric and its sums fit 32 bits")
    a, b, y = _quantisations(node)
    shapes = (node.inputs[0].shape, node.inputs[1].shape)
    transposed = (bool(node.option("AdjX")), bool(node.option("AdjY")) or node.operator == "FULLY_CONNECTED")
    depth = shapes[0][-2 if transposed[0] else -1]
    factor = checked_factor(a.scale * b.scale / y.scale, depth * 255**2)
    return MatrixProduct(
        shapes, transposed, RescaledProduct((a.zero_point, b.zero_point), factor, y.zero_point, *_limits(node))
    )


def _require_same_quantisation(node: Node) -> None:
    """To within what TFLite Micro allows."""
    x, y = node.inputs[0].quantisation, node.output.quantisation
    require(abs(x.scale - y.scale) <= 1e-6 and x.zero_point == y.zero_point, "it changes the scale or the zero point")


def _pool(node: Node) -> Operator:
    _require_same_quantisation(node)
    (images, _, _, channels), (vertical, horizontal) = node.inputs[0].shape, pool_sweeps(node)
    patches = Patches(images, vertical, horizontal, channels)
    if node.operator == "MAX_POOL_2D":
        return Pool(patches, None, *_limits(node))
    average = Average.of(patches, 1.0, 0, 0)
    require(average, "its window is too large")
    return Pool(patches, average, *_limits(node))


def _reduction_windows(node: Node) -> Patches:
    """The input as [kept, reduced, kept, reduced, kept], filled from the end."""
    axes, extents, slot = reduced_axes(node), [1] * 5, 4
    for axis, extent in reversed(list(enumerate(node.inputs[0].shape))):
        if extent > 1 and (axis in axes) != (slot % 2 == 1):
            slot -= 1
        if slot < 0:
            raise UnsupportedError("it reduces more than two separate runs of axes")
        extents[slot] *= extent
    images, rows, between, columns, channels = extents
    return Patches(images, Sweep(rows, rows), Sweep(between * columns, columns, columns), channels)


def _mean(node: Node) -> Operator:
    x, y, patches = node.inputs[0].quantisation, node.output.quantisation, _reduction_windows(node)
    count, factor = patches.depth // patches.channels, checked_factor(x.scale / y.scale, 1)
    # The division by the count goes into the multiplier, and truncates it.
    bits = min(count.bit_length() - 1, 31 + factor.shift)
    factor = FixedFactor((factor.multiplier << bits) // count, factor.shift - bits)
    require(factor.fits(255 * count), "its scales are so far apart that 32 bits could overflow")
    return Pool(patches, Average((factor.multiplier,), factor.left, factor.right, x.zero_point, y.zero_point))


def _reduce_max(node: Node) -> Operator:
    _require_same_quantisation(node)
    return Pool(_reduction_windows(node), None)


def _softmax(node: Node) -> Operator:
    y, (*rows, width) = node.output.quantisation, node.output.shape
    require(
        y.zero_point == -128 and math.isclose(y.scale, 1 / 256, rel_tol=1e-3), "its result is not in steps of 1/256"
    )
    return FixedPointSoftmax(math.prod(rows), width, softmax_exponentials(node))


def _resize_bilinear(node: Node) -> Operator:
    def positions(axis: int) -> np.ndarray:
        size, count = node.inputs[0].shape[axis], node.output.shape[axis]
        ends = int(node.option("AlignCorners") and count > 1)
        step = (1024 * (size - ends) + (count - ends) // 2) // (count - ends)
        return np.arange(count) * step + (step // 2 - 512 if node.option("HalfPixelCenters") else 0)

    return BilinearResize(node.inputs[0].shape, positions(1), positions(2))


def _table(node: Node) -> Operator:
    return Table(node.output.size, table_entries(node))


def _quantize(node: Node) -> Operator:
    return Quantise(node.output.size, node.output.quantisation) if node.inputs[0].dtype == "float32" else _table(node)


INTEGER: dict[str, Callable[[Node], Operator]] = {
    **dict.fromkeys(TABLES, _table),
    "ADD": _add,
    "AVERAGE_POOL_2D": _pool,
    "BATCH_MATMUL": _matrix_product,
    "FULLY_CONNECTED": _matrix_product,
    "MAX_POOL_2D": _pool,
    "MEAN": _mean,
    "MUL": _multiply,
    "PRELU": _prelu,
    "QUANTIZE": _quantize,
    "REDUCE_MAX": _reduce_max,
    "RESIZE_BILINEAR": _resize_bilinear,
    "SOFTMAX": _softmax,
    "SUB": _add,
}
