"""From a model in training to plain weights, and to a standard ONNX file."""

import copy
import logging
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TypeVar

import onnx_ir
import onnxscript.optimizer
import torch
from torch import nn
from torch.nn.utils import parametrize

from tvm_tiny import InputError
from tvm_tiny.safe_writing import write_files

from .dataflow import split_inputs
from .int8 import stop_simulating
from .layers import Form, Storage, forms, latent_weight, weight_name
from .narrow_onnx import pack_float8, round_activations

_Model = TypeVar("_Model", bound=nn.Module)
_OPSET = 20
_PRODUCTS = ("MatMul", "Gemm", "Conv")


def finalise(model: _Model) -> _Model:
    """Return a copy whose pruned and clustered values are ordinary weights, and which does not simulate int8."""
    plain = copy.deepcopy(model)
    for layer in list(plain.modules()):
        stop_simulating(layer)
        if not any(isinstance(form, Form) for form in forms(layer)):
            continue
        name, weight = weight_name(layer), latent_weight(layer)
        for form in forms(layer):
            weight = form(weight).detach() if isinstance(form, Storage) else weight
        if set(dict(layer.get_submodule("parametrizations").named_children())) != {name}:
            raise InputError(f"The {type(layer).__name__} has a parametrisation of its own. Remove that first.")
        # remove_parametrizations would edit the class, which the original shares, and any tensor tied to this one.
        layer.__class__ = parametrize.type_before_parametrizations(layer)
        del layer.parametrizations
        setattr(layer, name, nn.Parameter(weight.clone(memory_format=torch.contiguous_format)))
    return plain


def export_onnx(
    model: nn.Module,
    example_inputs: object,
    path: str | os.PathLike[str],
    *,
    input_names: Sequence[str] | None = None,
    output_names: Sequence[str] | None = None,
    half_activations: bool = False,
) -> None:
    """Write the finalised model as one float ONNX file with fixed shapes, its layers named as in PyTorch.

    Args:
        model: Left as it is, so training can go on.
        example_inputs: A tensor, a tuple of them, or a dictionary by argument name.
        path: The file to write.
        input_names: By default, the names of the arguments of `forward`.
        output_names: By default, PyTorch's choice.
        half_activations: Whether tensors between layers are rounded to FP16, which the compiler then keeps so.
    """
    exported = _export(finalise(model).eval(), example_inputs, input_names, output_names)
    _tag_layers(exported.graph)
    # Folding a product of constants, such as a projected table of positions, would store its far larger result.
    onnxscript.optimizer.optimize_ir(exported, should_fold=lambda node: False if node.op_type in _PRODUCTS else None)
    graph = exported.graph
    _name_layers(graph)
    # The exporter records stack traces, with their paths, throughout the graph.
    outputs = [value for node in graph for value in node.outputs]
    for item in (graph, *graph, *graph.inputs, *graph.initializers.values(), *outputs):
        item.metadata_props.clear()
    proto = onnx_ir.to_proto(exported)
    if half_activations:
        round_activations(proto.graph)
    pack_float8(proto.graph, model)
    write_files({Path(path): proto.SerializeToString()})


def _export(
    model: nn.Module, inputs: object, input_names: Sequence[str] | None, output_names: Sequence[str] | None
) -> onnx_ir.Model:
    arguments, keywords = split_inputs(inputs)
    logger = logging.getLogger("torch.onnx")  # it warns of each optional package that is missing
    level = logger.level
    try:
        logger.setLevel(logging.ERROR)
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            program = torch.onnx.export(
                model,
                arguments,
                kwargs=keywords,
                input_names=input_names,
                output_names=output_names,
                opset_version=_OPSET,
                optimize=False,
                verbose=False,
            )
    except torch.onnx.OnnxExporterError as error:
        cause = (str(error.__cause__ or error).strip().splitlines() or [""])[0]
        raise InputError(f"PyTorch cannot export the model: {cause} Check the example inputs.") from error
    finally:
        logger.setLevel(level)
    assert program is not None
    return program.model


def _tag_layers(graph: onnx_ir.Graph) -> None:
    """Notes each product's layer while its weight still has PyTorch's name, which folding a transpose loses."""
    for name, weight in graph.initializers.items():
        users = list(weight.consumers())
        users += [user for node in users if node.op_type == "Transpose" for user in node.successors()]
        for node in users:
            if node.op_type in _PRODUCTS and name.endswith(".weight"):
                node.metadata_props["layer"] = name.removesuffix(".weight")


def _name_layers(graph: onnx_ir.Graph) -> None:
    taken = {node.name for node in graph}
    for node in graph:
        if node.op_type in _PRODUCTS and (name := node.metadata_props.get("layer")) and name not in taken:
            node.name = name
            taken.add(name)
