"""Read labelled sentences and encode them as the model's inputs. Needs no torch."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tokenizers import Tokenizer

WINDOW = 256  # tokens
PAD_ID = 0


def read_split(folder: Path, split: str) -> tuple[list[str], list[str]]:
    """Return the sentences and the labels of `<split>.tsv`, whose header is `label<TAB>text`."""
    rows = [line.split("\t") for line in (folder / f"{split}.tsv").read_text(encoding="utf-8").splitlines()[1:]]
    return [text for _, text in rows], [label for label, _ in rows]


def runnable(tokenizer: Tokenizer) -> Any:
    """From version 1.0 of the package, a Tokenizer must be compiled before it encodes."""
    return tokenizer.compile() if hasattr(tokenizer, "compile") else tokenizer


def load_tokenizer(path: Path) -> Any:
    """Read a `tokenizer.json`."""
    return runnable(Tokenizer.from_file(str(path)))


def encode(tokenizer: Any, sentences: Sequence[str], length: int = WINDOW) -> dict[str, NDArray[np.int64]]:
    """Return `input_ids` and `attention_mask`, each [sentences, length], cut or padded on the right."""
    input_ids = np.full((len(sentences), length), PAD_ID, np.int64)
    attention_mask = np.zeros_like(input_ids)
    for row, sentence in enumerate(sentences):
        ids = tokenizer.encode(sentence).ids[:length]
        input_ids[row, : len(ids)] = ids
        attention_mask[row, : len(ids)] = 1
    return {"input_ids": input_ids, "attention_mask": attention_mask}
