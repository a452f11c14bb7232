"""What a pretrained model passes on to the tutors: a vector for each token and, if it can, labels for new texts."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from .distillation import cache_teacher_outputs
from .pretrained import Pretrained
from .text_examples import Examples, alter, spread_rows
from .text_tutors import VECTOR_WIDTH, Lessons, principal_components
from .tokenizer import spell

_BATCH_SIZE = 64
_MOST_TOKENS = 200_000  # of altered texts
_SAMPLE = 512  # texts on which the teacher's classes are matched to the labels
_LEAST_AGREEMENT = 0.7


def learn_from(
    teacher: Pretrained,
    examples: Examples,
    tokenizer: Any,
    labels: list[str],
    cache: Path,
    say: Callable[[str], None],
) -> Lessons:
    """Draws on torch's global random numbers."""
    tokens = [tokenizer.id_to_token(index) for index in range(tokenizer.get_vocab_size())]

    def as_texts(ids: Tensor) -> list[str]:
        return [spell(tokens[index] for index in row if index) for row in ids.tolist()]

    vectors = _token_vectors(teacher, [spell([token]) for token in tokens])
    if not teacher.labels:
        return Lessons(vectors, None)
    rows = spread_rows(examples, _SAMPLE)
    order = _match_classes(teacher(as_texts(examples.ids(rows))), examples.targets[rows], len(labels))
    if order is None:
        say("note: The teacher's classes do not match the labels, so it passes on only what it knows of words.")
        return Lessons(vectors, None)
    ids = _altered_texts(examples, len(tokens))
    pairs = ", ".join(f"{teacher.labels[index]} as {label}" for index, label in zip(order, labels, strict=True))
    say(f"The teacher labels {len(ids):,} altered texts, with {pairs}.")
    logits = cache_teacher_outputs(teacher, as_texts(ids), cache, key=_fingerprint(teacher), batch_size=4096)
    return Lessons(vectors, Examples(ids, (ids > 0).sum(1), logits[:, order], 0))


def _token_vectors(teacher: Pretrained, words: list[str]) -> Tensor:
    """From both ends of the teacher: the mean of a word's pieces in its table, and its features of the word alone."""
    table = teacher.model.tokens.weight.detach()
    pieces = torch.stack([table[ids[1:-1] or ids].mean(0) for ids in teacher.encode(words)])
    centred = [each - each.mean(0) for each in (pieces, teacher.mean_features(words))]
    return principal_components(torch.cat([each / each.std().clamp(min=1e-12) for each in centred], 1), VECTOR_WIDTH)


def _match_classes(logits: Tensor, targets: Tensor, count: int) -> list[int] | None:
    """The teacher's class for each label, by what it predicts: names such as LABEL_0 and 1 would not tell."""
    if logits.shape[1] != count:
        return None
    votes = torch.zeros(count, count).index_add_(0, targets, logits.softmax(1))
    order = votes.argmax(1)
    agreement = (logits.argmax(1) == order[targets]).float().mean()
    return order.tolist() if len(order.unique()) == count and agreement >= _LEAST_AGREEMENT else None


def _altered_texts(examples: Examples, vocab_size: int) -> Tensor:
    """At most one for each training text."""
    rows: list[Tensor] = []
    tokens = 0
    for batch in examples.shuffled_batches(_BATCH_SIZE, torch.default_generator):
        rows += alter(examples.ids(batch), vocab_size, torch.default_generator)
        if (tokens := tokens + int(examples.lengths[batch].sum())) >= _MOST_TOKENS:
            break
    return pad_sequence(rows, batch_first=True)


def _fingerprint(teacher: Pretrained) -> str:
    digest = hashlib.sha256()
    for weight in teacher.model.state_dict().values():
        digest.update(weight.contiguous().numpy().data)
    return digest.hexdigest()
