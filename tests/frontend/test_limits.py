"""Oversized, damaged and misleading files are refused quickly, with a message."""

import contextlib
import gzip
import io
import json
import random
import subprocess
import sys
import tarfile

import numpy as np
import onnx
import pytest
from onnx import helper
from onnx_builder import Builder

import tvm_tiny
from tvm_tiny.frontend import limits

CAPPED = """
import resource, sys
import tvm_tiny
resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))
resource.setrlimit(resource.RLIMIT_CPU, (40, 40))
for path in sys.argv[1:]:
    try:
        tvm_tiny.compile(path, "host")
        print("compiled")
    except tvm_tiny.InputError as error:
        print(ascii(str(error)))
"""


def compile_under_caps(folder, contents):
    """A line for each model. A crash, a hang or any other exception ends the process."""
    paths = [folder / f"{index}.onnx" for index in range(len(contents))]
    for path, content in zip(paths, contents, strict=True):
        with path.open("wb") as file:
            file.truncate(content) if isinstance(content, int) else file.write(content)
    result = subprocess.run([sys.executable, "-c", CAPPED, *paths], capture_output=True, text=True, check=False)
    assert (result.returncode, result.stderr) == (0, ""), f"after {len(result.stdout.splitlines())} models"
    return result.stdout.splitlines()


def parsed(body, shape="1", functions=""):
    header = '<ir_version: 9, opset_import: ["": 20, "own": 1]>'
    return onnx.parser.parse_model(f"{header} test (float[{shape}] x) => (y) {{ {body} }} {functions}")


def nested_functions(depth, calls):
    header = '<domain: "own", opset_import: ["": 20, "own": 1]>'
    bodies = ["b = Relu(a)"] + [f"t = own.f{i}(a) b = {f'own.f{i}' if calls == 2 else 'Relu'}(t)" for i in range(depth)]
    functions = " ".join(f"{header} f{level} (a) => (b) {{ {body} }}" for level, body in enumerate(bodies))
    return parsed(f"y = own.f{depth}(x)", functions=functions)


def filled(*shape):
    return f"s = Constant <value_ints = {list(shape)}> () c = ConstantOfShape(s)"


@pytest.mark.slow
def test_each_limit_is_named_under_a_cap_on_memory_and_time(tmp_path):
    sparse = parsed("y = Add(x, w)")
    one, index = (onnx.numpy_helper.from_array(array, "w") for array in (np.float32([1]), np.int64([0])))
    sparse.graph.sparse_initializer.append(helper.make_sparse_tensor(one, index, [2**28]))
    weights = "w = Constant <value = float[1, 1, 1] {1}> ()"
    models = [
        parsed("y = Relu(x)", "100000, 100000"),
        parsed("y = Relu(x)", ", ".join("1" * 40)),
        parsed(f"{filled(2**20, 2**20)} y = Add(x, c)"),
        parsed(f"{filled(2**14, 2**14)} y = Add(x, c)"),
        sparse,
        parsed(" ".join(["t = Relu(x)"] * limits.NODES) + " y = Relu(t)"),
        parsed(f"{weights} y = RNN <hidden_size = 1> (x, w, w)", "1000000, 1, 1"),
        nested_functions(30, calls=2),
        nested_functions(limits.NESTING + 1, calls=1),
    ]
    lines = compile_under_caps(tmp_path, [limits.FILE_BYTES + 1, *(model.SerializeToString() for model in models)])
    assert len(lines) == len(models) + 1
    assert [line for line in lines if "limit of" not in line] == []


def small_model():
    b = Builder()
    x = b.Conv(b.int8_input(1, 2, 4, 4), b.int8_weights(b.normal(2, 2, 2, 2) * 9, 0.1, 0), strides=[1, 1], pads=[1] * 4)
    x = b.Resize(b.MaxPool(x, kernel_shape=[2, 2], strides=[2, 2]), "", [1.0, 1.0, 2.0, 1.0])
    x = b.Gather(b.Reshape(b.Transpose(x, perm=[0, 2, 3, 1]), np.int64([4, -1])), np.int64([0, 2]), axis=1)
    x = b.Slice(b.Pad(b.Concat(x, x, axis=1), np.int64([0, 1, 0, 1])), np.int64([1]), np.int64([3]))
    model = b.model(b.Softmax(b.Gemm(x, b.normal(2, 6), transB=1), axis=1))
    del model.graph.value_info[:]
    return model


def with_damaged_bytes(content, rng):
    damaged = bytearray(content[: rng.randrange(len(content))] if rng.random() < 0.1 else content)
    for _ in range(rng.randint(1, 3) if damaged else 0):
        damaged[rng.randrange(len(damaged))] = rng.choice([0, 1, 127, 255, rng.randrange(256)])
    return bytes(damaged)


