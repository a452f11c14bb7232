"""Each opset's spelling of the operators that TVM's importer gets wrong or lacks, against onnxruntime."""

# ruff: noqa: E501
import itertools

import numpy as np
import onnx
import pytest
from harness import kernels
from onnx import TensorProto, helper
from onnx_builder import Builder

import tvm_tiny
from tvm_tiny.frontend.onnx_reference import run_onnxruntime

i64 = np.int64


def image(b):
    return b.float_input(1, 4, 7, 6)


def cube(b):
    return b.float_input(2, 3, 4)


def indices(b, extent, *shape):
    return b.input(b.rng.integers(-extent if b.opset >= 11 else 0, extent, (b.sample_count, *shape)))


def listed(b, op_type, x, since, outputs=1, attributes=None, **lists):
    """For lists that are attributes before opset `since`, and inputs from then on."""
    inputs, given = ([i64(value) for value in lists.values()], {}) if b.opset >= since else ([], lists)
    return getattr(b, op_type)(x, *inputs, outputs=outputs, **given, **(attributes or {}))


def resize(b, mode, scales):
    if b.opset < 9:
        return b.Upsample(image(b), mode=mode, scales=scales)
    return (b.Upsample if b.opset == 9 else b.Resize)(image(b), *[np.float32([])] * (b.opset > 10), scales, mode=mode)


def far_from_zero(b, x):
    return b.Add(b.Mul(x, 1000.0), 8e4)


REDUCTIONS = ("L1", "L2", "LogSumExp", "Max", "Mean", "Min", "Prod", "Sum", "SumSquare")
# The opset that first has the case, and the case.
SPELLINGS = {
    **{op: (7, lambda b, op=op: getattr(b, op)(cube(b))) for op in ("Softmax", "LogSoftmax", "Hardmax", "Dropout", "Selu", "Elu", "Flatten", "Transpose")},
    **{f"Reduce{op}": (7, lambda b, op=op: listed(b, f"Reduce{op}", cube(b), 13 if op == "Sum" else 18, axes=[0, 2])) for op in REDUCTIONS},
    "Softmax on axis 0": (7, lambda b: b.Softmax(cube(b), axis=0)),
    "Softmax of a constant": (7, lambda b: b.Add(cube(b), b.Softmax(b.normal(2, 3, 4), axis=1))),
    "Slice": (7, lambda b: listed(b, "Slice", cube(b), 10, starts=[1, -3], ends=[1000, -1], axes=[0, 2])),
    "Slice backwards": (10, lambda b: b.Slice(cube(b), i64([9, -2]), i64([-9, 0]), i64([1, 2]), i64([-2, -1]))),
    "Split": (7, lambda b: listed(b, "Split", cube(b), 13, 2, {"axis": 2}, split=[1, 3])[1]),
    "Squeeze": (7, lambda b: listed(b, "Squeeze", listed(b, "Unsqueeze", cube(b), 13, axes=[4, 0]), 13, axes=[4])),
    "Pad": (7, lambda b: listed(b, "Pad", image(b), 11, 1, {"mode": "reflect"}, pads=[0, 0, 2, 0, 0, 0, 1, 3])),
    "Clip": (7, lambda b: b.Clip(cube(b), "", 0.3) if b.opset >= 11 else b.Clip(cube(b), max=0.3)),
    "TopK": (7, lambda b: (b.TopK(cube(b), i64([2]), axis=1, outputs=2) if b.opset >= 10 else b.TopK(cube(b), k=2, axis=1, outputs=2))[0]),
    "TopK with ties": (11, lambda b: b.TopK(b.Round(b.float_input(2, 40)), i64([9]), largest=0, outputs=2)[1]),
    "ArgMax of the least value": (13, lambda b: b.ArgMax(b.input(np.full((3, 2, 5), -128, "int8")), axis=1)),
    "ArgMin": (7, lambda b: b.ArgMin(cube(b), axis=1, keepdims=0)),
    "nearest": (7, lambda b: resize(b, "nearest", [1.0, 1.0, 1.7, 3.0])),
    "nearest, smaller": (10, lambda b: resize(b, "nearest", [1.0, 1.0, 0.6, 0.4])),
    "linear": (7, lambda b: resize(b, "linear", [1.0, 1.0, 2.0, 1.5])),
    "Gemm": (7, lambda b: b.Gemm(b.float_input(4, 3), b.normal(5, 4), b.normal(1, 5), alpha=0.5, beta=2.0, transA=1, transB=1)),
    "PRelu": (7, lambda b: b.PRelu(image(b), b.normal(4, 1, 1))),
    "Mean": (8, lambda b: b.Mean(cube(b), b.normal(4), cube(b))),
    "Pow": (7, lambda b: b.Sum(*(b.Pow(b.Exp(cube(b)), power) for power in (2.0, -0.5, 3.0, 5.0, 1.3)))),
    "BatchNormalization": (7, lambda b: b.BatchNormalization(image(b), *(b.normal(4) ** 2 for _ in range(4)), epsilon=0.1)),
    "InstanceNormalization": (7, lambda b: b.InstanceNormalization(far_from_zero(b, image(b)), b.normal(4), b.normal(4))),
    "LayerNormalization": (17, lambda b: b.LayerNormalization(far_from_zero(b, cube(b)), b.float_input(4))),
    "LpNormalization": (7, lambda b: b.LpNormalization(cube(b), axis=1, p=1)),
    "LRN": (7, lambda b: b.LRN(image(b), size=3, alpha=0.5)),
    "MaxPool": (7, lambda b: b.MaxPool(image(b), kernel_shape=[3, 2], strides=[2, 2], auto_pad="SAME_LOWER")),
    "GlobalMaxPool": (7, lambda b: b.GlobalMaxPool(b.Neg(b.Exp(image(b))))),
    "DepthToSpace": (7, lambda b: b.DepthToSpace(image(b), blocksize=2, **({"mode": "CRD"} if b.opset >= 11 else {}))),
    "Tile": (7, lambda b: b.Tile(cube(b), i64([1, 2, 3]))),
    "Expand": (8, lambda b: b.Expand(b.float_input(3, 1), i64([2, 1, 4]))),
    "OneHot": (9, lambda b: b.OneHot(indices(b, 5, 2, 3), i64([5]), [0.5, 2.0], axis=1)),
    "Scatter": (9, lambda b: (b.ScatterElements if b.opset >= 11 else b.Scatter)(cube(b), indices(b, 3, 2, 1, 2), b.float_input(2, 1, 2), axis=1)),
    "ScatterND": (11, lambda b: b.ScatterND(cube(b), indices(b, 2, 1, 2), b.float_input(1, 4))),
    "GatherND": (12, lambda b: b.GatherND(cube(b), indices(b, 3, 2, 5, 1), batch_dims=1)),
    "GatherElements": (11, lambda b: b.GatherElements(cube(b), indices(b, 3, 1, 5, 2), axis=1)),
    "fmod": (10, lambda b: b.Mod(cube(b), 0.3, fmod=1)),
}  # fmt: skip


