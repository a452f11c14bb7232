"""The yardstick beside the checkout, which times an archive with none of our code."""

import functools
import runpy
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import tvm_tiny

YARDSTICK = Path(__file__).resolve().parents[2] / "shared" / "yardstick"
CORES = {"m7": "M7", "m4": "M4", "m55": "M55", "m3": "M3", "m0plus": "M0+"}


@functools.cache
def script(name: str) -> dict[str, Any]:
    if not (YARDSTICK / name).is_file():
        sys.exit(f"{YARDSTICK} does not hold the yardstick, which has the timing and the peers' figures.")
    return runpy.run_path(str(YARDSTICK / name))


def cycles(module: tvm_tiny.Module, samples: Sequence[np.ndarray]) -> int:
    """The mean for these samples: an array for each input, samples first."""
    with tempfile.TemporaryDirectory() as folder:
        archive = module.export(Path(folder) / "model.tar")
        return script("measure")["measure"](archive, module.report.target, samples)[0]["cycles"]
