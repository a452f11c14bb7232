"""From a lowered module to a program and its report."""

import dataclasses
from dataclasses import dataclass

from tvm import ir

from tvm_tiny.report import LayerReport, Report
from tvm_tiny.schedules.footprint import aligned

from .arena import Arena, plan_arena
from .c_interface import constant_offsets, entry_source, header
from .c_operators import operator_source
from .call_sequence import CallSequence, Value, read_calls
from .program import INCLUDE_FOLDER, SOURCE_FOLDER, Program

_STACK_BYTES = 512  # calls go three deep whatever the model, and buffers live in the arena


@dataclass(frozen=True)
class Emitted:
    program: Program
    report: Report
    sequence: CallSequence
    arena: Arena


def emit(module: ir.IRModule, interface: Program) -> Emitted:
    """`interface` is the program without its files."""
    sequence = read_calls(module)
    arena = plan_arena(sequence.buffers)
    operators = operator_source(interface, module, sequence, arena)
    files = {
        f"{INCLUDE_FOLDER}/tvmgen_{interface.name}.h": header(interface, arena.size),
        f"{SOURCE_FOLDER}/{interface.name}_lib0.c": entry_source(interface, sequence.constants, arena.size),
        f"{SOURCE_FOLDER}/{interface.name}_lib1.c": operators.text,
    }
    report = Report(
        target=interface.core.name,
        layers=_layer_reports(sequence),
        arena_bytes=arena.size,
        arena_lower_bound_bytes=arena.lower_bound,
        io_bytes=sum(tensor.nbytes for tensor in (*interface.inputs, *interface.outputs)),
        estimated_stack_bytes=_STACK_BYTES,
        constant_bytes=constant_offsets(sequence.constants)[1],
        estimated_code_bytes=operators.code_bytes,
    )
    return Emitted(dataclasses.replace(interface, files=files), report, sequence, arena)


def _layer_reports(sequence: CallSequence) -> tuple[LayerReport, ...]:
    counted: set[Value] = set()
    reports = []
    for call in sequence.calls:
        constants = {value for value in call.inputs if value.constant is not None} - counted
        counted |= constants
        reports.append(
            LayerReport(
                name=call.layer.name,
                kernel=call.layer.kernel,
                general=call.layer.general,
                weight_format=call.layer.weight_format,
                constant_bytes=sum(aligned(value.nbytes) for value in constants),
                scratch_bytes=call.scratch.size if call.scratch else 0,
                estimated_instructions=round(call.layer.cost),
            )
        )
    return tuple(reports)