def with_a_damaged_field(model, rng):
    """Still a well-formed message, so that it gets past the parser."""
    graph, number = model.graph, rng.choice([0, -1, -7, 3, 9, 2**31, 2**62, -(2**63)])
    node, kind = rng.choice(graph.node), rng.randrange(5)
    if kind == 0:
        attribute = rng.choice([attribute for node in graph.node for attribute in node.attribute])
        if attribute.ints:
            attribute.ints[rng.randrange(len(attribute.ints))] = number
        else:
            attribute.i = number
    elif kind == 1:
        tensor = rng.choice(graph.initializer)
        array = onnx.numpy_helper.to_array(tensor).copy()
        array.flat[rng.randrange(array.size)] = np.int64(number).astype(array.dtype)
        tensor.raw_data = array.tobytes()
    elif kind == 2:
        node.input[rng.randrange(len(node.input))] = rng.choice(["", "x0", rng.choice(graph.initializer).name])
    elif kind == 3:
        node.op_type = rng.choice(sorted({schema.name for schema in onnx.defs.get_all_schemas()}))
    else:
        rng.choice(graph.input[0].type.tensor_type.shape.dim).dim_value = number
    return model.SerializeToString()


@pytest.mark.slow
def test_damaged_models_compile_or_are_refused(tmp_path):
    rng, whole = random.Random(0), small_model().SerializeToString()
    contents = [with_damaged_bytes(whole, rng) for _ in range(60)]
    contents += [with_a_damaged_field(onnx.load_from_string(whole), rng) for _ in range(60)]
    lines = compile_under_caps(tmp_path, [whole, *contents])
    assert len(lines) == len(contents) + 1 and lines[0] == "compiled"


def replace_a_value(tree, rng):
    key = rng.choice(list(tree) if isinstance(tree, dict) else range(len(tree)))
    if isinstance(tree[key], dict | list) and tree[key] and rng.random() < 0.9:
        replace_a_value(tree[key], rng)
    else:
        tree[key] = rng.choice([None, -1, 1e999, 2**70, "", "../x", [], {}, [[]], True])


def test_damaged_archives_load_or_are_refused(tmp_path):
    rng, module = random.Random(0), tvm_tiny.compile(small_model(), "host")
    archive, folder = module.export(tmp_path / "model.tar"), module.export(tmp_path / "model")
    plain, metadata = archive.read_bytes(), (folder / "metadata.json").read_text()
    for content in [plain, gzip.compress(plain, mtime=0)] * 100:
        archive.write_bytes(with_damaged_bytes(content, rng))
        with contextlib.suppress(tvm_tiny.InputError):
            str(tvm_tiny.load(archive).report)
    for _ in range(600):
        tree = json.loads(metadata)
        replace_a_value(tree["modules"]["default"]["tvm_tiny"], rng)
        (folder / "metadata.json").write_text(json.dumps(tree))
        with contextlib.suppress(tvm_tiny.InputError):
            str(tvm_tiny.load(folder).report)


@pytest.mark.parametrize("holder", ["weight", "attribute"])
@pytest.mark.parametrize("location", ["../outside", "sub/../../outside", "{folder}/outside", "link"])
def test_external_data_cannot_lie_outside_the_folder(holder, location, tmp_path, monkeypatch):
    (tmp_path / "model" / "sub").mkdir(parents=True)
    (tmp_path / "outside").write_bytes(bytes(4))
    (tmp_path / "model" / "link").symlink_to(tmp_path / "outside")
    tensor = onnx.TensorProto(name="w", data_type=1, dims=[1], data_location=onnx.TensorProto.EXTERNAL)
    tensor.external_data.add(key="location", value=location.format(folder=tmp_path))
    model = parsed("y = Add(x, w)")
    if holder == "weight":
        model.graph.initializer.append(tensor)
    else:
        model.graph.node.insert(0, helper.make_node("Constant", [], ["w"], value=tensor))
    (tmp_path / "model" / "model.onnx").write_bytes(model.SerializeToString())
    monkeypatch.chdir(tmp_path / "model")
    for source in ("model.onnx", model):
        with pytest.raises(tvm_tiny.InputError, match=r"another file cannot be read|was not loaded"):
            tvm_tiny.compile(source, "host")


def test_archive_members_cannot_lie_outside_the_folder(tmp_path, monkeypatch):
    module = tvm_tiny.compile(parsed("y = Relu(x)"), "host")
    archive, folder = module.export(tmp_path / "model.tar"), module.export(tmp_path / "model")
    with tarfile.open(archive, "a") as tar:
        for name in ("../escaped.c", "codegen/host/src/../../../../escaped.c", str(tmp_path / "escaped.c")):
            tar.addfile(tarfile.TarInfo(name), io.BytesIO())
    monkeypatch.chdir(folder)
    assert tvm_tiny.load(archive)._program.files == module._program.files
    assert not (tmp_path / "escaped.c").exists()

    source = folder / "codegen/host/src/default_lib1.c"
    source.symlink_to(source.rename(tmp_path / "outside.c"))
    with pytest.raises(tvm_tiny.InputError, match="incomplete"):
        tvm_tiny.load(folder)
