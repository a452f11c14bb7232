"""Reads a language model with the token ids, and perhaps a past, as its only inputs."""

import functools
import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import onnx
from tvm import ir

from tvm_tiny.errors import InputError
from tvm_tiny.relay_passes.graph.dataflow import tensor_shape
from tvm_tiny.schedules.kernel.tir_traversal import dtype_of

from .decoder_inputs import DecoderInputs, Input, find_inputs, logits_name
from .decoder_positions import beyond_positions, free_baked_position, tabulate_positions
from .decoder_reference import check_length_is_unseen, run_stepwise, run_whole, whole_sequences
from .model import Model, Reference, read_model
from .onnx_file import fix_input_shapes, graph_inputs, read_onnx
from .onnx_importer import import_onnx
from .onnx_reference import onnx_tolerance
from .tflite_file import is_tflite


@dataclass(frozen=True)
class DecoderModel:
    """The first input holds the ids and the first output the logits. Other inputs are a past, or rows of `tables`."""

    model: Model
    tables: Mapping[str, np.ndarray] = field(default_factory=dict)  # by input: its value at each position
    check: Callable[[], None] | None = None  # of what was lost when the shapes were fixed


def decoder_readings(
    source: object, input_shapes: Mapping[str, Sequence[int]], context: int
) -> list[Callable[[], DecoderModel]]:
    """The ways to try, in order: as a whole sequence with no past, and as one token after a past."""
    if isinstance(source, ir.IRModule) or (isinstance(source, str | os.PathLike) and is_tflite(Path(source))):
        return [functools.partial(_read_fixed, read_model(source, input_shapes), context)]
    model = read_onnx(source)
    names = [value.name for value in graph_inputs(model)]
    if unknown := [name for name in input_shapes if name not in names]:
        raise InputError(f"The model has no input {unknown[0]!r}. Its inputs are: {', '.join(names)}.")
    inputs = find_inputs(model)
    has_step = bool(inputs.pasts) and inputs.past_length != 0 and inputs.ids.length in (None, 1)
    takes_one_position = any(x.length for x in (inputs.ids, *inputs.positions))
    has_whole = not inputs.past_length and not (has_step and takes_one_position)
    if not (has_step or has_whole):
        raise InputError(
            f"The model takes exactly {inputs.ids.length} tokens after exactly {inputs.past_length}. "
            "Export it with open lengths, for one token at a time, or without past keys and values."
        )
    readers = [_read_whole] * has_whole + [_read_step] * has_step
    return [functools.partial(reader, model, inputs, context) for reader in readers]


def _check_length(ids: Input, context: int) -> None:
    if ids.length is not None and ids.length < context:
        raise InputError(
            f"The context of {context} is beyond the {ids.length} positions that the model was exported for. "
            f"Give a context of {ids.length} or less, or export it with an open length for {ids.name!r}."
        )


def _read_fixed(model: Model, context: int) -> DecoderModel:
    parameters = model.module["main"].params
    shape = tensor_shape(parameters[0]) if len(parameters) == 1 else ()
    if not shape or math.prod(shape) != max(shape) or not dtype_of(parameters[0]).startswith(("int", "uint")):
        raise InputError(
            "With a context, a model that is not ONNX must have token ids [1, length] as its only input. "
            "Compute the other inputs inside it, or compile it without a context."
        )
    ids = Input(parameters[0].name, dtype_of(parameters[0]), shape, shape.index(max(shape)))
    _check_length(ids, context)
    source = model.reference

    def run(samples: Sequence[np.ndarray]) -> list[np.ndarray]:
        return whole_sequences(lambda tokens: source.run([tokens[None]])[0][0], ids, samples[0])

    return DecoderModel(Model(model.module, model.output_names, Reference(source.name, run, source.tolerance)))


def _read_whole(model: onnx.ModelProto, inputs: DecoderInputs, context: int) -> DecoderModel:
    _check_length(inputs.ids, context)
    if any(node.op_type == "DynamicQuantizeLinear" for node in model.graph.node):
        raise InputError(
            "The model is quantised dynamically, so its scales depend on later tokens and a cache would change the "
            "result. Compile the float model with calibration, or export it with past keys and values."
        )

    def imported(length: int) -> ir.IRModule:
        return _import(_copy(model), inputs.ids, length, inputs.beside_ids(length, 0), {}, keeps_presents=False)

    try:
        module = imported(inputs.ids.length or context)
    except InputError:
        if inputs.ids.length is None and (positions := _longest(imported, context)):
            raise beyond_positions(context, positions) from None
        raise
    reference = Reference("onnxruntime", functools.partial(run_whole, model, inputs), onnx_tolerance(model))
    check = None if inputs.ids.length else functools.partial(check_length_is_unseen, reference, context)
    return DecoderModel(Model(module, (logits_name(model),), reference), check=check)


def _longest(imported: Callable[[int], ir.IRModule], too_long: int) -> int:
    """The greatest length at which the model imports, or 0. Only the message for a context that is refused needs it."""
    low, high, trial = 0, too_long, 2
    while low < trial < high:
        try:
            imported(trial)
            low = trial
        except InputError:
            high = trial
        trial = min(2 * low, (low + high) // 2) if low else 0
    return low


def _read_step(model: onnx.ModelProto, inputs: DecoderInputs, context: int) -> DecoderModel:
    if inputs.past_length and not inputs.positions:
        model = _copy(model)
        free_baked_position(model, inputs.past_length)
        inputs = find_inputs(model)
    step, past = _copy(model), inputs.past_length or max(context - 1, 1)
    tables = tabulate_positions(step, inputs, context)
    shapes = {x.name: x.shape(past) for x in inputs.pasts}
    known = {name: value for name, value in inputs.beside_ids(1, past).items() if name not in shapes}
    module = _import(step, inputs.ids, 1, known, shapes, keeps_presents=True)
    reference = Reference("onnxruntime", functools.partial(run_stepwise, model, inputs), onnx_tolerance(model))
    return DecoderModel(Model(module, (logits_name(model),), reference), tables)


def _copy(model: onnx.ModelProto) -> onnx.ModelProto:
    copy = onnx.ModelProto()
    copy.CopyFrom(model)
    return copy


def _import(
    model: onnx.ModelProto,
    ids: Input,
    length: int,
    known: Mapping[str, np.ndarray],
    shapes: Mapping[str, Sequence[int]],
    *,
    keeps_presents: bool,
) -> ir.IRModule:
    """Changes the model: the known inputs become constants, which the importer folds."""
    graph, logits = model.graph, logits_name(model)
    graph.initializer.extend(onnx.numpy_helper.from_array(value, name) for name, value in known.items())
    graph.input.sort(key=lambda value: value.name != ids.name)
    graph.output.sort(key=lambda value: value.name != logits)
    if not keeps_presents:
        del graph.output[1:]
    fix_input_shapes(model, {ids.name: ids.shape(length), **shapes})
    return import_onnx(model)
