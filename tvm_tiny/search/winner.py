"""Compiles, verifies and scores the winner, and only then writes it."""

import dataclasses
import io
import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from torch import nn

import tvm_tiny
from tvm_tiny.safe_writing import write_files

from .compiling import need_of, to_onnx
from .images import Images
from .job import Job, say
from .space import Network
from .training import as_input

_VERSION = 1
_VERIFIED_IMAGES = 16


@dataclass(frozen=True, kw_only=True)
class Result:
    """What a search found. Accuracies are the compiled model's, in percent."""

    module: tvm_tiny.Module = dataclasses.field(repr=False)
    labels: tuple[str, ...]  # in the order of the logits
    validation_accuracy: float
    test_accuracy: float | None
    ram_bytes: int
    flash_bytes: int
    instructions: int  # measured on the emulated core; for the host, estimated


def deliver(job: Job, network: Network, model: nn.Module, test: Images | None, output: Path) -> Result:
    target, budget, calibration = job.estimate.target, job.budget, job.data.calibration
    say("Compiling and verifying the winner")
    exported = to_onnx(model, job.estimate.task)
    module = tvm_tiny.compile(exported, target, calibration=calibration, ram=budget.ram, flash=budget.flash)
    validation = job.data.validation
    samples = as_input(validation.pixels[:: max(len(validation.pixels) // _VERIFIED_IMAGES, 1)])
    module.verify(samples)
    need = need_of(module, None if target == "host" else samples[:1])
    if not budget.allows(need):
        raise tvm_tiny.BudgetError(f"The tuned winner is over the budget. It would fit {budget.raised_to(need)}.")
    # Integer results are the same on every target, and the host is far quicker than the emulator.
    on_host = module if target == "host" else tvm_tiny.compile(exported, "host", calibration=calibration)
    result = Result(
        module=module,
        labels=validation.classes,
        validation_accuracy=_accuracy(on_host, validation),
        test_accuracy=None if test is None else _accuracy(on_host, test),
        ram_bytes=need.ram,
        flash_bytes=need.flash,
        instructions=need.instructions,
    )
    figures = {name: value for name, value in vars(result).items() if name not in ("module", "labels")}
    described = {"version": _VERSION, "target": target, **figures, **network.to_json()}
    stored_calibration = io.BytesIO()
    np.savez_compressed(stored_calibration, image=calibration)
    write_files(
        {
            output / "model.onnx": exported.SerializeToString(),
            output / "calibration.npz": stored_calibration.getvalue(),
            output / "labels.txt": "".join(f"{label}\n" for label in result.labels).encode(errors="replace"),
            output / "result.json": (json.dumps(described, indent=2) + "\n").encode(),
        }
    )
    module.export(output / "model.tar")
    tested = "" if result.test_accuracy is None else f", test {result.test_accuracy:.2f}%"
    say(f"Wrote {output / 'model.tar'}: validation {result.validation_accuracy:.2f}%{tested}, {need}")
    return result


def _accuracy(module: tvm_tiny.Module, images: Images) -> float:
    logits = np.reshape(module.run(as_input(images.pixels)), (len(images.labels), -1))
    return round(100 * float((logits.argmax(1) == images.labels).mean()), 2)
