"""Small tokenizers of every supported style, as format 1.0 files."""

import unicodedata
from collections import Counter
from itertools import pairwise

from tvm_tiny.text.unicode import BYTE_OF_CHARACTER

CORPUS = (
    "The cat's hat isn't there, and they're in the café. Then the other cats ate 120 or 2012 naïve rats!! "
    "We'll see that the theatre has a seat; it is at the east end. aaaa aaa ... Straße 你好 世界 한국어 привет"
)
LLAMA_3 = (
    r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}{1,3}| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+"
    r"|\s+(?!\S)|\s+"
)


def byte_pairs(words, alphabet=(), prefix="", suffix="", **options):
    spellings = [[prefix * (i > 0) + x + suffix * (i == len(word) - 1) for i, x in enumerate(word)] for word in words]
    tokens, merges = ["<unk>", *alphabet, *(x for word in spellings for x in word)], []
    while len(merges) < 120 and (pairs := Counter(pair for word in spellings for pair in pairwise(word))):
        left, right = pairs.most_common(1)[0][0]
        merges.append(f"{left} {right}" if " " not in left + right else [left, right])
        tokens.append(left + right.removeprefix(prefix))
        for word in spellings:
            for at in range(len(word)):
                if word[at : at + 2] == [left, right]:
                    word[at : at + 2] = [tokens[-1]]
    vocab = {token: index for index, token in enumerate(dict.fromkeys([*tokens, *options.pop("extra", ())]))}
    affixes = {"continuing_subword_prefix": prefix or None, "end_of_word_suffix": suffix or None}
    return {"type": "BPE", "vocab": vocab, "merges": merges, "unk_token": "<unk>", **affixes, **options}


def byte_level_pairs(**options):
    spelling = {byte: character for character, byte in BYTE_OF_CHARACTER.items()}
    words = ["".join(spelling[byte] for byte in f" {word}".encode()) for word in CORPUS.split()]
    return byte_pairs(words, BYTE_OF_CHARACTER, **options)


def word_pieces():
    letters = sorted(set(unicodedata.normalize("NFD", CORPUS) + CORPUS + "#") - {" "})
    pieces = [*letters, *(f"##{x}" for x in [*letters, "at", "ats", "he", ""]), *CORPUS.split()[::2], "n't", "'s"]
    vocab = {token: index for index, token in enumerate(dict.fromkeys(["[PAD]", "[UNK]", "[CLS]", "[SEP]", *pieces]))}
    options = {"unk_token": "[UNK]", "continuing_subword_prefix": "##", "max_input_chars_per_word": 20}
    return {"type": "WordPiece", "vocab": vocab, **options}


def part(kind, **options):
    return {"type": kind, **options}


def added(content, *flags):
    names = ("special", "normalized", "lstrip", "rstrip", "single_word")
    return {"content": content, **{name: name in flags for name in names}}


def split(pattern, behavior="Isolated", invert=False):
    return part("Split", pattern={"Regex": pattern}, behavior=behavior, invert=invert)


def tokenizer(model, added_tokens=(), **parts):
    ids = dict(model["vocab"])
    numbered = [token | {"id": ids.setdefault(token["content"], len(ids))} for token in added_tokens]
    empty = dict.fromkeys(["truncation", "padding", "normalizer", "pre_tokenizer", "post_processor", "decoder"])
    return {"version": "1.0", **empty, "added_tokens": numbered, "model": model, **parts}


def template(before, after):
    def pieces(ids):
        return [{"SpecialToken": {"id": str(x), "type_id": 0}} for x in ids]

    single = [*pieces(before), {"Sequence": {"id": "A", "type_id": 0}}, *pieces(after)]
    tokens = {str(x): {"id": str(x), "ids": [x], "tokens": [str(x)]} for x in before + after}
    pair = [*single, {"Sequence": {"id": "B", "type_id": 1}}]
    return part("TemplateProcessing", single=single, pair=pair, special_tokens=tokens)


def bert(lowercase=True, **parts):
    specials = [added(x, "special") for x in ("[PAD]", "[UNK]", "[CLS]", "[SEP]")]
    options = {"clean_text": True, "handle_chinese_chars": True, "strip_accents": None, "lowercase": lowercase}
    return tokenizer(
        word_pieces(),
        [*specials, added("Café 你", "normalized"), added("hat", "normalized", "single_word")],
        normalizer=part("BertNormalizer", **options),
        pre_tokenizer=part("BertPreTokenizer"),
        post_processor=template([2], [3]),
        decoder=part("WordPiece", prefix="##", cleanup=True),
    ) | parts  # fmt: skip


def byte_level(prefix_space=False, **options):
    return part("ByteLevel", add_prefix_space=prefix_space, trim_offsets=True, **options)


def gpt2(**parts):
    end = [added("<|endoftext|>", "special", "normalized")]
    return tokenizer(byte_level_pairs(), end, pre_tokenizer=byte_level(), decoder=byte_level()) | parts


