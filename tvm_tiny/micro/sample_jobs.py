"""From the samples that a user gives to the job that runs them."""

from pathlib import Path

import numpy as np

from tvm_tiny.errors import InputError
from tvm_tiny.interface.program import Program
from tvm_tiny.samples.arrays import SAMPLE_SUFFIXES, parse_samples
from tvm_tiny.samples.tokens import parse_token_ids
from tvm_tiny.text import describe_tokenizer

from .jobs import ArrayJob, DecoderJob, Job, LastStepJob, TextJob
from .text_inputs import text_inputs


class Text(str):
    """A string that is never taken for the name of a file."""


def read_job(samples: object, program: Program, *, last_step: bool = False) -> tuple[Job, bool]:
    """The job, and whether it is one sample that came without a sample axis."""
    decoder, tokenizer = program.decoder, describe_tokenizer(program)
    decoder_job = LastStepJob if last_step else DecoderJob
    if (texts := _as_texts(samples, tokenizer is not None)) is not None:
        if tokenizer is None:
            raise InputError(
                f"The model takes no text, such as {texts[0][:40]!r}, because it was compiled without a tokenizer. "
                "Give arrays or a file of them, or compile with --tokenizer or tokenizer=."
            )
        job = decoder_job(texts) if decoder else TextJob(texts, text_inputs(program.inputs, tokenizer))
        return job, isinstance(samples, str)
    if decoder:
        parsed = parse_token_ids(samples, program.inputs[0], decoder.context, decoder.vocab_size)
        return decoder_job(parsed.arrays[0][:, 0]), parsed.single
    parsed = parse_samples(samples, program.inputs)
    return ArrayJob(parsed.arrays), parsed.single


def _as_texts(samples: object, has_tokenizer: bool) -> list[str] | None:
    if isinstance(samples, str):
        return [samples] if isinstance(samples, Text) or not _names_a_file(samples, has_tokenizer) else None
    items = samples.tolist() if isinstance(samples, np.ndarray) and samples.dtype.kind in "UO" else samples
    return list(items) if isinstance(items, list | tuple) and items and all(isinstance(x, str) for x in items) else None


def _names_a_file(text: str, has_tokenizer: bool) -> bool:
    """A mistyped path must not pass for a sentence, nor a sentence for whatever file shares its name."""
    has_suffix, has_spaces = text.lower().endswith(SAMPLE_SUFFIXES), len(text.split()) > 1
    if has_tokenizer:
        return has_suffix and (not has_spaces or _exists(text))
    return has_suffix or not has_spaces or _exists(text)


def _exists(text: str) -> bool:
    try:
        return Path(text).exists()
    except OSError:  # too long for a name
        return False
