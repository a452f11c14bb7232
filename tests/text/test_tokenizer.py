"""The C tokenizer against the tokenizers package, and at its limits."""

import functools
import itertools
import json
import random
import re
import time

import pytest
import tokenizer_cases as cases
from c_tokenizer import KEEP_SPECIAL, NO_PADDING, NO_TEMPLATE, NO_TRUNCATION, STRICT, CTokenizer, write_sources
from firmware_models import call
from folders import SUPPORT
from tokenizer_agreement import ROOT, data_lines, disagreements, random_text
from tokenizer_cases import CASES, CORPUS
from tokenizer_cost import measure
from tokenizers import Tokenizer

from tvm_tiny.text import TokenizerStatus, generate_tokenizer, read_tokenizer, unicode

pytestmark = pytest.mark.slow

EXAMPLES = sorted(ROOT.glob("examples/*/tokenizer.json"))


@pytest.fixture(scope="module")
def pair_of(tmp_path_factory):
    """Ours and theirs, from the content of a file."""

    def build(content, flags=()):
        file = tmp_path_factory.mktemp("tokenizer") / "tokenizer.json"
        file.write_text(json.dumps(content))
        return CTokenizer(file, file.parent, flags), Tokenizer.from_file(file).compile()

    return build


@pytest.fixture(scope="module")
def case(pair_of):
    return functools.cache(lambda name: pair_of(CASES[name]()))


def awkward_texts(theirs, count):
    rng, added = random.Random(0), [token.content for token in theirs.added_tokens.values()]
    return [CORPUS, *(random_text(rng, added) for _ in range(count))]


def short_texts(alphabet, longest):
    return ["".join(x) for length in range(longest + 1) for x in itertools.product(alphabet, repeat=length)]


@pytest.mark.parametrize("name", CASES)
def test_ids_and_text_are_those_of_the_package(case, name):
    ours, theirs = case(name)
    assert list(disagreements(ours, theirs, awkward_texts(theirs, 400))) == []
    rng = random.Random(0)
    for _ in range(300):
        ids = [rng.randrange(theirs.get_vocab_size()) for _ in range(rng.randrange(6))]
        assert ours.decode(ids) == (0, theirs.decode(ids))
    ids = theirs.encode(CORPUS + " 😀").ids
    assert ours.streamed(ids) == theirs.decode(ids)
    assert ours.streamed(ids, KEEP_SPECIAL) == theirs.decode(ids, skip_special_tokens=False)


@pytest.mark.parametrize("name", ["bert cased, truncated and padded", "roberta", "metaspace after whitespace", "ours"])
def test_format_2_means_the_same(pair_of, name):
    saved = json.loads(Tokenizer.from_str(json.dumps(CASES[name]())).to_str())
    assert saved["version"] == "2.0"
    ours, theirs = pair_of(saved)
    assert list(disagreements(ours, theirs, awkward_texts(theirs, 200))) == []


@pytest.mark.parametrize("file", EXAMPLES, ids=lambda file: file.parent.name)
def test_the_examples_agree_on_the_text_sets(shared, tmp_path, file):
    lines = list(itertools.islice(data_lines(shared / "data"), 0, None, 97))
    assert len(lines) > 1000
    assert list(disagreements(CTokenizer(file, tmp_path), Tokenizer.from_file(file).compile(), lines)) == []


def spelling(alphabet, added=(), **parts):
    """Its ids show each character, and where each word ends."""
    return cases.tokenizer(
        cases.byte_pairs([], [x + end for x in alphabet for end in ("", "</w>")], suffix="</w>"), added, **parts
    )


@pytest.mark.parametrize("form", ["NFC", "NFKD", "Lowercase"])
def test_every_character_that_a_normaliser_changes(pair_of, form):
    words = cases.byte_level(use_regex=False)
    ours, theirs = pair_of(cases.gpt2(normalizer=cases.part(form), pre_tokenizer=words))
    maps = [unicode.named_map(name) for name in ("canonical", "compatible", "lowercase", "combining_rank")]
    texts = [f"{chr(x)}\u0323{chr(x + 1)}{chr(x)} " for mapping in maps for x in mapping]
    texts += [chr(x) + "\u11a8" for x in unicode.HANGUL[::9]]
    assert list(disagreements(ours, theirs, ["".join(texts[at : at + 50]) for at in range(0, len(texts), 50)])) == []


