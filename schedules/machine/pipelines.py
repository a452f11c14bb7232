"""Each core's timing, with no wait states.

The figures are those of Arm's timing tables for M0+, M3 and M4, of LLVM's scheduling models for M7 and M55, and of
jnk0le's measurements of the M7.
"""

import functools
import re
from collections.abc import Callable
from dataclasses import dataclass

from .instruction import Instruction

_SEVERAL = "v?(ldm|stm|push|pop)|ldrd|strd"
_MULTIPLIES = r"muls?|ml[as]|sm\w+|um\w+"
_FLOAT_ACCUMULATES = r"vfm[as]s?|vml[as]s?"


@dataclass(frozen=True)
class Timing:
    alone: int = 1  # cycles in which nothing else issues; 0 if it can share its cycle
    leads: bool = False  # it shares a cycle only as the first of the two
    units: tuple[tuple[str, int], ...] = ()  # each must be free, and is then busy for so many cycles
    latency: int = 1  # cycles until its results can be used
    forwarded: int = 0  # cycles sooner for a consumer that is `quick`
    quick: tuple[str, ...] = ()  # operands that can take a forwarded result
    early: tuple[str, ...] = ()  # operands that are read a cycle before it issues
    late: tuple[str, ...] = ()  # and a cycle after


@dataclass(frozen=True)
class Pipeline:
    timing: Callable[[Instruction], Timing]
    taken_branch: int  # cycles lost
    missed_branch: int = 0  # lost instead, if it predicts branches: only where it is wrong
    base_latency: int = 1  # of a pointer that an access moves on
    renames: str = ""  # the first letters of the registers whose values the scheduler may move; empty keeps the order
    splits_loads: bool = False  # single loads hide beside multiplications, where LDM and LDRD issue alone


def _m0(op: Instruction) -> Timing:
    return Timing(1 + len(op.transfers) if op.loads or op.stores else 1)


def _m3_or_m4(op: Instruction, slow: dict[str, int], stalls_on_addresses: bool) -> Timing:
    """A load takes two cycles, of which the second overlaps another access."""
    early = op.address if stalls_on_addresses else ()
    if op.named(_SEVERAL):
        return Timing(1 + len(op.transfers), units=(("bus", 0),), early=early)
    if op.loads or (op.stores and stalls_on_addresses):
        waits = (("bus", 0),) if stalls_on_addresses and op.moves_base else ()
        return Timing(units=(*waits, ("+bus", 1 + (op.loads or len(op.address) > 1))), early=early)
    return Timing(next((n for pattern, n in slow.items() if op.named(pattern)), 1), units=(("bus", 0),))


_M3_SLOW = {"ml[as]|tb[bh]": 2, "[su]mull": 4, "[su]mlal": 5, "[su]div": 7}
_M4_SLOW = {"tb[bh]": 2, _FLOAT_ACCUMULATES: 3, "[su]div": 7, "vdiv|vsqrt": 14}


def _m7(op: Instruction) -> Timing:
    """Two issue in a cycle, but only one multiplication or store, and one operand through the shifter."""
    if op.name == "vldr":
        return Timing(0, units=_m7_float_load(op), early=op.address, quick=op.address)
    if op.named(_SEVERAL):
        cycles = (len(op.transfers) + 1) // 2
        return Timing(cycles, latency=cycles + 1, forwarded=1, early=op.address, quick=op.address, late=op.sources)
    if op.loads or op.stores:
        unit, is_word = "multiplier" if op.stores else "load", op.name == "ldr"
        return Timing(0, False, ((unit, 1),), 2, is_word, op.address[:1], op.address, op.sources)
    if op.named("[su]div|vdiv|vsqrt"):
        return Timing(cycles := 15 if op.name[0] == "v" else 7, latency=cycles)
    if op.named(_FLOAT_ACCUMULATES):  # it pairs with no load of a float, and needs its sum three cycles after the last
        latency = 5 if op.name[1] == "f" else 6
        units = ("float", 1), ("transfer", 0), ("+accumulator", 1), ("+adder", 4)
        return Timing(0, False, units, latency, latency - 3, op.results)
    if op.named("vmov|vmrs"):
        return Timing(int(len(op.results + op.sources) > 2), latency=3)
    if op.name[0] == "v":
        return Timing(0, units=(("float", 1), *[("adder", 0)] * op.named("vadd|vsub")), latency=3)
    if op.named(_MULTIPLIES):
        addends = op.results if len(op.results) == 2 else op.sources[2:]
        return Timing(0, units=(("multiplier", 1),), latency=2, late=addends)
    latency = 2 if op.named(r"[su]sat\w*|u?q\w+") else 1
    needs_shifter = op.named(r"[su]xta\w+|pkh\w+|bfi|[su]bfx|rev\w*|rbit|[su]sat\w*")
    leads = needs_shifter or op.named(r"[su]xt\w+|bfc|clz|sel|(s|u|q|sh|uh|uq)(add|sub)\d*")
    if needs_shifter or (_shifts_operand(op) and not op.named(r"[su]xt\w+|movs?")):
        return Timing(0, leads, (("shifter", 1),), latency, early=op.sources[-1:])
    return Timing(0, leads, latency=latency, quick=op.sources)


