"""A source model as the rest of the compiler sees it."""

import functools
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from tvm import ir

from tvm_tiny.relay_passes.stock_execution import run_all

from .onnx_file import fix_input_shapes, read_onnx
from .onnx_importer import import_onnx
from .onnx_reference import onnx_tolerance, run_onnxruntime
from .relax_module import import_relax, output_names, relax_tolerance
from .tflite_file import check_input_shapes, is_tflite, read_tflite
from .tflite_importer import import_tflite
from .tflite_reference import run_tflite_micro, tflite_reference_name, tflite_tolerance


@dataclass(frozen=True)
class Reference:
    """Another runtime's view of the model, to verify against."""

    name: str
    run: Callable[[Sequence[np.ndarray]], list[np.ndarray]]  # an array an input or output, samples first
    tolerance: float  # relative L2 error, if the compiler is not asked to quantise


@dataclass(frozen=True)
class Model:
    module: ir.IRModule  # the parameters of `main` are named as the model's inputs
    output_names: tuple[str, ...]
    reference: Reference


def read_model(source: object, input_shapes: Mapping[str, Sequence[int]]) -> Model:
    if isinstance(source, ir.IRModule):
        module = import_relax(source, input_shapes)
        return Model(
            module,
            output_names(module),
            Reference("stock TVM", functools.partial(run_all, module), relax_tolerance(module)),
        )
    if isinstance(source, str | os.PathLike) and is_tflite(Path(source)):
        return _read_tflite_model(Path(source), input_shapes)
    model = read_onnx(source)
    fix_input_shapes(model, input_shapes)
    reference = Reference("onnxruntime", functools.partial(run_onnxruntime, model), onnx_tolerance(model))
    return Model(import_onnx(model), tuple(value.name for value in model.graph.output), reference)


def _read_tflite_model(path: Path, input_shapes: Mapping[str, Sequence[int]]) -> Model:
    model = read_tflite(path)
    check_input_shapes(model, input_shapes)
    module, run = import_tflite(model), functools.partial(run_tflite_micro, model)
    reference = Reference(tflite_reference_name(model), run, tflite_tolerance(model))
    return Model(module, tuple(tensor.name for tensor in model.outputs), reference)
