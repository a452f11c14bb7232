"""Scores compiled MLPerf Tiny models on whole test sets, on the host, beside the runtimes that they replace."""

import argparse
from pathlib import Path

import numpy as np
import onnxruntime
from figures import DOCS, write_table
from tflite_micro import runtime

import tvm_tiny

CALIBRATION_IMAGES = 256  # the first of the training set


def tflite_micro(model: Path, samples: np.ndarray) -> np.ndarray:
    interpreter, outputs = runtime.Interpreter.from_file(str(model)), []
    for sample in samples:
        interpreter.set_input(sample[None], 0)
        interpreter.invoke()
        outputs.append(interpreter.get_output(0).copy())
    return np.concatenate(outputs)


def float_model(model: Path, samples: np.ndarray) -> np.ndarray:
    session = onnxruntime.InferenceSession(model)
    return np.concatenate([session.run(None, {session.get_inputs()[0].name: x[None]})[0] for x in samples])


def compiled(model: Path, samples: np.ndarray, calibration: np.ndarray | None = None) -> np.ndarray:
    return np.reshape(tvm_tiny.compile(model, "host", calibration=calibration).run(samples), (len(samples), -1))


def scores(ours: np.ndarray, theirs: np.ndarray, labels: np.ndarray) -> list[str]:
    identical = f"{(ours == theirs).all(1).sum():,} of {len(labels):,}" if ours.dtype == np.int8 else ""
    return [*(f"{(outputs.argmax(1) == labels).mean():.2%}" for outputs in (ours, theirs)), identical]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path, nargs="?", default=DOCS.parents[1] / "shared")
    shared = parser.parse_args().shared
    if not (shared / "data/cifar10").is_dir():
        parser.error(f"{shared} does not hold the data and the models.")
    words, images = (np.load(shared / "data" / name / "test.npz") for name in ("kws01", "cifar10"))
    rows = []
    for name, samples, labels in (
        ("kws_ref_model.tflite", words["x"], words["y"]),
        ("pretrainedResnet_quant.tflite", (images["x"].astype(int) - 128).astype(np.int8), images["y"]),
    ):
        model = shared / "models/mlperf-tiny" / name
        rows.append(
            [f"`{name}`", "TFLite Micro", *scores(compiled(model, samples), tflite_micro(model, samples), labels)]
        )
    model = shared / "models/onnx/resnet8_tflite2onnx.onnx"
    training = np.load(shared / "data/cifar10/train.npz")["x"][:CALIBRATION_IMAGES]
    calibration, samples = (x.transpose(0, 3, 1, 2).astype(np.float32) for x in (training, images["x"]))
    ours, theirs = compiled(model, samples, calibration), float_model(model, samples)
    rows.append([f"`{model.name}`, calibrated", "onnxruntime, float", *scores(ours, theirs, images["y"])])
    write_table("accuracy", ["Model", "Reference", "Our accuracy", "Its accuracy", "Identical outputs"], rows)


if __name__ == "__main__":
    main()
