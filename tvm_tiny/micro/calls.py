"""What a device does with a cache or a tokenizer. runtime/tvm_tiny_calls.h is the other end."""

import enum
import struct
from collections.abc import Sequence

import numpy as np

from tvm_tiny.micro.device import Device

_SAMPLING = struct.Struct("<fII")
_TOKEN = np.dtype("<i4")


class Operation(enum.IntEnum):
    RESET = 1
    FEED = 2
    NEXT = 3


def reset(device: Device, temperature: float = 0.0, top_k: int = 0, seed: int = 0) -> None:
    device.call(Operation.RESET, _SAMPLING.pack(temperature, top_k, seed), "Emptying the cache")


def feed(device: Device, tokens: Sequence[int] | np.ndarray) -> None:
    """All but the last reach the cache."""
    step = device.greeting.frame_bytes // _TOKEN.itemsize
    for start in range(0, len(tokens), step):
        part = np.asarray(tokens[start : start + step], _TOKEN)
        device.call(Operation.FEED, part.tobytes(), "Feeding the prompt", steps=len(part))


def next_token(device: Device) -> int:
    return int.from_bytes(device.call(Operation.NEXT, b"", "Generating a token"), "little")
