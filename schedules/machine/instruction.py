"""What a line of Thumb assembly reads and writes."""

import functools
import re
from collections.abc import Mapping
from dataclasses import dataclass

_CONDITION = "(?:eq|ne|cs|cc|hs|lo|mi|pl|vs|vc|hi|ls|ge|lt|gt|le)"
_REGISTER = re.compile(r"\b(?:[rqsd]\d+|lr|sp|pc)\b")
_RANGE = re.compile(r"\b([rqsd])(\d+)-[rqsd](\d+)\b")
_SHIFT = re.compile(r", (lsl|lsr|asr|ror) .*")

_JUMPS = rf"b{_CONDITION}?|cbn?z|bx|tb[bh]|le|letp|[dw]ls(tp)?"
_LOADS, _STORES = r"v?ldr\w*|v?ldm|v?pop|vld[24]\d", r"v?str\w*|v?stm|v?push|vst[24]\d"
_ARITHMETIC = r"(add|adc|sub|sbc|rsb|and|orr|orn|eor|bic|mul|lsl|lsr|asr|ror)s?"  # two operands may stand for three
# By how they treat their first operands. Whatever is not listed is taken to read and write everything that it names.
_WRITES_NONE = r"cm[pn]|tst|teq|it[te]*|nop|vpst[te]*|vpt[te]*|vcmp|vctp|vmsr"
_WRITES_ONE = (
    rf"{_ARITHMETIC}|mov[sw]?|mvns?|negs?|adr|clz|rbit|rev\w*|sel|csel|pkh\w\w|[su]sat(16)?|[su]bfx|[su]xta?(b|h|b16)"
    r"|[su]div|ml[as]|sm(ul|la)[btw][bt]|sm[ul][as]dx?|smm(ul|la|ls)r?|qd?(add|sub)|(s|u|q|uq|sh|uh)(add|sub)(8|16)"
    r"|v(mov|mvn|dup|mrs|and|bic|orr|orn|eor|abs|neg|psel|cvt|div|sqrt|movl[bt]|shll[bt]|mull[bt]|addv|mladav|mlav)"
    r"|v[qh]?(add|sub)|v(max|min)(nm)?|vq?r?sh[lr]|v(r|qd|qrd)?mulh?"
)
_WRITES_TWO = r"[su]mull|vaddlv"
_UPDATES_ONE = (
    r"movt|bf[ic]|vml[as]s?|vfm[as]s?|vqr?dmlas?h|v(mlada|mla|add)va|v(max|min)v|vs[lr]i"
    r"|vq?(movu?n|r?shru?n)[bt]|vcvt[bt]"
)
_UPDATES_TWO = r"[su]mlal\w*|umaal|vaddlva|vmlalda?va|v[id]dup"
_SETS_FLAGS = rf"cm[pn]|tst|teq|({_ARITHMETIC}|movs|mvns|negs)(?<=s)"
_OTHER_STATE = (  # (mnemonics, read, written). Most that set the flags leave some of them alone.
    (_SETS_FLAGS, (), ("flags",)),
    (rf"it[te]*|b{_CONDITION}|(adc|sbc)s?|csel", ("flags",), ()),
    (r"[su](add|sub)(8|16)", (), ("ge",)),
    ("sel", ("ge",), ()),
    (r"vcmp|vctp|vmsr|vpt[te]*", (), ("p0",)),  # without Helium, p0 stands for the FPU's flags
    (r"vpst[te]*|vpsel|vmrs", ("p0",), ()),
)


@dataclass(frozen=True, eq=False)
class Instruction:
    text: str
    name: str  # without condition, width or data type
    types: str
    operands: str
    is_guarded: bool  # by an IT or a VPST
    results: tuple[str, ...]
    sources: tuple[str, ...]  # in the order of the operands
    address: tuple[str, ...]  # the base, and any index
    reads: frozenset[str]  # all of them, with "flags", "ge" and "p0"
    writes: frozenset[str]
    is_known: bool

    def named(self, pattern: str) -> bool:
        return _matches(pattern, self.name)

    @functools.cached_property
    def loads(self) -> bool:
        return self.named(_LOADS)

    @functools.cached_property
    def stores(self) -> bool:
        return self.named(_STORES)

    @functools.cached_property
    def ends_block(self) -> bool:
        """It branches, or starts a loop, which may predicate what follows."""
        return self.named(_JUMPS) or "pc" in self.writes

    @functools.cached_property
    def guards(self) -> int:
        """How many of the instructions after it are its own."""
        found = re.fullmatch("(?:i|vps?)(t[te]*)", self.name)
        return len(found[1]) if found else 0

    @property
    def moves_base(self) -> bool:
        return bool(self.address) and (self.named("v?(push|pop)") or re.search(r"!|\], ", self.operands) is not None)

    @property
    def transfers(self) -> tuple[str, ...]:
        """The registers that it loads or stores."""
        return self.results if self.loads else self.sources

    def renamed(self, names: Mapping[str, str]) -> str:
        code, at, remark = self.text.partition("@")
        return _REGISTER.sub(lambda found: names.get(found[0], found[0]), code) + at + remark


