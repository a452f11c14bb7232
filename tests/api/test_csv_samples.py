import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tvm_tiny import InputError
from tvm_tiny.interface.program import Tensor
from tvm_tiny.samples.arrays import read_samples
from tvm_tiny.samples.csv_file import read_csv

X = Tensor("x", "x", (1, 3), "float32")
MASK = Tensor("mask:0", "mask_0", (2,), "int64")
CLEAN = "0.5,-1.25,3\n1234.5,1e-3,0\n"

SAVED_AS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "semicolons and decimal commas": b"0,5;-1,25;3\n1.234,5;1e-3;0\n",
    "quoted decimal commas": b'"0,5","-1,25",3\n"1234,5","0,001",0\n',
    "thousands": b'0.5,-1.25,3\n"1,234.5",1e-3,0\n',
    "windows line ends": CLEAN.replace("\n", "\r\n").encode(),
    "old mac line ends": CLEAN.replace("\n", "\r").encode(),
    "a header in a code page": f"größe,b,c\n{CLEAN}".encode("cp1252"),
    "a title and empty rows": f"Run 7, March,,\n\n,,\na,b,c\n{CLEAN}\n,,\n".encode(),
    "a separator hint": b"sep=;\n0.5;-1.25;3\n1234.5;1e-3;0\n",
    "an index column": b",0,1,2\n0,0.5,-1.25,3\n1,1234.5,1e-3,0\n",
    "named columns out of order": b"x_2,x_0,x_1\n3,0.5,-1.25\n0,1234.5,1e-3\n",
    "spaces": b"# x\n0.5 -1.25  3\n1234.5 1e-3 0 \n",
}


def read(tmp_path, content, inputs=(X,)):
    (tmp_path / "x.csv").write_bytes(content)
    return read_samples(tmp_path / "x.csv", inputs)


@pytest.mark.parametrize("form", SAVED_AS)
def test_every_form_reads_as_the_clean_file(tmp_path, form):
    np.testing.assert_array_equal(
        read(tmp_path, SAVED_AS[form])[0], np.float32([[[0.5, -1.25, 3]], [[1234.5, 1e-3, 0]]])
    )


@pytest.mark.parametrize("content", [b"1,2,3,1,0\n", b"mask_0_0,mask_0_1,X[0],X[1],X[2]\n1,0,1,2,3\n"])
def test_several_inputs_follow_their_order_or_the_header(tmp_path, content):
    x, mask = read(tmp_path, content, (X, MASK))
    assert (x.tolist(), mask.tolist()) == ([[[1, 2, 3]]], [[1, 0]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"1,234;5;6\n", "Line 1 .* ambiguous: ',' in '1,234'"),
        (b"0,1,2\n0.5,1,2\n", "Line 1 .* ambiguous: 0, 1, 2"),
        (b"1,n/a,3\n4,5,6\n", "Line 1 .* 'n/a'"),
        (b"#DIV/0!,2,3\n4,5,6\n", "Line 1 .* '#div/0!'"),
        (b"1,2,3\n4,,6\n", "Line 2 .* ''"),
        (b"1,2,3\n4,5\n", "Line 2 .* has 2 values"),
        (b"0,5;1.5;2\n", "Line 1 .* '1.5'"),
        (b"a,b,c\n", "no rows of numbers"),
    ],
)
def test_doubtful_files_are_refused_with_the_line(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


@given(st.binary(max_size=40) | st.text('01,.;"e-\n\t x', max_size=40).map(str.encode))
def test_any_bytes_give_samples_or_a_refusal(content):
    with contextlib.suppress(InputError):
        assert read_csv("x.csv", content, [X])["x"].shape[1:] == X.shape
