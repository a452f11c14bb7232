"""From a lowered module to a program and its report."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

from tvm import ir

from tvm_tiny.interface.program import DEFAULT_POOL, INCLUDE_FOLDER, SOURCE_FOLDER, Pool, Program
from tvm_tiny.report.layers import BufferReport, LayerReport, PoolReport, Report, RoutineReport
from tvm_tiny.schedules.cores import Core
from tvm_tiny.schedules.cost import Cost
from tvm_tiny.schedules.kernel.footprint import ALIGNMENT, aligned

from .arena import Arena, plan_arena
from .c_decoder import cache_bytes
from .c_entry import entry_source
from .c_header import header
from .c_operators import operator_source
from .call_sequence import CallSequence, Value, read_calls
from .constant_pool import constant_offsets

_STACK_BYTES = 512  # calls go three deep whatever the model, and buffers live in the arena


@dataclass(frozen=True)
class Emitted:
    program: Program
    report: Report
    sequence: CallSequence
    arena: Arena


def emit(module: ir.IRModule, interface: Program) -> Emitted:
    """`interface` is the program without its files and the sizes of its pools."""
    sequence = read_calls(module, interface.io_in_workspace)
    arena = plan_arena(sequence.buffers, [pool.limit for pool in interface.workspace_pools] or [None])
    constant_bytes = constant_offsets(sequence.constants)[1]
    program = dataclasses.replace(
        interface,
        workspace_pools=tuple(map(_sized, interface.workspace_pools, arena.pool_sizes)),
        constant_pool=_sized(interface.constant_pool, constant_bytes) if interface.constant_pool else None,
    )
    if program.decoder:
        decoder = dataclasses.replace(program.decoder, cache_bytes=cache_bytes(program, sequence))
        program = dataclasses.replace(program, decoder=decoder)
    pools = program.workspace_pools or (Pool(DEFAULT_POOL, nbytes=arena.size),)
    arena_bytes = sum(pool.nbytes for pool in pools)
    operators = operator_source(program, module, sequence, arena)
    files = {
        f"{INCLUDE_FOLDER}/tvmgen_{program.name}.h": header(program, sequence, arena_bytes),
        f"{SOURCE_FOLDER}/{program.name}_lib0.c": entry_source(program, sequence, arena),
        f"{SOURCE_FOLDER}/{program.name}_lib1.c": operators.text,
    }
    report = Report(
        module_name=program.name,
        target=program.core.name,
        layers=_layer_reports(sequence, operators.routines, program.core),
        pools=_pool_reports(program, pools, sequence, arena),
        arena_bytes=arena_bytes,
        arena_lower_bound_bytes=arena.lower_bound,
        io_bytes=0 if program.io_in_workspace else sum(tensor.nbytes for tensor in program.inputs + program.outputs),
        estimated_stack_bytes=_STACK_BYTES,
        constant_bytes=program.constant_pool.nbytes if program.constant_pool else constant_bytes,
        estimated_code_bytes=operators.code_bytes,
        cache_bytes=program.decoder.cache_bytes if program.decoder else 0,
    )
    return Emitted(dataclasses.replace(program, files=files), report, sequence, arena)


def _sized(pool: Pool, nbytes: int) -> Pool:
    return dataclasses.replace(pool, nbytes=max(nbytes, ALIGNMENT))  # the caller declares it, and C has no empty array


def _pool_reports(
    program: Program, pools: Sequence[Pool], sequence: CallSequence, arena: Arena
) -> tuple[PoolReport, ...]:
    roles = {call.scratch: ("scratch", call.layer.name) for call in sequence.calls}
    if program.io_in_workspace:
        roles |= {v.buffer: ("input", x.name) for v, x in zip(sequence.inputs, program.inputs, strict=True)}
        roles |= {v.buffer: ("output", x.name) for v, x in zip(sequence.outputs, program.outputs, strict=True)}
    contents: list[list[BufferReport]] = [[] for _ in pools]
    for buffer in sequence.buffers:
        kind, name = roles.get(buffer, ("activation", buffer.name))
        contents[arena.pool_of[buffer]].append(
            BufferReport(
                name=name,
                kind=kind,
                offset=arena.offsets[buffer],
                size_bytes=buffer.size,
                first_layer=buffer.first,
                last_layer=buffer.last,
            )
        )
    return tuple(
        PoolReport(name=pool.name, size_bytes=pool.nbytes, buffers=tuple(buffers))
        for pool, buffers in zip(pools, contents, strict=True)
    )


def _layer_reports(
    sequence: CallSequence, routines: Sequence[tuple[RoutineReport, ...]], core: Core
) -> tuple[LayerReport, ...]:
    counted: set[Value] = set()
    reports = []
    for call, called in zip(sequence.calls, routines, strict=True):
        constants = {value for value in call.inputs if value.constant is not None} - counted
        counted |= constants
        cycles = Cost.of(call.layer.cost, core).cycles if call.layer.cycles is None else call.layer.cycles
        reports.append(
            LayerReport(
                name=call.layer.name,
                kernel=call.layer.kernel,
                kind=call.layer.kind,
                general=call.layer.general,
                weight_format=call.layer.weight_format,
                constant_bytes=sum(aligned(value.nbytes) for value in constants),
                scratch_bytes=call.scratch.size if call.scratch else 0,
                estimated_instructions=round(call.layer.cost),
                estimated_cycles=round(cycles) if core.board else None,
                routines=called,
            )
        )
    return tuple(reports)
