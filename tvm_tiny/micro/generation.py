"""Text or tokens, as a decoder makes them."""

import contextlib
from collections.abc import Generator
from dataclasses import dataclass, field
from typing import Any, Generic, Literal, Self, TypeVar

import numpy as np

from tvm_tiny.errors import InputError
from tvm_tiny.samples.tokens import require_in_vocabulary

from . import calls
from .device import Device
from .generation_options import GenerationOptions

_Piece = TypeVar("_Piece", str, int)
_StopReason = Literal["end_of_text", "max_tokens", "context_full"]


@dataclass
class _Record:
    prompt_tokens: tuple[int, ...] = ()
    tokens: list[int] = field(default_factory=list)
    pieces: list[str] | None = None  # None without a tokenizer
    stop_reason: _StopReason | None = None


class Generation(Generic[_Piece]):
    """An iterator over what follows a prompt: pieces of text if the prompt was text, and otherwise token ids.

    `Module.generate` makes one. The core computes each token when it is asked for. To leave early, call `close` or
    use a `with` statement.
    """

    def __init__(self, connection: contextlib.AbstractContextManager[Device], options: GenerationOptions) -> None:
        # The stream holds no reference to this object, so dropping it ends the connection at once.
        self._record = _Record()
        self._stream = _stream(connection, options, self._record)
        next(self._stream)

    @property
    def prompt_tokens(self) -> tuple[int, ...]:
        return self._record.prompt_tokens

    @property
    def tokens(self) -> tuple[int, ...]:
        """Those generated so far, without the stop token."""
        return tuple(self._record.tokens)

    @property
    def text(self) -> str:
        """What has been generated so far, without the prompt."""
        if self._record.pieces is None:
            raise InputError("The model has no tokenizer, so there is no text. Read `tokens`, or compile with one.")
        return "".join(self._record.pieces)

    @property
    def stop_reason(self) -> _StopReason | None:
        """None until the iterator is exhausted."""
        return self._record.stop_reason

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> _Piece:
        return next(self._stream)

    def close(self) -> None:
        """Ends the emulator, or frees the port."""
        self._stream.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def _stream(
    connection: contextlib.AbstractContextManager[Device], options: GenerationOptions, record: _Record
) -> Generator[Any, None, None]:
    """Yields once, and nothing, when the prompt has been accepted."""
    wants_text = isinstance(options.prompt, str)
    with connection as device:
        record.prompt_tokens = prompt = _prompt_tokens(device, options)
        record.pieces = [] if device.description.max_text_tokens else None
        yield None
        calls.reset(device, options.temperature, options.top_k, options.seed)
        calls.feed(device, prompt)
        if record.pieces is not None:
            calls.decode(device, prompt)  # the spaces of what follows depend on it
        room = device.description.context - len(prompt)
        reason: _StopReason = "context_full"
        if options.max_tokens is not None and options.max_tokens <= room:
            room, reason = options.max_tokens, "max_tokens"
        for _ in range(room):
            token = calls.next_token(device)
            if token in options.stop_tokens:
                reason = "end_of_text"
                break
            record.tokens.append(token)
            if record.pieces is not None and (piece := calls.decode(device, [token])):
                record.pieces.append(piece)
                if wants_text:
                    yield piece
            if not wants_text:
                yield token
        if record.pieces is not None and (piece := calls.finish_decoding(device)):
            record.pieces.append(piece)
            if wants_text:
                yield piece
    record.stop_reason = reason


def _prompt_tokens(device: Device, options: GenerationOptions) -> tuple[int, ...]:
    prompt = options.prompt
    tokens = tuple(calls.encode(device, prompt, "The prompt").tolist()) if isinstance(prompt, str) else prompt
    if not tokens:
        if options.end_of_text is None:
            raise InputError("The prompt is empty, and the model has no end-of-text token to start from. Give one.")
        tokens = (options.end_of_text,)
    require_in_vocabulary(np.array(tokens), device.description.vocab_size)
    return tokens
