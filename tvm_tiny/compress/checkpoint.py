"""The file from which a training run resumes."""

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from tvm_tiny import InputError
from tvm_tiny.safe_writing import write_files

VERSION = 2  # a run stays in the version in which it began


class Checkpoint:
    """`settings` names, for a version, everything that decides the result, so that no run continues another's work."""

    def __init__(self, path: Path, settings: Callable[[int], dict[str, object]]) -> None:
        self.path, self.settings, self.version = path, settings, VERSION

    def save(self, state: dict[str, Any]) -> None:
        content = io.BytesIO()
        torch.save({"version": self.version, "settings": self.settings(self.version), "state": state}, content)
        write_files({self.path: content.getvalue()})

    def load(self) -> dict[str, Any] | None:
        if not self.path.exists():
            return None
        remedy = "Delete it to start afresh, or choose another --output."
        try:
            stored = torch.load(self.path, weights_only=True)
            version = stored["version"]
            is_known = version in range(1, VERSION + 1)
            settings, state = (stored["settings"], stored["state"]) if is_known else ({}, {})
        except Exception:  # a damaged pickle can raise anything
            raise InputError(f"{self.path} is damaged, or is not a checkpoint. {remedy}") from None
        if not is_known:
            raise InputError(f"{self.path} has version {version}, and this tvm_tiny reads up to {VERSION}. {remedy}")
        if changed := [name for name, value in self.settings(version).items() if settings.get(name) != value]:
            raise InputError(f"{self.path} is from a run that differs in its {' and '.join(changed)}. {remedy}")
        self.version = version
        return state
