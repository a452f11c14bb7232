"""A whole function, ordered for a core and timed on it."""

import functools
import itertools
from collections.abc import Sequence

from tvm_tiny.schedules.cores import Core, Isa
from tvm_tiny.schedules.cost import Cost

from .blocks import Block, Line, mark_live_registers, split_blocks
from .ordering import block_cycles, fastest_order
from .pipelines import PIPELINES

_UNSAVED = ("r0", "r1", "r2", "r3", "r12", "q0", "q1", "q2", "q3")  # that a function may change freely
_EFFORT = ((0.04, 6), (0.002, 1), (0, 0))  # attempts at a block that does at least this share of the work


def scheduled_lines(lines: tuple[Line, ...], isa: Isa, core: Core) -> list[str]:
    blocks = _scheduled(lines, isa, core.pipeline)
    return [
        text for block in blocks for text in (*block.heading, *(op.text for step in block.steps for op in step.ops))
    ]


def call_cost(lines: tuple[Line, ...], isa: Isa, core: Core) -> Cost:
    blocks = _scheduled(lines, isa, core.pipeline)
    cycles = sum(block.times * block_cycles(tuple(block.steps), core.pipeline, _loops(block)) for block in blocks)
    cycles += sum(_branch_cycles(blocks, index, core.pipeline) for index in range(len(blocks)))
    return Cost(cycles, sum(block.times * len(step.ops) for block in blocks for step in block.steps), core)


@functools.lru_cache(maxsize=1024)
def _scheduled(lines: tuple[Line, ...], isa: Isa, pipeline: str) -> list[Block]:
    has_vectors = isa is Isa.HELIUM
    blocks = split_blocks(lines, has_vectors)
    ops = [op for block in blocks for step in block.steps for op in step.ops]
    if not PIPELINES[pipeline].renames or isa is Isa.THUMB1:
        return blocks
    # Only accesses through sp are taken to reach the stack.
    assert not any("sp" in op.sources and "sp" not in op.results for op in ops), "a copy of sp would hide its accesses"
    mark_live_registers(blocks)
    prologue = itertools.takewhile(lambda op: op.named("v?push"), ops)
    saved = [name for op in prologue for name in op.sources]
    pool = tuple(name for name in dict.fromkeys([*_UNSAVED, *saved]) if name[0] in PIPELINES[pipeline].renames)
    pool = pool if has_vectors or "q" not in PIPELINES[pipeline].renames else ()
    work = sum(block.times * len(block.steps) for block in blocks)
    for block in blocks:
        attempts = next(count for share, count in _EFFORT if block.times * len(block.steps) >= share * work)
        # What the epilogue restores is the caller's.
        returns = block.exit is not None and block.exit.named("pop|bx")
        live = frozenset(pool) & (block.live | frozenset(saved if returns else ()))
        block.steps = list(fastest_order(tuple(block.steps), live, pool, pipeline, _loops(block), attempts))
    return blocks


def _loops(block: Block) -> bool:
    return block.target in block.heading


def _branch_cycles(blocks: Sequence[Block], index: int, pipeline: str) -> float:
    block, timing = blocks[index], PIPELINES[pipeline]
    if block.exit is None or block.exit.named("le|letp|dls|dlstp"):
        return 0
    if block.target is None:  # a return, or a jump through a table
        return block.times * timing.taken_branch
    # What does not branch goes on to the next instruction, as far as that runs at all.
    following = next((each.times for each in blocks[index + 1 :] if each.steps), 0)
    untaken = 0 if block.exit.name == "b" else min(following, block.times)
    taken = block.times - untaken
    return timing.missed_branch * min(taken, untaken) if timing.missed_branch else timing.taken_branch * taken