def is_instruction(line: str) -> bool:
    return not line.startswith(("@", ".")) and not line.endswith(":")


@functools.lru_cache(maxsize=2**16)
def parse(text: str, is_guarded: bool = False, has_vectors: bool = False) -> Instruction:
    """With `has_vectors`, a float register counts as the vector that it is part of."""
    mnemonic, _, operands = text.partition("@")[0].strip().partition(" ")
    name, _, types = mnemonic.partition(".")
    if is_guarded:
        name = name[:-1] if has_vectors and name[0] == "v" else name[:-2]
    data, memory = operands, ""
    if _matches("v?(ldm|stm)", name):
        memory, _, data = operands.partition(",")
    elif _matches("v?(push|pop)", name):
        memory = "sp"
    elif _matches(f"{_LOADS}|{_STORES}|tb[bh]", name):
        data, _, memory = operands.partition("[")
    named, address = _registers(data, has_vectors), _registers(memory, has_vectors)
    count, updates, is_known = _destinations(name, data, len(named))
    count *= 2 if count == 1 and not has_vectors and re.match(r"d\d", data) else 1
    is_part = has_vectors and name != "vpop" and re.match(r"\s*\{?[sd]\d", data) is not None
    results, sources = named[:count], named[0 if updates or is_part else count :]
    reads, writes = {*sources, *address}, set(results)
    if is_guarded and not (name[0] == "v" and has_vectors and _matches(_LOADS, name)):  # that zeroes the other lanes
        reads |= writes
    if address and (re.search(r"!|\], ", memory) or _matches("v?(push|pop)", name)):
        writes.add(address[0])
    for pattern, read, written in _OTHER_STATE:
        if not is_known or _matches(pattern, name):
            reads, writes = reads | {*read}, writes | {*written}
    if "APSR" in operands:
        writes.add("flags")
    state = frozenset(reads), frozenset(writes)
    return Instruction(text, name, types, operands, is_guarded, results, sources, address, *state, is_known)


def _destinations(name: str, data: str, registers: int) -> tuple[int, bool, bool]:
    """How many of the first registers it writes, whether it reads those too, and whether it is known at all."""
    if _matches(_LOADS, name):
        return registers, _matches(r"vld[24]\d", name), True
    if _matches("le|letp|[dw]ls(tp)?", name):
        return 1, name.startswith("le"), True
    if _matches(f"{_JUMPS}|{_STORES}|{_WRITES_NONE}", name) or "APSR" in data:
        return 0, False, True
    if name == "vmov" and re.match(r"q\d\[", data):
        return 1, True, True
    if _matches(_WRITES_TWO, name) or (name == "vmov" and re.match(r"(r\d+|lr), (r\d+|lr), |s\d+, s\d+, ", data)):
        return 2, False, True
    if _matches(_WRITES_ONE, name):
        return 1, _matches(f"{_ARITHMETIC}|vbic|vorr|vq?r?shl", name) and _SHIFT.sub("", data).count(",") == 1, True
    if _matches(_UPDATES_ONE, name):
        return 1, True, True
    return (2, True, True) if _matches(_UPDATES_TWO, name) else (registers, True, False)


def _registers(text: str, has_vectors: bool) -> tuple[str, ...]:
    spelt = _RANGE.sub(lambda run: " ".join(f"{run[1]}{n}" for n in range(int(run[2]), int(run[3]) + 1)), text)
    found = []
    for name in _REGISTER.findall(spelt):
        if name[0] not in "sd" or name == "sp":
            found.append(name)
            continue
        words = [int(name[1:])] if name[0] == "s" else [2 * int(name[1:]), 2 * int(name[1:]) + 1]
        found += [f"q{words[0] // 4}"] if has_vectors else [f"s{word}" for word in words]
    return tuple(found)


@functools.cache
def _matches(pattern: str, name: str) -> bool:
    return re.fullmatch(pattern, name) is not None
