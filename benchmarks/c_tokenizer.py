"""A generated tokenizer, built for the host and called through ctypes."""

import ctypes
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tvm_tiny.micro.toolchain import compiler_command, run_tool
from tvm_tiny.schedules.cores import CORES
from tvm_tiny.text import GeneratedTokenizer, generate_tokenizer, read_tokenizer

NO_TEMPLATE, NO_PADDING, NO_TRUNCATION, KEEP_SPECIAL = 1, 2, 4, 8
STRICT = ("-std=c99", "-Wall", "-Wextra", "-Wpedantic", "-Wmissing-prototypes", "-Werror")


def write_sources(file: Path, folder: Path, name: str = "default") -> GeneratedTokenizer:
    made = generate_tokenizer(read_tokenizer(file), name)
    folder.mkdir(parents=True, exist_ok=True)
    for path, text in made.files.items():
        (folder / Path(path).name).write_text(text)
    return made


class CTokenizer:
    """Methods return the status and the result."""

    def __init__(self, file: Path, folder: Path, flags: Sequence[str] = ("-O0",)) -> None:
        self.made, self.folder = write_sources(file, folder), folder
        compiler = compiler_command(CORES["host"])
        run_tool([*compiler, *STRICT, *flags, "-shared", "-fPIC", "default_tokenizer.c", "-o", "t.so"], folder)
        self._library = ctypes.CDLL(str(folder / "t.so"))

    def encode(self, text: str | bytes, options: int = 0, capacity: int | None = None) -> tuple[int, list[int]]:
        data = text.encode() if isinstance(text, str) else text
        capacity = 12 * len(data) + 256 if capacity is None else capacity
        ids, count = (ctypes.c_int32 * capacity)(), ctypes.c_uint32()
        status = self._library.tvmgen_default_encode(data, len(data), options, ids, capacity, ctypes.byref(count))
        return status, ids[: count.value]

    def decode(self, ids: Sequence[int], options: int = 0, capacity: int | None = None) -> tuple[int, str]:
        array = (ctypes.c_int32 * len(ids))(*ids)
        capacity = 300 * len(ids) + 1 if capacity is None else capacity
        return self._text(self._library.tvmgen_default_decode, array, len(ids), options, capacity=capacity)

    def begin(self, options: int = 0) -> Any:
        stream = (ctypes.c_uint32 * 4)()
        self._library.tvmgen_default_decode_begin(stream, options)
        return stream

    def next(self, stream: Any, token_id: int, capacity: int = 512) -> tuple[int, str]:
        return self._text(self._library.tvmgen_default_decode_next, stream, token_id, capacity=capacity)

    def end(self, stream: Any, capacity: int = 512) -> tuple[int, str]:
        return self._text(self._library.tvmgen_default_decode_end, stream, capacity=capacity)

    def streamed(self, ids: Sequence[int], options: int = 0) -> str:
        stream = self.begin(options)
        return "".join([*(self.next(stream, x)[1] for x in ids), self.end(stream)[1]])

    def _text(self, function: Any, *arguments: object, capacity: int) -> tuple[int, str]:
        text, length = ctypes.create_string_buffer(capacity), ctypes.c_uint32()
        status = function(*arguments, text, capacity, ctypes.byref(length))
        return status, ctypes.string_at(text, length.value).decode()
