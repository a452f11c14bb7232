"""Packs numbers and strings as c/tables.c reads them."""

from collections.abc import Mapping, Sequence

import numpy as np

from tvm_tiny.schedules.kernel.sizes import round_up

_STRUCT_BYTES = 8  # of a `struct packed` on the chip
_BYTES_A_LINE = 28
_STRINGS_A_BLOCK = 16
_MOST_BITS = 25

_Numbers = Sequence[int] | np.ndarray


class Tables:
    """Collects the definitions of constants. A method that returns text returns an initialiser."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.nbytes = 0

    def define(self, declaration: str, initialiser: str) -> None:
        self.lines.append(f"static const {declaration} = {initialiser};")

    def macros(self, **values: object) -> None:
        self.lines += [f"#define {name} {int(x) if isinstance(x, bool) else x}" for name, x in values.items()]

    def array(self, name: str, content: bytes) -> str:
        rows = (content[at : at + _BYTES_A_LINE] for at in range(0, len(content), _BYTES_A_LINE))
        self.define(f"uint8_t {name}[]", "{\n" + "".join(f"  {','.join(map(str, row))},\n" for row in rows) + "}")
        self.nbytes += round_up(len(content), 4)
        return name

    def packed(self, name: str, numbers: _Numbers) -> str:
        self.nbytes += _STRUCT_BYTES
        values = np.asarray(numbers, np.uint32)
        if not values.size:
            return "{0, 0}"
        bits = _bits(values)
        assert bits <= _MOST_BITS
        planes = (values[:, None] >> np.arange(bits, dtype=np.uint32) & 1).astype(np.uint8)
        content = np.packbits(planes.ravel(), bitorder="little").tobytes()
        return f"{{{self.array(name, content.ljust(1) + bytes(3))}, {bits}}}"

    def table(self, name: str, numbers: _Numbers, *, listed: int | None = None) -> str:
        """With `listed`, that many keys are quick to find, and the last run holds for all later keys.

        Without it, only the given keys may be looked up, and the smaller of a list and runs is used.
        """
        values = np.asarray(numbers, np.int32)
        head = listed or 0
        starts, runs = _runs(values, head)
        if listed is None and len(values) * _bits(values) <= len(runs) * (_bits(starts) + _bits(runs)):
            head, starts, runs = len(values), [], []
        self.nbytes += _STRUCT_BYTES
        parts: dict[str, _Numbers] = {"head": values[:head], "starts": starts, "values": runs}
        arrays = ", ".join(self.packed(f"{name}_{part}", content) for part, content in parts.items())
        return f"{{{arrays}, {head}, {len(runs)}}}"

    def sparse_table(self, name: str, values: Mapping[int, int], *, listed: int) -> str:
        """Every other key gives 0."""
        dense = np.zeros(max([listed, *values]) + 3, np.int32)
        dense[list(values)] = list(values.values())
        return self.table(name, dense, listed=listed)


class Strings:
    """One pool for all text. A string may belong to a token, so that a lexicon can give its id."""

    def __init__(self) -> None:
        self._strings: list[bytes] = []
        self._ids: list[int] = []
        self._numbers: dict[tuple[bytes, int], int] = {}
        self.has_lexicon = False

    def add(self, text: bytes, token_id: int = 0) -> int:
        if self._numbers.setdefault((text, token_id), len(self._strings)) == len(self._strings):
            self._strings.append(text)
            self._ids.append(token_id)
        return self._numbers[text, token_id]

    def lexicon(self, tables: Tables, name: str, entries: Mapping[bytes, int]) -> str:
        self.has_lexicon = True
        ordered = [self.add(text, entries[text]) for text in sorted(entries)]
        tables.nbytes += 12
        return f"{{&strings, &string_ids, {tables.packed(f'{name}_sorted', ordered)}, {len(ordered)}}}"

    def define(self, tables: Tables) -> None:
        starts = np.cumsum([0, *map(len, self._strings)])
        blocks = starts[::_STRINGS_A_BLOCK]
        offsets = starts - np.repeat(blocks, _STRINGS_A_BLOCK)[: len(starts)]
        content = tables.array("string_bytes", b"".join(self._strings) + bytes(1))
        places = f"{tables.packed('string_blocks', blocks)}, {tables.packed('string_offsets', offsets)}"
        tables.define("struct strings strings", f"{{{content}, {places}}}")
        if self.has_lexicon:
            tables.define("struct table string_ids", tables.table("string_ids", self._ids))


def _bits(values: _Numbers) -> int:
    return int(np.max(values, initial=0)).bit_length()


def _runs(values: np.ndarray, start: int) -> tuple[list[int], list[int]]:
    """Where each level or rising run starts, and twice its first value, plus 1 if it rises."""
    steps = np.diff(values)
    changes = np.append(np.flatnonzero(np.diff(steps)) + 1, len(steps))
    starts, runs = [], []
    while start < len(values):
        step = int(steps[start]) if start < len(steps) else -1
        starts.append(start)
        runs.append(2 * int(values[start]) + (step == 1))
        start = 1 + (int(changes[changes.searchsorted(start, "right")]) if step in (0, 1) else start)
    return starts, runs
