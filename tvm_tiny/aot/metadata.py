"""metadata.json of Model Library Format 7, with a versioned section of our own in each module."""

import dataclasses
import datetime
from collections.abc import Mapping
from types import GenericAlias
from typing import Any, TypeVar

from tvm_tiny.errors import InputError
from tvm_tiny.interface.program import Decoder, Pool, Program, Tensor
from tvm_tiny.report.layers import BufferReport, LayerReport, PoolReport, Report, RoutineReport
from tvm_tiny.schedules.cores import CORES

LIBRARY_FORMAT_VERSION = 7
SECTION = "tvm_tiny"
SECTION_VERSION = 2  # version 1 lacks cycles, the clock, and the layers' kinds, which `LayerReport` works out
_CPU = 1
_Record = TypeVar("_Record", Decoder, Pool, BufferReport, LayerReport, PoolReport, Report, RoutineReport)


def describe(program: Program, report: Report, timestamp: int) -> dict[str, Any]:
    """One entry of `modules`."""
    main = {
        "device": _CPU,
        "workspace_size_bytes": report.arena_bytes,
        "constants_size_bytes": report.constant_bytes,
        "io_size_bytes": sum(tensor.nbytes for tensor in program.inputs + program.outputs),
        "inputs": {tensor.name: {"dtype": tensor.dtype, "size": tensor.nbytes} for tensor in program.inputs},
        "outputs": {tensor.member: {"dtype": tensor.dtype, "size": tensor.nbytes} for tensor in program.outputs},
    }
    # A layer's scratch is part of the main workspace.
    operators = [
        {"function_name": layer.name, "workspace": [{"device": _CPU, "workspace_size_bytes": 0}]}
        for layer in report.layers
    ]
    return {
        "model_name": program.name,
        "style": "full-model",
        "export_datetime": datetime.datetime.fromtimestamp(timestamp, datetime.UTC).strftime("%Y-%m-%d %H:%M:%SZ"),
        "executors": ["aot"],
        "target": ["c" if program.core.board is None else f"c -keys=arm_cpu,cpu -mcpu={program.core.name}"],
        "external_dependencies": [],
        "memory": {"functions": {"main": [main], "operator_functions": operators}},
        SECTION: {
            "version": SECTION_VERSION,
            "inputs": [dataclasses.asdict(tensor) for tensor in program.inputs],
            "outputs": [dataclasses.asdict(tensor) for tensor in program.outputs],
            "workspace_pools": [dataclasses.asdict(pool) for pool in program.workspace_pools],
            "constant_pool": dataclasses.asdict(program.constant_pool) if program.constant_pool else None,
            "io_in_workspace": program.io_in_workspace,
            "decoder": dataclasses.asdict(program.decoder) if program.decoder else None,
            "report": dataclasses.asdict(report),
        },
    }


def restore(name: str, module: Any, files: Mapping[str, str]) -> tuple[Program, Report]:
    """Raises KeyError, TypeError or ValueError if the metadata is malformed."""
    if SECTION not in module:
        raise InputError("it was not written by tvm_tiny. Compile the model again with tvm-tiny compile")
    section = module[SECTION]
    if section["version"] > SECTION_VERSION:
        raise InputError(f"its format version, {section['version']}, is newer than this release. Upgrade tvm_tiny")
    inputs, outputs = (
        tuple(Tensor(**tensor | {"shape": tuple(map(int, tensor["shape"]))}) for tensor in section[key])
        for key in ("inputs", "outputs")
    )
    report = _restore_report(section["report"])
    program = Program(
        name,
        CORES[report.target],
        inputs,
        outputs,
        files,
        workspace_pools=tuple(_record(Pool, pool) for pool in section["workspace_pools"]),
        constant_pool=_record(Pool, section["constant_pool"]) if section["constant_pool"] else None,
        io_in_workspace=bool(section["io_in_workspace"]),
        decoder=_record(Decoder, section["decoder"]) if section.get("decoder") else None,
    )
    words = [name, *(tensor.member for tensor in inputs + outputs), *(pool.name for pool in program.external_pools)]
    if not all(f"_{word}".isidentifier() for word in words):
        raise ValueError("a C name is invalid")
    return program, report


def _restore_report(stored: Any) -> Report:
    layers = tuple(
        _record(LayerReport, layer | {"routines": tuple(_record(RoutineReport, r) for r in layer.get("routines", ()))})
        for layer in stored["layers"]
    )
    pools = tuple(
        _record(PoolReport, pool | {"buffers": tuple(_record(BufferReport, buffer) for buffer in pool["buffers"])})
        for pool in stored["pools"]
    )
    return _record(Report, stored | {"layers": layers, "pools": pools})


def _record(kind: type[_Record], values: Any) -> _Record:
    """A value of the wrong type would otherwise fail much later, when it is printed."""
    record = kind(**values)
    for name, expected in kind.__annotations__.items():
        if not isinstance(expected, GenericAlias) and not isinstance(getattr(record, name), expected):
            raise TypeError(f"{name} has the wrong type")
    return record
