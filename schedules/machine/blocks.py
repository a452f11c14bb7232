"""A function's straight runs of instructions, and the registers that are live after each."""

import functools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from .instruction import Instruction, is_instruction, parse

_TARGET = re.compile(r"\b(\d+)[bf]$")


class Line(NamedTuple):
    text: str
    times: float = 1  # that it runs in a call
    stream: int = 0  # no load reads what a store of the same stream wrote, unless this is 0


@dataclass(frozen=True, eq=False)
class Step:
    """An instruction, with any that it guards. They move as one."""

    ops: tuple[Instruction, ...]
    stream: int
    has_vectors: bool

    @functools.cached_property
    def reads(self) -> frozenset[str]:
        return frozenset().union(*(op.reads for op in self.ops))

    @functools.cached_property
    def writes(self) -> frozenset[str]:
        return frozenset().union(*(op.writes for op in self.ops))


@functools.lru_cache(maxsize=2**16)
def step_of(texts: tuple[str, ...], stream: int, has_vectors: bool) -> Step:
    """Equal steps are one object, so that a run of them can key a cache."""
    return Step(tuple(parse(text, index > 0, has_vectors) for index, text in enumerate(texts)), stream, has_vectors)


@dataclass(eq=False)
class Block:
    heading: list[str] = field(default_factory=list)  # labels, directives and remarks
    steps: list[Step] = field(default_factory=list)
    times: float = 0
    live: frozenset[str] = frozenset()  # after it

    @property
    def exit(self) -> Instruction | None:
        return self.steps[-1].ops[-1] if self.steps and self.steps[-1].ops[-1].ends_block else None

    @property
    def target(self) -> str | None:
        """The line that places the label to which it may branch."""
        found = self.exit and _TARGET.search(self.exit.operands)
        return f"{found[1]}:" if found else None


def split_blocks(lines: Sequence[Line], has_vectors: bool) -> list[Block]:
    blocks, pending = [Block()], iter(lines)
    for line in pending:
        last, is_code = blocks[-1], is_instruction(line.text)
        if last.steps and (last.exit or not is_code or line.times != last.times):
            blocks.append(Block())
        if not is_code:
            blocks[-1].heading.append(line.text)
            continue
        guarded = [next(pending).text for _ in range(parse(line.text, False, has_vectors).guards)]
        blocks[-1].steps.append(step_of((line.text, *guarded), line.stream, has_vectors))
        blocks[-1].times = line.times
    return blocks


def mark_live_registers(blocks: Sequence[Block]) -> None:
    needed = dict.fromkeys(blocks, frozenset[str]())  # on entry
    summaries = {block: _summary(tuple(block.steps)) for block in blocks}
    successors = {block: list(_successors(blocks, index)) for index, block in enumerate(blocks)}
    is_settled = False
    while not is_settled:
        is_settled = True
        for block in reversed(blocks):
            block.live = frozenset().union(*(needed[each] for each in successors[block]))
            reads, writes = summaries[block]
            if (before := reads | (block.live - writes)) != needed[block]:
                needed[block], is_settled = before, False


@functools.lru_cache(maxsize=4096)
def _summary(steps: tuple[Step, ...]) -> tuple[frozenset[str], frozenset[str]]:
    """What it reads before writing, and what it writes."""
    reads: set[str] = set()
    writes: set[str] = set()
    for step in steps:
        reads |= step.reads - writes
        writes |= step.writes
    return frozenset(reads), frozenset(writes)


def _successors(blocks: Sequence[Block], index: int) -> Iterator[Block]:
    block = blocks[index]
    if block.exit and block.exit.named("tb[bh]"):
        yield from (each for each in blocks if each.heading)
    yield from (each for each in blocks if block.target in each.heading)
    if not (block.exit and block.exit.named("b|bx|pop") and not block.exit.is_guarded):
        yield from blocks[index + 1 : index + 2]