def _m7_float_load(op: Instruction) -> tuple[tuple[str, int], ...]:
    """Two pair if one word is even and the other odd, which is certain only if they share a pointer."""
    base, offset = op.address[0], re.search(r"#(-?\d+)", op.operands)
    others = ((f"+through r{number}", 1) for number in range(13) if f"r{number}" != base)
    bank = int(offset[1]) // 4 % 2 if offset else 0
    return (f"bank {bank}", 1), (f"through {base}", 0), ("accumulator", 0), ("+transfer", 1), *others


def _m55(op: Instruction) -> Timing:
    """A vector instruction holds one of three pipes for two cycles, so the next should take another."""
    if op.named("le|letp"):
        return Timing(0)
    is_vector, late = re.search(r"\bq\d", op.operands) is not None, op.sources if op.stores else ()
    if op.loads or op.stores:
        if vectors := tuple(each for each in op.address if each[0] == "q"):  # two lanes a cycle
            cycles = max(2, 64 // int(op.types.lstrip("suf")))
            return Timing(cycles - 1, units=(("memory", cycles),), latency=cycles, early=2 * vectors, late=late)
        if is_vector:
            return Timing(units=(("memory", 2),), latency=1 + op.named(r"vld[24]\d"), late=late)
        cycles = (len(op.transfers) + 1) // 2 if op.name[0] != "v" or "{" not in op.operands else len(op.transfers)
        return Timing(cycles, units=(("memory", cycles),), latency=cycles + 1, late=late)
    if is_vector and ("f" in op.types or op.named(r"v\w*(mul|ml[as]|addl?v|cmp|cvt)\w*|vpt\w*")):
        return Timing(units=(("multiplier", 2),), latency=1 if op.named("v(add|sub|abs|neg|m(in|ax)nm)") else 2)
    if is_vector:
        latency = 3 if op.named(r"vq?(movu?n|r?shru?n)\w+|v(min|max)v") else 2 if op.named("v(q|r|qr)sh[lr]") else 1
        return Timing(units=(("vector", 2),), latency=latency)
    if op.named("[su]div|vdiv|vsqrt"):
        return Timing(cycles := 16 if op.name[0] == "v" else 7, latency=cycles)
    if op.named(_MULTIPLIES):
        return Timing(latency=2, late=op.sources[2:])
    if op.name[0] == "v" and not op.named(r"vctp|vpst\w*"):
        return Timing(units=(("multiplier", 1),), latency=2)
    return Timing(latency=1 + (op.named(r"[su]sat\w*|u?q\w+|[su]bfx") or _shifts_operand(op)))


def _shifts_operand(op: Instruction) -> bool:
    return re.search("(lsl|lsr|asr|ror) #", op.operands) is not None


PIPELINES = {
    "m0": Pipeline(_m0, 1),
    "m3": Pipeline(functools.partial(_m3_or_m4, slow=_M3_SLOW, stalls_on_addresses=True), 2),
    "m4": Pipeline(functools.partial(_m3_or_m4, slow=_M4_SLOW, stalls_on_addresses=False), 2),
    "m7": Pipeline(_m7, 4, 6, base_latency=0, renames="rl", splits_loads=True),
    "m55": Pipeline(_m55, 2, renames="q"),
}
