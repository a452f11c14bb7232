"""Files of labelled text, and the tokenizer that is learnt from them."""

import pytest

pytest.importorskip("torch")

from tvm_tiny import InputError
from tvm_tiny.compress import train_tokenizer
from tvm_tiny.compress.labelled_text import LabelledText, Layout, read_labelled_text
from tvm_tiny.compress.text_examples import hold_out
from tvm_tiny.compress.tokenizer import runnable

EXPECTED = (['"Café" now, please', "stop; at 5", "play it", "halt"], ["go", "stop", "go", "stop"])
CLEAN = 'label,text\ngo,"""Café"" now, please"\nstop,stop; at 5\ngo,play it\nstop,halt\n'
TABS = 'label\ttext\ngo\t"Café" now, please\nstop\tstop; at 5\ngo\tplay it\nstop\thalt'


@pytest.fixture
def read(tmp_path):
    def read(content, **layout):
        (tmp_path / "data.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_labelled_text(tmp_path / "data.csv", Layout(**layout))

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        TABS,
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("é", "e\u0301").replace("play it", '"play\r\nit" '),
        "Commands, March\n,\n" + CLEAN.replace("\n", ",,\r\n,,\r\n"),
        CLEAN.replace("go,play", "label,text\ngo,play"),
        'sep=;\n;ID; Text ;LABEL\n;1;"""Café"" now, please";go\n;2;"stop; at 5";stop\n;3;play it;go \n;4;halt;stop',
    ],
)
def test_every_spelling_of_a_table_reads_alike(read, content):
    assert read(content) == (EXPECTED, [])


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (CLEAN.encode("cp1252"), "Windows-1252"),
        (CLEAN.partition("\n")[2], "Column 1"),
        (CLEAN.replace("label,text", "Absicht,Satz") + "go,a\ngo,b\n", "line 1 as the columns' names"),
    ],
)
def test_a_guess_is_reported(read, content, note):
    (texts, labels), [said] = read(content)
    assert (texts[:4], labels[:4]) == EXPECTED and note in said


def test_options_name_the_columns_and_the_encoding(read):
    content = ("a;b;text\n" + "юж;щи" + ";x\n").encode("cp1251")
    assert read(content, text_column="B", label_column="a", encoding="cp1251") == ((["щи"], ["юж"]), [])


def test_quotes_in_a_tsv_join_lines_only_within_a_cell(read):
    assert read('label\ttext\na\t"one\nb\ttwo"\n')[0].labels == ["a", "b"]
    assert read('label\ttext\na\t"one\ntwo"\n')[0].texts == ["one two"]
    assert read('text\tlabel\n"one\ntwo"\ta\n')[0].texts == ["one two"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "Cannot find the columns"),
        ("a,b,c\n1,2,3\n", "--text-column"),
        ("text,label\n", "no examples"),
        ("text,label\nhello,a\nbye\n", "Line 3 .* no label"),
        ("label,text\na,hello, you\n", "Line 2 .* more cells"),
        ('label,text\na,"hello\nb,bye\n', "Line 2 .* not closed"),
        ("text,intent,topic\nhello,a,b\n", "'intent' or 'topic'"),
        ("\n".join(["text,label", "жизнь" + ",a"]).encode("cp1251"), "Line 2 .* --encoding"),
        (CLEAN.encode() + b"go,\xff\n", "Line 6 .* not valid UTF-8"),
        (b"PK\x03\x04", "workbook"),
        (b"text,label\n\x81,a\n", "Line 2 .* --encoding"),
    ],
)
def test_a_damaged_or_ambiguous_file_is_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_common_words_become_single_tokens_in_any_script():
    texts = ["Play the SONG!", "नमस्ते दुनिया", "ΟΔΟΣ cafe\u0301"]
    tokenizer = runnable(train_tokenizer([*texts, *texts, "rare"]))
    assert [len(tokenizer.encode(text).ids) for text in (*texts, "rare", "?!")] == [3, 2, 2, 4, 0]


def test_the_vocabulary_holds_even_when_the_alphabet_is_larger():
    tokenizer = runnable(train_tokenizer([chr(0x4E00 + index) * 2 for index in range(100)], vocab_size=32))
    assert tokenizer.get_vocab_size() == 32


def test_no_validation_text_is_also_a_training_text():
    data = LabelledText([f"text {index % 100}" + "!" * (index // 100) for index in range(300)], ["a", "b"] * 150)
    train, validation = hold_out(data, seed=0)
    assert validation.labels.count("a") == validation.labels.count("b") == 15 and len(train.texts) == 270
    assert not {text.strip("!") for text in train.texts} & {text.strip("!") for text in validation.texts}
