"""PyTorch models, by way of PyTorch's own ONNX exporter. Only a caller who has imported torch can get here."""

import sys
from typing import Any

import onnx

from tvm_tiny.errors import InputError


def is_torch_model(source: object) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(source, torch.nn.Module | torch.export.ExportedProgram)


def export_to_onnx(source: Any, example_inputs: Any) -> onnx.ModelProto:
    """A module is exported in evaluation mode, and left in the mode that it had."""
    torch = sys.modules["torch"]
    is_module = isinstance(source, torch.nn.Module)
    if is_module and example_inputs is None:
        raise InputError("A torch module needs example inputs. Pass example_inputs=(tensor, ...), or a dictionary.")
    keywords = example_inputs if isinstance(example_inputs, dict) else {}
    is_sequence = isinstance(example_inputs, tuple | list)
    arguments = tuple(example_inputs) if is_sequence else () if keywords or not is_module else (example_inputs,)
    modes = {module: module.training for module in source.modules()} if is_module else {}
    try:
        for module in modes:
            module.training = False
        return torch.onnx.export(source, arguments, kwargs=keywords, dynamo=True, verbose=False).model_proto
    except ImportError as error:
        raise InputError(f"Exporting a torch model needs {error.name}. Install tvm_tiny's `train` extra.") from error
    except Exception as error:
        cause = str(error.__cause__ or error).strip().splitlines()[0]
        raise InputError(
            f"PyTorch cannot export the model: {cause} Make torch.onnx.export work on it first."
        ) from error
    finally:
        for module, training in modes.items():
            module.training = training
