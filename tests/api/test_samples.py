"""Every form that samples may take, and every way that they can be unusable."""

import io
import pickle

import numpy as np
import pytest

from tvm_tiny.errors import InputError
from tvm_tiny.interface.program import Tensor
from tvm_tiny.samples.arrays import parse_samples, read_samples

IDS = Tensor("ids:0", "ids_0", (1, 3), "int32")
GAIN = Tensor("gain", "gain", (), "float32")
ROWS = np.arange(6, dtype=np.int32).reshape(2, 3)
STACKED = ROWS[:, np.newaxis]


def vector(dtype, **quantisation):
    return Tensor("x", "x", (1,), dtype, **quantisation)


def saved(save, *arrays, **named):
    file = io.BytesIO()
    save(file, *arrays, **named)
    return file.getvalue()


@pytest.mark.parametrize(
    ("samples", "count", "single"),
    [
        ({"ids:0": STACKED}, 2, False),
        ({"ids_0": ROWS}, 2, False),
        (STACKED, 2, False),
        (ROWS.tolist(), 2, False),
        (list(STACKED), 2, False),
        ([{"ids:0": sample} for sample in STACKED], 2, False),
        ([{"ids:0": STACKED[0]}], 1, False),
        (STACKED[:1], 1, False),
        (STACKED[0], 1, True),
        ({"ids:0": STACKED[0]}, 1, True),
        (np.asfortranarray(ROWS), 2, False),
        (ROWS.astype(">i4"), 2, False),
    ],
)
def test_forms(samples, count, single):
    parsed = parse_samples(samples, [IDS])
    np.testing.assert_array_equal(parsed.arrays[0], STACKED[:count], strict=True)
    assert parsed.arrays[0].flags.c_contiguous
    assert parsed.single == single


def test_arrays_come_in_the_order_of_the_inputs():
    ids, gain = read_samples({"gain": [0.5, 2], "ids:0": ROWS}, [IDS, GAIN])
    assert ids.shape == (2, 1, 3)
    np.testing.assert_array_equal(gain, np.array([0.5, 2], np.float32), strict=True)


def test_a_name_wins_over_another_inputs_member():
    inputs = [Tensor("a:0", "a_0", (), "int8"), Tensor("a_0", "a_0_1", (), "int8")]
    assert [array.tolist() for array in read_samples({"a_0": 2, "a:0": 1}, inputs)] == [[1], [2]]


@pytest.mark.parametrize("samples", [None, {}, []])
def test_a_model_without_inputs(samples):
    assert read_samples(samples, []) == ()


def test_an_empty_tensor_is_still_a_sample():
    assert read_samples(np.zeros((0, 2)), [Tensor("x", "x", (0, 2), "int8")])[0].shape == (1, 0, 2)


@pytest.mark.parametrize(
    ("value", "dtype"),
    [
        (np.float64(0.1), "float32"),
        (np.float64(-np.inf), "float32"),
        (np.int64(3), "float32"),
        (np.int32(-5), "int64"),
        (np.int64(-(2**31)), "int32"),
        (np.int64(2**63 - 1), "int64"),
        (np.float32(127), "int8"),
        (np.int64(1), "bool"),
        (np.True_, "int64"),
    ],
)
def test_conversions(value, dtype):
    np.testing.assert_array_equal(read_samples([value], [vector(dtype)])[0], np.array([[value]], dtype), strict=True)


@pytest.mark.parametrize(
    ("samples", "inputs", "message"),
    [
        ([0.5], [vector("int32")], "hold 0.5. Give whole numbers"),
        ([np.nan], [vector("int32")], "hold nan"),
        ([np.inf], [vector("int32")], "hold inf"),
        ([0.5], [vector("int8", scale=0.25, zero_point=3)], r"round\(x / 0.25\) \+ 3"),
        ([2**31], [vector("int32")], "cannot hold 2147483648"),
        ([2.0**63], [vector("int64")], "cannot hold"),
        ([-1], [vector("uint8")], "from 0 to 255"),
        ([2], [vector("bool")], "from 0 to 1"),
        ([1e300], [vector("float32")], "cannot hold 1e"),
        ([1j], [vector("float32")], "not real numbers"),
        (["1"], [vector("float32")], "not real numbers"),
        ([[1], [1, 2]], [vector("float32")], "do not form an array"),
        ({"tokens": ROWS}, [IDS], "no input named 'tokens'.*'ids:0'"),
        ({"ids:0": ROWS, "label": 1}, [IDS], "no input named 'label'"),
        ({"ids:0": ROWS, "ids_0": ROWS}, [IDS], "also given"),
        ({"ids:0": ROWS}, [IDS, GAIN], "lack 'gain'"),
        (None, [IDS], "lack 'ids:0'"),
        (ROWS, [IDS, GAIN], "no names.*'ids:0', 'gain'"),
        (ROWS, [], "takes no inputs"),
        (ROWS.T, [IDS], r"shape \[3, 2\]. Give \[1, 3\] for one sample, or \[N, 1, 3\] or \[N, 3\]"),
        (np.zeros((4, 3)), [Tensor("x", "x", (2, 3), "int8")], r"or \[N, 2, 3\] for N"),
        (1, [vector("int8")], r"shape \[\]"),
        ({"ids:0": ROWS, "gain": 1}, [IDS, GAIN], "'ids:0' has 2, 'gain' has 1"),
        (ROWS[:0], [IDS], "no samples"),
        ([], [IDS], "empty"),
        ([{"ids:0": ROWS[:1]}, {}], [IDS], "Sample 1: .*lack"),
    ],
)
def test_unusable_samples(samples, inputs, message):
    with pytest.raises(InputError, match=message):
        read_samples(samples, inputs)


FILES = {
    "npy": saved(np.save, ROWS),
    "npz": saved(np.savez, ids_0=ROWS),
    "compressed": saved(np.savez_compressed, **{"ids:0": ROWS}),
}


@pytest.mark.parametrize("kind", FILES)
def test_files(tmp_path, kind):
    path = tmp_path / "samples"
    path.write_bytes(FILES[kind])
    np.testing.assert_array_equal(read_samples(path, [IDS])[0], STACKED)
    np.testing.assert_array_equal(read_samples(str(path), [IDS])[0], STACKED)


@pytest.mark.parametrize("kind", FILES)
def test_a_file_cut_anywhere_is_refused(tmp_path, kind):
    path = tmp_path / "samples"
    for length in range(6, len(FILES[kind])):
        path.write_bytes(FILES[kind][:length])
        with pytest.raises(InputError, match="truncated"):
            read_samples(path, [IDS])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"1,2,3\n4,5,6\n", "not a NumPy file"),
        (pickle.dumps([1, 2, 3]), "not a NumPy file"),
        (saved(np.save, np.array([{}])), "pickled"),
        (saved(np.savez, ids_0=np.array([{}])), "pickled"),
    ],
    ids=["empty", "text", "pickle", "pickled npy", "pickled npz"],
)
def test_unusable_files(tmp_path, content, message):
    (tmp_path / "x.npz").write_bytes(content)
    with pytest.raises(InputError, match=rf"x\.npz .*{message}.*numpy\.savez"):
        read_samples(tmp_path / "x.npz", [IDS])


@pytest.mark.parametrize(("name", "message"), [("absent.npz", "does not exist"), (".", "is a folder")])
def test_unusable_paths(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        read_samples(tmp_path / name, [IDS])
