"""What a device does with a cache or a tokenizer. runtime/tvm_tiny_calls.h is the other end."""

import enum
import struct
from collections.abc import Iterator, Sequence

import numpy as np

from tvm_tiny.errors import InputError
from tvm_tiny.text import TokenizerStatus

from .device import Device, StatusError

_SAMPLING = struct.Struct("<fII")
_TOKEN = np.dtype("<i4")
_TEXT_TOO_LONG = 65


class Operation(enum.IntEnum):
    RESET = 1
    FEED = 2
    NEXT = 3
    BEGIN_TEXT = 4
    MORE_TEXT = 5
    ENCODE = 6
    DECODE = 7
    FINISH_DECODING = 8


def reset(device: Device, temperature: float = 0.0, top_k: int = 0, seed: int = 0) -> None:
    device.call(Operation.RESET, _SAMPLING.pack(temperature, top_k, seed), "Emptying the cache")


def feed(device: Device, tokens: Sequence[int] | np.ndarray) -> None:
    """All but the last reach the cache."""
    for part in _in_frames(device, tokens):
        device.call(Operation.FEED, part.tobytes(), "Feeding the prompt", steps=len(part))


def next_token(device: Device) -> int:
    return int.from_bytes(device.call(Operation.NEXT, b"", "Generating a token"), "little")


def encode(device: Device, text: str, label: str) -> np.ndarray:
    """The token ids. Unless the model is a decoder, they also become its inputs. `label` names the text in errors."""
    try:
        data = text.encode()
    except UnicodeEncodeError as error:
        raise InputError(f"{label} is not valid Unicode at character {error.start}. Give it as UTF-8.") from None
    step = device.greeting.frame_bytes
    try:
        for start in range(0, len(data) or 1, step):
            device.call(Operation.MORE_TEXT if start else Operation.BEGIN_TEXT, data[start : start + step], label)
        return np.frombuffer(device.call(Operation.ENCODE, b"", label), _TOKEN)
    except StatusError as error:
        raise _explain_refusal(device, error, label, len(data)) from None


def decode(device: Device, tokens: Sequence[int]) -> str:
    """Appends the tokens to the text since the reset, and returns the whole characters that the last one adds."""
    answers = [device.call(Operation.DECODE, part.tobytes(), "Decoding") for part in _in_frames(device, tokens)]
    return answers[-1].decode(errors="replace")


def finish_decoding(device: Device) -> str:
    return device.call(Operation.FINISH_DECODING, b"", "Decoding").decode(errors="replace")


def _in_frames(device: Device, tokens: Sequence[int] | np.ndarray) -> Iterator[np.ndarray]:
    step = device.greeting.frame_bytes // _TOKEN.itemsize
    return (np.asarray(tokens[start : start + step], _TOKEN) for start in range(0, len(tokens), step))


def _explain_refusal(device: Device, error: StatusError, label: str, nbytes: int) -> Exception:
    model = device.description
    if error.status == _TEXT_TOO_LONG:
        return InputError(
            f"{label} is too long: its {nbytes:,} bytes do not fit the server's buffer. "
            "Shorten it, or on a board build the firmware with a larger TVM_TINY_TEXT_BYTES."
        )
    if error.status == TokenizerStatus.OUTPUT_FULL:
        limit = "context" if model.context else "window"
        return InputError(
            f"{label} is too long: it has more tokens than the {model.max_text_tokens} of the model's {limit}. "
            f"Shorten it, or compile with a larger {limit}."
        )
    if error.status in set(TokenizerStatus):
        return InputError(f"{label} cannot be tokenised. {TokenizerStatus(error.status).explanation}")
    return error