def llama(*flags, **parts):
    words = [f"▁{word}" for word in CORPUS.split()] + ["▁▁▁▁"]
    model = byte_pairs(words, [f"<0x{x:02X}>" for x in range(256)], byte_fallback=True, fuse_unk=True)
    spaces = part("Replace", pattern={"String": "▁"}, content=" ")
    decoders = [spaces, part("ByteFallback"), part("Fuse"), part("Strip", content=" ", start=1, stop=0)]
    specials = [added(x, "special", *flags) for x in ("<s>", "</s>")]
    start = template([len(model["vocab"])], [])
    return tokenizer(model, specials, post_processor=start, decoder=part("Sequence", decoders=decoders)) | parts


def metaspace(scheme, splits=True):
    return part("Metaspace", replacement="▁", prepend_scheme=scheme, split=splits)


def normalizers(*parts):
    return part("Sequence", normalizers=[part(x) if isinstance(x, str) else x for x in parts])


def pre_tokenizers(*parts):
    return part("Sequence", pretokenizers=[part(x) if isinstance(x, str) else x for x in parts])


def padding(strategy, direction, multiple=None):
    names = {"pad_id": 0, "pad_type_id": 0, "pad_token": "[PAD]"}
    return {"strategy": strategy, "direction": direction, "pad_to_multiple_of": multiple, **names}


_WORDS = CORPUS.lower().split()
_PREPEND = normalizers(part("Prepend", prepend="▁"), part("Replace", pattern={"String": " "}, content="▁"))
CASES = {
    "bert uncased": bert,
    "bert cased, truncated and padded": lambda: bert(
        lowercase=False,
        truncation={"max_length": 12, "strategy": "LongestFirst", "stride": 0, "direction": "Right"},
        padding=padding({"Fixed": 10}, "Right"),
    ),
    "word pieces of whole words": lambda: bert(
        normalizer=normalizers("NFKD", "StripAccents"),
        pre_tokenizer=part("WhitespaceSplit"),
        padding=padding("BatchLongest", "Left", multiple=4),
    ),
    "gpt2": gpt2,
    "roberta": lambda: tokenizer(
        byte_level_pairs(),
        [added("<mask>", "special", "normalized", "lstrip"), added("<é>", "rstrip"), added("<é> "), added("\n\n")],
        pre_tokenizer=byte_level(prefix_space=True),
        post_processor=part("RobertaProcessing", cls=["!", 1], sep=['"', 2], trim_offsets=True, add_prefix_space=True),
        decoder=byte_level(),
    ),
    "llama 2": lambda: llama("normalized", normalizer=_PREPEND),
    "llama 2 with metaspace": lambda: llama(pre_tokenizer=metaspace("first", splits=False)),
    "llama 3": lambda: tokenizer(
        byte_level_pairs(ignore_merges=True, extra=["Cat", "ĠTHE", "123"]),
        normalizer=part("NFC"),
        pre_tokenizer=pre_tokenizers(split(LLAMA_3), byte_level(use_regex=False)),
        decoder=byte_level(),
    ),
    "smollm": lambda: gpt2(pre_tokenizer=pre_tokenizers(part("Digits", individual_digits=True), byte_level())),
    "metaspace after whitespace": lambda: tokenizer(
        byte_pairs([f"▁{word}" for word in _WORDS], fuse_unk=True),
        [added("<s>", "special", "lstrip", "rstrip")],
        normalizer=normalizers("NFKC", part("Strip", strip_left=True, strip_right=True)),
        pre_tokenizer=pre_tokenizers("WhitespaceSplit", metaspace("always")),
        decoder=metaspace("always"),
    ),
    "ours": lambda: tokenizer(
        byte_pairs(_WORDS, suffix="</w>"),
        normalizer=normalizers(
            "NFC", "Lowercase", part("Replace", pattern={"Regex": r"[^\p{L}\p{M}\p{N}_]+"}, content=" ")
        ),
        pre_tokenizer=part("WhitespaceSplit"),
    ),
    "suffixes and no unknown token": lambda: tokenizer(
        byte_pairs(_WORDS, suffix="</w>", unk_token=None),
        pre_tokenizer=part("Whitespace"),
        decoder=part("BPEDecoder", suffix="</w>"),
    ),
    "prefixes with byte fallback": lambda: tokenizer(
        byte_pairs(_WORDS, [f"<0x{x:02X}>" for x in range(256)], prefix="##", byte_fallback=True),
        normalizer=normalizers("NFD", part("Replace", pattern={"String": "the"}, content="`` ")),
        pre_tokenizer=pre_tokenizers(
            part("CharDelimiterSplit", delimiter=" "),
            part("Punctuation", behavior="Contiguous"),
            part("Digits", individual_digits=False),
        ),
        decoder=part("WordPiece", prefix="##", cleanup=False),
    ),
}
