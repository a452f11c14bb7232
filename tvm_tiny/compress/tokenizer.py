"""Learns a byte-pair encoding. The tokenizers package applies one, but its version 1.0 has no trainers."""

import heapq
import json
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable
from itertools import pairwise
from typing import Any

from tokenizers import Tokenizer

from tvm_tiny import InputError

_SPECIAL_TOKENS = ["[PAD]", "[UNK]"]  # in id order
_END_OF_WORD = "</w>"
_SMALLEST_VOCABULARY = 16

_Pair = tuple[str, str]


def train_tokenizer(texts: Iterable[str], *, vocab_size: int = 8192, min_frequency: int = 2) -> Tokenizer:
    """Merge the commonest pair of tokens until the vocabulary is full or no pair occurs `min_frequency` times.

    The tokenizer ignores case, punctuation and symbols. Id 0 is padding, and id 1 a character that it does not know.
    """
    if vocab_size < _SMALLEST_VOCABULARY:
        raise InputError(f"A vocabulary of {vocab_size} is too small. Allow at least {_SMALLEST_VOCABULARY} tokens.")
    counts = Counter(word for text in texts for word in words_of(text))
    if not counts:
        raise InputError("The texts hold no words. Give texts with letters or digits.")
    uses: Counter[str] = Counter()
    for word, count in counts.items():
        uses.update(dict.fromkeys(word, count))
    # Each letter takes two ids, and a script such as Chinese has thousands.
    letters = sorted(letter for letter, _ in uses.most_common((vocab_size - len(_SPECIAL_TOKENS)) // 2))
    tokens = _SPECIAL_TOKENS + letters + [letter + _END_OF_WORD for letter in letters]
    merges = learn_merges(counts, vocab_size - len(tokens), max(min_frequency, 1)) if len(letters) == len(uses) else []
    tokens += dict.fromkeys(left + right for left, right in merges)
    vocab = {token: index for index, token in enumerate(tokens)}

    return Tokenizer.from_str(_describe(vocab, merges))


def portable(description: str) -> str:
    """The JSON of a tokenizer from `train_tokenizer`, in the format that every version of the package reads."""
    model = json.loads(description)["model"]
    return _describe(model["vocab"], model["merges"])


def _describe(vocab: dict[str, int], merges: list[_Pair]) -> str:
    separators = {"type": "Replace", "pattern": {"Regex": r"[^\p{L}\p{M}\p{N}_]+"}, "content": " "}
    description: dict[str, object] = {
        "version": "1.0",
        **dict.fromkeys(("truncation", "padding", "post_processor", "decoder")),
        "added_tokens": [],
        "normalizer": {"type": "Sequence", "normalizers": [{"type": "NFC"}, {"type": "Lowercase"}, separators]},
        "pre_tokenizer": {"type": "WhitespaceSplit"},
        "model": {
            "type": "BPE",
            "unk_token": "[UNK]",
            "end_of_word_suffix": _END_OF_WORD,
            "vocab": dict(sorted(vocab.items(), key=lambda item: item[1])),
            "merges": merges,
        },
    }
    return json.dumps(description, ensure_ascii=False, separators=(",", ":"))


def spell(tokens: Iterable[str]) -> str:
    return "".join(tokens).replace(_END_OF_WORD, " ").strip()


def runnable(tokenizer: Tokenizer) -> Any:
    """What encodes. From version 1.0 of the package, a Tokenizer only describes that."""
    return tokenizer.compile() if hasattr(tokenizer, "compile") else tokenizer


def words_of(text: str) -> list[str]:
    """As the tokenizer splits it. That lowers each letter alone, so a final sigma is an ordinary one."""
    letters = unicodedata.normalize("NFC", text).replace("\N{GREEK CAPITAL LETTER SIGMA}", "\u03c3").lower()
    return "".join(x if x == "_" or unicodedata.category(x)[0] in "LMN" else " " for x in letters).split()


def learn_merges(counts: Counter[str], limit: int, min_frequency: int, end_of_word: str = _END_OF_WORD) -> list[_Pair]:
    spellings = {word: [*word[:-1], word[-1] + end_of_word] for word in counts}
    frequency: Counter[_Pair] = Counter()
    age: dict[_Pair, int] = {}  # of equally common pairs, the first seen wins
    words_with: defaultdict[_Pair, list[str]] = defaultdict(list)  # may hold stale entries, which merge to themselves
    changed: set[_Pair] = set()
    queue: list[tuple[int, int, _Pair]] = []  # an entry whose count is out of date is skipped

    def tally(word: str, sign: int) -> None:
        for pair in pairwise(spellings[word]):
            frequency[pair] += sign * counts[word]
            age.setdefault(pair, len(age))
            changed.add(pair)
            if sign > 0:
                words_with[pair].append(word)

    for word in counts:
        tally(word, +1)
    merges: list[_Pair] = []
    while len(merges) < limit:
        for pair in changed:
            if frequency[pair] >= min_frequency:
                heapq.heappush(queue, (-frequency[pair], age[pair], pair))
        changed.clear()
        if not queue:
            break
        negated, _, best = heapq.heappop(queue)
        if frequency[best] != -negated:
            continue
        merges.append(best)
        for word in dict.fromkeys(words_with[best]):
            tally(word, -1)
            spellings[word] = _merge(spellings[word], best)
            tally(word, +1)
    return merges


def _merge(spelling: list[str], pair: _Pair) -> list[str]:
    merged: list[str] = []
    for token in spelling:
        if merged and (merged[-1], token) == pair:
            merged[-1] += token
        else:
            merged.append(token)
    return merged
