"""The example's files, and the stories: how they are split, tokenized and cut into windows."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from tokenizers import Tokenizer

HERE = Path(__file__).parent
TOKENIZER = HERE / "tokenizer.json"
END = "<|endoftext|>"
END_ID = 0
CONTEXT = 128
UNSCORED = -100  # the target that torch's cross-entropy ignores
_HELD_OUT = 20  # of each twenty stories, one is for validation and one for test


class Splits(NamedTuple):
    train: list[str]
    validation: list[str]
    test: list[str]


def read_stories(folder: Path) -> Splits:
    """Takes the folder that holds sample.txt, or the one above it."""
    found = [path for path in (folder / "sample.txt", folder / "tinystories" / "sample.txt") if path.is_file()]
    if not found:
        raise SystemExit(f"{folder} has no sample.txt or tinystories/sample.txt. Give the folder of TinyStories.")
    stories = [story.strip() for story in found[0].read_text(encoding="utf-8").split(END)]
    stories = list(dict.fromkeys(filter(None, stories)))  # a repeated story could be in two splits
    if len(stories) < _HELD_OUT:
        raise SystemExit(f"{found[0]} has {len(stories)} stories. Give at least {_HELD_OUT}, each ended by {END}.")
    train = [story for index, story in enumerate(stories) if index % _HELD_OUT < _HELD_OUT - 2]
    return Splits(train, stories[_HELD_OUT - 2 :: _HELD_OUT], stories[_HELD_OUT - 1 :: _HELD_OUT])


def encode(stories: list[str]) -> np.ndarray:
    """One run of ids, with the end-of-text token before and after each story."""
    return encode_text(END + END.join(stories) + END, TOKENIZER)


def encode_text(text: str, tokenizer: Path) -> np.ndarray:
    loaded = Tokenizer.from_file(str(tokenizer))
    runnable = loaded.compile() if hasattr(loaded, "compile") else loaded  # needed from version 1.0 of the package
    return np.array(runnable.encode(text).ids, np.int64)


def windows(ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Inputs and targets [windows, CONTEXT], in which each id but the first is a target exactly once."""
    padding = 0, -(len(ids) - 1) % CONTEXT
    targets = np.pad(ids[1:], padding, constant_values=UNSCORED)
    return np.pad(ids[:-1], padding).reshape(-1, CONTEXT), targets.reshape(-1, CONTEXT)
