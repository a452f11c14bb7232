"""Reads an ONNX model and gives its inputs fixed shapes."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import onnx
import onnx.inliner
from google.protobuf.message import DecodeError, Message

from tvm_tiny.errors import InputError

from . import limits
from .onnx_tensors import input_type

_REMEDY = "Give the path of a whole .onnx file, such as torch.onnx.export writes."


def read_onnx(source: object) -> onnx.ModelProto:
    """A checked copy of the model, with its external data loaded and its local functions inlined."""
    if isinstance(source, onnx.ModelProto):
        model, label = onnx.ModelProto(), "The model"
        model.CopyFrom(source)
        if (unloaded := next(_external_tensors(model), None)) is not None:
            raise InputError(
                f"The weight {unloaded.name!r} is in a file that was not loaded. Give the model by its path."
            )
    elif isinstance(source, str | os.PathLike):
        model, label = _load(Path(source)), str(source)
    else:
        raise InputError(
            f"A {type(source).__name__} is not a model. "
            "Give a file's path, an onnx.ModelProto, an IRModule or a torch model."
        )
    if not model.graph.output or not model.opset_import:
        raise InputError(f"{label} is not an ONNX model, or is truncated: it has no outputs or no opset. {_REMEDY}")
    functions = {(function.domain, function.name, function.overload): function for function in model.functions}
    limits.check_node_count(_count_nodes(model.graph.node, functions, {}))
    try:
        return onnx.inliner.inline_local_functions(model, convert_version=True) if model.functions else model
    except (RuntimeError, ValueError, onnx.checker.ValidationError, onnx.shape_inference.InferenceError) as error:
        raise InputError(f"The functions of {label} cannot be inlined: {error} Export the model again.") from None


def _count_nodes(
    nodes: Iterable[onnx.NodeProto],
    functions: Mapping[tuple[str, str, str], onnx.FunctionProto],
    counts: dict[tuple[str, str, str], int],
    depth: int = 0,
) -> int:
    """As many as there will be once functions are inlined, without inlining them."""
    if depth > limits.NESTING:
        raise InputError(
            f"The model's functions or branches nest deeper than the limit of {limits.NESTING}. Flatten the model."
        )
    total = 0
    for node in nodes:
        key = (node.domain, node.op_type, node.overload)
        if key in functions and key not in counts:
            counts[key] = _count_nodes(functions[key].node, functions, counts, depth + 1)
        graphs = [attribute.g for attribute in node.attribute if attribute.HasField("g")]
        total += 1 + counts.get(key, 0) + sum(_count_nodes(g.node, functions, counts, depth + 1) for g in graphs)
    return total


def _load(path: Path) -> onnx.ModelProto:
    if path.is_dir():
        raise InputError(f"{path} is a folder. {_REMEDY}")
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is a pipe or a device. {_REMEDY}")
    try:
        limits.check_file_size(path, path.stat().st_size)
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
        limits.check_file_size(path, len(content) + _external_bytes(model, path.parent))
        for tensor in _external_tensors(model):
            onnx.external_data_helper.load_external_data_for_tensor(tensor, str(path.parent))
            tensor.data_location = onnx.TensorProto.DEFAULT
            del tensor.external_data[:]
    except InputError:
        raise
    except (OSError, ValueError, onnx.checker.ValidationError) as error:
        raise InputError(
            f"The weights that {path} keeps in another file cannot be read: {error} "
            "Keep that file, whole, beside the model."
        ) from None
    return model


def _external_tensors(message: Message) -> Iterator[onnx.TensorProto]:
    """Wherever they are: among weights, attributes, branches or functions."""
    pending = [message]
    while pending:
        part = pending.pop()
        if isinstance(part, onnx.TensorProto):
            if onnx.external_data_helper.uses_external_data(part):
                yield part
        elif not isinstance(part, onnx.ValueInfoProto):
            for field, value in part.ListFields():
                if field.message_type:
                    pending += [value] if isinstance(value, Message) else value


def _external_bytes(model: onnx.ModelProto, folder: Path) -> int:
    """Refuses a location outside the model's folder, before anything there is touched."""
    total = 0
    for tensor in _external_tensors(model):
        stored = onnx.external_data_helper.ExternalDataInfo(tensor)
        if Path(stored.location).is_absolute() or ".." in Path(stored.location).parts:
            raise ValueError(f"{stored.location!r} is outside the model's folder.")
        total += stored.length or (folder / stored.location).stat().st_size - (stored.offset or 0)
    return total


def graph_inputs(model: onnx.ModelProto) -> list[onnx.ValueInfoProto]:
    """Older files list their weights as inputs too."""
    weights = {
        tensor.name for tensor in (*model.graph.initializer, *(s.values for s in model.graph.sparse_initializer))
    }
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
        input_type(value, model.graph)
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
