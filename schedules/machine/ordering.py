"""Orders a block's instructions so that the core waits least. The result is always the same."""

import functools
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence

from .blocks import Step, step_of
from .clock import Clock, Demand, demand_of
from .pipelines import PIPELINES
from .renaming import renamed

_WINDOW = 48  # steps beyond the oldest that is waiting


@functools.lru_cache(maxsize=4096)
def fastest_order(
    steps: tuple[Step, ...], live: frozenset[str], pool: tuple[str, ...], pipeline: str, loops: bool, attempts: int
) -> tuple[Step, ...]:
    """The best of so many attempts, and never slower than the order given."""
    best, fewest = steps, block_cycles(steps, pipeline, loops)
    floor = sum(dict(demand.holds).get("multiplier", 0) for demand in _demands(steps, pipeline))
    for order in itertools.islice(_attempts(steps, live, pool, pipeline, loops), attempts if fewest > floor else 0):
        cycles = block_cycles(tuple(order), pipeline, loops)
        if (cycles, len(order)) < (fewest, len(best)):
            best, fewest = tuple(order), cycles
        if fewest <= floor:
            break
    return best


def _attempts(
    steps: Sequence[Step], live: frozenset[str], pool: Sequence[str], pipeline: str, loops: bool
) -> Iterator[list[Step]]:
    """The likeliest first."""
    single = [each for step in steps for each in _single_loads(step)] if PIPELINES[pipeline].splits_loads else steps
    for start in (single, steps) if len(single) > len(steps) else (steps,):
        yield _listed(renamed(start, live, pool), pipeline, loops)
        yield (order := _listed(start, pipeline, loops))
        yield _listed(renamed(order, live, pool), pipeline, loops)


@functools.lru_cache(maxsize=4096)
def block_cycles(steps: tuple[Step, ...], pipeline: str, loops: bool) -> int:
    """Of one run. In a loop, it follows another."""
    clock = _after(steps if loops else (), pipeline)
    start = clock.next
    for demand in _demands(steps, pipeline):
        clock.issue(demand)
    return clock.next - start


def _demands(steps: Iterable[Step], pipeline: str) -> list[Demand]:
    """The end of a low-overhead loop is not issued again once the loop is running."""
    return [demand_of(op, pipeline) for step in steps for op in step.ops if not op.named("le|letp")]


def _after(steps: Sequence[Step], pipeline: str) -> Clock:
    clock = Clock()
    for demand in _demands(steps[-8:], pipeline):
        clock.issue(demand)
    return clock


def _single_loads(step: Step) -> Iterator[Step]:
    op = step.ops[0]
    if not op.named("ldm|ldrd") or op.address[0] in op.results:
        yield step
        return
    base, found = op.address[0], re.search(r"#(-?\d+)", op.operands)
    offset = int(found[1]) if found else 0
    if (op.moves_base and op.name == "ldrd" and (offset != 8 or "!" in op.operands)) or offset < -255:
        yield step
        return
    for index, register in enumerate(op.results):
        address = f"[{base}], #4" if op.moves_base else f"[{base}, #{offset + 4 * index}]"
        yield step_of((f"ldr {register}, {address}",), step.stream, step.has_vectors)


def _listed(steps: Sequence[Step], pipeline: str, loops: bool) -> list[Step]:
    """Takes whatever can issue soonest. Of those, it keeps the multiplier busy, and then shortens the longest wait."""
    demands = [[demand_of(op, pipeline) for op in step.ops] for step in steps]
    followers, waiting = _dependences(steps)
    urgency = _urgencies(demands, followers)
    clock, order = _after(steps if loops else (), pipeline), []
    ready = [index for index in range(len(steps)) if not waiting[index]]

    def rank(index: int) -> tuple[int, bool, float, int]:
        demand = demands[index][0]
        cycle = clock.earliest(demand)
        # A multiplication can be second in its cycle, so it leaves the first place to one that cannot.
        multiplies = demand.unit == "multiplier"
        has_turn = multiplies if cycle < clock.next or demand.alone else not multiplies
        return cycle, not has_turn, -urgency[index], index

    while ready:
        horizon = min(ready) + _WINDOW
        chosen = min((index for index in ready if index < horizon), key=rank)
        ready.remove(chosen)
        order.append(steps[chosen])
        for demand in demands[chosen]:
            clock.issue(demand)
        for follower in followers[chosen]:
            waiting[follower] -= 1
            if not waiting[follower]:
                ready.append(follower)
    return order


def _urgencies(demands: Sequence[Sequence[Demand]], followers: Sequence[set[int]]) -> list[float]:
    """The cycles that must pass from each step to the block's end, if the multiplier takes its work in order."""
    urgency, backlog = [0.0] * len(demands), 0
    for index in reversed(range(len(demands))):
        holds = dict(demands[index][-1].holds)
        backlog += holds.get("multiplier", 0)
        longest = float(backlog if "multiplier" in holds else 0)
        for follower in followers[index]:
            delay = max((holds[name] + lead for name, lead in demands[follower][-1].waits if name in holds), default=0)
            longest = max(longest, urgency[follower] + max(delay, 0.25))
        urgency[index] = longest
    return urgency


def _dependences(steps: Sequence[Step]) -> tuple[list[set[int]], list[int]]:
    """For each step, those that must follow it, and how many it must follow."""
    followers: list[set[int]] = [set() for _ in steps]
    counts = []
    writer: dict[str, int] = {}
    readers: dict[str, list[int]] = {}
    stores: dict[tuple[str, int], int] = {}  # the last, by memory and stream
    for index, step in enumerate(steps):
        reads, writes, before = set(step.reads), set(step.writes), set()
        for op in step.ops:
            memory = "stack" if op.address[:1] == ("sp",) else "memory"
            if op.loads:
                readers.setdefault(memory, []).append(index)
                before |= {
                    at for (where, stream), at in stores.items() if where == memory and not 0 < stream == step.stream
                }
            if op.stores:
                writes.add(memory)
                stores[memory, step.stream] = index
        before |= {writer[name] for name in reads | writes if name in writer}
        before.update(reader for name in writes for reader in readers.pop(name, ()))
        if step.ops[-1].ends_block or not all(op.is_known for op in step.ops) or "sp" in writes:
            before, writes = set(range(index)), writes | {"order"}
        elif "order" in writer:
            before.add(writer["order"])
        for name in reads - writes:
            readers.setdefault(name, []).append(index)
        writer |= dict.fromkeys(writes, index)
        before.discard(index)
        for each in before:
            followers[each].add(index)
        counts.append(len(before))
    return followers, counts
