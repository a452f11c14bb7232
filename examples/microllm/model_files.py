"""A GPT to an ONNX file, and back."""

from pathlib import Path

import onnx
import torch
from onnx import numpy_helper
from stories import CONTEXT

from tvm_tiny import compress
from tvm_tiny.models import GPT


def save(model: GPT, path: Path) -> None:
    compress.export_onnx(model, torch.zeros(1, CONTEXT, dtype=torch.long), path, output_names=["logits"])


def load(path: Path, head_width: int = 32) -> GPT:
    """The export keeps PyTorch's names, but a matrix has become its transpose, and its name has gone to its node."""
    graph = onnx.load(path).graph
    tensors = {tensor.name: torch.tensor(numpy_helper.to_array(tensor)) for tensor in graph.initializer}
    weights = {name: tensor for name, tensor in tensors.items() if name.endswith((".weight", ".bias"))}
    for node in graph.node:
        if node.op_type == "MatMul" and node.name.startswith("layers.") and node.input[1] in tensors:
            weights[f"{node.name}.weight"] = tensors[node.input[1]].T
    return GPT.from_weights(weights, head_width=head_width)
