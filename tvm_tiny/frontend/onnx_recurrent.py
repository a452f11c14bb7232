"""LSTM, GRU and RNN, unrolled over their fixed number of steps. Steps that are alike share their C."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tvm_tiny.relay_passes.graph.dataflow import tensor_shape
from tvm_tiny.schedules.kernel.tir_traversal import dtype_of

from .limits import check_node_count
from .onnx_node import Converter, OnnxNode, int64_vector

_PARAMETERS = {"Elu": ["alpha"], "HardSigmoid": ["alpha", "beta"], "LeakyRelu": ["alpha"], "ThresholdedRelu": ["alpha"]}
_PLAIN = ("Relu", "Sigmoid", "Softplus", "Softsign", "Tanh")


class _Direction:
    """The weights and activations of one direction."""

    def __init__(self, node: OnnxNode, index: int, activations: list[tuple[str, dict[str, Any]]]) -> None:
        self.node, self.index, self.activations = node, index, activations
        self.width = tensor_shape(node[2])[2]
        self.input_weights, self.state_weights = (node.emit("Transpose", self.own(position)) for position in (1, 2))
        rows = tensor_shape(node[1])[1]
        bias = np.zeros(2 * rows, dtype_of(node[0])) if node[3] is None else self.own(3)
        self.input_bias, self.state_bias = node.emit("Split", bias, outputs=2, num_outputs=2)
        self._sliced: dict[tuple[int, int], list[Any]] = {}

    def own(self, position: int) -> Any:
        return self.node.emit("Gather", self.node[position], np.int64(self.index))

    def gates(self, value: Any, first: int, last: int) -> Any:
        limits = (int64_vector([gate * self.width]) for gate in (first, last))
        return self.node.emit("Slice", value, *limits, int64_vector([-1]))

    def from_state(self, state: Any, first: int, last: int) -> Any:
        if (first, last) not in self._sliced:  # once, for all the steps
            self._sliced[first, last] = [self.gates(x, first, last) for x in (self.state_weights, self.state_bias)]
        weights, bias = self._sliced[first, last]
        return self.node.emit("Add", self.node.emit("MatMul", state, weights), bias)

    def activate(self, which: int, value: Any, *, clipped: bool = True) -> Any:
        if clipped and (limit := self.node.attributes.get("clip")):
            value = self.node.emit("Clip", value, *np.array([-limit, limit], dtype_of(value)))
        name, parameters = self.activations[which]
        return self.node.emit(name, value, **parameters)


def _rnn_step(cell: _Direction, projected: Any, states: list[Any]) -> list[Any]:
    return [cell.activate(0, cell.node.emit("Add", projected, cell.from_state(states[0], 0, 1)))]


def _gru_step(cell: _Direction, projected: Any, states: list[Any]) -> list[Any]:
    """Gates in the order update, reset, hidden."""
    emit, (state,) = cell.node.emit, states
    both = cell.activate(0, emit("Add", cell.gates(projected, 0, 2), cell.from_state(state, 0, 2)))
    update, reset = cell.gates(both, 0, 1), cell.gates(both, 1, 2)
    if cell.node.attributes.get("linear_before_reset"):
        recalled = emit("Mul", reset, cell.from_state(state, 2, 3))
    else:
        recalled = cell.from_state(emit("Mul", reset, state), 2, 3)
    hidden = cell.activate(1, emit("Add", cell.gates(projected, 2, 3), recalled))
    return [emit("Add", hidden, emit("Mul", update, emit("Sub", state, hidden)))]


def _lstm_step(cell: _Direction, projected: Any, states: list[Any]) -> list[Any]:
    """Gates in the order input, output, forget, cell; peepholes in the order of the first three."""
    emit, (state, memory) = cell.node.emit, states
    sums = emit("Add", projected, cell.from_state(state, 0, 4))

    def gate(index: int, seen: Any) -> Any:
        value = cell.gates(sums, index, index + 1)
        if cell.node[7] is not None:
            value = emit("Add", value, emit("Mul", cell.gates(cell.own(7), index, index + 1), seen))
        return cell.activate(0, value)

    admitted = gate(0, memory)
    is_coupled = cell.node.attributes.get("input_forget")
    kept = emit("Sub", np.ones((), dtype_of(memory)), admitted) if is_coupled else gate(2, memory)
    memory = emit("Add", emit("Mul", kept, memory), emit("Mul", admitted, cell.activate(1, cell.gates(sums, 3, 4))))
    return [emit("Mul", gate(1, memory), cell.activate(2, memory, clipped=False)), memory]


def _activations(node: OnnxNode, defaults: list[str]) -> list[tuple[str, dict[str, Any]]]:
    values = {key: list(node.attributes.get(f"activation_{key}", [])) for key in ("alpha", "beta")}
    known = {name.lower(): name for name in (*_PLAIN, *_PARAMETERS)}
    names = [known.get(name.lower()) for name in node.attributes.get("activations", defaults)]
    if None in names:
        raise ValueError(f"its activations must be among {', '.join(known.values())}")
    return [(name, {k: values[k].pop(0) for k in _PARAMETERS.get(name, []) if values[k]}) for name in names if name]


def _recurrence(
    step: Callable[[_Direction, Any, list[Any]], list[Any]], defaults: list[str], state_count: int
) -> Converter:
    def convert(node: OnnxNode) -> list[Any]:
        emit, is_batch_first = node.emit, node.attributes.get("layout", 0)

        def swapped(value: Any) -> Any:
            return emit("Transpose", value, perm=[1, 0, 2]) if is_batch_first else value

        data, directions = swapped(node[0]), tensor_shape(node[1])[0]
        steps, batch, _ = tensor_shape(data)
        check_node_count(steps * directions * 8)
        activations = _activations(node, defaults * directions)
        sequences, finals = [], []
        for index in range(directions):
            cell = _Direction(node, index, activations[index * len(defaults) :])
            zeros = np.zeros((batch, cell.width), dtype_of(data))
            initial = [node[5 + which] for which in range(state_count)]
            states = [
                emit("Identity", zeros) if x is None else emit("Gather", swapped(x), np.int64(index)) for x in initial
            ]
            projected = emit("Add", emit("MatMul", data, cell.input_weights), cell.input_bias)
            outputs: list[Any] = [None] * steps
            for time in range(steps)[:: -1 if index or node.attributes.get("direction") == "reverse" else 1]:
                new = step(cell, emit("Gather", projected, np.int64(time)), states)
                outputs[time] = new[0]
                if node[4] is not None:  # past its length, a sequence keeps its state and gives zeros
                    is_running = emit("Unsqueeze", emit("Greater", node[4], np.int32(time)), int64_vector([1]))
                    outputs[time] = emit("Where", is_running, new[0], zeros)
                    new = [emit("Where", is_running, a, b) for a, b in zip(new, states, strict=True)]
                states = new
            sequences.append(node.stack(outputs, 0))
            finals.append(states)
        result = node.stack(sequences, 1)
        result = emit("Transpose", result, perm=[2, 0, 1, 3]) if is_batch_first else result
        return [result, *(swapped(node.stack(states, 0)) for states in zip(*finals, strict=True))]

    return convert


RECURRENT: dict[str, Converter] = {
    "GRU": _recurrence(_gru_step, ["Sigmoid", "Tanh"], 1),
    "LSTM": _recurrence(_lstm_step, ["Sigmoid", "Tanh", "Tanh"], 2),
    "RNN": _recurrence(_rnn_step, ["Tanh"], 1),
}
