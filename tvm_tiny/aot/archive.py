"""Model Library Format on disk: an uncompressed tar, or the same tree as a folder."""

import io
import itertools
import json
import lzma
import os
import re
import struct
import tarfile
import time
import zlib
from collections.abc import Mapping, Sequence, Set
from pathlib import Path
from typing import Any

from tvm_tiny.errors import InputError
from tvm_tiny.interface.program import INCLUDE_FOLDER, SOURCE_FOLDER, Program
from tvm_tiny.report.layers import Report
from tvm_tiny.report.tables import printable
from tvm_tiny.safe_writing import write_files

from .c_header import repeated_macros
from .metadata import LIBRARY_FORMAT_VERSION, describe, restore

_METADATA = "metadata.json"
_TEXT_MEMBER = re.compile(rf"{_METADATA}|{SOURCE_FOLDER}/\w+\.c|{INCLUDE_FOLDER}/\w+\.h|src/\w+\.relay")
# TVM's parameter dictionary with no entries, since the weights are in the C: magic, reserved, two counts.
_NO_PARAMETERS = struct.pack("<4Q", 0xF7E58D4F05049CB7, 0, 0, 0)
_MALFORMED = (
    *(tarfile.TarError, zlib.error, lzma.LZMAError, EOFError),
    *(ValueError, TypeError, AttributeError, OverflowError, RecursionError, MemoryError),
)
_REMEDY = "Give an archive or folder that tvm-tiny compile wrote."


def write_archive(path: Path, modules: Sequence[tuple[Program, Report]]) -> None:
    """A tar is replaced. A folder keeps the modules of other names that it holds, as it keeps their sources."""
    if path.suffix.lower() == ".tar":
        timestamp = _timestamp()
        write_files({path: _as_tar(_members(modules, {}, timestamp), timestamp)})
    else:
        write_files({path / name: content for name, content in folder_members(path, modules).items()})


def folder_members(folder: Path, modules: Sequence[tuple[Program, Report]]) -> dict[str, bytes]:
    """The files that add these modules to a folder."""
    if folder.exists() and not folder.is_dir():
        raise InputError(
            f"{folder} is a file, but a path without .tar is written as a folder. Add .tar, or choose another."
        )
    return _members(modules, _other_modules(folder, {program.name for program, _ in modules}), _timestamp())


def read_archive(path: Path, module_name: str | None = None) -> tuple[Program, Report]:
    """The name may be left out if the archive holds one module."""
    try:
        files = _read_folder(path) if path.is_dir() else _read_tar(path)
        modules = json.loads(files.pop(_METADATA))["modules"]
        name = _chosen(list(modules.keys()), module_name)
        required = [_header_of(name), *(f"{SOURCE_FOLDER}/{name}_lib{n}.c" for n in (0, 1)), f"src/{name}.relay"]
        members = required + [member for member in _optional_members(name) if member in files]
        return restore(name, modules[name], {member: files[member] for member in members})
    except FileNotFoundError:
        raise InputError(f"The archive {path} does not exist. Check the path.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the file and its path.") from None
    except InputError as error:
        raise InputError(f"{path} cannot be loaded: {error}.") from None
    except KeyError as error:
        raise InputError(f"{path} is incomplete, or not a compiled model: it lacks {error}. {_REMEDY}") from None
    except _MALFORMED as error:
        raise InputError(f"{path} is empty, truncated or not a compiled model. {_REMEDY}") from error


def _chosen(names: list[str], wanted: str | None) -> str:
    if wanted is None and len(names) <= 1:
        (wanted,) = names
    if wanted is None or wanted not in names:
        lack = "it holds several modules" if wanted is None else f"it has no module {wanted!r}"
        raise InputError(f"{lack}. Give one of these module names: {printable(', '.join(names))}")
    return wanted


def _header_of(name: str) -> str:
    return f"{INCLUDE_FOLDER}/tvmgen_{name}.h"


def _optional_members(name: str) -> list[str]:
    parts = ("generate", "tokenizer")
    return [m for p in parts for m in (f"{INCLUDE_FOLDER}/tvmgen_{name}_{p}.h", f"{SOURCE_FOLDER}/{name}_{p}.c")]


