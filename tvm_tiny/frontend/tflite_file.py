"""Reads a TFLite flatbuffer into plain records, so that nothing later meets a damaged offset."""

import inspect
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import tflite

from tvm_tiny.errors import InputError
from tvm_tiny.schedules.fixed_point.quantisation import Quantisation

from . import limits

_IDENTIFIER = b"TFL3"  # follows the offset of the root table
_ONNX_START = b"\x08"  # protobuf's tag for the IR version
_LARGEST_RANK = 8
_DTYPES = ("float32", "int8", "int32", "int64")


def _names(enumeration: type) -> dict[int, str]:
    return {code: name for name, code in vars(enumeration).items() if not name.startswith("_")}


_OPERATORS, _OPTIONS, _TYPES = map(_names, (tflite.BuiltinOperator, tflite.BuiltinOptions, tflite.TensorType))


class UnsupportedError(Exception):
    """Why an operator cannot be compiled. The importer adds which one it is."""


def require(condition: object, reason: str) -> None:
    if not condition:
        raise UnsupportedError(reason)


@dataclass(eq=False)
class Tensor:
    name: str  # unique, and never empty
    shape: tuple[int, ...]
    dtype: str
    scales: np.ndarray = field(default_factory=lambda: np.zeros(0, np.float32))
    zero_points: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    channel_axis: int = 0  # of the scales, if there are several
    data: np.ndarray | None = None  # from the file, or worked out from shapes
    defect: str = ""  # why no operator can use it

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def quantisation(self) -> Quantisation:
        require(self.dtype == "int8", f"tensor {self.name!r} is {self.dtype}, where int8 is needed")
        require(self.scales.size == 1, f"tensor {self.name!r} has {self.scales.size} scales, where one is needed")
        return Quantisation(float(self.scales[0]), int(self.zero_points[0]))

    @property
    def constant(self) -> np.ndarray:
        if self.data is None:
            raise UnsupportedError(f"tensor {self.name!r} is not constant")
        return self.data


@dataclass(frozen=True, eq=False)
class Node:
    operator: str  # as the schema spells it: "CONV_2D"
    inputs: tuple[Tensor, ...]  # without the optional ones that are absent
    outputs: tuple[Tensor, ...]
    options: Mapping[str, Any] = field(default_factory=dict)  # by the name of the accessor: "StrideH"

    @property
    def output(self) -> Tensor:
        return self.outputs[0]

    def option(self, name: str) -> Any:
        """Zero if the file leaves the options out, as in TFLite Micro."""
        return self.options.get(name, 0)


@dataclass(frozen=True, eq=False)
class TfliteModel:
    """The first subgraph."""

    content: bytes
    tensors: tuple[Tensor, ...]
    nodes: tuple[Node, ...]
    inputs: tuple[Tensor, ...]
    outputs: tuple[Tensor, ...]


def is_tflite(path: Path) -> bool:
    """By the identifier. A damaged file has only its suffix to go by, which gets it the right advice."""
    try:
        if not path.is_file():  # a pipe can be read only once
            return False
        with path.open("rb") as file:
            start = file.read(8)
    except (OSError, ValueError):
        return False
    return start[4:] == _IDENTIFIER or (path.suffix == ".tflite" and not start.startswith(_ONNX_START))


def read_tflite(path: Path) -> TfliteModel:
    limits.check_file_size(path, path.stat().st_size)
    content = path.read_bytes()
    try:
        require(content[4:8] == _IDENTIFIER, "it lacks the identifier")
        return _parse(content)
    except Exception as error:  # the generated accessors check nothing, and fail in many ways
        detail = f" ({error})" if isinstance(error, UnsupportedError) else ""
        raise InputError(
            f"{path} is not a TFLite model, or is truncated or corrupt{detail}. "
            "Give the path of a whole .tflite file, as the TFLite converter writes it."
        ) from error


def check_input_shapes(model: TfliteModel, shapes: Mapping[str, Sequence[int]]) -> None:
    inputs = {tensor.name: tensor.shape for tensor in model.inputs}
    for name, shape in shapes.items():
        if name not in inputs:
            raise InputError(f"The model has no input {name!r}. Its inputs are: {', '.join(inputs)}.")
        if tuple(shape) != inputs[name]:
            raise InputError(
                f"The shape {list(shape)} does not fit input {name!r}, which is {list(inputs[name])}. "
                "A TFLite file fixes its shapes; convert the model again to change them."
            )


