"""What the frames between the host and the server mean. runtime/server.c is the other end."""

import contextlib
import dataclasses
import enum
import hashlib
import json
import struct
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any, NamedTuple

import numpy as np

from tvm_tiny.errors import InputError
from tvm_tiny.interface.program import INCLUDE_FOLDER, SOURCE_FOLDER, Program, Tensor
from tvm_tiny.text import describe_tokenizer

from .text_inputs import text_inputs

ARENA = -1  # in place of a region's index
CALLS_VERSION = 1
ANSWER_SIZE = struct.Struct("<I")
GREETING = struct.Struct("<16s5I")
VERDICT = struct.Struct("<IiIII")
LAYER_COST = np.dtype([("ticks", "<u8"), ("cycles", "<u8")])


class Kind(enum.IntEnum):
    HELLO = 1
    LOAD = 2
    RUN = 3
    READ_OUTPUTS = 4
    READ_COSTS = 5
    READ_DESCRIPTION = 6
    CALL = 7
    READ_ANSWER = 8
    REPLY = 0x80
    REFUSED = 0x81
    STARTED = 0x82
    FAULTED = 0x83


class Outcome(enum.IntEnum):
    PASSED = 0
    BAD_STATUS = 1
    WROTE_BEFORE = 2
    WROTE_AFTER = 3
    WROTE_INPUT = 4
    STACK_OVERFLOW = 5
    FAULT = 6
    TOO_MANY_LAYERS = 7


class Greeting(NamedTuple):
    fingerprint: bytes
    frame_bytes: int  # the most data that a frame carries
    description_bytes: int
    flash_bytes: int  # this and the next are 0 where the firmware cannot tell
    static_ram_bytes: int
    max_layers: int  # 0 unless built for profiling


class Verdict(NamedTuple):
    outcome: int
    detail: int
    fault_address: int
    stack_bytes: int
    layers: int


@dataclass(frozen=True)
class Calls:
    """What a model with a cache or a tokenizer offers besides RUN. Firmware of any other model knows no calls."""

    version: int
    context: int  # 0 unless it is a decoder
    max_text_tokens: int  # 0 unless it takes text


@dataclass(frozen=True)
class Description:
    """What firmware says of its model, so that a session needs nothing but the link."""

    name: str
    target: str
    inputs: tuple[Tensor, ...]
    outputs: tuple[Tensor, ...]
    seconds: int  # after which a sample counts as hung
    calls: Calls | None = None

    @classmethod
    def of(cls, program: Program) -> "Description":
        # The sources are mostly weights, so their length stands in for the work.
        seconds = 120 + sum(map(len, c_files(program).values())) // 2000
        context, tokens = program.decoder.context if program.decoder else 0, _max_text_tokens(program)
        calls = Calls(CALLS_VERSION, context, tokens) if context or tokens else None
        return cls(program.name, program.core.name, program.inputs, program.outputs, seconds, calls)

    def encode(self) -> bytes:
        fields = {key: value for key, value in dataclasses.asdict(self).items() if value is not None}
        return json.dumps(fields, separators=(",", ":")).encode()

    @classmethod
    def decode(cls, content: bytes) -> "Description":
        fields = json.loads(content)
        inputs, outputs = (tuple(map(_tensor, fields[key])) for key in ("inputs", "outputs"))
        calls = Calls(**_known(Calls, fields["calls"])) if "calls" in fields else None
        return cls(fields["name"], fields["target"], inputs, outputs, fields["seconds"], calls)

    @property
    def context(self) -> int:
        return self.calls.context if self.calls else 0

    @property
    def max_text_tokens(self) -> int:
        return self.calls.max_text_tokens if self.calls else 0

    @property
    def vocab_size(self) -> int:
        """Of a decoder."""
        return self.outputs[0].shape[-1]


def _max_text_tokens(program: Program) -> int:
    if tokenizer := describe_tokenizer(program):
        with contextlib.suppress(InputError):  # which whoever gives it text will see
            return program.decoder.context if program.decoder else text_inputs(program.inputs, tokenizer).window
    return 0


def _tensor(fields: dict[str, Any]) -> Tensor:
    return Tensor(**_known(Tensor, fields | {"shape": tuple(fields["shape"])}))


def _known(record: type[Tensor | Calls], fields: dict[str, Any]) -> dict[str, Any]:
    """A later release may add keys."""
    return {field.name: fields[field.name] for field in dataclasses.fields(record) if field.name in fields}


def c_files(program: Program) -> dict[str, str]:
    return {
        name: text
        for name, text in sorted(program.files.items())
        if any(PurePosixPath(name).is_relative_to(folder) for folder in (SOURCE_FOLDER, INCLUDE_FOLDER))
    }


def fingerprint(program: Program) -> bytes:
    """Of the C, weights included, which is the same each time that a model is compiled with the same options."""
    digest = hashlib.sha256()
    for name, text in c_files(program).items():
        digest.update(f"{name}\0{text}\0".encode())
    return digest.digest()[:16]
