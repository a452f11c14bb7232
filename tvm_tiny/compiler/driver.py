"""`compile`: import, run the passes, fit the budget, emit."""

import contextlib
import dataclasses
import functools
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Literal

import numpy as np
import tvm

from tvm_tiny.aot.emit import Emitted, emit
from tvm_tiny.errors import Error, InputError
from tvm_tiny.frontend import tolerances
from tvm_tiny.frontend.model import Model, read_model
from tvm_tiny.frontend.second_opinion import last_line, refusal_by_its_own_runtime
from tvm_tiny.frontend.torch_export import export_to_onnx, is_torch_model
from tvm_tiny.interface.program import Pool, Program
from tvm_tiny.interface.signature import signature
from tvm_tiny.module import Module
from tvm_tiny.relay_passes.analysis.kept_layers import check_layer_names
from tvm_tiny.relay_passes.decoding.put_prefill_first import PutPrefillFirst
from tvm_tiny.relay_passes.graph.errors import ModelError
from tvm_tiny.report.accuracy import Accuracy
from tvm_tiny.report.layers import measure_when_rendered
from tvm_tiny.report.verification import LayerCheck
from tvm_tiny.samples.arrays import read_samples
from tvm_tiny.text import check_vocabulary, read_tokenizer

from .budget import fit_budget
from .companions import Companion, generator_companion, tokenizer_companion
from .decoding import read_language_model
from .layer_errors import check_layers
from .named_boards import find_board
from .options import Options, find_core, parse_clock, parse_compression, parse_context, parse_pools, parse_size
from .pipeline import canonical_passes, fusion_passes, lowering_passes
from .stages import Hooks, UserPasses

_MEASURED_SAMPLES = 16  # for the errors in a report

_Shapes = Mapping[str, Sequence[int]]
_Check = Callable[[Sequence[np.ndarray]], tuple[LayerCheck, ...]]


@dataclasses.dataclass(frozen=True)
class _Fused:
    source: Model
    interface: Program
    module: tvm.ir.IRModule  # with a kernel chosen for each layer
    samples: Sequence[np.ndarray] | None  # of the calibration, as `check` takes them
    check: _Check | None


def compile(
    model: object,
    target: str | tvm.target.Target | None = None,
    *,
    board: str | None = None,
    calibration: object = None,
    context: int | None = None,
    tokenizer: str | os.PathLike[str] | None = None,
    input_shapes: Mapping[str, Sequence[int]] | None = None,
    example_inputs: object = None,
    keep_float: str | Sequence[str] = (),
    prune: Mapping[str, float | tuple[float, int]] | None = None,
    cluster: Mapping[str, int] | None = None,
    module_name: str = "default",
    optimize: Literal["speed", "size"] = "speed",
    ram: int | str | None = None,
    flash: int | str | None = None,
    clock_mhz: float | None = None,
    workspace_pools: str | Sequence[str] | Mapping[str, int | str | None] = (),
    constant_pool: str | None = None,
    io_in_workspace: bool = False,
    passes: UserPasses | None = None,
    dump_ir: str | os.PathLike[str] | None = None,
) -> Module:
    """Compile a model to C that computes what the model says.

    Args:
        model: An ONNX or TFLite path, an ONNX model, a Relax IRModule, or a torch module or ExportedProgram.
        target: "host", a core such as "cortex-m4", or a TVM target with that `mcpu`. By default the board's
            core, or else "cortex-m7".
        board: A chip or board, such as "stm32f746". It sets `target`, `ram`, `flash` and `clock_mhz` by default.
        calibration: Sample inputs. If given, the model is quantised to int8. A decoder's are token ids.
        context: For a causal language model, the most tokens in a text. It then compiles to a prefill and a step
            over a cache of keys and values, in place of `run`.
        tokenizer: A Hugging Face tokenizer.json, to be generated as C beside the model.
        input_shapes: Sizes for inputs with open axes. An open first axis is otherwise 1.
        example_inputs: For a torch module: a tensor, a tuple of them, or a dictionary by argument name.
        keep_float: Layers not to quantise, by their names in the report. * and ? are wildcards.
        prune: Lossy. For layers so named, the share of weights to zero in blocks of 4, or (share, block).
        cluster: Lossy. For layers so named, the size of the groups in which four values are to remain.
        module_name: The <name> in tvmgen_<name>_run.
        optimize: Whether each layer gets its fastest or its smallest kernel. Results are the same.
        ram: A budget in bytes, or as "320K". Kernels give up speed to meet it; BudgetError if they cannot.
        flash: Likewise.
        clock_mhz: The core's clock, at which the report gives its modelled cycles as milliseconds.
        workspace_pools: The name of a pool that the caller provides in place of the static arena. Or several, as
            largest sizes by name, which are filled in order; the last size may be None.
        constant_pool: The name of a pool that the caller provides for the weights.
        io_in_workspace: Whether inputs and outputs lie in the workspace pools, sharing bytes with other tensors.
        passes: TVM passes of your own, by the stage that they follow: import, canonicalise, quantise, fuse, choose
            or lower.
        dump_ir: A folder in which to write the module after each stage.
    """
    kept = (keep_float,) if isinstance(keep_float, str) else tuple(keep_float)
    named = None if board is None else find_board(board)
    if named:
        target = named.core if target is None else target
        ram = named.ram_kib * 1024 if ram is None else ram
        flash = named.flash_kib * 1024 if flash is None else flash
        clock_mhz = named.clock_mhz if clock_mhz is None else clock_mhz
    clock_mhz = parse_clock(clock_mhz)
    options = Options(
        core=find_core("cortex-m7" if target is None else target),
        module_name=module_name,
        optimize=optimize,
        ram=parse_size(ram, "RAM"),
        flash=parse_size(flash, "flash"),
        keep_float=kept,
        workspace_pools=parse_pools(workspace_pools, io_in_workspace),
        constant_pool=None if constant_pool is None else Pool(constant_pool),
        io_in_workspace=bool(io_in_workspace),
        compression=parse_compression(prune or {}, cluster or {}),
        context=parse_context(context),
    )
    hooks = Hooks(passes or {}, dump_ir)
    spec = None if tokenizer is None else read_tokenizer(tokenizer)
    model = export_to_onnx(model, example_inputs) if is_torch_model(model) else model
    with _explaining_failure(model, hooks):
        prepare = _fuse_model if options.context is None else _fuse_decoder
        fused = prepare(model, input_shapes or {}, calibration, options, hooks)
        companions = [generator_companion(fused.interface)] if fused.interface.decoder else []
        if spec is not None:
            check_vocabulary(spec, fused.source.module)
            companions.append(tokenizer_companion(spec, module_name))
        finish = functools.partial(_finish, fused.interface, companions, hooks)
        emitted = fit_budget(fused.module, options, finish)
        files = {**emitted.program.files, f"src/{module_name}.relay": fused.module["main"].script()}
    reference, samples, check = fused.source.reference, fused.samples, fused.check
    if calibration is not None or options.compression:
        reference = dataclasses.replace(reference, tolerance=tolerances.CALIBRATED)
    report = dataclasses.replace(
        emitted.report,
        board=named.name if named else None,
        clock_mhz=clock_mhz,
        ram_budget_bytes=options.ram,
        flash_budget_bytes=options.flash,
    )
    if samples is not None and check is not None:
        few = [array[:: math.ceil(len(array) / _MEASURED_SAMPLES)].copy() for array in samples]
        measure_when_rendered(report, lambda: _accuracy_on_calibration(check, few))
    return Module(dataclasses.replace(emitted.program, files=files), report, reference, check)


