"""The arguments of `Module.generate`, checked."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from tvm_tiny.errors import InputError
from tvm_tiny.interface.program import Decoder, Program
from tvm_tiny.samples.tokens import require_in_context, require_in_vocabulary
from tvm_tiny.text import describe_tokenizer

_LARGEST_WORD = 2**32 - 1
_LARGEST_FLOAT = float(np.finfo(np.float32).max)


@dataclass(frozen=True)
class GenerationOptions:
    prompt: str | tuple[int, ...]
    max_tokens: int | None
    temperature: float
    top_k: int  # 0 for all
    seed: int
    stop_tokens: frozenset[int]
    end_of_text: int | None  # the tokenizer's


def parse_generation_options(
    program: Program,
    prompt: object,
    *,
    max_tokens: object,
    temperature: object,
    top_k: object,
    seed: object,
    stop_tokens: object,
) -> GenerationOptions:
    decoder, tokenizer = program.decoder, describe_tokenizer(program)
    if decoder is None:
        raise InputError(
            "The model was not compiled as a decoder, so it cannot generate. "
            "Compile it with a context, as --context 128 or context=128."
        )
    if not isinstance(prompt, str):
        prompt = _token_ids(prompt, decoder, "prompt")
        require_in_context(len(prompt), decoder.context)
    elif tokenizer is None:
        raise InputError(
            "The model was compiled without a tokenizer, so it takes no text. "
            "Give token ids as the prompt (--prompt-ids), or compile with --tokenizer or tokenizer=."
        )
    if temperature is None:
        temperature = 0.0 if top_k is None else 1.0
    if not (isinstance(temperature, Real) and 0 <= float(temperature) <= _LARGEST_FLOAT):
        raise InputError(f"The temperature {temperature!r} is invalid. Give 0 for greedy, or a number such as 0.8.")
    end = tokenizer.end_id if tokenizer else None
    stops = (() if end is None else (end,)) if stop_tokens is None else _token_ids(stop_tokens, decoder, "stop tokens")
    return GenerationOptions(
        prompt,
        None if max_tokens is None else _whole_number(max_tokens, "max_tokens"),
        float(temperature),
        0 if top_k is None else _whole_number(top_k, "top_k"),
        _whole_number(seed, "seed"),
        frozenset(stops),
        end,
    )


def _token_ids(values: Any, decoder: Decoder, role: str) -> tuple[int, ...]:
    refusal = InputError(f"Cannot read the {role}. Give one sequence of token ids, such as [5, 17, 3].")
    try:
        ids = np.asarray(list(values) if isinstance(values, set | frozenset) else values)
    except (ValueError, TypeError, RuntimeError):
        raise refusal from None
    if ids.size and (ids.dtype.kind not in "iu" or ids.size != np.atleast_1d(ids).shape[-1]):
        raise refusal
    require_in_vocabulary(ids.astype(np.int64) if ids.size == 0 else ids, decoder.vocab_size)
    return tuple(ids.ravel().tolist())


def _whole_number(value: object, name: str) -> int:
    if not (isinstance(value, Integral) and 0 <= int(value) <= _LARGEST_WORD):
        raise InputError(f"{name} cannot be {value!r}. Give a whole number from 0 to {_LARGEST_WORD:,}.")
    return int(value)
