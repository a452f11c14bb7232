"""TFLite Micro as the reference for a TFLite model.

It lacks a few operators. Those are computed here by LiteRT's formulas, and it runs the stretches between them.
"""

import importlib.util
import itertools
import pickle
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tvm_tiny.errors import InputError, ToolchainError

from . import tolerances
from .tflite_file import Node, Tensor, TfliteModel
from .tflite_float import ARITHMETIC, RELU_LIMITS
from .tflite_tables import gelu, table_entries

LACKING = ("GELU", "RELU_0_TO_1", "RELU_N1_TO_1")


def tflite_reference_name(model: TfliteModel) -> str:
    lacking = ", ".join(sorted({node.operator for node in model.nodes} & set(LACKING)))
    return f"TFLite Micro (which lacks {lacking}: LiteRT's formula stands in)" if lacking else "TFLite Micro"


def tflite_tolerance(model: TfliteModel) -> float:
    computing = [node for node in model.nodes if node.operator in (*ARITHMETIC, "TRANSPOSE_CONV")]
    dtypes = {node.output.dtype for node in computing}
    if "float32" not in dtypes:
        return 0.0
    return tolerances.QUANTISED if "int8" in dtypes else tolerances.FLOAT


def run_tflite_micro(model: TfliteModel, samples: Sequence[np.ndarray]) -> list[np.ndarray]:
    if importlib.util.find_spec("tflite_micro") is None:
        raise ToolchainError(
            "A TFLite model is verified against TFLite Micro, which is not installed. Run: pip install tflite-micro"
        )
    count = len(samples[0]) if samples else 1
    values = dict(zip(model.inputs, samples, strict=True))

    def value(tensor: Tensor) -> np.ndarray:
        return values[tensor] if tensor in values else np.stack([tensor.constant] * count)

    # Arithmetic on shapes was done on import, and TFLite Micro lacks some of it.
    values |= {node.output: value(node.output) for node in model.nodes if node.output.data is not None}
    remaining = [(position, node) for position, node in enumerate(model.nodes) if node.output.data is None]
    for is_lacking, group in itertools.groupby(remaining, lambda entry: entry[1].operator in LACKING):
        positions, nodes = zip(*group, strict=True)
        if is_lacking:
            for node in nodes:
                values[node.output] = _stand_in(node, value(node.inputs[0]))
            continue
        needed = {*model.outputs, *(x for node in model.nodes[positions[-1] + 1 :] for x in node.inputs)}
        inputs = {x: values[x] for node in nodes for x in node.inputs if x in values}
        if outputs := [x for node in nodes for x in node.outputs if x in needed]:
            values |= zip(outputs, _run_stretch(model, positions, inputs, outputs, count), strict=True)
    return [value(tensor) for tensor in model.outputs]


def _stand_in(node: Node, samples: np.ndarray) -> np.ndarray:
    if node.output.dtype == "int8":
        return table_entries(node)[samples.astype(int) + 128]
    return gelu(node, samples) if node.operator == "GELU" else np.clip(samples, *RELU_LIMITS[node.operator])


def _run_stretch(
    model: TfliteModel, operators: Sequence[int], inputs: dict[Tensor, np.ndarray], outputs: list[Tensor], count: int
) -> list[np.ndarray]:
    """In a process of its own, since TFLite Micro aborts on what it cannot compute."""
    request = {
        "content": model.content,
        "operators": operators,
        "inputs": {model.tensors.index(tensor): array for tensor, array in inputs.items()},
        "outputs": [model.tensors.index(tensor) for tensor in outputs],
        "count": count,
        # Room for every tensor at once, for 32-bit sums of each, and for the records of the layers.
        "arena_bytes": sum(8 * x.size + 1024 for x in model.tensors if not x.defect) + 2**20,
    }
    command = [sys.executable, "-P", str(Path(__file__).with_name("tflite_oracle.py"))]
    finished = subprocess.run(command, input=pickle.dumps(request), capture_output=True)
    if finished.returncode:
        lines = finished.stderr.decode(errors="replace").splitlines()
        reason = " ".join(line.strip() for line in lines if line.strip())[:400] or "it aborted"
        raise InputError(
            f"TFLite Micro cannot run the model on these samples, so there is nothing to verify against: {reason}. "
            "Check the samples, or upgrade tflite-micro."
        )
    arrays = pickle.loads(finished.stdout)
    return [array.reshape(count, *tensor.shape) for array, tensor in zip(arrays, outputs, strict=True)]