def _fuse_model(model: object, shapes: _Shapes, calibration: object, options: Options, hooks: Hooks) -> _Fused:
    source = read_model(model, shapes)
    interface = _interface(source, options)
    samples = None if calibration is None else _calibration_samples(calibration, interface)
    check_layer_names(source.module, options.keep_float)
    canonical = canonical_passes(hooks)(source.module)
    fused = fusion_passes(options, samples, hooks)(canonical)
    return _Fused(source, interface, fused, samples, functools.partial(check_layers, canonical, fused))


def _fuse_decoder(model: object, shapes: _Shapes, calibration: object, options: Options, hooks: Hooks) -> _Fused:
    assert options.context
    language_model = read_language_model(model, shapes, options.context, options, hooks)
    interface = language_model.interface(options)
    sequences = None if calibration is None else language_model.sequences(calibration, interface.inputs[0])
    fused = language_model.fused(options, sequences, hooks)
    return _Fused(language_model.source, interface, fused, None, None)


def _finish(
    interface: Program, companions: Sequence[Companion], hooks: Hooks, options: Options, module: tvm.ir.IRModule
) -> Emitted:
    lowered = lowering_passes(options, hooks)(module)
    if interface.decoder:
        lowered = tvm.ir.transform.Sequential([PutPrefillFirst()])(lowered)
    emitted = emit(lowered, interface)
    return functools.reduce(lambda so_far, companion: companion.added_to(so_far), companions, emitted)


def _accuracy_on_calibration(check: _Check, samples: Sequence[np.ndarray]) -> Accuracy:
    try:
        return Accuracy(source="calibration", samples=len(samples[0]), layers=check(samples))
    except Error as error:  # the rest of the report is still wanted
        return Accuracy(source="calibration", samples=0, failure=str(error))


def _interface(source: Model, options: Options) -> Program:
    return Program(
        options.module_name,
        options.core,
        *signature(source.module, source.output_names),
        files={},
        workspace_pools=options.workspace_pools,
        constant_pool=options.constant_pool,
        io_in_workspace=options.io_in_workspace,
    )


@contextlib.contextmanager
def _explaining_failure(model: object, hooks: Hooks) -> Iterator[None]:
    """A damaged model can fail anywhere, with an exception of any type. So can a user's pass, and so can we."""
    try:
        yield
    except Error:
        raise
    except ModelError as error:
        raise InputError(str(error)) from error
    except MemoryError:
        raise InputError("The model is too large for this machine's memory. Make it or its inputs smaller.") from None
    except Exception as error:
        if any(hooks.passes.values()):
            error.add_note("If the traceback does not lead to a pass of your own, please report a fault of tvm_tiny.")
        elif refusal := refusal_by_its_own_runtime(model):
            raise InputError(
                f"The model cannot be compiled ({type(error).__name__}: {last_line(error)}), and {refusal}. "
                "It may be damaged: export it again."
            ) from error
        else:
            error.add_note("This is a fault of tvm_tiny, not of the model. Please report it with this traceback.")
        raise


def _calibration_samples(calibration: object, interface: Program) -> tuple[np.ndarray, ...]:
    arrays = read_samples(calibration, interface.inputs)
    for tensor, array in zip(interface.inputs, arrays, strict=True):
        if array.dtype.kind == "f" and np.isnan(array).any():
            raise InputError(f"The calibration samples for {tensor.name!r} hold NaN. Remove those samples.")
    return arrays
