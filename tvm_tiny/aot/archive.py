"""Model Library Format on disk: an uncompressed tar, or the same tree as a folder."""

import io
import json
import lzma
import os
import re
import struct
import tarfile
import time
import zlib
from pathlib import Path

from tvm_tiny.errors import InputError
from tvm_tiny.report import Report
from tvm_tiny.safe_writing import write_files

from .metadata import describe, restore
from .program import INCLUDE_FOLDER, SOURCE_FOLDER, Program

_METADATA = "metadata.json"
_TEXT_MEMBER = re.compile(rf"{_METADATA}|{SOURCE_FOLDER}/\w+\.c|{INCLUDE_FOLDER}/\w+\.h|src/\w+\.relay")
# TVM's parameter dictionary with no entries, since the weights are in the C: magic, reserved, two counts.
_NO_PARAMETERS = struct.pack("<4Q", 0xF7E58D4F05049CB7, 0, 0, 0)
_MALFORMED = (
    *(tarfile.TarError, zlib.error, lzma.LZMAError, EOFError),
    *(ValueError, TypeError, AttributeError, OverflowError, RecursionError, MemoryError),
)
_REMEDY = "Give an archive or folder that tvm-tiny compile wrote."


def write_archive(path: Path, program: Program, report: Report) -> None:
    timestamp = _timestamp()
    members = {name: text.encode() for name, text in program.files.items()}
    members[_METADATA] = json.dumps(describe(program, report, timestamp), indent=2, sort_keys=True).encode()
    members[f"parameters/{program.name}.params"] = _NO_PARAMETERS
    if path.suffix.lower() == ".tar":
        write_files({path: _as_tar(members, timestamp)})
        return
    if path.exists() and not path.is_dir():
        raise InputError(
            f"{path} is a file, but a path without .tar is written as a folder. Add .tar, or choose another."
        )
    if (path / _METADATA).is_file() and b'"full-model"' not in (path / _METADATA).read_bytes():
        raise InputError(f"{path} holds a {_METADATA} of something else, which would be lost. Choose another folder.")
    write_files({path / name: content for name, content in members.items()})


def read_archive(path: Path) -> tuple[Program, Report]:
    try:
        files = _read_folder(path) if path.is_dir() else _read_tar(path)
        metadata = json.loads(files.pop(_METADATA))
        (name,) = metadata["modules"]
        required = [f"{INCLUDE_FOLDER}/tvmgen_{name}.h", *(f"{SOURCE_FOLDER}/{name}_lib{n}.c" for n in (0, 1))]
        return restore(metadata, {member: files[member] for member in (*required, f"src/{name}.relay")})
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
