"""Tokenizers that are small enough to reason about, and a language model to go with one."""

import json

import numpy as np
from onnx_builder import Builder

END = 256  # of `byte_tokenizer`
WORDS = ["[UNK]", "[CLS]", "[SEP]", "[PAD]", "play", "some", "jazz", "##y", "cafe", "music", ".", "npz"]


def _added(index, content):
    flags = dict.fromkeys(("single_word", "lstrip", "rstrip", "normalized"), False)
    return {"id": index, "content": content, "special": True, **flags}


def _write(path, **parts):
    empty = dict.fromkeys(("truncation", "padding", "normalizer", "pre_tokenizer", "post_processor", "decoder"))
    path.write_text(json.dumps({"version": "1.0", **empty, **parts}), encoding="utf-8")
    return path


def byte_tokenizer(path):
    """Byte-level BPE without merges: each byte's id is its value, and then comes the end of text."""
    shown = [*range(33, 127), *range(161, 173), *range(174, 256)]
    hidden = [byte for byte in range(256) if byte not in shown]
    vocabulary = {chr(byte if byte in shown else 256 + hidden.index(byte)): byte for byte in range(256)}
    level = {"type": "ByteLevel", "add_prefix_space": False, "trim_offsets": True, "use_regex": True}
    return _write(
        path,
        added_tokens=[_added(END, "<|endoftext|>")],
        pre_tokenizer=level,
        decoder=level,
        model={"type": "BPE", "vocab": vocabulary | {"<|endoftext|>": END}, "merges": []},
    )


def word_tokenizer(path, **parts):
    """BERT's kind, over WORDS."""
    cleaning = {"clean_text": True, "handle_chinese_chars": True, "strip_accents": None, "lowercase": True}
    model = {"unk_token": "[UNK]", "continuing_subword_prefix": "##", "max_input_chars_per_word": 100}
    return _write(
        path,
        added_tokens=[_added(index, word) for index, word in enumerate(WORDS[:4])],
        normalizer={"type": "BertNormalizer", **cleaning},
        pre_tokenizer={"type": "BertPreTokenizer"},
        post_processor={"type": "BertProcessing", "cls": ["[CLS]", 1], "sep": ["[SEP]", 2]},
        decoder={"type": "WordPiece", "prefix": "##", "cleanup": True},
        model={"type": "WordPiece", "vocab": {word: index for index, word in enumerate(WORDS)}, **model},
        **parts,
    )


def byte_model(length=32, width=16):
    """One layer of causal attention, with random weights, over the ids of `byte_tokenizer`."""
    b = Builder()
    ids = b.input(np.zeros((1, 1, length), "int64"), "input_ids")
    x = b.Add(b.Gather(b.normal(END + 1, width), ids), b.normal(1, length, width))
    query, key, value = (b.MatMul(x, b.normal(width, width, deviation=0.2)) for _ in range(3))
    mask = np.triu(np.full((length, length), -np.inf, "float32"), 1)
    scores = b.Add(b.MatMul(query, b.Transpose(key, perm=[0, 2, 1])), mask)
    x = b.Add(x, b.MatMul(b.Softmax(scores), value))
    return b.model(b.MatMul(x, b.normal(width, END + 1, deviation=0.3), name="logits"))