def assert_match_onnxruntime(b, outputs):
    model = b.model(*outputs.values())
    actual = tvm_tiny.compile(model, "host").run(b.samples)
    expected = run_onnxruntime(model, list(b.samples.values()))
    triples = zip(outputs, actual, expected, strict=True)
    assert [name for name, x, y in triples if x.shape != y.shape or not np.allclose(x, y, 1e-4, 5e-5)] == []


@pytest.mark.slow
@pytest.mark.parametrize("opset", [7, 8, 9, 10, 11, 12, 13, 18])
def test_each_opset_has_its_own_meaning(opset):
    b = Builder(opset=opset)
    assert_match_onnxruntime(b, {name: case(b) for name, (since, case) in SPELLINGS.items() if since <= opset})


def test_pools_with_every_kind_of_edge():
    b = Builder(opset=22)
    x, outputs = image(b), {}
    for ceil, dilation, pads in itertools.product((0, 1), (1, 2), ([0, 0, 0, 0], [1, 0, 2, 1])):
        window = {
            "kernel_shape": [3, 2],
            "strides": [3, 2],
            "ceil_mode": ceil,
            "dilations": [dilation] * 2,
            "pads": pads,
        }
        outputs |= {f"{op} {window}": getattr(b, op)(x, **window) for op in ("AveragePool", "LpPool", "MaxPool")}
        if dilation == 1 or not ceil:
            outputs[f"with pads {window}"] = b.AveragePool(x, count_include_pad=1, **window)
    assert_match_onnxruntime(b, outputs)


def test_transposed_convolutions():
    b = Builder()
    forms = [
        {"pads": [1, 0, 3, 1], "output_padding": [1, 0]},
        {"dilations": [2, 1], "group": 2},
        {"auto_pad": "SAME_UPPER"},
        {"auto_pad": "SAME_LOWER", "group": 4},
        {"output_shape": [14, 16]},
    ]
    outputs = {
        str(form): b.ConvTranspose(
            image(b), b.normal(4, 2, 3, 4), b.normal(2 * form.get("group", 1)), strides=[2, 3], **form
        )
        for form in forms
    }
    assert_match_onnxruntime(b, outputs | {"1-D": b.ConvTranspose(cube(b), b.normal(3, 2, 4), strides=[2])})


def test_resizing_in_every_mode():
    b = Builder()
    x, outputs = image(b), {}
    for mode, grid in itertools.product(
        ("nearest", "linear", "cubic"), ("half_pixel", "pytorch_half_pixel", "align_corners", "asymmetric")
    ):
        form = {"mode": mode, "coordinate_transformation_mode": grid}
        outputs[f"sizes {form}"] = b.Resize(x, "", "", i64([1, 4, 10, 4]), **form)
        outputs[f"scales {form}"] = b.Resize(x, "", [1.0, 1.0, 0.7, 2.0], **form, nearest_mode="floor")
    assert_match_onnxruntime(b, outputs)


