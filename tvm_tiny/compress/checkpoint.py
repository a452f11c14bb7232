"""The file from which a training run resumes."""

import io
from pathlib import Path
from typing import Any

import torch

from tvm_tiny import InputError
from tvm_tiny.safe_writing import write_files

_VERSION = 1


class Checkpoint:
    """`settings` names everything that decides the result, so that no run continues another's work."""

    def __init__(self, path: Path, settings: dict[str, object]) -> None:
        self.path, self.settings = path, settings

    def save(self, state: dict[str, Any]) -> None:
        content = io.BytesIO()
        torch.save({"version": _VERSION, "settings": self.settings, "state": state}, content)
        write_files({self.path: content.getvalue()})

    def load(self) -> dict[str, Any] | None:
        if not self.path.exists():
            return None
        remedy = "Delete it to start afresh, or choose another --output."
        try:
            stored = torch.load(self.path, weights_only=True)
            version = stored["version"]
            settings, state = (stored["settings"], stored["state"]) if version == _VERSION else ({}, {})
        except Exception:  # a damaged pickle can raise anything
            raise InputError(f"{self.path} is damaged, or is not a checkpoint. {remedy}") from None
        if version != _VERSION:
            raise InputError(f"{self.path} has version {version}, and this tvm_tiny reads {_VERSION}. {remedy}")
        if changed := [name for name, value in self.settings.items() if settings.get(name) != value]:
            raise InputError(f"{self.path} is from a run that differs in its {' and '.join(changed)}. {remedy}")
        return state
