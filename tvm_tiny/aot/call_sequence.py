"""Reads a lowered Relax function as a list of calls, and decides where each tensor lives."""

import math
from dataclasses import dataclass, field

import numpy as np
from tvm import ir, relax

from tvm_tiny.errors import InputError
from tvm_tiny.relay_passes.graph.dataflow import RESHAPES, Graph, operator_name, tensor_shape
from tvm_tiny.relay_passes.graph.layer import Layer, layer_of
from tvm_tiny.schedules.kernel.footprint import scratch_bytes
from tvm_tiny.schedules.kernel.tir_traversal import dtype_of

from .arena import Buffer


@dataclass(eq=False)
class Value:
    """The bytes of a tensor. A reshape shares the value of its source."""

    name: str
    shape: tuple[int, ...]
    dtype: str
    input_index: int | None = None
    output_index: int | None = None  # written straight into the caller's buffer, unless it is in the arena
    constant: np.ndarray | None = None
    buffer: Buffer | None = None  # in the arena

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * np.dtype(self.dtype).itemsize


@dataclass(eq=False)
class Call:
    function: ir.GlobalVar
    layer: Layer
    inputs: list[Value]
    outputs: list[Value]
    scratch: Buffer | None = None


@dataclass
class CallSequence:
    inputs: list[Value] = field(default_factory=list)
    outputs: list[Value] = field(default_factory=list)
    calls: list[Call] = field(default_factory=list)
    # After the calls: each output that is an input, a constant or an earlier output, and that source.
    copies: list[tuple[Value, Value]] = field(default_factory=list)
    constants: list[Value] = field(default_factory=list)  # each distinct array once
    buffers: list[Buffer] = field(default_factory=list)


def read_calls(module: ir.IRModule, io_in_arena: bool = False) -> CallSequence:
    """In the arena, an input lives from before the first call to its last use, and an output until after the last."""
    sequence = _Reader(module).sequence
    end = len(sequence.calls)
    for index, value in enumerate(sequence.outputs):
        if value.input_index is None and value.output_index is None and value.constant is None:
            value.output_index = index
    last_use = {value: step for step, call in enumerate(sequence.calls) for value in call.inputs}
    last_use |= dict.fromkeys(sequence.outputs, end)
    for value in sequence.inputs if io_in_arena else ():
        value.buffer = Buffer(value.name, value.nbytes, -1, last_use.get(value, -1))
        sequence.buffers.append(value.buffer)
    for step, call in enumerate(sequence.calls):
        for value in call.outputs:
            if io_in_arena or value.output_index is None:
                dying = _overwritable(call, [v for v in call.inputs if v.buffer and last_use[v] == step])
                trails = None if dying else _trailable(call, last_use[call.inputs[0]] == step if call.inputs else False)
                value.buffer = Buffer(value.name, value.nbytes, step, last_use.get(value, step), dying, trails)
                sequence.buffers.append(value.buffer)
        if size := scratch_bytes(module[call.function]):
            call.scratch = Buffer(f"scratch of {call.layer.name}", size, step, step)
            sequence.buffers.append(call.scratch)
    for index, value in enumerate(sequence.outputs):
        if value.output_index != index:
            buffer = Buffer(value.name, value.nbytes, end, end) if io_in_arena else None
            sequence.outputs[index] = Value(value.name, value.shape, value.dtype, output_index=index, buffer=buffer)
            sequence.copies.append((sequence.outputs[index], value))
            sequence.buffers += [buffer] if buffer else []
    return sequence


def _overwritable(call: Call, dying: list[Value]) -> Buffer | None:
    """A dying input that the layer may overwrite in every place where it is passed."""
    for value in dying:
        if all(position in call.layer.in_place for position, v in enumerate(call.inputs) if v is value):
            return value.buffer
    return None


def _trailable(call: Call, is_dying: bool) -> tuple[Buffer, int] | None:
    if not is_dying or call.layer.lead is None or call.inputs.count(call.inputs[0]) > 1:
        return None
    return (call.inputs[0].buffer, call.layer.lead) if call.inputs[0].buffer else None


class _Reader:
    def __init__(self, module: ir.IRModule) -> None:
        self.module = module
        self.sequence = CallSequence()
        self.values: dict[ir.Var, list[Value]] = {}  # a tuple holds several
        self.constants: dict[tuple[str, bytes], Value] = {}
        graph = Graph(module["main"])
        for index, parameter in enumerate(graph.function.params):
            self.sequence.inputs.append(_value(parameter.name, parameter.ty))
            self.sequence.inputs[-1].input_index = index
            self.values[parameter] = self.sequence.inputs[-1:]
        for variable, expression in graph.bindings.items():
            self.values[variable] = self._read(expression, variable.name)
        self.sequence.outputs = list(self._read(graph.result, "output"))

    def _read(self, expression: ir.Expr, name: str) -> list[Value]:
        if isinstance(expression, ir.Var):
            return self.values[expression]
        if isinstance(expression, ir.GenericConst):
            return [self._constant(expression.value.numpy(), name)]
        if isinstance(expression, ir.Tuple):
            return [value for member in expression.fields for value in self._read(member, name)]
        if isinstance(expression, ir.TupleGetItem):
            return [self._read(expression.tuple_value, name)[expression.index]]
        if operator_name(expression) in RESHAPES:
            return self._read(expression.args[0], name)
        if operator_name(expression) == "call_tir":
            layer = layer_of(self.module[expression.args[0]])
            types = expression.ty.fields if isinstance(expression.ty, ir.TupleType) else [expression.ty]
            outputs = [_value(layer.name, member) for member in types]
            self.sequence.calls.append(
                Call(expression.args[0], layer, self._read(expression.args[1], layer.name), outputs)
            )
            return outputs
        raise InputError(
            f"Node {name!r} ({operator_name(expression)}) is unsupported: TVM cannot turn it into loops of a fixed "
            "size. Replace it in the model, or move it out of the model into the firmware."
        )

    def _constant(self, array: np.ndarray, name: str) -> Value:
        key = (array.dtype.name, array.tobytes())
        if key not in self.constants:
            self.constants[key] = Value(name, array.shape, array.dtype.name, constant=array)
            self.sequence.constants.append(self.constants[key])
        return self.constants[key]


def _value(name: str, tensor_type: relax.TensorType) -> Value:
    holder = ir.Var(name, tensor_type)
    return Value(name, tensor_shape(holder), dtype_of(holder))
