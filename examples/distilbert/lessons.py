"""The token sequences on which a student imitates its teacher, and those on which it is judged."""

import math
import random
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

_SHARED_WORDS = 4
_SHORTEST_WORDS = 6
_BATCH_TOKENS = 768


def distinct_sentences(texts: Sequence[str]) -> list[str]:
    """The longest texts, such that no two share a run of four words.

    SST-2's training texts are the nested phrases of its sentences. This recovers about one text a sentence, so that
    a held-out part has nothing in common with the rest.
    """
    seen: set[tuple[str, ...]] = set()
    kept = []
    for words in sorted((text.split() for text in texts), key=len, reverse=True):
        runs = {tuple(words[start : start + _SHARED_WORDS]) for start in range(len(words) - _SHARED_WORDS + 1)}
        if len(words) >= _SHORTEST_WORDS and seen.isdisjoint(runs):
            kept.append(" ".join(words))
            seen |= runs
    return kept


def with_splices(sentences: Sequence[str], rng: random.Random) -> list[str]:
    """The sentences, and as many that start as one and end as another.

    The teacher is sure of each sentence that it was trained on. Splices show where it draws the line.
    """
    words = [sentence.split() for sentence in sentences]
    pairs = zip(words, rng.sample(words, len(words)), strict=True)
    return [*sentences, *(" ".join(a[: len(a) // 2] + b[len(b) // 2 :]) for a, b in pairs)]


def in_batches(encoded: Sequence[list[int]], rng: random.Random) -> list[Tensor]:
    """Ids [texts, length], in random order. A batch has one length, so no time goes on padding."""
    by_length = defaultdict(list)
    for ids in rng.sample(encoded, len(encoded)):
        by_length[len(ids)].append(ids)
    batches = [
        batch
        for length, rows in by_length.items()
        for batch in torch.tensor(rows).tensor_split(math.ceil(len(rows) * length / _BATCH_TOKENS))
    ]
    return rng.sample(batches, len(batches))


def as_inputs(encoded: Sequence[list[int]], window: int) -> dict[str, np.ndarray]:
    """The compiled model's inputs, each [texts, window]. A text that is cut keeps its last token, [SEP]."""
    input_ids, attention_mask = np.zeros((2, len(encoded), window), np.int64)
    for row, ids in enumerate(encoded):
        kept = [*ids[:-1][: window - 1], ids[-1]]
        input_ids[row, : len(kept)], attention_mask[row, : len(kept)] = kept, 1
    return {"input_ids": input_ids, "attention_mask": attention_mask}
