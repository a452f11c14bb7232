"""Whole networks through the compiler."""

import tempfile
from pathlib import Path

import numpy as np
import onnx
import torch
from torch import nn

import tvm_tiny
from tvm_tiny import compress

from .budget import Budget
from .estimator import Resources
from .space import Task


def to_onnx(model: nn.Module, task: Task) -> onnx.ModelProto:
    plain = compress.finalise(model).to("cpu", memory_format=torch.contiguous_format)  # type: ignore[call-overload]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.onnx")
        compress.export_onnx(plain, torch.zeros(1, *task[:3]), path, input_names=["image"], output_names=["logits"])
        return onnx.load(path)


def compiled_need(model: onnx.ModelProto, calibration: np.ndarray, target: str, budget: Budget) -> Resources:
    """Within the budget, if the compiler can do it. Instructions are measured if they are limited."""
    try:
        module = tvm_tiny.compile(model, target, calibration=calibration, ram=budget.ram, flash=budget.flash)
    except tvm_tiny.BudgetError:
        module = tvm_tiny.compile(model, target, calibration=calibration)
    return need_of(module, None if budget.instructions is None else calibration[:1])


def need_of(module: tvm_tiny.Module, samples: np.ndarray | None) -> Resources:
    """Instructions are measured on the samples, or estimated without any."""
    report = module.report
    estimated = sum(layer.estimated_instructions for layer in report.layers)
    instructions = estimated if samples is None else module.profile(samples).instructions
    return Resources(report.ram_bytes, report.flash_bytes, instructions)
