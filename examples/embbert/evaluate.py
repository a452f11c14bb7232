"""Scores the compiled model and its float source on the test split of Snips. The last line is JSON."""

import argparse
import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import onnxruntime
from example import MODEL, as_samples, compile_example, intents
from sentences import read_split


def float_logits(samples: dict[str, np.ndarray]) -> np.ndarray:
    session = onnxruntime.InferenceSession(MODEL)
    feeds = (
        dict(zip(samples, rows, strict=True)) for rows in zip(*(x[:, None] for x in samples.values()), strict=True)
    )
    return np.stack([session.run(None, feed)[0] for feed in feeds])


def percent_right(logits: object, labels: Sequence[str]) -> float:
    return round(100 * sum(a == b for a, b in zip(intents(logits), labels, strict=True)) / len(labels), 2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds test.tsv")
    folder = parser.parse_args().data
    folder = folder / "snips" if (folder / "snips").is_dir() else folder
    if not (folder / "test.tsv").is_file():
        parser.error(f"{folder} has no test.tsv. Give the folder of the Snips data.")
    sentences, labels = read_split(folder, "test")
    samples = as_samples(sentences)

    # Integer results are the same on every target, and the host is far quicker than an emulator.
    accuracy = percent_right(compile_example("host").run(samples), labels)
    measured = compile_example("cortex-m7").profile({name: array[:1] for name, array in samples.items()})
    print(f"{len(labels)} test sentences. RAM and flash are those of the Cortex-M7 build, without the tokenizer.")
    figures = {
        "accuracy": accuracy,
        "float_accuracy": percent_right(float_logits(samples), labels),
        "ram_bytes": measured.ram_bytes,
        "flash_bytes": measured.flash_bytes,
    }
    print(json.dumps(figures))


if __name__ == "__main__":
    main()
