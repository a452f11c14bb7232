"""The package as a plugin in someone's own TVM pipeline."""

import functools
import runpy

import numpy as np
import pytest
import tvm
from encoder_model import small_encoder
from folders import EXAMPLES
from harness import STRICT, run_with_stock_tvm
from onnx_builder import Builder
from tvm import ir, relax, s_tir
from tvm.relax.dpl import is_op, wildcard
from tvm.script import ir as I
from tvm.script import relax as R
from tvm.script import tirx as T
from tvm_ffi import structural_equal

import tvm_tiny
from tvm_tiny import transform
from tvm_tiny.compiler import driver
from tvm_tiny.compiler.stages import STAGES
from tvm_tiny.frontend.model import read_model
from tvm_tiny.micro.runner import execute
from tvm_tiny.micro.toolchain import BuildOptions

RNG = np.random.default_rng(0)
WEIGHTS, SAMPLES = RNG.standard_normal((8, 4), np.float32), RNG.standard_normal((4, 2, 8), np.float32)


def users_module(*names):
    """As people build them: no dataflow block, an alias, and any name for the entry."""
    builder = relax.BlockBuilder()
    for name in names:
        x = ir.Var("x", relax.TensorType((2, 8), "float32"))
        with builder.function(name, [x]):
            alias = builder.emit(builder.emit(relax.op.matmul(x, relax.const(WEIGHTS))))
            builder.emit_func_output(builder.emit(relax.op.abs(relax.op.nn.softmax(alias))))
    return builder.get()


def expected():
    exponentials = np.exp(SAMPLES[0] @ WEIGHTS)
    return exponentials / exponentials.sum(1, keepdims=True)


def stock(module):
    return relax.VirtualMachine(tvm.compile(module, "llvm"), tvm.cpu())


def make(name):
    for_a_target = ("ChooseKernels", "LowerComposites", "LowerSparseWeights", "LowerCodebookWeights")
    arguments = {**{each: ["cortex-m4"] for each in for_a_target}, "QuantiseByCalibration": [[SAMPLES]]}
    return getattr(transform, name)(*arguments.get(name, []))


PASSES = sorted(set(transform.__all__) - {"CKernel", "FusePattern"})


@pytest.mark.parametrize("name", PASSES)
def test_each_pass_works_alone_and_stock_tvm_runs_its_result(name):
    source = users_module("forward")
    module = make(name)(source)
    assert structural_equal(source, users_module("forward"))
    actual = stock(module)["forward"](tvm.runtime.tensor(SAMPLES[0])).numpy()
    np.testing.assert_allclose(actual, expected(), atol=0.03 if name == "QuantiseByCalibration" else 1e-6)


@pytest.mark.parametrize("name", ["LowerComposites", "LowerGeneral"])
def test_a_lowering_pass_needs_no_other_before_it(name):
    module = make(name)(transform.FuseFloatLayers()(users_module("main")))
    np.testing.assert_allclose(stock(module)["main"](tvm.runtime.tensor(SAMPLES[0])).numpy(), expected(), atol=1e-6)


def test_the_pipeline_lowers_every_entry_function():
    module = relax.get_pipeline("tvm_tiny", target=tvm.target.Target("tvm_tiny/cortex-m4"))(users_module("main", "b"))
    machine = stock(module)
    for name in ("main", "b"):
        assert "R.matmul" not in module[name].script() and "dense" in module[name].script()
        np.testing.assert_allclose(machine[name](tvm.runtime.tensor(SAMPLES[0])).numpy(), expected(), atol=1e-6)


def test_stock_tvm_runs_float_layers_lowered_for_helium():
    b = Builder()
    q = b.MatMul(b.float_input(5, 3), b.normal(3, 3))
    source = read_model(b.model(b.MatMul(b.Softmax(b.MatMul(q, b.Transpose(q))), q)), {}).module
    lowered = relax.get_pipeline("tvm_tiny", target="cortex-m55")(source)
    np.testing.assert_allclose(*(run_with_stock_tvm(each, b.samples) for each in (lowered, source)), atol=1e-5)


