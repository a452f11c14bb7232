"""`compile`: import, run the passes, fit the budget, emit."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Literal

import numpy as np
import tvm

from .aot.emit import emit
from .aot.program import Program
from .aot.signature import signature
from .budget import fit_budget
from .errors import Error, InputError
from .frontend import tolerances
from .frontend.model import read_model
from .frontend.torch_export import export_to_onnx, is_torch_model
from .layer_errors import check_layers
from .module import Module
from .options import Options, find_core, parse_size
from .pipeline import canonical_passes, fusion_passes, lowering_passes
from .relay_passes.errors import ModelError
from .relay_passes.kept_layers import check_layer_names
from .samples import read_samples


def compile(
    model: object,
    target: str | tvm.target.Target = "cortex-m7",
    *,
    calibration: object = None,
    input_shapes: Mapping[str, Sequence[int]] | None = None,
    example_inputs: object = None,
    keep_float: str | Sequence[str] = (),
    module_name: str = "default",
    optimize: Literal["speed", "size"] = "speed",
    ram: int | str | None = None,
    flash: int | str | None = None,
) -> Module:
    """Compile a model to C that computes what the model says.

    Args:
        model: An ONNX or TFLite path, an ONNX model, a Relax IRModule, or a torch module or ExportedProgram.
        target: "host", a core such as "cortex-m4", or a TVM target with that `mcpu`.
        calibration: Sample inputs. If given, the model is quantised to int8.
        input_shapes: Sizes for inputs with open axes. An open first axis is otherwise 1.
        example_inputs: For a torch module: a tensor, a tuple of them, or a dictionary by argument name.
        keep_float: Layers not to quantise, by their names in the report. * and ? are wildcards.
        module_name: The <name> in tvmgen_<name>_run.
        optimize: Whether each layer gets its fastest or its smallest kernel. Results are the same.
        ram: A budget in bytes, or as "320K". Kernels give up speed to meet it; BudgetError if they cannot.
        flash: Likewise.
    """
    kept = (keep_float,) if isinstance(keep_float, str) else tuple(keep_float)
    options = Options(
        find_core(target), module_name, optimize, parse_size(ram, "RAM"), parse_size(flash, "flash"), kept
    )
    model = export_to_onnx(model, example_inputs) if is_torch_model(model) else model
    with _refusing_the_model():
        source = read_model(model, input_shapes or {})
        interface = Program(module_name, options.core, *signature(source.module, source.output_names), files={})
        samples = None if calibration is None else _calibration_samples(calibration, interface)
        check_layer_names(source.module, options.keep_float)
        canonical = canonical_passes()(source.module)
        fused = fusion_passes(options, samples)(canonical)
        emitted = fit_budget(fused, options, lambda module: emit(lowering_passes(options)(module), interface))
        files = {**emitted.program.files, f"src/{module_name}.relay": fused["main"].script()}
    reference = source.reference
    if samples is not None:
        reference = dataclasses.replace(reference, tolerance=tolerances.CALIBRATED)
    return Module(
        dataclasses.replace(emitted.program, files=files),
        emitted.report,
        reference,
        functools.partial(check_layers, canonical, fused),
    )


@contextlib.contextmanager
def _refusing_the_model() -> Iterator[None]:
    """A damaged model can fail anywhere in TVM, onnx or NumPy, with an exception of any type."""
    try:
        yield
    except Error:
        raise
    except ModelError as error:
        raise InputError(str(error)) from error
    except MemoryError:
        raise InputError("The model is too large for this machine's memory. Make it or its inputs smaller.") from None
    except Exception as error:
        detail = "".join(str(error).strip().splitlines()[-1:])[:300]
        raise InputError(
            f"The model cannot be compiled ({type(error).__name__}: {detail}). It may be damaged: export it again. "
            "If another runtime runs it, please report this as a fault of tvm_tiny."
        ) from error


def _calibration_samples(calibration: object, interface: Program) -> tuple[np.ndarray, ...]:
    arrays = read_samples(calibration, interface.inputs)
    for tensor, array in zip(interface.inputs, arrays, strict=True):
        if array.dtype.kind == "f" and np.isnan(array).any():
            raise InputError(f"The calibration samples for {tensor.name!r} hold NaN. Remove those samples.")
    return arrays