def test_a_loop_of_known_length_is_unrolled():
    b, inner = Builder(), Builder()
    state = inner.Tanh(inner.Add("state", inner.Gather("rows", "step")))
    typed = helper.make_tensor_value_info
    inputs = [typed("step", TensorProto.INT64, []), typed("on", TensorProto.BOOL, []), typed("state", 1, [4])]
    results = [helper.make_empty_tensor_value_info(x) for x in (inner.Identity("on"), state, inner.Neg(state))]
    b.float_input(3, 4, name="rows")
    body = helper.make_graph(inner.nodes, "body", inputs, results)
    last, each = b.Loop(i64(3), np.True_, b.float_input(4), body=body, outputs=2)
    assert_match_onnxruntime(b, {"last": last, "each": each})


def test_batch_normalisation_folds_into_the_layer_before():
    b = Builder()
    x = b.Conv(b.float_input(1, 4, 1, 1), b.normal(8, 4, 1, 1))
    model = b.model(b.Relu(b.BatchNormalization(x, *(b.normal(8) ** 2 + 0.5 for _ in range(4)))))
    assert "general" not in kernels(tvm_tiny.compile(model, "host"))


@pytest.mark.parametrize("target", ["host", "cortex-m4"])
def test_integer_division_never_traps(target):
    b, least = Builder(), np.iinfo("int32").min
    x, y = b.input(np.int32([[7, least, -7, least]])), b.input(np.int32([[0, -1, 2, 0]]))
    results = tvm_tiny.compile(b.model(b.Div(x, y), b.Mod(x, y), b.Mod(x, y, fmod=1)), target).run(b.samples)
    assert [result[0].tolist() for result in results] == [[0, least, -3, 0], [0, 0, 1, 0], [0, 0, -1, 0]]


# Each is given [[0, 3]], whose 3 is outside its own axis but inside the tensor.
INDEXED = {
    "Gather from a slice": lambda b, i: b.Gather(b.Slice(b.float_input(9), i64([0]), i64([3])), i),
    "GatherElements": lambda b, i: b.GatherElements(b.float_input(4, 3), i, axis=1),
    "GatherND": lambda b, i: b.GatherND(b.float_input(4, 3), i),
    "ScatterElements": lambda b, i: b.ScatterElements(b.float_input(4, 3), i, b.float_input(1, 2), axis=1),
    "ScatterND": lambda b, i: b.ScatterND(b.float_input(4, 3, 2), i, b.float_input(1, 2)),
}


@pytest.mark.parametrize("name", INDEXED)
def test_an_index_outside_its_own_axis_is_an_error_or_refused(name):
    b = Builder(samples=1)
    module = tvm_tiny.compile(b.model(INDEXED[name](b, b.input(i64([[[0, 3]]])))), "host")
    with pytest.raises(tvm_tiny.RunError, match="outside"):
        module.run(b.samples)
    with pytest.raises(tvm_tiny.InputError, match=r"Node .* outside"):
        tvm_tiny.compile(b.model(INDEXED[name](b, i64([[0, 3]]))), "host")


REFUSED = {
    "it is an operator of a custom domain": (20, lambda b: b.Relu(cube(b), domain="com.example", name="it")),
    "ignore its attribute 'axis'": (6, lambda b: b.Add(b.float_input(3, 3), b.normal(3), broadcast=1, axis=0, name="it")),
    "not valid at opset 17: Unrecognized attribute": (17, lambda b: b.Split(cube(b), num_outputs=1, name="it")),
    "training mode": (20, lambda b: b.Dropout(cube(b), 0.5, np.True_, name="it")),
    "input 'shape' must be constant": (20, lambda b: b.Reshape(cube(b), indices(b, 4, 2), name="it")),
    "depends on the data": (20, lambda b: b.NonMaxSuppression(cube(b), b.float_input(2, 1, 3), i64([2]), name="it")),
}  # fmt: skip


@pytest.mark.parametrize("reason", REFUSED)
def test_a_refusal_names_the_node_and_the_reason(reason, capfd):
    opset, case = REFUSED[reason]
    b = Builder(opset=opset)
    graph = helper.make_graph([], "test", [], [helper.make_empty_tensor_value_info(case(b))])
    graph.MergeFrom(onnx.GraphProto(node=b.nodes, input=b.inputs, initializer=b.initializers))
    with pytest.raises(tvm_tiny.InputError, match=f"Node 'it' .*{reason}"):
        tvm_tiny.compile(helper.make_model(graph, opset_imports=[helper.make_opsetid("", opset)]), "host")
    assert capfd.readouterr().err == ""
