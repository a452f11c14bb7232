"""A generated tokenizer, built for the host and called through ctypes."""

import ctypes
import subprocess
from pathlib import Path

from tvm_tiny.text import generate_tokenizer, read_tokenizer

NO_TEMPLATE, NO_PADDING, NO_TRUNCATION, KEEP_SPECIAL = 1, 2, 4, 8
STRICT = ["-std=c99", "-Wall", "-Wextra", "-Wpedantic", "-Werror"]


def write_sources(file, folder, name="default"):
    """Returns what was generated, and the path of the source."""
    made = generate_tokenizer(read_tokenizer(file), name)
    folder.mkdir(parents=True, exist_ok=True)
    for path, text in made.files.items():
        (folder / Path(path).name).write_text(text)
    return made, folder / f"{name}_tokenizer.c"


class CTokenizer:
    def __init__(self, file, folder, flags=("-O0",)):
        self.made, self.source = write_sources(file, folder)
        subprocess.run(["gcc", *STRICT, *flags, "-shared", "-fPIC", self.source, "-o", folder / "t.so"], check=True)
        self._library = ctypes.CDLL(str(folder / "t.so"))

    def encode(self, text, options=0, capacity=None):
        """The status and the ids."""
        data = text.encode() if isinstance(text, str) else text
        capacity = 40 * len(data) + 256 if capacity is None else capacity
        ids, count = (ctypes.c_int32 * capacity)(), ctypes.c_uint32()
        status = self._library.tvmgen_default_encode(data, len(data), options, ids, capacity, ctypes.byref(count))
        return status, ids[: count.value]

    def decode(self, ids, options=0, capacity=None):
        """The status and the text."""
        array = (ctypes.c_int32 * len(ids))(*ids)
        capacity = 300 * len(ids) + 1 if capacity is None else capacity
        return self._text(self._library.tvmgen_default_decode, array, len(ids), options, capacity=capacity)

    def begin(self, options=0):
        stream = (ctypes.c_uint32 * 4)()
        self._library.tvmgen_default_decode_begin(stream, options)
        return stream

    def next(self, stream, token_id, capacity=512):
        return self._text(self._library.tvmgen_default_decode_next, stream, token_id, capacity=capacity)

    def end(self, stream, capacity=512):
        return self._text(self._library.tvmgen_default_decode_end, stream, capacity=capacity)

    def streamed(self, ids, options=0):
        stream = self.begin(options)
        return "".join([*(self.next(stream, x)[1] for x in ids), self.end(stream)[1]])

    def _text(self, function, *arguments, capacity):
        text, length = ctypes.create_string_buffer(capacity), ctypes.c_uint32()
        status = function(*arguments, text, capacity, ctypes.byref(length))
        return status, text[: length.value].decode()
