"""What depends on the position in an ONNX model that takes one token and a past.

Shapes are fixed on import, so that would be known for one position alone. onnxruntime tabulates it for all.
"""

from collections.abc import Iterator

import numpy as np
import onnx

from tvm_tiny.errors import InputError

from .decoder_inputs import DecoderInputs
from .onnx_node import STANDARD_DOMAINS, describe_node
from .onnx_reference import open_session

_POSITION = "tvm_tiny.position_ids"
_READS_SHAPES = ("Reshape", "Expand", "Slice")  # what a slice takes is checked once the shapes are fixed
_READS_MASKS = ("Add", "Attention", "DequantizeLinear", "Sub", "Where")
_OPEN_PAST = "Export it with an open length for the past, or with position_ids as an input."


def free_baked_position(model: onnx.ModelProto, past: int) -> None:
    """A trace with a fixed past reads row `past` of each position table. Make that index an input."""
    graph = model.graph
    constants = {tensor.name: tensor for tensor in graph.initializer}
    constants |= {node.output[0]: node.attribute[0].t for node in graph.node if node.op_type == "Constant"}
    constants |= {
        node.output[0]: constants[node.input[0]]
        for node in graph.node
        if node.op_type == "DequantizeLinear" and node.input[0] in constants
    }
    added: list[onnx.NodeProto] = []
    for node in graph.node:
        if node.op_type != "Gather" or not all(name in constants for name in node.input) or past < 2:
            continue
        table, index = (constants[name] for name in node.input)
        is_by_row = len(table.dims) == 2 and not any(attribute.i for attribute in node.attribute)
        if is_by_row and onnx.numpy_helper.to_array(index).reshape(-1).tolist() == [past]:
            name = f"{_POSITION}.{len(added)}"
            graph.initializer.append(onnx.numpy_helper.from_array(np.array(index.dims, np.int64), f"{name}.shape"))
            added.append(onnx.helper.make_node("Reshape", [_POSITION, f"{name}.shape"], [name]))
            node.input[1] = name
    if not added:
        raise InputError(
            f"The model was exported for position {past} alone: its past has that fixed length, and it has neither "
            f"position_ids nor a whole position table. {_OPEN_PAST}"
        )
    graph.input.append(onnx.helper.make_tensor_value_info(_POSITION, onnx.TensorProto.INT64, [1, 1]))
    for node in added:
        graph.node.insert(0, node)


def tabulate_positions(model: onnx.ModelProto, inputs: DecoderInputs, context: int) -> dict[str, np.ndarray]:
    """Gives the model a new input for each tensor that follows the position. Returns their values [context, ...]."""
    _look_up_angles(model.graph)
    readers = _positional_reads(model.graph, inputs)
    tables = {}
    for name, values in _evaluate(model, inputs, list(readers), context).items():
        first, is_same_shape = values[0], len({value.shape for value in values}) == 1
        is_index = first.dtype.kind in "iu" and first.dtype.itemsize > 2
        if is_index and all(node.op_type in _READS_SHAPES for node in readers[name]):
            continue
        if all(node.op_type in _READS_MASKS for node in readers[name]) and _is_two_valued(values):
            if not is_same_shape and _slides(values):  # then the last position's mask tells the window
                continue
            if inputs.past_length and _hides_only_unfilled(values, inputs.past_length):
                values = [first := np.full_like(first, first.flat[-1])]
        if is_same_shape and all(np.array_equal(value, first) for value in values):
            model.graph.initializer.append(onnx.numpy_helper.from_array(first, _rename(name, readers[name])))
        elif is_same_shape and not is_index:
            element = onnx.helper.np_dtype_to_tensor_dtype(first.dtype)
            tables[new := _rename(name, readers[name])] = np.stack(values)
            model.graph.input.append(onnx.helper.make_tensor_value_info(new, element, first.shape))
        elif is_index or not all(np.all(value == first.flat[:1]) for value in values):  # as a mask that hides nothing
            raise InputError(
                f"Node {describe_node(readers[name][0])} treats the past differently from one position to the next, "
                "which a static cache cannot. Export the model without past keys and values, with an open length."
            )
    return tables