def _parse(content: bytes) -> TfliteModel:
    model = tflite.Model.GetRootAs(content)
    require(model.SubgraphsLength(), "it has no graph")
    graph = model.Subgraphs(0)
    tensors: dict[str, Tensor] = {}
    for index in range(graph.TensorsLength()):
        name = (graph.Tensors(index).Name() or b"").decode(errors="replace").replace("\0", "") or f"tensor_{index}"
        while name in tensors:
            name = f"{name}_{index}"
        tensors[name] = _tensor(content, model, graph.Tensors(index), name)
    numbered = dict(enumerate(tensors.values()))

    def edges(table: Any) -> tuple[tuple[Tensor, ...], tuple[Tensor, ...]]:
        inputs, outputs = _vector(table.InputsAsNumpy()), _vector(table.OutputsAsNumpy())
        while inputs[-1:] == [-1]:
            inputs.pop()
        return tuple(numbered[index] for index in inputs), tuple(numbered[index] for index in outputs)

    operators = map(graph.Operators, range(graph.OperatorsLength()))
    nodes = tuple(Node(_operator_name(model, entry), *edges(entry), _options(entry)) for entry in operators)
    inputs, outputs = edges(graph)
    require(outputs, "it has no outputs")
    require(len(set(inputs)) == len(inputs), "it lists an input twice")
    return TfliteModel(content, tuple(tensors.values()), nodes, inputs, outputs)


def _vector(array: np.ndarray | int) -> list[Any]:
    """The accessors give 0 for a vector that is absent."""
    return array.tolist() if isinstance(array, np.ndarray) else []


def _tensor(content: bytes, model: Any, entry: Any, name: str) -> Tensor:
    tensor = Tensor(name, tuple(_vector(entry.ShapeAsNumpy())), _TYPES.get(entry.Type(), "of an unknown type").lower())
    if parameters := entry.Quantization():
        tensor.scales = np.array(_vector(parameters.ScaleAsNumpy()), np.float32)
        tensor.zero_points = np.array(_vector(parameters.ZeroPointAsNumpy()), np.int64)
        tensor.channel_axis = parameters.QuantizedDimension()
    tensor.defect = _defect(tensor, entry)
    require(entry.Buffer() < max(model.BuffersLength(), 1), f"the buffer of {name!r} is missing")
    if model.BuffersLength():
        buffer = model.Buffers(entry.Buffer())
        # A large model keeps its buffers after the flatbuffer.
        stored = buffer.DataAsNumpy() if buffer.DataLength() else content[buffer.Offset() :][: buffer.Size()]
        if len(stored) and not tensor.defect:
            require(len(stored) == tensor.size * np.dtype(tensor.dtype).itemsize, f"{name!r} has the wrong size")
            tensor.data = np.frombuffer(bytes(stored), tensor.dtype).reshape(tensor.shape)
    return tensor


def _defect(tensor: Tensor, entry: Any) -> str:
    if tensor.dtype not in _DTYPES:
        return f"is {tensor.dtype}, and only int8 and float32 models can be compiled"
    if entry.IsVariable() or entry.Sparsity():
        return "is a variable, or is stored as a sparse tensor"
    if len(tensor.shape) > _LARGEST_RANK or min(tensor.shape, default=0) < 0 or tensor.size > limits.TENSOR_ELEMENTS:
        return f"has the impossible shape {list(tensor.shape[: _LARGEST_RANK + 1])}"
    if tensor.dtype != "int8":
        return ""
    if not np.all(np.isfinite(tensor.scales) & (tensor.scales > 0)):
        return "has a scale that is zero, negative or not finite"
    if tensor.zero_points.size not in (1, tensor.scales.size) or np.any(
        np.int8(tensor.zero_points) != tensor.zero_points
    ):
        return "has zero points that are missing or out of range"
    return ""


def _operator_name(model: Any, entry: Any) -> str:
    require(entry.OpcodeIndex() < model.OperatorCodesLength(), "the code of an operator is missing")
    code = model.OperatorCodes(entry.OpcodeIndex())
    name = _OPERATORS.get(code.BuiltinCode(), f"number {code.BuiltinCode()}")
    return f"CUSTOM {(code.CustomCode() or b'').decode(errors='replace')!r}" if name == "CUSTOM" else name


def _options(entry: Any) -> dict[str, Any]:
    kind, table = getattr(tflite, _OPTIONS.get(entry.BuiltinOptionsType(), ""), None), entry.BuiltinOptions()
    if kind is None or table is None:
        return {}
    options = kind()
    options.Init(table.Bytes, table.Pos)
    accessors = inspect.getmembers(kind, inspect.isfunction)
    return {name: accessor(options) for name, accessor in accessors if accessor.__code__.co_argcount == 1}