def _other_modules(folder: Path, replaced: Set[str]) -> dict[str, tuple[Any, str]]:
    """The metadata and the header of each module that stays in a folder."""
    if not (folder / _METADATA).is_file():
        return {}
    try:
        modules = json.loads((folder / _METADATA).read_bytes())["modules"]
        if not modules or any(module["style"] != "full-model" for module in modules.values()):
            raise ValueError("not Model Library Format")
        headers = {name: folder / _header_of(name) for name in modules if name not in replaced}
        return {name: (modules[name], file.read_text("utf-8-sig")) for name, file in headers.items() if file.is_file()}
    except OSError as error:
        raise InputError(f"{error.filename} cannot be read: {error.strerror}. Choose another folder.") from None
    except (KeyError, *_MALFORMED):
        raise InputError(
            f"{folder} holds a {_METADATA} of something else, which would be lost. Choose another folder."
        ) from None


def _members(
    modules: Sequence[tuple[Program, Report]], others: Mapping[str, tuple[Any, str]], timestamp: int
) -> dict[str, bytes]:
    if not modules:
        raise InputError("There is no module to export. Give at least one.")
    headers = [(program.name, program.files[_header_of(program.name)]) for program, _ in modules]
    _check_apart([*headers, *((name, text) for name, (_, text) in others.items())])
    entries = {name: entry for name, (entry, _) in others.items()}
    members: dict[str, bytes] = {}
    for program, report in modules:
        entries[program.name] = describe(program, report, timestamp)
        members |= {name: text.encode() for name, text in program.files.items()}
        members[f"parameters/{program.name}.params"] = _NO_PARAMETERS
    metadata = {"version": LIBRARY_FORMAT_VERSION, "modules": entries}
    return members | {_METADATA: json.dumps(metadata, indent=2, sort_keys=True).encode()}


def _check_apart(headers: Sequence[tuple[str, str]]) -> None:
    """Macros are in upper case and join names with underscores, so modules of different names can clash too."""
    for (first, one), (second, other) in itertools.combinations(headers, 2):
        if repeated := repeated_macros([one, other]):
            raise InputError(
                f"The modules {first!r} and {second!r} would both define {repeated[0]}. "
                "Compile one with another module name."
            )


def _timestamp() -> int:
    setting = os.environ.get("SOURCE_DATE_EPOCH") or str(int(time.time()))
    if not re.fullmatch(r"\d{1,11}", setting):
        raise InputError(f"SOURCE_DATE_EPOCH is {setting!r}. Set it to whole seconds since 1970, or unset it.")
    return int(setting)


def _as_tar(members: dict[str, bytes], timestamp: int) -> bytes:
    folders = {str(parent) for name in members for parent in Path(name).parents}
    stream = io.BytesIO()
    with tarfile.open(fileobj=stream, mode="w") as tar:
        for name in sorted(folders | set(members)):
            entry = tarfile.TarInfo("./" if name == "." else f"./{name}")
            entry.mtime, entry.size = timestamp, len(members.get(name, b""))
            if name in folders:
                entry.type, entry.mode = tarfile.DIRTYPE, 0o755
            tar.addfile(entry, io.BytesIO(members.get(name, b"")))
    return stream.getvalue()


def _read_tar(path: Path) -> dict[str, str]:
    """Nothing is extracted, and only the expected names are read, so no member can reach outside."""
    files = {}
    with tarfile.open(path) as tar:
        for entry in tar:
            name = entry.name.removeprefix("./")
            if entry.isfile() and _TEXT_MEMBER.fullmatch(name) and (content := tar.extractfile(entry)):
                files[name] = content.read().decode("utf-8-sig")
    return files


def _read_folder(path: Path) -> dict[str, str]:
    found = (file for folder in (".", "src", SOURCE_FOLDER, INCLUDE_FOLDER) for file in (path / folder).glob("*"))
    inside = (file for file in found if file.is_file() and file.resolve().is_relative_to(path.resolve()))
    names = {file.relative_to(path).as_posix(): file for file in inside}
    return {name: file.read_text("utf-8-sig") for name, file in names.items() if _TEXT_MEMBER.fullmatch(name)}
