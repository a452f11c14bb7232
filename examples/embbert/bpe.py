"""Learn a byte-pair encoding. The tokenizers package applies one, but its version 1.0 has no trainers."""

import re
from collections import Counter, defaultdict
from itertools import pairwise

from tokenizers import Regex, Tokenizer, models, normalizers, pre_tokenizers

SPECIAL_TOKENS = ["[PAD]", "[UNK]"]  # in id order
END_OF_WORD = "</w>"
SEPARATOR = r"\W+"

Pair = tuple[str, str]


def train_tokenizer(sentences: list[str], vocab_size: int, min_frequency: int) -> Tokenizer:
    """Merge the commonest pair of tokens until the vocabulary is full or no pair occurs `min_frequency` times."""
    counts = Counter(word for sentence in sentences for word in re.sub(SEPARATOR, " ", sentence.lower()).split())
    letters = sorted(set("".join(counts)))
    tokens = SPECIAL_TOKENS + letters + [letter + END_OF_WORD for letter in letters]
    merges = _learn_merges(counts, vocab_size - len(tokens), min_frequency)
    tokens += dict.fromkeys(left + right for left, right in merges)
    vocab = {token: index for index, token in enumerate(tokens)}

    tokenizer = Tokenizer(models.BPE(vocab, merges, unk_token="[UNK]", end_of_word_suffix=END_OF_WORD))
    # Snips is in lower case and has next to no punctuation, so typed text is brought to the same form.
    tokenizer.normalizer = normalizers.Sequence([normalizers.Lowercase(), normalizers.Replace(Regex(SEPARATOR), " ")])
    tokenizer.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    return tokenizer


def _learn_merges(counts: Counter[str], limit: int, min_frequency: int) -> list[Pair]:
    spellings = {word: [*word[:-1], word[-1] + END_OF_WORD] for word in counts}
    frequency: Counter[Pair] = Counter()
    words_with: defaultdict[Pair, list[str]] = defaultdict(list)  # may hold stale entries, which merge to themselves

    def tally(word: str, sign: int) -> None:
        for pair in pairwise(spellings[word]):
            frequency[pair] += sign * counts[word]
            if sign > 0:
                words_with[pair].append(word)

    for word in counts:
        tally(word, +1)
    merges: list[Pair] = []
    while frequency and len(merges) < limit:
        [(best, occurrences)] = frequency.most_common(1)
        if occurrences < min_frequency:
            break
        merges.append(best)
        for word in dict.fromkeys(words_with[best]):
            tally(word, -1)
            spellings[word] = _merge(spellings[word], best)
            tally(word, +1)
    return merges


def _merge(spelling: list[str], pair: Pair) -> list[str]:
    merged: list[str] = []
    for token in spelling:
        if merged and (merged[-1], token) == pair:
            merged[-1] += token
        else:
            merged.append(token)
    return merged