@pytest.mark.parametrize(
    ("pattern", "behavior", "invert"),
    [
        (r"a|ab|b{2,3}", "MergedWithPrevious", False),
        (r"(?:a|b )+?b(?!a)", "MergedWithNext", True),
        (r"\Aa+|[^a\s]$", "Contiguous", True),
        (r"a.{2}(?=\s)|\n\z", "Removed", False),
    ],
)
def test_patterns_match_as_a_backtracking_engine_does(pair_of, pattern, behavior, invert):
    ours, theirs = pair_of(spelling("ab \n", pre_tokenizer=cases.split(pattern, behavior, invert)))
    assert list(disagreements(ours, theirs, short_texts("ab \n", 5))) == []


def test_added_tokens_overlap_strip_and_keep_to_words(pair_of):
    added = [("aa", "rstrip"), ("ab", "lstrip", "single_word"), ("b ", "normalized"), ("bab", "lstrip", "rstrip")]
    ours, theirs = pair_of(spelling("ab ", [cases.added(*token) for token in added]))
    assert list(disagreements(ours, theirs, short_texts("ab ", 7))) == []


def test_merges_in_any_order_and_given_twice(pair_of):
    merges = [["ab", "a"], ["a", "a"], ["b", "a"], ["aa", "b"], ["a", "b"], ["a", "ab"], ["a", "a"], ["ab", "ab"]]
    vocab = {x: 3 * i for i, x in enumerate(dict.fromkeys(["a", "b", *map("".join, merges)]))}
    ours, theirs = pair_of(cases.tokenizer({"type": "BPE", "vocab": vocab, "merges": merges}))
    assert list(disagreements(ours, theirs, short_texts("ab", 9))) == []
    assert ours.decode([0, 1]) == (TokenizerStatus.UNKNOWN_ID, "a")


def test_options_turn_off_the_template_truncation_and_padding(case):
    ours, theirs = case("bert cased, truncated and padded")
    for text in ("a cat", CORPUS):
        assert ours.encode(text, NO_TEMPLATE) == (0, theirs.encode(text, add_special_tokens=False).ids)
        assert ours.encode(text, NO_PADDING) == (0, theirs.encode(text, padding=None).ids)
        assert ours.encode(text, NO_TRUNCATION) == (0, theirs.encode(text, truncation=None).ids)


def test_a_full_buffer_holds_the_truncated_text_in_its_template(case):
    ours, theirs = case("bert uncased")
    ids = theirs.encode(CORPUS).ids
    assert ours.encode(CORPUS, capacity=len(ids)) == (0, ids)
    assert ours.encode(CORPUS, capacity=9) == (TokenizerStatus.OUTPUT_FULL, [*ids[:8], ids[-1]])
    assert ours.encode(CORPUS, capacity=1) == (TokenizerStatus.OUTPUT_FULL, [])


@pytest.mark.parametrize(
    "bad", [b"\x80", b"\xc0\xaf", b"\xe0\x9f\xbf", b"\xed\xa0\x80", b"\xf4\x90\x80\x80", b"\xe4\xbd"]
)
def test_invalid_utf8_is_a_status(case, bad):
    assert case("gpt2")[0].encode(b"the " + bad) == (TokenizerStatus.INVALID_UTF8, [])


def test_a_stream_holds_back_part_of_a_character(case):
    ours, theirs = case("gpt2")
    ids, stream = theirs.encode("😀").ids, ours.begin()
    assert [ours.next(stream, x) for x in ids[:3]] == [(0, "")] * 3
    assert ours.next(stream, ids[3], capacity=4) == (TokenizerStatus.OUTPUT_FULL, "")
    assert ours.next(stream, -1) == (TokenizerStatus.UNKNOWN_ID, "")
    assert [ours.next(stream, ids[3]), ours.next(stream, ids[0]), ours.end(stream)] == [
        (0, "😀"),
        (0, ""),
        (0, "\ufffd"),
    ]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("gpt2", "a" * 257),
        ("ours", "a" + "\u0301" * 99),
        ("roberta", " " * 99 + "<mask>"),
        ("metaspace after whitespace", "a" + " " * 99),
    ],
    ids=["word", "accents", "stripped spaces", "lookahead"],
)
def test_what_cannot_be_held_is_a_status(case, name, text):
    ours, theirs = case(name)
    assert ours.encode(text) == (TokenizerStatus.WORD_TOO_LONG, [])
    within = text[:256] if name == "gpt2" else text[-64:]
    assert ours.encode(within) == (0, theirs.encode(within).ids)


