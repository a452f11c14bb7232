"""Scores the compiled model and its float source on CIFAR-10's test images. The last line is JSON."""

import argparse
import json
from pathlib import Path

import numpy as np
import onnxruntime

import tvm_tiny

HERE = Path(__file__).resolve().parent
MODEL = HERE / "model.onnx"
RAM, FLASH = "120K", "1M"


def read_test_images(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """uint8 [count, 32, 32, 3], and the labels."""
    if (folder / "test.npz").is_file():
        with np.load(folder / "test.npz") as stored:
            return stored["x"], stored["y"].reshape(-1)
    records = np.fromfile(folder / "test_batch.bin", np.uint8).reshape(-1, 3073)
    return records[:, 1:].reshape(-1, 3, 32, 32).transpose(0, 2, 3, 1), records[:, 0]


def percent_right(logits: object, labels: np.ndarray) -> float:
    return round(100 * float((np.asarray(logits).reshape(len(labels), -1).argmax(1) == labels).mean()), 2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds test.npz or test_batch.bin")
    folder = parser.parse_args().data
    folder = folder / "cifar10" if (folder / "cifar10").is_dir() else folder
    if not any((folder / name).is_file() for name in ("test.npz", "test_batch.bin")):
        parser.error(f"{folder} has neither test.npz nor test_batch.bin. Give the folder of the CIFAR-10 data.")
    pixels, labels = read_test_images(folder)
    images, calibration = pixels.astype(np.float32) / 255, HERE / "calibration.npz"

    # Integer results are the same on every target, and the host is far quicker than an emulator.
    logits = tvm_tiny.compile(MODEL, "host", calibration=calibration).run(images)
    measured = tvm_tiny.compile(MODEL, "cortex-m7", calibration=calibration, ram=RAM, flash=FLASH).profile(images[:1])
    session = onnxruntime.InferenceSession(MODEL)
    print(f"{len(labels):,} test images. On Cortex-M7, one takes {measured.instructions:,} instructions.")
    figures = {
        "accuracy": percent_right(logits, labels),
        "float_accuracy": percent_right([session.run(None, {"image": image[None]})[0] for image in images], labels),
        "ram_bytes": measured.ram_bytes,
        "flash_bytes": measured.flash_bytes,
    }
    print(json.dumps(figures))


if __name__ == "__main__":
    main()
