"""Measures the EmbBERT example's modelled cycles for sentences of several lengths."""

from pathlib import Path

import numpy as np
from figures import write_table
from judge import cycles

import tvm_tiny

MODEL = Path(__file__).resolve().parents[1] / "examples/embbert/embbert.onnx"
WINDOW, LENGTHS = 256, (256, 128, 64, 32, 17, 10, 4)


def sentences(lengths: tuple[int, ...]) -> dict[str, np.ndarray]:
    """Of random tokens, since the cost does not depend on which."""
    mask = (np.arange(WINDOW) < np.reshape(lengths, (-1, 1))).astype(np.int64)
    return {"input_ids": np.random.default_rng(0).integers(2, 1000, mask.shape) * mask, "attention_mask": mask}


def main() -> None:
    columns = []
    for target in ("cortex-m7", "cortex-m55"):
        module = tvm_tiny.compile(MODEL, target, calibration=sentences(LENGTHS))
        counts = [cycles(module, [array[None] for array in sentences((length,)).values()]) for length in LENGTHS]
        columns.append([f"{count:,} ({counts[0] / count:.1f}x)" for count in counts])
    write_table("length", ["Tokens", "M7", "M55"], list(zip(map(str, LENGTHS), *columns, strict=True)))


if __name__ == "__main__":
    main()