@pytest.mark.parametrize("name", ["roberta", "llama 3"])
def test_tight_limits_give_a_status_or_the_right_ids(pair_of, name):
    limits = ["-DTVMGEN_DEFAULT_TOKENIZER_WORD_LIMIT=6", "-DTVMGEN_DEFAULT_TOKENIZER_LOOKAHEAD=1"]
    ours, theirs = pair_of(CASES[name](), limits)
    refused = list(disagreements(ours, theirs, awkward_texts(theirs, 400)))
    assert 0 < len(refused) < 300
    assert all(ours.encode(text) == (TokenizerStatus.WORD_TOO_LONG, []) for text in refused)


@pytest.mark.parametrize(
    ("name", "unit"), [("bert uncased", "a"), ("llama 2", "the cat "), ("gpt2", "漢字"), ("gpt2", " "), ("ours", "!")]
)
def test_time_is_linear_in_a_text_that_is_one_word(case, name, unit):
    ours, theirs = case(name)

    def seconds(count):
        start = time.process_time()
        assert ours.encode(unit * count)[0] == 0
        return time.process_time() - start

    assert seconds(16_000) < 64 * seconds(1000) + 0.05  # quadratic would be 256 times
    assert list(disagreements(ours, theirs, [unit * 2000])) == []


@pytest.mark.parametrize("name", ["bert uncased", "word pieces of whole words", "roberta", "llama 2", "llama 3"])
def test_fuzzing_under_sanitisers(case, name):
    folder, fuzzer = case(name)[0].folder, SUPPORT / "fuzz_tokenizer.c"
    sanitisers = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    call("cc", *sanitisers, "-I.", fuzzer, "default_tokenizer.c", "-o", "fuzz", folder=folder)
    invalid, _, cut, whole = map(int, re.findall(r"\d+", call("./fuzz", 1, 500, folder=folder)))
    assert min(invalid, cut, whole) > 20


@pytest.mark.parametrize(
    ("name", "target", "compiler", "level"),
    [
        ("bert uncased", "cortex-m7", "clang", "-O2"),
        ("word pieces of whole words", "cortex-m4", "gcc", "-Os"),
        ("llama 2", "cortex-m0plus", "clang", "-O0"),
        ("llama 3", "cortex-m55", "gcc", "-O0"),
        ("metaspace after whitespace", "cortex-m7", "gcc", "-O2"),
        ("ours", "cortex-m0plus", "clang", "-Os"),
    ],
)
def test_a_core_gives_the_same_ids_within_the_stated_memory(case, name, target, compiler, level):
    ours, theirs = case(name)
    texts = awkward_texts(theirs, 20)
    cost, made = measure(ours.folder, texts, target, compiler, level), ours.made
    assert cost.ids == [theirs.encode(text).ids for text in texts]
    assert cost.decoded_bytes == [len(theirs.decode(ids).encode()) for ids in cost.ids]
    assert 0 < cost.stack_bytes <= 1024
    assert cost.ram_bytes <= made.ram_bytes <= cost.ram_bytes + 256
    if level != "-O0":
        assert made.constant_bytes < cost.flash_bytes <= made.constant_bytes + made.estimated_code_bytes


def test_the_examples_are_small():
    for file in EXAMPLES:
        spec = read_tokenizer(file)
        made = generate_tokenizer(spec, "default")
        assert made.constant_bytes + made.estimated_code_bytes < (20_000 if spec.vocab_size <= 1024 else 75_000)


def test_two_modules_link_into_one_cpp_program(case, tmp_path):
    sources = {"a": case("gpt2"), "B_2": case("bert uncased")}
    for name, (ours, _) in sources.items():
        write_sources(ours.folder / "tokenizer.json", tmp_path, name)
        call("cc", *STRICT, "-c", f"{name}_tokenizer.c", folder=tmp_path)
        symbols = call("nm", "-g", "--defined-only", f"{name}_tokenizer.o", folder=tmp_path).split()[2::3]
        assert len(symbols) == 5 and all(symbol.startswith(f"tvmgen_{name}_") for symbol in symbols)
    first, second = (len(theirs.encode("the cats").ids) for _, theirs in sources.values())
    (tmp_path / "main.cpp").write_text(f"""
        #include "tvmgen_a_tokenizer.h"
        #include "tvmgen_B_2_tokenizer.h"
        int main() {{
          int32_t ids[16];
          uint32_t first, second;
          return tvmgen_a_encode("the cats", 8, 0, ids, 16, &first) || first != {first} ||
                 tvmgen_B_2_encode("the cats", 8, 0, ids, 16, &second) || second != {second} ||
                 ids[second - 1] != TVMGEN_B_2_TOKENIZER_END_ID;
        }}\n""")
    call("c++", "-Wall", "-Wextra", "-Werror", "main.cpp", "a_tokenizer.o", "B_2_tokenizer.o", folder=tmp_path)
    call("./a.out", folder=tmp_path)
