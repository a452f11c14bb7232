"""Branches and loops whose course is known while compiling. Loops are unrolled."""

import itertools
from typing import Any

import numpy as np

from tvm_tiny.relay_passes.graph.dataflow import literal, tensor_shape

from .limits import check_node_count
from .onnx_node import Converter, OnnxNode


def _holds(condition: Any) -> bool:
    if (known := literal(condition)) is None:
        raise ValueError("its condition depends on the data")
    return bool(known.item())


def _if(node: OnnxNode) -> list[Any]:
    branch = node.attributes["then_branch" if _holds(node[0]) else "else_branch"]
    return node.importer.add_graph(branch, [], node.opset)


def _loop(node: OnnxNode) -> list[Any]:
    limit, states, steps = node.known(0, "number of steps"), list(node.inputs[2:]), []
    is_running = node[1] is None or _holds(node[1])
    if limit is None and node[1] is None:
        raise ValueError("it never ends")
    if node[1] is None and limit is not None:
        check_node_count(limit.item())
    for step in itertools.count() if limit is None else range(limit.item()):
        if not is_running:
            break
        condition, *results = node.importer.add_graph(
            node.attributes["body"], [np.int64(step), np.True_, *states], node.opset
        )
        is_running = node[1] is None or _holds(condition)
        steps.append(results[len(states) :])
        states = results[: len(states)]
    return [*states, *(node.stack(column, 0) for column in zip(*steps, strict=True))]


def _scan(node: OnnxNode) -> list[Any]:
    if node.opset < 9:
        raise ValueError("its form before opset 9 has no converter")

    def setting(name: str, position: int) -> int:
        return int(node.attributes[name][position]) if name in node.attributes else 0

    first = len(node.inputs) - node.attributes["num_scan_inputs"]
    states, scanned, steps = list(node.inputs[:first]), node.inputs[first:], []
    length = tensor_shape(scanned[0])[setting("scan_input_axes", 0)]
    check_node_count(length)
    for step in range(length):
        slices = [
            node.emit(
                "Gather",
                value,
                np.int64(-1 - step if setting("scan_input_directions", position) else step),
                axis=setting("scan_input_axes", position),
            )
            for position, value in enumerate(scanned)
        ]
        results = node.importer.add_graph(node.attributes["body"], [*states, *slices], node.opset)
        states = results[:first]
        steps.append(results[first:])
    return states + [
        node.stack(column[:: -1 if setting("scan_output_directions", at) else 1], setting("scan_output_axes", at))
        for at, column in enumerate(zip(*steps, strict=True))
    ]


CONTROL_FLOW: dict[str, Converter] = {"If": _if, "Loop": _loop, "Scan": _scan}
