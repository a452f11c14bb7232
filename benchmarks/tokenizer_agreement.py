"""Compares the C tokenizer with the `tokenizers` package, encoding and decoding. Exits with 1 if they ever differ.

The texts are every line of the text sets, random Unicode, and every code point.
"""

import argparse
import random
import sys
import tempfile
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from c_tokenizer import KEEP_SPECIAL, CTokenizer
from tokenizers import Tokenizer

ROOT = Path(__file__).resolve().parents[1]
ON_THE_HUB = ("google-bert/bert-base-uncased", "openai-community/gpt2")
RANDOM_TEXTS = 20_000

_FRAGMENTS = [
    *["The", "the", "THE", "cat's", "Cat", "hat", "isn't", "they're", "We'll", "café", "naïve", "Straße", "aaaa"],
    *["120", "1234567", "rats!!", "...", "你好", "世界", "한국어", "привет", "##", "##s", "</w>", "<0x41>", " do not"],
    *["   ", "\n\n", "\r\n", "'S", "'LL", "'\u017f"],
    *"\t\n\r\0\x0b\x1c\x85\xa0\u2003\u3000\u200b\u200d\ufeff\ufffd\xad▁_#'.,!-$²½٣İΣςßẞǅﬁ㈱😀\U0010ffff",
    *"\u0301\u0323\u0307\u0327\u0334\u0345\u0344\u0f73\u093c\u0cc6\u0cc2\u0cd5\u1100\u1161\u11a8\uac00\uf900\u212a\u212b",
]


def random_text(rng: random.Random, tokens: Sequence[str] = ()) -> str:
    """Fragments that sit on the edges of the rules, among added tokens and characters from anywhere in Unicode."""

    def fragment() -> str:
        draw = rng.random()
        if draw < 0.15 and tokens:
            return rng.choice(tokens)[: rng.choice([None, None, None, -1])]
        if draw < 0.3:
            return " "
        if draw < 0.85:
            return rng.choice(_FRAGMENTS)
        code = rng.randrange(rng.choice([0x80, 0x600, 0x3400, 0x10000, 0x20000, 0x110000]))
        character = "?" if 0xD800 <= code < 0xE000 else chr(code)
        return unicodedata.normalize("NFD", character) if draw < 0.9 else character

    return "".join(fragment() for _ in range(rng.choice([0, 1, 2, 4, 8, 16, 60])))


def every_code_point() -> Iterator[str]:
    """Each stands after a letter, and before a space."""
    for start in range(0, 0x110000, 64):
        yield "".join(f"a{chr(x)} " for x in range(start, start + 64) if not 0xD800 <= x < 0xE000)


def data_lines(data: Path) -> Iterator[str]:
    """The whole of each line, with its line end. A line of a table also gives its text alone."""
    for file in sorted(x for x in data.glob("*/*") if x.suffix in (".tsv", ".txt", ".raw")):
        with file.open(encoding="utf-8", newline="\n") as lines:
            for line in lines:
                yield from [line, line.rstrip("\n").split("\t")[-1]] if file.suffix == ".tsv" else [line]


def disagreements(ours: CTokenizer, theirs: Any, texts: Iterable[str]) -> Iterator[str]:
    for text in texts:
        ids = theirs.encode(text).ids
        if ours.encode(text) != (0, ids) or ours.decode(ids, KEEP_SPECIAL) != (0, theirs.decode(ids, False)):
            yield text


def tokenizer_files(names: Sequence[str]) -> dict[str, Path]:
    """A name is a file, or a model on the Hugging Face Hub. With none, the examples', BERT's and GPT-2's."""
    from huggingface_hub import hf_hub_download

    examples = {} if names else {f"examples/{x.parent.name}": x for x in sorted(ROOT.glob("examples/*/tokenizer.json"))}
    return examples | {
        name: Path(name if Path(name).is_file() else hf_hub_download(name, "tokenizer.json"))
        for name in names or ON_THE_HUB
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tokenizers", nargs="*", help="files or Hub models; by default the examples', BERT and GPT-2")
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared" / "data")
    arguments = parser.parse_args()
    lines = list(data_lines(arguments.data))
    if not lines:
        parser.error(f"{arguments.data} holds no text sets")
    failed = False
    for name, file in tokenizer_files(arguments.tokenizers).items():
        theirs, rng = Tokenizer.from_file(file).compile(), random.Random(0)
        added = [token.content for token in theirs.added_tokens.values()]
        sets = {
            "lines": lines,
            "random texts": [random_text(rng, added) for _ in range(RANDOM_TEXTS)],
            "blocks of 64 code points": list(every_code_point()),
        }
        with tempfile.TemporaryDirectory() as folder:
            ours = CTokenizer(file, Path(folder), ["-O2"])
            for kind, texts in sets.items():
                wrong = sorted(disagreements(ours, theirs, texts), key=len)
                example = f", such as {wrong[0]!a}" if wrong else ""
                print(f"{name}: {len(wrong)} of {len(texts):,} {kind} differ{example}", flush=True)
                failed |= bool(wrong)
    sys.exit(failed)


if __name__ == "__main__":
    main()
