"""The two files that pass between Python and the test driver. runtime/driver.h describes them."""

import enum
import io
import struct
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tvm_tiny.aot.program import Program

REQUEST_FILE = "request.bin"
RESULTS_FILE = "results.bin"
GUARD_BYTES = 256
ARENA = -1  # in place of a buffer's index

_REQUEST = struct.Struct("<III")
_FOOTPRINT = struct.Struct("<II")
_VERDICT = struct.Struct("<IiIII")
_LAYER_COST = np.dtype([("ticks", "<u8"), ("cycles", "<u8")])


class Outcome(enum.IntEnum):
    PASSED = 0
    BAD_STATUS = 1
    WROTE_BEFORE = 2
    WROTE_AFTER = 3
    WROTE_INPUT = 4
    STACK_OVERFLOW = 5
    FAULT = 6
    TOO_MANY_LAYERS = 7


@dataclass(frozen=True)
class Verdict:
    outcome: int
    detail: int
    fault_address: int
    stack_bytes: int
    layers: int


@dataclass(frozen=True)
class PassedSample:
    outputs: tuple[np.ndarray, ...]
    stack_bytes: int
    costs: np.ndarray  # [layers], with the fields "ticks" and "cycles"


@dataclass(frozen=True)
class Results:
    flash_bytes: int
    static_ram_bytes: int
    passed: tuple[PassedSample, ...]
    failure: Verdict | None  # of the sample after those that passed, if the driver lived to give one


def buffer_bytes(program: Program) -> int:
    """Enough RAM for the inputs and outputs, with their guards, misalignment and padding."""
    return sum(tensor.nbytes + 2 * GUARD_BYTES + 32 for tensor in program.inputs + program.outputs)


def encode_request(inputs: Sequence[np.ndarray], samples: int, *, guarded: bool, misalign: bool) -> bytes:
    header = _REQUEST.pack(samples, GUARD_BYTES if guarded else 0, misalign)
    return header + b"".join(array[sample : sample + 1].tobytes() for sample in range(samples) for array in inputs)


def decode_results(program: Program, content: bytes) -> Results:
    """Reads as many whole samples as the driver wrote before it ended."""
    stream = io.BytesIO(content)
    flash_bytes = static_ram_bytes = 0
    passed = []
    try:
        flash_bytes, static_ram_bytes = _FOOTPRINT.unpack(_take(stream, _FOOTPRINT.size))
        while (verdict := Verdict(*_VERDICT.unpack(_take(stream, _VERDICT.size)))).outcome == Outcome.PASSED:
            outputs = tuple(
                np.frombuffer(_take(stream, tensor.nbytes), tensor.dtype).reshape(tensor.shape)
                for tensor in program.outputs
            )
            costs = np.frombuffer(_take(stream, verdict.layers * _LAYER_COST.itemsize), _LAYER_COST)
            passed.append(PassedSample(outputs, verdict.stack_bytes, costs))
    except EOFError:
        return Results(flash_bytes, static_ram_bytes, tuple(passed), None)
    return Results(flash_bytes, static_ram_bytes, tuple(passed), verdict)


def _take(stream: io.BytesIO, size: int) -> bytes:
    content = stream.read(size)
    if len(content) < size:
        raise EOFError
    return content
