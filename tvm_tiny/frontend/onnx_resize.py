"""Resize and Upsample, one axis at a time, as weighted gathers from tables that are worked out while compiling."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from tvm_tiny.relay_passes.graph.dataflow import tensor_shape
from tvm_tiny.schedules.kernel.tir_traversal import dtype_of

from .limits import check_tensor_size
from .onnx_node import Converter, OnnxNode

_ROUNDINGS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "ceil": np.ceil,
    "floor": np.floor,
    "round_prefer_ceil": lambda x: np.floor(x + 0.5),
    "round_prefer_floor": lambda x: np.ceil(x - 0.5),
}


def _resize(node: OnnxNode) -> Any:
    shape, mode = tensor_shape(node[0]), node.attributes.get("mode", "nearest")
    if mode != "nearest" and not dtype_of(node[0]).startswith("float"):
        raise ValueError("it interpolates between integers, and the standard does not say how to round them")
    axes = [axis % len(shape) for axis in node.attributes.get("axes", range(len(shape)))]
    sizes, scales = _sizes_and_scales(node, np.array([shape[axis] for axis in axes]))
    check_tensor_size("sizes", sizes)
    is_cropped = node.attributes.get("coordinate_transformation_mode") == "tf_crop_and_resize"
    regions = node.required(1, "region").reshape(2, -1).T if is_cropped else np.array([(0, 1)] * len(axes))
    value, outside = node[0] if mode == "nearest" else node.to_float32(node[0]), np.False_
    for axis, size, scale, region in zip(axes, sizes, scales, regions, strict=True):
        extent, along = shape[axis], [-1] + [1] * (len(shape) - axis - 1)
        if size == extent and scale == 1 and tuple(region) == (0, 1):
            continue
        # In float32 for the nearest element, since onnxruntime and torch settle ties so.
        precision = np.float32 if mode == "nearest" else np.float64
        sources = _sources(node, np.arange(size, dtype=precision), extent, precision(scale), region)
        if is_cropped:
            outside = outside | ((sources < 0) | (sources > extent - 1)).reshape(along)
        if mode == "nearest":
            older = "ceil" if scale < 1 else "floor"
            rounding = node.attributes.get("nearest_mode", older if node.opset < 11 else "round_prefer_floor")
            value = _pick(node, value, axis, _ROUNDINGS[rounding](sources))
        else:
            terms = [
                node.emit("Mul", _pick(node, value, axis, indices), weights.astype(dtype_of(value)).reshape(along))
                for indices, weights in zip(*_taps(node, sources, extent, scale), strict=True)
                if weights.any()
            ]
            value = functools.reduce(functools.partial(node.emit, "Add"), terms)
    if outside.any():
        fill = np.array(node.attributes.get("extrapolation_value", 0), dtype_of(value))
        value = node.emit("Where", outside, fill, value)
    return node.emit("CastLike", value, node[0])


def _pick(node: OnnxNode, value: Any, axis: int, indices: np.ndarray) -> Any:
    return node.emit("Gather", value, np.clip(indices, 0, tensor_shape(value)[axis] - 1).astype(np.int32), axis=axis)


def _sizes_and_scales(node: OnnxNode, extents: np.ndarray) -> tuple[list[int], list[float]]:
    given = node.attributes.get("scales") or node.known(1 if node.opset < 11 else 2, "scales")
    if given is not None and len(given):
        scales = np.asarray(given, np.float32)
        if not np.all(np.isfinite(scales) & (scales > 0)):
            raise ValueError("its scales must be positive")
        return [int(size) for size in scales * extents.astype(np.float32)], scales.tolist()
    sizes = node.required(3, "sizes")
    policy = node.attributes.get("keep_aspect_ratio_policy", "stretch")
    if policy == "stretch":
        return sizes.tolist(), (sizes / extents).tolist()
    scale = {"not_larger": min, "not_smaller": max}[policy](sizes / extents)
    return [int(scale * extent + 0.5) for extent in extents], [scale] * len(extents)


def _sources(node: OnnxNode, outputs: np.ndarray, extent: int, scale: Any, region: Any) -> Any:
    """Where each output lies along the input's axis."""
    mode = node.attributes.get("coordinate_transformation_mode", "asymmetric" if node.opset < 11 else "half_pixel")
    size, centred = len(outputs), (outputs + 0.5) / scale - 0.5
    start, end = map(float, region)
    spread = outputs * (end - start) * (extent - 1) / max(size - 1, 1)
    return {
        "align_corners": spread,
        "asymmetric": outputs / scale,
        "half_pixel": centred,
        "half_pixel_symmetric": extent / 2 * (1 - size / (scale * extent)) + centred,
        "pytorch_half_pixel": centred if size > 1 else outputs,
        "tf_crop_and_resize": start * (extent - 1) + spread if size > 1 else outputs + (start + end) * (extent - 1) / 2,
        "tf_half_pixel_for_nn": (outputs + 0.5) / scale,
    }[mode]


def _taps(node: OnnxNode, sources: np.ndarray, extent: int, scale: float) -> tuple[np.ndarray, np.ndarray]:
    """Indices and weights, [taps, outputs]. Antialiasing stretches the filter by as much as the axis shrinks."""
    squeeze = min(scale, 1) if node.attributes.get("antialias") else 1
    reach = {"linear": 1, "cubic": 2}[node.attributes["mode"]]
    half = math.ceil(reach / squeeze)
    indices = np.floor(sources) + np.arange(1 - half, half + 1)[:, None]
    distance, a = np.abs(indices - sources) * squeeze, node.attributes.get("cubic_coeff_a", -0.75)
    near = 1 - distance if reach == 1 else ((a + 2) * distance - (a + 3)) * distance**2 + 1
    far = a * (((distance - 5) * distance + 8) * distance - 4)
    weights = np.select([distance <= 1, distance < reach], [near, far])
    if node.attributes.get("exclude_outside"):
        weights *= (indices >= 0) & (indices < extent)
    totals = weights.sum(0)
    return indices, weights / np.where(totals == 0, 1, totals)


RESIZE: dict[str, Converter] = {"Resize": _resize, "Upsample": _resize}
