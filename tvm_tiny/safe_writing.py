"""Writes files so that a failure leaves what was there."""

import contextlib
import os
from collections.abc import Mapping
from pathlib import Path

from .errors import InputError


def write_files(contents: Mapping[Path, bytes]) -> None:
    """Every file is written in full beside its place before any is moved there."""
    staged: dict[Path, Path] = {}
    try:
        for path, content in contents.items():
            if path.is_dir():
                raise InputError(f"{path} is a folder. Choose another name for the output.")
            target = Path(os.path.realpath(path))  # through a link, not over it
            if target.exists() and not target.is_file():  # a device or a pipe
                target.write_bytes(content)
                continue
            target.parent.mkdir(parents=True, exist_ok=True)
            staged[target] = target.with_name(f".tvm-tiny-{os.getpid()}-{len(staged)}.partial")
            staged[target].write_bytes(content)
        for path, temporary in staged.items():
            temporary.replace(path)
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {error.strerror}. Choose another place, or free some space."
        ) from None
    finally:
        for temporary in staged.values():
            with contextlib.suppress(OSError):
                temporary.unlink()