@pytest.mark.slow
def test_stock_tvm_gives_the_cores_bits_from_a_lowered_encoder():
    model, samples = small_encoder(length=9, width=32)
    pipeline = relax.get_pipeline("tvm_tiny", target="cortex-m7", calibration=list(samples.values()))
    lowered, first = pipeline(read_model(model, {}).module), {name: array[1] for name, array in samples.items()}
    on_the_core = tvm_tiny.compile(lowered, "cortex-m7")
    assert any(layer.kernel.startswith("attention") for layer in on_the_core.report.layers)
    results = stock(lowered)["main"](*map(tvm.runtime.tensor, first.values()))
    for actual, wanted in zip(results, on_the_core.run(first), strict=True):
        np.testing.assert_array_equal(actual.numpy(), wanted)


@I.ir_module
class Awkward:
    @R.function
    def open_shape(x: R.Tensor(("n", 4), "float32")):
        return R.nn.softmax(x)

    @R.function(pure=False)
    def side_effect(x: R.Tensor((2, 4), "float32")):
        R.print(x)
        return R.nn.softmax(x)

    @R.function
    def branch(x: R.Tensor((2, 4), "float32"), which: R.Tensor((), "bool")):
        y = R.nn.softmax(x)
        if which:  # noqa: SIM108
            z = R.abs(y)
        else:
            z = R.negative(y)
        return z


def test_functions_that_the_passes_cannot_read_are_left_alone_with_a_warning():
    with pytest.warns(UserWarning) as warned:
        assert structural_equal(relax.get_pipeline("tvm_tiny")(Awkward), Awkward)
    assert {str(warning.message).split("'")[2] for warning in warned} == {"open_shape", "side_effect", "branch"}


@tvm.instrument.pass_instrument
class Recorder:
    def __init__(self):
        self.names = []

    def run_before_pass(self, _module, info):
        self.names.append(info.name)


def test_the_pass_context_is_honoured():
    recorder = Recorder()
    with tvm.transform.PassContext(opt_level=0, disabled_pass=["tvm_tiny.FuseFloatLayers"], instruments=[recorder]):
        module = tvm_tiny.compile(users_module("main"), "host")
    assert all(layer.general for layer in module.report.layers) and module.verify(SAMPLES).passed
    assert {"tvm_tiny.FuseLayers", "tvm_tiny.LowerGeneral"} <= set(recorder.names)
    assert not {"tvm_tiny.FuseFloatLayers", "tvm_tiny.RemoveDeadChannels"} & set(recorder.names)


def test_importing_registers_tags_and_intrinsics():
    assert tvm.target.Target("tvm_tiny/cortex-m55").attrs["mcpu"] == "cortex-m55"
    for target in ("host", "cortex-m0plus"):
        assert tvm_tiny.compile(users_module("main"), tvm.target.Target(f"tvm_tiny/{target}")).report.target == target
    for isa in ("portable", "dsp", "helium"):
        assert s_tir.TensorIntrin.get(f"tvm_tiny.dot_int8_2x2x32.{isa}", allow_missing=True) is not None


def test_passes_run_after_their_stages_and_each_stage_is_dumped(tmp_path):
    seen = {}

    def note(stage, module, _context):
        seen[stage] = module.script()
        return module

    passes = {stage: tvm.transform.module_pass(lambda m, c, s=stage: note(s, m, c), opt_level=0) for stage in STAGES}
    module = tvm_tiny.compile(users_module("main"), "host", calibration=SAMPLES, passes=passes, dump_ir=tmp_path / "ir")
    dumps = {path.stem[2:]: path.read_text() for path in sorted((tmp_path / "ir").iterdir())}
    for texts in (seen, dumps):
        assert tuple(texts) == STAGES
        first = [
            next(s for s in STAGES if mark in texts[s]) for mark in ("R.quantize", "Composite", "candidate", "call_tir")
        ]
        assert first == ["quantise", "fuse", "choose", "lower"]
    assert module.verify(SAMPLES).passed


