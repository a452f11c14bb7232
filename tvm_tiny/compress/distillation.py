"""Learning from a teacher's outputs, which are computed once."""

import hashlib
import io
import os
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from tvm_tiny import InputError
from tvm_tiny.safe_writing import write_files

from .layers import check_share

_CACHE_VERSION = 1


def distillation_loss(
    logits: Tensor, teacher_logits: Tensor, targets: Tensor, *, alpha: float = 0.5, temperature: float = 2.0
) -> Tensor:
    """(1 - alpha) CE + alpha T^2 KL, as a mean over the examples.

    Args:
        logits: The student's, [..., classes].
        teacher_logits: Of the same shape. They get no gradient.
        targets: Class indices [...], or probabilities [..., classes].
        alpha: The weight of the teacher.
        temperature: T, which softens both distributions.
    """
    check_share(alpha, "alpha")
    if not temperature > 0:
        raise InputError(f"The temperature is {temperature!r}. Give one above 0.")
    if logits.shape != teacher_logits.shape:
        raise InputError(
            f"The student's logits are {list(logits.shape)} but the teacher's are {list(teacher_logits.shape)}. "
            "Give both the same examples and classes."
        )
    student, teacher = (each.reshape(-1, logits.shape[-1]) for each in (logits, teacher_logits.detach()))
    hard = functional.cross_entropy(student, targets.reshape(student.shape if targets.is_floating_point() else -1))
    soft = functional.kl_div(
        (student / temperature).log_softmax(1), (teacher / temperature).softmax(1), reduction="batchmean"
    )
    return (1 - alpha) * hard + alpha * temperature**2 * soft


def cache_teacher_outputs(
    teacher: Callable[[Any], Any],
    examples: Sequence[str] | Tensor | np.ndarray,
    path: str | os.PathLike[str],
    *,
    key: str = "",
    batch_size: int = 64,
) -> Tensor:
    """Return the teacher's logits, a row an example, from `path` if it holds them and otherwise saving them there.

    Args:
        teacher: Maps a slice of `examples` to logits. Given texts, it applies its own tokenizer.
        examples: Texts, or an array with a leading example axis. If they change, the logits are computed again.
        path: The cache, a .npz file.
        key: Names the teacher; change it when the teacher changes. A torch module's weights count by themselves.
        batch_size: Examples in each call of the teacher.
    """
    if len(examples) == 0 or batch_size < 1:
        raise InputError("The teacher has nothing to score. Give at least one example, and a batch size of 1 or more.")
    modes = {module: module.training for module in teacher.modules()} if isinstance(teacher, torch.nn.Module) else {}
    weights = list(teacher.state_dict().values()) if isinstance(teacher, torch.nn.Module) else []
    digest = _digest([key, *weights, *([examples] if isinstance(examples, Tensor | np.ndarray) else examples)])
    if (cached := _read_cache(Path(path), digest)) is not None:
        return cached
    try:
        for module in modes:
            module.training = False
        with torch.no_grad():
            batches = (examples[start : start + batch_size] for start in range(0, len(examples), batch_size))
            logits = torch.cat([torch.as_tensor(teacher(batch)).float().cpu() for batch in batches])
    finally:
        for module, training in modes.items():
            module.training = training
    if len(logits) != len(examples):
        raise InputError(f"The teacher gave {len(logits)} rows for {len(examples)} examples. Return one for each.")
    content = io.BytesIO()
    np.savez(content, teacher_cache_version=_CACHE_VERSION, digest=digest, logits=logits.numpy())
    write_files({Path(path): content.getvalue()})
    return logits


def _digest(items: Sequence[object]) -> str:
    digest = hashlib.sha256()
    for item in items:
        if isinstance(item, Tensor):
            item = item.detach().cpu()
            item = (item.float() if item.dtype == torch.bfloat16 else item).numpy()
        if isinstance(item, np.ndarray) and item.dtype != object:
            digest.update(f"{item.dtype}{item.shape}".encode() + item.tobytes())
        elif isinstance(item, np.ndarray | list | tuple):
            digest.update(_digest(list(item)).encode())
        elif isinstance(item, str | int | float):
            digest.update(ascii(item).encode() + b",")
        else:
            raise InputError(f"Cannot tell when a {type(item).__name__} changes. Give texts or arrays as examples.")
    return digest.hexdigest()


def _read_cache(path: Path, digest: str) -> Tensor | None:
    if not path.exists():
        return None
    try:
        with np.load(path) as stored:
            is_current = stored["teacher_cache_version"] == _CACHE_VERSION and stored["digest"] == digest
            return torch.from_numpy(stored["logits"]) if is_current else None
    except (OSError, EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile):
        raise InputError(f"{path} is not a cache of teacher outputs. Delete it, or choose another name.") from None
