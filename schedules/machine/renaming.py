"""Spreads a block's short-lived values over the spare registers, so that the next can be made while one is in use."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from .blocks import Step, step_of


@dataclass
class _Value:
    """A register from a write to its last use. An instruction that reads and writes it continues the same value."""

    register: str
    first: int
    last: int
    is_fixed: bool


def renamed(steps: Sequence[Step], live: Collection[str], pool: Sequence[str]) -> list[Step]:
    """Each value that the block makes and ends takes the register that has been free for longest."""
    values = _values(steps, live, pool)
    taken = {name: [each for each in values if each.is_fixed and each.register == name] for name in pool}
    names: list[dict[str, str]] = [{} for _ in steps]
    for value in (each for each in values if not each.is_fixed):
        free = [name for name in pool if all(_are_apart(value, each) for each in taken[name])]
        if not free:
            return list(steps)
        chosen = min(free, key=lambda name: _idleness(value, taken[name]))
        taken[chosen].append(value)
        for index in range(value.first, value.last + 1):
            names[index] |= {} if chosen == value.register else {value.register: chosen}
    return [
        step_of(tuple(op.renamed(each) for op in step.ops), step.stream, step.has_vectors) if each else step
        for step, each in zip(steps, names, strict=True)
    ]


def _are_apart(one: _Value, other: _Value) -> bool:
    """They share no step, since some instructions may not write one of their sources."""
    return one.last < other.first or other.last < one.first


def _idleness(value: _Value, others: Sequence[_Value]) -> int:
    return max((each.last for each in others if each.first < value.first), default=-2)


def _values(steps: Sequence[Step], live: Collection[str], pool: Sequence[str]) -> list[_Value]:
    current = {name: _Value(name, -1, -1, True) for name in pool}
    values = list(current.values())
    for index, step in enumerate(steps):
        for name in (each for each in pool if each in step.reads or each in step.writes):
            if name not in step.reads:
                current[name] = _Value(name, index, index, False)
                values.append(current[name])
            current[name].last = index
            current[name].is_fixed |= _fixes_registers(step)
    for name in (each for each in pool if each in live):
        current[name].last, current[name].is_fixed = len(steps), True
    return values


def _fixes_registers(step: Step) -> bool:
    """Lists must ascend, CBZ and MULS take only low registers, and a float register is named apart from its vector."""
    return any(
        "{" in op.operands
        or op.ends_block
        or op.name == "muls"
        or not op.is_known
        or any(name not in op.operands for name in op.results + op.sources)
        for op in step.ops
    )
