"""Refuses constants that no kernel could compute with."""

import numpy as np
import tvm
from tvm import ir

from tvm_tiny.relay_passes.graph.dataflow import Graph, literal, operands, operator_name
from tvm_tiny.relay_passes.graph.errors import ModelError
from tvm_tiny.relay_passes.graph.graph_pass import graph_pass

_WEIGHTED = ("matmul", "nn.conv1d", "nn.conv2d", "nn.conv3d", "nn.layer_norm", "nn.rms_norm", "take")


@graph_pass()
class CheckConstants:
    """Scales must be positive and finite, and weights free of NaN. It changes nothing."""

    def transform_module(self, module: ir.IRModule, _context: tvm.transform.PassContext) -> ir.IRModule:
        for variable, value in Graph(module["main"]).bindings.items():
            name = operator_name(value)
            scale = literal(value.args[1]) if name in ("quantize", "dequantize") else None
            if scale is not None and not np.all(np.isfinite(scale) & (scale > 0)):
                raise ModelError(
                    f"Node {variable.name!r} has a scale that is zero, negative or not finite. "
                    "Quantise the model again, leaving out masks that hold infinity; or calibrate the float model here."
                )
            for array in map(literal, operands(value)):
                if (
                    array is not None
                    and array.dtype.kind == "f"
                    and (name in _WEIGHTED or array.size > 1)
                    and np.isnan(array).any()
                ):
                    raise ModelError(
                        f"Node {variable.name!r} has NaN among its weights. Check the training that made them."
                    )
        return module
