import dataclasses
import html.parser
import json
import pickle

import pytest
from firmware_models import compiled, integer_model
from onnx_builder import Builder

import tvm_tiny
from tvm_tiny.report.verification import LayerCheck, OutputCheck, Verification

NAMES = ['<script>alert("x")</script>', '"><img src=x onerror=y> &amp; größe\n</title></style>']


class Page(html.parser.HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.elements, self.text = [], []
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text.append(data)


@pytest.fixture(scope="module")
def calibrated():
    b = Builder(samples=40)
    hidden = b.MatMul(b.float_input(2, 16, name=NAMES[0]), b.normal(16, 16), name=NAMES[0])
    model = b.model(b.MatMul(hidden, b.normal(16, 4), name=NAMES[1]))
    return tvm_tiny.compile(model, "host", calibration=b.samples, io_in_workspace=True)


def verification(*layers):
    outputs = (OutputCheck(name="y", error=0.5, top1_agreement=0.75),)
    checks = tuple(LayerCheck(name=name, error=error, input_error=0.0) for name, error in layers)
    return Verification(reference="onnxruntime", samples=4, tolerance=0.08, outputs=outputs, layers=checks)


def test_the_json_is_versioned_and_the_same_from_an_archive(tmp_path):
    module = compiled(integer_model)
    assert tvm_tiny.load(module.export(tmp_path)).report.to_html() == module.report.to_html()
    document = json.loads(tvm_tiny.load(tmp_path).report.to_json())
    assert (document["version"], document["ram_bytes"], document["accuracy"]) == (1, module.report.ram_bytes, None)
    assert [(x["weight_format"], x["error"]) for x in document["layers"]] == [("int8", None)] * 3
    (pool,) = document["pools"]
    assert 0 <= pool["size_bytes"] - max(x["offset"] + x["size_bytes"] for x in pool["buffers"]) < 16
    assert {x["name"]: (x["first_layer"], x["last_layer"]) for x in pool["buffers"] if x["kind"] == "activation"} == {
        document["layers"][0]["name"]: (0, 2),
        document["layers"][1]["name"]: (1, 2),
    }


def test_cycles_and_the_time_at_a_boards_clock(calibrated, tmp_path):
    b = Builder()
    model = b.model(b.MatMul(b.float_input(4, 64), b.normal(64, 32)))
    module = tvm_tiny.compile(model, board="stm32f746", calibration=b.samples)
    report = tvm_tiny.load(module.export(tmp_path)).report
    document = json.loads(report.to_json())
    cycles = sum(layer["estimated_cycles"] for layer in document["layers"])
    assert 4 * 64 * 32 / 2 < cycles < sum(layer["estimated_instructions"] for layer in document["layers"])
    assert (document["estimated_cycles"], document["estimated_milliseconds"]) == (cycles, cycles / 216_000)
    time = f"{cycles / 216_000:.3g} ms at 216 MHz"
    assert f"{cycles:,} modelled cycles, {time}, with no wait states" in str(report) and time in report.to_html()
    assert tvm_tiny.compile(model, board="stm32f746", clock_mhz=108).report.clock_mhz == 108
    assert calibrated.report.estimated_cycles is None and "cycles" not in str(calibrated.report)
    with pytest.raises(tvm_tiny.InputError, match="Give it in MHz"):
        tvm_tiny.compile(model, clock_mhz=216e6)


def test_calibration_samples_give_the_error_by_layer(calibrated):
    document = json.loads(calibrated.report.to_json())
    errors = [layer["error"] for layer in document["layers"] if layer["kernel"].startswith("dense")]
    assert len(errors) == 2 and all(0.001 < error < 0.05 for error in errors)
    assert document["layers"][0]["kernel"] == "quantize" and document["layers"][0]["error"] is None
    assert (document["accuracy"]["source"], document["accuracy"]["samples"]) == ("calibration", 14)
    assert {f"{error:.3g}" for error in errors} <= set(Page(calibrated.report.to_html()).text)
    assert pickle.loads(pickle.dumps(calibrated.report)) == calibrated.report


def test_without_a_c_compiler_the_page_says_why_it_has_no_errors(monkeypatch):
    b = Builder()
    module = tvm_tiny.compile(b.model(b.MatMul(b.float_input(1, 4), b.normal(4, 4))), "host", calibration=b.samples)
    monkeypatch.setenv("PATH", "")
    text = " ".join(Page(module.report.to_html()).text)
    assert "Not measured" in text and "apt-get install" in text


def test_a_verification_gives_errors_even_infinite_ones():
    report = compiled(integer_model).report
    given = verification((report.layers[0].name, 0.0123), (report.layers[2].name, float("inf")))
    document = json.loads(report.to_json(verification=given), parse_constant=pytest.fail)
    assert [layer["error"] for layer in document["layers"]] == [0.0123, None, "Infinity"]
    assert {"0.0123", "inf", " FAILS 0.08", "75.0%", "layer 2"} <= set(Page(report.to_html(verification=given)).text)
    with pytest.raises(tvm_tiny.InputError, match="another model"):
        report.to_html(verification=verification(("elsewhere", 0.1)))


def test_the_page_stands_alone_and_names_stay_text(calibrated):
    page = Page(calibrated.report.to_html())
    assert not {tag for tag, _ in page.elements} & {"script", "img", "link", "iframe"}
    attributes = [item for _, own in page.elements for item in own.items()]
    assert not [name for name, _ in attributes if name == "src" or name.startswith("on")]
    targets = {f"#{value}" for name, value in attributes if name == "id"}
    assert {value for name, value in attributes if name == "href"} == targets
    assert {NAMES[0], NAMES[1].replace("\n", "\\n")} <= set(page.text)


def test_the_picture_has_a_box_to_scale_for_each_buffer(calibrated):
    elements, (pool,) = Page(calibrated.report.to_html()).elements, calibrated.report.pools
    boxes = [elements[index + 2][1] for index, (_, own) in enumerate(elements) if "buffer" in own.get("class", "")]
    assert {buffer.kind for buffer in pool.buffers} >= {"input", "activation", "output"}
    scale = float(boxes[0]["height"]) / pool.buffers[0].size_bytes
    floors = [float(box["y"]) + (x.offset + x.size_bytes) * scale for box, x in zip(boxes, pool.buffers, strict=True)]
    assert max(floors) - min(floors) < 0.1
    starts = [float(box["x"]) for box, buffer in zip(boxes, pool.buffers, strict=True) if buffer.kind != "scratch"]
    assert starts == sorted(set(starts))


def test_a_model_without_layers_has_a_page():
    report = dataclasses.replace(compiled(integer_model).report, layers=(), pools=(), arena_bytes=0)
    assert "This model needs no arena." in Page(report.to_html()).text
