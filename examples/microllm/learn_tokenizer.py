"""Learns the example's byte-level BPE from the training stories: python learn_tokenizer.py DATA_FOLDER OUTPUT.json"""

import argparse
import json
import re
from collections import Counter
from pathlib import Path

from stories import END, END_ID, read_stories

from tvm_tiny.compress.tokenizer import learn_merges

VOCAB_SIZE = 1024
# GPT-2's words, as nearly as `re` can say it. This only counts them: the tokenizer splits text by itself.
_WORD = re.compile(r"'(?:[stmd]|re|ve|ll)| ?[^\W\d_]+| ?\d+| ?(?:[^\s\w]|_)+|\s+(?!\S)|\s+")


def byte_letters() -> list[str]:
    """The letter that stands for each byte: itself if it is visible, or else the next one from U+0100 on."""
    spare = iter(range(256, 512))
    return [chr(byte if chr(byte).isprintable() and byte != ord(" ") else next(spare)) for byte in range(256)]


def learn(stories: list[str]) -> dict[str, object]:
    letters = byte_letters()
    words = Counter(word for story in stories for word in _WORD.findall(story))
    counts = Counter({"".join(letters[byte] for byte in word.encode()): count for word, count in words.items()})
    merges = learn_merges(counts, VOCAB_SIZE - 1 - len(letters), 2, end_of_word="")
    tokens = dict.fromkeys([END, *letters, *(left + right for left, right in merges)])
    byte_level = {"type": "ByteLevel", "add_prefix_space": False, "trim_offsets": False, "use_regex": True}
    plain = dict.fromkeys(("single_word", "lstrip", "rstrip", "normalized"), False)
    return {
        "version": "1.0",
        "truncation": None,
        "padding": None,
        "added_tokens": [{"id": END_ID, "content": END, **plain, "special": True}],
        "normalizer": None,
        "pre_tokenizer": byte_level,
        "post_processor": None,
        "decoder": byte_level,
        "model": {"type": "BPE", "vocab": {token: index for index, token in enumerate(tokens)}, "merges": merges},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("output", type=Path)
    arguments = parser.parse_args()
    tokenizer = learn(read_stories(arguments.data).train)
    arguments.output.write_text(json.dumps(tokenizer, ensure_ascii=False) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
