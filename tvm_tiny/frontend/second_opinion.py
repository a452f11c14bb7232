"""Whether a model that the compiler failed on is itself at fault."""

import os
from pathlib import Path

import numpy as np
from tvm import ir, relax

from tvm_tiny.errors import InputError, ToolchainError

from .onnx_file import read_onnx
from .onnx_reference import open_session
from .tflite_file import is_tflite, read_tflite
from .tflite_reference import run_tflite_micro


def refusal_by_its_own_runtime(source: object) -> str | None:
    """What is wrong with it. None if its own runtime takes it, or is not installed."""
    if isinstance(source, ir.IRModule):
        return None if relax.analysis.check_well_formed(source) else "TVM finds it ill-formed"
    if isinstance(source, str | os.PathLike) and is_tflite(Path(source)):
        model = read_tflite(Path(source))
        try:
            run_tflite_micro(model, [np.zeros((1, *tensor.shape), tensor.dtype) for tensor in model.inputs])
        except InputError:
            return "TFLite Micro cannot run it either"
        except ToolchainError:
            return None
        return None
    try:
        open_session(read_onnx(source))
    except Exception as error:  # onnxruntime's errors have no common base
        return f"onnxruntime cannot load it either ({last_line(error)})"
    return None


def last_line(error: Exception) -> str:
    return "".join(str(error).strip().splitlines()[-1:])[:300]
