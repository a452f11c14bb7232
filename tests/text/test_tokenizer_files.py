"""Reading a tokenizer.json however it was saved, refusing what cannot be reproduced, and the command."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
import tokenizer_cases as cases
from onnx_builder import Builder
from tokenizer_cases import CASES, part

from tvm_tiny import InputError
from tvm_tiny.frontend.model import read_model
from tvm_tiny.interface.program import Program
from tvm_tiny.schedules.cores import CORES
from tvm_tiny.text import check_vocabulary, describe_tokenizer, generate_tokenizer, read_tokenizer


@pytest.fixture
def read(tmp_path):
    def read_content(content, encoding="utf-8"):
        text = content if isinstance(content, str) else json.dumps(content)
        (tmp_path / "tokenizer.json").write_text(text, encoding=encoding)
        return read_tokenizer(tmp_path / "tokenizer.json")

    return read_content


def with_model(content, **changes):
    return content | {"model": content["model"] | changes}


def test_the_way_of_saving_does_not_change_the_c(read, tmp_path):
    content = cases.gpt2()
    expected = generate_tokenizer(read(content), "a").files
    merges, vocab = content["model"]["merges"], content["model"]["vocab"]
    pretty = json.dumps(content, indent=2, ensure_ascii=False).replace("\n", "\r\n")
    specs = [
        read(pretty, "utf-8-sig"),
        read(pretty, "utf-16"),
        read(with_model(content, merges=[merge.split(" ") for merge in merges])),
        read(with_model(content, merges=["#version: 0.2", *merges], vocab=dict(sorted(vocab.items())), type=None)),
        read_tokenizer(tmp_path),
    ]
    assert all(generate_tokenizer(spec, "a").files == expected for spec in specs)


def pattern(text):
    return {"pre_tokenizer": cases.split(text)}


@pytest.mark.parametrize(
    ("changes", "name"),
    [
        ({"version": "3.0"}, "format version '3.0'"),
        ({"speller": {}}, "part 'speller'"),
        ({"model": {"type": "Unigram", "vocab": [["a", 0.0]]}}, "model Unigram"),
        ({"model": {"vocab": {"a": 0}, "unk_token": "a"}}, "model WordLevel"),
        ({"model": cases.byte_pairs(["ab"], dropout=0.1)}, "dropout"),
        ({"model": cases.byte_pairs(["ab"], byte_fallback=True)}, "without the token <0x00>"),
        ({"normalizer": cases.normalizers("NFC", "Precompiled")}, "normalizer Precompiled"),
        ({"pre_tokenizer": part("UnicodeScripts")}, "pre-tokenizer UnicodeScripts"),
        ({"pre_tokenizer": cases.byte_level()}, "ByteLevel before the model WordPiece"),
        ({"piece_normalizer": part("Novel")}, "Novel"),
        ({"post_processor": part("Novel")}, "post-processor Novel"),
        ({"post_processor": part("TemplateProcessing", single=[{"seq": "A", "type_id": 1}])}, "type id"),
        ({"decoder": part("CTC")}, "decoder CTC"),
        ({"decoder": part("Sequence", decoders=[part("Fuse"), cases.metaspace("always")])}, "Metaspace after Fuse"),
        ({"truncation": {"max_length": 9, "direction": "Left"}}, "truncation from the left"),
        (pattern(r"\p{Han}+"), "property Han"),
        (pattern(r"(?<=a)b"), "the (?< at position 0"),
        (pattern(r"a++"), "the + at position 2"),
        (pattern(r"(a)\1"), r"escape \1"),
        (pattern(r"\bcat"), r"escape \b"),
        (pattern(r"a(?=bc)"), "lookahead"),
        (pattern(r"[[:alpha:]]"), "nested"),
        (pattern(r"(?i:é)"), "more than ASCII"),
        (pattern(r"\s*"), "can match no text"),
        (pattern(r"[ab]*a[ab]{20}"), "too complex"),
    ],
)
def test_what_cannot_be_reproduced_is_refused_by_name(read, changes, name):
    with pytest.raises(InputError, match="cannot reproduce") as refusal:
        read(cases.bert() | changes)
    assert name in str(refusal.value)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('{"model": {"vo', "Unterminated string"),
        ("[]", "no 'model'"),
        ({"the": 0, "model": 1}, "no 'model'"),
        ({"model": {"type": "BPE"}}, "lacks 'vocab'"),
        (with_model(cases.bert(), unk_token="?!"), "unknown token '?!'"),
        (with_model(cases.bert(), vocab={"[UNK]": 0, "a": 0}), "same id"),
        (with_model(cases.bert(), vocab={"[UNK]": -1}), "not a number from 0"),
        (with_model(cases.bert(), vocab={"[UNK]": 0, "\ud800": 1}), "surrogate"),
        (with_model(cases.bert(), max_input_chars_per_word="9; x"), "not a whole number"),
        (cases.tokenizer(cases.byte_pairs(["ab"], merges=["a c"])), "merge 'a c'"),
        (cases.bert(post_processor=cases.template([9999], [])), "id 9999"),
        (cases.bert(normalizer=part("Prepend", prepend=["a"])), "prepend"),
        (cases.bert(normalizer=part("Replace", pattern={"String": "ab"}, content=5)), "content"),
    ],
)
def test_a_damaged_file_is_refused_with_its_cause(read, content, cause):
    with pytest.raises(InputError, match="not a usable tokenizer") as refusal:
        read(content)
    assert cause in str(refusal.value)


def test_a_missing_file_and_an_object_are_refused(tmp_path):
    with pytest.raises(InputError, match="cannot be read"):
        read_tokenizer(tmp_path)
    with pytest.raises(InputError, match="give the path"):
        read_tokenizer({"model": {}})


def test_special_ids_are_read_back_from_the_header(read):
    def facts(content):
        return describe_tokenizer(Program("a", CORES["host"], (), (), generate_tokenizer(read(content), "a").files))

    gpt2 = facts(cases.gpt2())
    assert (gpt2.pad_id, gpt2.end_id, gpt2.pads_left) == (None, gpt2.vocab_size - 1, False)
    bert = facts(cases.bert(padding=cases.padding("BatchLongest", "Left"), role_to_token={"eos_token": "[CLS]"}))
    assert (bert.pad_id, bert.unknown_token_id, bert.end_id, bert.pads_left) == (0, 1, 2, True)
    assert describe_tokenizer(Program("a", CORES["host"], (), (), {})) is None


def test_the_models_table_must_have_a_row_for_every_id(read):
    def model(rows):
        b = Builder()
        ids, segments = (b.input(np.zeros((1, 1, 4), "int64")) for _ in range(2))
        return read_model(b.model(b.Add(b.Gather(b.normal(rows, 2), ids), b.Gather(b.normal(2, 2), segments))), {})

    spec = read(cases.bert())
    check_vocabulary(spec, model(spec.vocab_size).module)
    with pytest.raises(InputError, match=f"{spec.vocab_size} ids.* only {spec.vocab_size - 1} rows"):
        check_vocabulary(spec, model(spec.vocab_size - 1).module)
    b = Builder()
    with pytest.raises(InputError, match="no integer input"):
        check_vocabulary(spec, read_model(b.model(b.Relu(b.float_input(1, 4))), {}).module)


def test_the_command_needs_no_tokenizers_or_torch_and_gives_the_same_bytes(read, tmp_path):
    expected = generate_tokenizer(read(CASES["prefixes with byte fallback"]()), "words").files
    code = "import sys; sys.modules.update(tokenizers=None, torch=None); from tvm_tiny.cli import main; main()"
    command = [sys.executable, "-c", code, "tokenizer", "tokenizer.json", "-o", "c", "--module-name", "words"]
    done = subprocess.run(
        command, cwd=tmp_path, env=os.environ | {"PYTHONHASHSEED": "7"}, capture_output=True, text=True
    )
    assert done.returncode == 0 and "bytes of tables" in done.stdout, done.stderr
    written = {path.name: path.read_text() for path in (tmp_path / "c").iterdir()}
    assert written == {name.rpartition("/")[2]: text for name, text in expected.items()}
