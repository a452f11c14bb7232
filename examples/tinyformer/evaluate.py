"""Scores the compiled model and its float source on CIFAR-10's test images. The last line is JSON."""

import argparse
import json
from pathlib import Path

import numpy as np
import onnxruntime

import tvm_tiny

MODEL = Path(__file__).resolve().parent / "model.onnx"
RAM, FLASH = "120K", "1M"
FILES = {"train": ("train.npz", "data_batch_1.bin"), "test": ("test.npz", "test_batch.bin")}
CALIBRATION_IMAGES = 256  # from the start of the training split


def read_split(folder: Path, split: str) -> tuple[np.ndarray, np.ndarray]:
    """float32 [count, 32, 32, 3] from 0 to 1, and the labels."""
    arrays, batch = (folder / name for name in FILES[split])
    if arrays.is_file():
        with np.load(arrays) as stored:
            pixels, labels = stored["x"], stored["y"].reshape(-1)
    elif batch.is_file():
        records = np.fromfile(batch, np.uint8).reshape(-1, 3073)
        pixels, labels = records[:, 1:].reshape(-1, 3, 32, 32).transpose(0, 2, 3, 1), records[:, 0]
    else:
        raise SystemExit(f"{folder} has neither {arrays.name} nor {batch.name}. Give the folder of the CIFAR-10 data.")
    return pixels.astype(np.float32) / 255, labels


def percent_right(logits: object, labels: np.ndarray) -> float:
    return round(100 * float((np.asarray(logits).reshape(len(labels), -1).argmax(1) == labels).mean()), 2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of train.npz and test.npz, or of the binary batches")
    parser.add_argument("--images", type=int, help="score only this many, from the start")
    arguments = parser.parse_args()
    if arguments.images is not None and arguments.images < 1:
        parser.error("give at least one image")
    folder = arguments.data / "cifar10" if (arguments.data / "cifar10").is_dir() else arguments.data
    calibration = read_split(folder, "train")[0][:CALIBRATION_IMAGES]
    images, labels = (array[: arguments.images] for array in read_split(folder, "test"))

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
