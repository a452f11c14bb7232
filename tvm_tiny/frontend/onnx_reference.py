"""onnxruntime as the reference for an ONNX model."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import onnx

from tvm_tiny.errors import InputError

from . import tolerances
from .onnx_file import graph_inputs
from .onnx_unsigned_weights import with_unsigned_weights


def onnx_tolerance(model: onnx.ModelProto) -> float:
    graph = model.graph
    if any(node.op_type.startswith(("QLinear", "QGemm", "QuantizeLinear", "DynamicQuantize")) for node in graph.node):
        return tolerances.QUANTISED
    types = [tensor.data_type for tensor in graph.initializer] + [
        value.type.tensor_type.elem_type for value in graph.input
    ]
    return tolerances.HALF_FLOAT if onnx.TensorProto.FLOAT16 in types else tolerances.FLOAT


def open_session(model: onnx.ModelProto) -> Any:
    import onnxruntime  # slow to load, and compiling seldom needs it

    options = onnxruntime.SessionOptions()
    # Its optimiser swaps in integer kernels of its own, which are not what the file says.
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    options.log_severity_level = 4
    content = with_unsigned_weights(model).SerializeToString()
    return onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"], enable_fallback=False)


@contextlib.contextmanager
def as_reference() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"onnxruntime cannot run the model on these samples, so there is nothing to verify against: {error} "
            "Check the samples, or export the model at an opset that onnxruntime supports."
        ) from error


def run_onnxruntime(model: onnx.ModelProto, samples: Sequence[np.ndarray]) -> list[np.ndarray]:
    names = [value.name for value in graph_inputs(model)]
    feeds = [dict(zip(names, map(np.asarray, sample), strict=True)) for sample in zip(*samples, strict=True)] or [{}]
    with as_reference():
        session = open_session(model)
        results = [session.run(None, feed) for feed in feeds]
    return [np.stack(column) for column in zip(*results, strict=True)]
