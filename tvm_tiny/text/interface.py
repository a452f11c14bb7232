"""What the tokenizer's header states, written and read back in one place."""

import enum
import re
from dataclasses import dataclass

from tvm_tiny.errors import InputError
from tvm_tiny.interface.program import INCLUDE_FOLDER, Program


class TokenizerStatus(enum.IntEnum):
    """These follow the model's own statuses, so that one number can carry either."""

    INVALID_UTF8 = 16
    WORD_TOO_LONG = 17
    OUTPUT_FULL = 18
    UNKNOWN_ID = 19

    @property
    def explanation(self) -> str:
        return {
            self.INVALID_UTF8: "The text is not valid UTF-8.",
            self.WORD_TOO_LONG: "A word, or a run of spaces or accents, is longer than the tokenizer can hold.",
            self.OUTPUT_FULL: "The result does not fit the buffer.",
            self.UNKNOWN_ID: "No token has this id.",
        }[self]


@dataclass(frozen=True)
class TokenizerFacts:
    vocab_size: int
    pad_id: int | None
    end_id: int | None
    unknown_token_id: int | None
    pads_left: bool
    piece_bytes: int


_NOTES = {
    "vocab_size": "one more than the largest id",
    "pad_id": "this and the next two are -1 if there is no such token",
    "end_id": "the end of a text",
    "unknown_token_id": "stands for text that the vocabulary lacks",
    "pads_left": "whether padding goes before the text",
    "piece_bytes": "the most that decode_next writes, with the NUL",
}


def header_path(module_name: str) -> str:
    return f"{INCLUDE_FOLDER}/tvmgen_{module_name}_tokenizer.h"


def header_macros(module_name: str, facts: TokenizerFacts) -> str:
    prefix = f"#define TVMGEN_{module_name.upper()}_TOKENIZER"
    values = {name: "(-1)" if getattr(facts, name) is None else int(getattr(facts, name)) for name in _NOTES}
    lines = [f"{prefix}_{name.upper()} {values[name]} /* {note} */" for name, note in _NOTES.items()]
    lines += ["", "/* Statuses. */"]
    lines += [f"{prefix}_{status.name} {status.value} /* {status.explanation} */" for status in TokenizerStatus]
    return "\n".join(lines)


def describe_tokenizer(program: Program) -> TokenizerFacts | None:
    """None if the program has no tokenizer."""
    header = program.files.get(header_path(program.name))
    if header is None:
        return None
    stated = dict(re.findall(rf"(?m)^#define TVMGEN_{program.name.upper()}_TOKENIZER_(\w+) \(?(-?\d+)", header))
    if missing := [name.upper() for name in _NOTES if name.upper() not in stated]:
        raise InputError(f"{header_path(program.name)} does not define {missing[0]}. Compile the model again.")
    size, pad, end, unknown, left, piece = (int(stated[name.upper()]) for name in _NOTES)
    pad_id, end_id, unknown_id = (None if x < 0 else x for x in (pad, end, unknown))
    return TokenizerFacts(size, pad_id, end_id, unknown_id, bool(left), piece)