def fusing(inputs, kernel):
    x = wildcard()
    return {
        "import": transform.FusePattern("own", is_op("relax.abs")(x), inputs=[x][:inputs], kernel=lambda *_: kernel)
    }


@T.prim_func
def too_short(x: T.Buffer((4,), "float32"), y: T.Buffer((4,), "float32")):
    y[0] = x[0]


@pytest.mark.parametrize(
    ("passes", "message"),
    [
        ({"fusion": []}, "no stage 'fusion'.*canonicalise"),
        ({"fuse": print}, "not a TVM pass"),
        ([transform.FoldConstants()], "not a dictionary"),
        ({"import": relax.transform.BindParams("main", {"x": SAMPLES[0]})}, "changed the model's inputs"),
        (fusing(1, too_short), "does not fit node"),
        (fusing(0, too_short), "not among its inputs"),
    ],
)
def test_mistakes_are_refused(passes, message):
    with pytest.raises(tvm_tiny.InputError, match=message):
        tvm_tiny.compile(users_module("main"), "host", passes=passes)


def test_an_error_in_a_users_pass_is_theirs():
    def broken(_module, _context):
        return {}["missing"]

    with pytest.raises(KeyError, match="missing") as caught:
        tvm_tiny.compile(users_module("main"), "host", passes={"fuse": tvm.transform.module_pass(broken, opt_level=0)})
    assert "broken" in [entry.name for entry in caught.traceback]


def test_the_model_is_blamed_only_if_its_own_runtime_refuses_it(monkeypatch):
    monkeypatch.setattr(driver, "signature", lambda *_: [][0])
    b = Builder()
    model = b.model(b.Relu(b.float_input(2, 3)))
    with pytest.raises(IndexError, match="a fault of tvm_tiny, not of the model"):
        tvm_tiny.compile(model, "host")
    model.ir_version = 999
    with pytest.raises(tvm_tiny.InputError, match=r"IndexError.*onnxruntime cannot load it either") as caught:
        tvm_tiny.compile(model, "host")
    assert isinstance(caught.value.__cause__, IndexError)


def test_a_c_kernel_stands_between_calibrated_layers():
    source = "static void own(const float* x, float* y) { for (int i = 0; i < 8; ++i) y[i] = fabsf(x[i]); }"
    passes = fusing(1, transform.CKernel(source, "own"))
    module = tvm_tiny.compile(users_module("main"), "host", calibration=SAMPLES, passes=passes)
    assert module.report.layers[-1].kernel == "own" and module.verify(SAMPLES, by_layer=True).passed
    execute(module._program, [SAMPLES], BuildOptions(flags=STRICT))


@functools.cache
def example(name):
    return runpy.run_path(str(EXAMPLES / "tvm_flow" / f"{name}.py"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "printed"),
    [
        ("add_a_pass", ["1 of 2 layers"]),
        ("add_a_kernel", ["hypotenuse", "squared_relu", "PASSED"]),
        ("tensorize", ["tensorized"]),
        ("tensorize_2bit", ["2-bit codebook", "tensorized"]),
        ("save_and_reload", ["dense sparse", "Reloaded"]),
    ],
)
def test_the_examples(name, printed, capfd, monkeypatch, cortex_m_tools):
    monkeypatch.setattr("sys.argv", [name])
    example(name)["main"]()
    output = capfd.readouterr().out
    assert all(text in output for text in printed)


@pytest.mark.parametrize("target", ["cortex-m0plus", "cortex-m4", "cortex-m55"])
def test_the_dot_intrinsic_at_the_extremes(target):
    names = example("tensorize")
    module = tvm_tiny.compile(names["calling"](names["tensorized"](names["similarities"], target)), target)
    a, b = (RNG.integers(-128, 128, (3, rows, 128), np.int8) for rows in (8, 6))
    a[0], b[0], a[1], b[1] = -128, -128, 127, -128
    actual = execute(module._program, [a, b], BuildOptions(flags=STRICT), misalign=True).outputs[0]
    np.testing.assert_array_equal(actual, a.astype(int) @ b.swapaxes(1, 2))
