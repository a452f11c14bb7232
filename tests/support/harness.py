"""Runs models and single operators, and gives the oracles that they are compared with."""

import numpy as np
import tvm
from tvm import ir, relax

from tvm_tiny.aot.emit import emit
from tvm_tiny.compiler.options import Options
from tvm_tiny.compiler.pipeline import canonical_passes, fusion_passes
from tvm_tiny.frontend.model import read_model
from tvm_tiny.interface.program import Program
from tvm_tiny.interface.signature import signature
from tvm_tiny.micro.runner import execute
from tvm_tiny.micro.toolchain import BuildOptions
from tvm_tiny.relay_passes.graph.dataflow import FunctionBuilder, constant
from tvm_tiny.relay_passes.graph.layer import Layer, with_layer
from tvm_tiny.relay_passes.legalise_operators import legalise_operators
from tvm_tiny.schedules.cores import CORES
from tvm_tiny.schedules.kernel.tir_traversal import dtype_of, shape_of

STRICT = ("-Wall", "-Wextra", "-Werror")
ONE_CORE_AN_ISA = ("host", "cortex-m7", "cortex-m55")


def kernels(module):
    """The tuned kernels of a compiled module, by the first word of their names, and "general" for the rest.

    A float kernel is, for example, "dense float". The conversions at a model's edges count with the rest.
    """
    return [
        "general"
        if layer.general or layer.kernel in ("quantize", "dequantize")
        else layer.kernel.split()[0].rstrip(",") + " float" * layer.in_float
        for layer in module.report.layers
    ]


def canonical(model):
    return canonical_passes()(read_model(model, {}).module)


def fused(model, calibration=None):
    """The Relax module with its composite functions. `calibration` is a dictionary of samples."""
    samples = None if calibration is None else list(calibration.values())
    return fusion_passes(Options(CORES["host"]), samples)(canonical(model))


def run_with_stock_tvm(module, samples):
    """The first output of a Relax module, for a dictionary of samples."""
    machine = relax.VirtualMachine(
        tvm.compile(legalise_operators()(module), tvm.target.Target({"kind": "llvm", "opt-level": 0})), tvm.cpu()
    )
    results = [
        machine["main"](*map(tvm.runtime.tensor, map(np.asarray, sample)))
        for sample in zip(*samples.values(), strict=True)
    ]
    return np.stack([(result if hasattr(result, "numpy") else result[0]).numpy() for result in results])


def steps_apart(actual, expected):
    assert actual.shape == expected.shape
    return int(np.abs(actual.astype(int) - expected).max())


def run_kernels(cases, target, options=None):
    """Runs many kernels in one build, with buffers at odd addresses between guards.

    A case is a Kernel and its inputs, each with the same leading sample axis. Returns a [samples, size] array a case.
    """
    blocks, builder = relax.BlockBuilder(), FunctionBuilder()
    parameters, arrays, results = [], [], []
    for index, (kernel, inputs) in enumerate(cases):
        *buffers, output = kernel.function.params
        own = [ir.Var(f"x{index}_{i}", _type_of(buffer)) for i, buffer in enumerate(buffers[: len(inputs)])]
        arrays += [array.reshape(len(array), *shape_of(buffer)) for array, buffer in zip(inputs, buffers, strict=False)]
        constants = [
            constant(c.reshape(shape_of(b))) for c, b in zip(kernel.constants, buffers[len(own) :], strict=True)
        ]
        layer = Layer(f"case {index}", "test", False, 0, in_place=kernel.in_place)
        function = blocks.add_func(with_layer(kernel.function.without_attr("global_symbol"), layer), f"case_{index}")
        parameters += own
        results.append(relax.call_tir(function, own + constants, _type_of(output)))
    blocks.add_func(builder.finish(parameters, ir.Tuple(results)), "main")
    module = blocks.get()
    interface = Program("test", CORES[target], *signature(module, [f"y{i}" for i in range(len(cases))]), files={})
    execution = execute(emit(module, interface).program, arrays, options or BuildOptions(flags=STRICT), misalign=True)
    assert (execution.stack_bytes or 0) <= 1024
    return [output.reshape(len(output), -1) for output in execution.outputs]


def _type_of(buffer):
    return relax.TensorType(shape_of(buffer), dtype_of(buffer))
