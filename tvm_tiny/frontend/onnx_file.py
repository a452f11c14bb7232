"""Reads an ONNX model and gives its inputs fixed shapes."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import onnx
import onnx.inliner
from google.protobuf.message import DecodeError

from tvm_tiny.errors import InputError

_REMEDY = "Give the path of a whole .onnx file, such as torch.onnx.export writes."


def read_onnx(source: object) -> onnx.ModelProto:
    """A checked copy of the model, with its external data loaded and its local functions inlined."""
    if isinstance(source, onnx.ModelProto):
        model, label = onnx.ModelProto(), "The model"
        model.CopyFrom(source)
    elif isinstance(source, str | os.PathLike):
        model, label = _load(Path(source)), str(source)
    else:
        raise InputError(
            f"A {type(source).__name__} is not a model. Give an onnx.ModelProto or the path of a .onnx file."
        )
    if not model.graph.output or not model.opset_import:
        raise InputError(f"{label} is not an ONNX model, or is truncated: it has no outputs or no opset. {_REMEDY}")
    return onnx.inliner.inline_local_functions(model) if model.functions else model


def _load(path: Path) -> onnx.ModelProto:
    if path.is_dir():
        raise InputError(f"{path} is a folder. {_REMEDY}")
    try:
        content = path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"The model {path} does not exist. Check the path.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the file and its path.") from None
    if not content:
        raise InputError(f"{path} is empty. {_REMEDY}")
    try:
        model = onnx.load_model_from_string(content)
    except DecodeError:
        raise InputError(f"{path} is not an ONNX model, or is truncated. {_REMEDY}") from None
    try:
        onnx.load_external_data_for_model(model, str(path.parent))
    except (OSError, ValueError, onnx.checker.ValidationError) as error:
        raise InputError(
            f"The weights that {path} keeps in another file cannot be read: {error} "
            "Keep that file, whole, beside the model."
        ) from None
    return model


def graph_inputs(model: onnx.ModelProto) -> list[onnx.ValueInfoProto]:
    """Older files list their weights as inputs too."""
    weights = {tensor.name for tensor in model.graph.initializer}
    return [value for value in model.graph.input if value.name not in weights]


def fix_input_shapes(model: onnx.ModelProto, shapes: Mapping[str, Sequence[int]]) -> None:
    """Write sizes into the inputs. An open axis takes the size given to its name elsewhere, or 1 if it is first."""
    inputs = {value.name: value for value in graph_inputs(model)}
    if unknown := [name for name in shapes if name not in inputs]:
        raise InputError(f"The model has no input {unknown[0]!r}. Its inputs are: {', '.join(inputs)}.")
    named: dict[str, int] = {}
    for name, shape in shapes.items():
        _apply_shape(inputs[name], shape, named)
    for value in inputs.values():
        if not value.type.HasField("tensor_type"):
            raise InputError(f"Input {value.name!r} is not a tensor. Export the model with tensors for inputs.")
        axes = value.type.tensor_type.shape.dim
        sizes = [
            a.dim_value if _is_fixed(a) else named.get(a.dim_param, 1 if i == 0 else None) for i, a in enumerate(axes)
        ]
        if None in sizes or not value.type.tensor_type.HasField("shape"):
            example = ",".join(str(size or 8) for size in sizes or [1, None])
            raise InputError(
                f"Input {value.name!r} has no fixed shape: {_describe(value)}. "
                f'Fix it with --input-shapes "{value.name}:[{example}]", or input_shapes= in Python.'
            )
        for axis, size in zip(axes, sizes, strict=True):
            axis.dim_value = size or 0


def _is_fixed(axis: onnx.TensorShapeProto.Dimension) -> bool:
    return axis.HasField("dim_value") and axis.dim_value >= 0


def _describe(value: onnx.ValueInfoProto) -> str:
    axes = value.type.tensor_type.shape.dim
    return "[" + ", ".join(str(axis.dim_value) if _is_fixed(axis) else axis.dim_param or "?" for axis in axes) + "]"


def _apply_shape(value: onnx.ValueInfoProto, shape: Sequence[int], named: dict[str, int]) -> None:
    tensor = value.type.tensor_type
    if not all(hasattr(size, "__index__") and size > 0 for size in shape):
        raise InputError(f"The shape {shape} of input {value.name!r} is invalid. Give positive whole numbers.")
    if not tensor.HasField("shape"):
        tensor.shape.dim.extend(onnx.TensorShapeProto.Dimension() for _ in shape)
    axes = tensor.shape.dim
    if len(axes) != len(shape) or any(
        _is_fixed(a) and a.dim_value != size for a, size in zip(axes, shape, strict=True)
    ):
        raise InputError(
            f"The shape {list(shape)} does not fit input {value.name!r}, which is {_describe(value)}. "
            "Only open axes can be set; export the model again to change the others."
        )
    for axis, size in zip(axes, shape, strict=True):
        if axis.dim_param:
            named[axis.dim_param] = int(size)
        axis.dim_value = int(size)