def _look_up_angles(graph: onnx.GraphProto) -> None:
    """RotaryEmbedding may be given its rows of the tables in place of the positions, and rows can be tabulated."""
    for index, node in reversed(list(enumerate(graph.node))):
        if node.op_type == "RotaryEmbedding" and node.domain in STANDARD_DOMAINS and any(node.input[3:]):
            positions = node.input.pop()
            for place, kind in ((1, "cosines"), (2, "sines")):
                table, node.input[place] = node.input[place], f"{node.output[0]} {kind}"
                graph.node.insert(index, onnx.helper.make_node("Gather", [table, positions], [node.input[place]]))


def _is_two_valued(values: list[np.ndarray]) -> bool:
    return len({x for value in values for x in np.unique(value)[:3].tolist()}) <= 2


def _slides(masks: list[np.ndarray]) -> bool:
    """Whether each position's mask is the end of the last one's."""
    return all(np.array_equal(mask, masks[-1][..., -1 - position :]) for position, mask in enumerate(masks))


def _hides_only_unfilled(masks: list[np.ndarray], past: int) -> bool:
    """Of a past of fixed length, in which each position fills one more place."""
    return all(
        mask.size == past + 1 and mask.shape[-1] == mask.size and np.sum(mask == masks[0].flat[-1]) == min(n, past) + 1
        for n, mask in enumerate(masks)
    )


def _rename(name: str, readers: list[onnx.NodeProto]) -> str:
    new = f"{name} by position"
    for node in readers:
        node.input[:] = [new if read == name else read for read in node.input]
    return new


def _reads(node: onnx.NodeProto) -> Iterator[str]:
    yield from node.input[:1] if node.op_type == "CastLike" else node.input
    for attribute in node.attribute:
        for inner in attribute.g.node:
            yield from _reads(inner)


def _positional_reads(graph: onnx.GraphProto, inputs: DecoderInputs) -> dict[str, list[onnx.NodeProto]]:
    """The tensors made from shapes, masks and positions alone that meet the data, each with the nodes where it does."""
    data = {x.name for x in (inputs.ids, *inputs.pasts)}
    positional = {x.name for x in (*inputs.masks, *inputs.positions)}
    producers = {name: node for node in graph.node for name in node.output}
    readers: dict[str, list[onnx.NodeProto]] = {}
    for node in graph.node:
        reads = list(dict.fromkeys(_reads(node)))
        if data.isdisjoint(reads) or node.op_type in ("Shape", "Size"):
            if any(name in positional or name in data for name in reads):
                positional.update(node.output)
            continue
        data.update(node.output)
        for name in filter(positional.__contains__, reads):
            if name not in node.input:
                raise InputError(
                    f"Node {describe_node(node)} reads the position inside a branch or loop. "
                    "Export the model without past keys and values, with an open length."
                )
            source = producers.get(name)
            if source is not None and source.op_type == "DequantizeLinear":  # so that its table stays quantised
                readers.setdefault(source.input[0], []).append(source)
            else:
                readers.setdefault(name, []).append(node)
    return readers


def _evaluate(
    model: onnx.ModelProto, inputs: DecoderInputs, names: list[str], context: int
) -> dict[str, list[np.ndarray]]:
    if not names:
        return {}
    probe = onnx.ModelProto()
    probe.CopyFrom(model)
    del probe.graph.output[:]
    probe.graph.output.extend(onnx.ValueInfoProto(name=name) for name in names)
    token, rows = {inputs.ids.name: np.zeros(inputs.ids.shape(1), inputs.ids.dtype)}, []
    try:
        session = open_session(probe)
        for position in range(context):
            rows.append(session.run(names, token | inputs.beside_ids(1, inputs.past_length or position, position)))
    except Exception as error:
        if len(rows) > 1:
            raise beyond_positions(context, len(rows)) from error
        raise InputError(
            f"onnxruntime, which works out the positions of a model with a past, cannot run this one: {error} "
            "Export it without past keys and values, with an open length."
        ) from error
    return dict(zip(names, map(list, zip(*rows, strict=True)), strict=True))


def beyond_positions(context: int, positions: int) -> InputError:
    return InputError(
        f"The context of {context} is beyond the model's {positions} positions. Give a context of {positions} or less."
    )
