"""Packs buffers with known lifetimes into an arena, which may be spread over several pools."""

import math
import random
from collections.abc import Sequence
from dataclasses import dataclass

from tvm_tiny.schedules.kernel.footprint import aligned

_SEARCH_ROUNDS = 300


@dataclass(frozen=True, eq=False)
class Buffer:
    name: str
    size: int
    first: int  # the step that writes it; -1 for an input, which the caller writes
    last: int  # the last step that reads it
    overwrites: "Buffer | None" = None  # shares its first byte with this buffer, which dies at step `first`
    # Or it may overlap such a buffer, if it starts at least so many bytes before it.
    trails: "tuple[Buffer, int] | None" = None


@dataclass(frozen=True)
class Arena:
    offsets: dict[Buffer, int]  # each from the start of its pool
    pool_of: dict[Buffer, int]
    pool_sizes: tuple[int, ...]
    lower_bound: int  # the most bytes that are live at one step; no packing needs fewer

    @property
    def size(self) -> int:
        return sum(self.pool_sizes)

    def live_at(self, step: int) -> list[Buffer]:
        """The buffers that hold memory at a step, with only the larger of a buffer and the one that it overwrites."""
        return _live_at(list(self.offsets), step)

    def live_bytes(self, step: int) -> int:
        return _live_bytes(list(self.offsets), step)


def plan_arena(buffers: Sequence[Buffer], limits: Sequence[int | None] = (None,)) -> Arena:
    """Fills one pool for each limit, in turn. The last takes all that is left, even if that is over its limit."""
    offsets: dict[Buffer, int] = {}
    pool_of: dict[Buffer, int] = {}
    sizes = []
    bound = _lower_bound(buffers)
    for index, limit in enumerate(limits):
        left = [buffer for buffer in buffers if buffer not in offsets]
        placed = _pack_all(left, _lower_bound(left) if index else bound)
        if limit is not None and _extent(placed) > limit and index < len(limits) - 1:
            placed = _pack_within(left, limit)
        offsets |= placed
        pool_of |= dict.fromkeys(placed, index)
        sizes.append(_extent(placed))
    return Arena(offsets, pool_of, tuple(sizes), bound)


def _pack_all(buffers: Sequence[Buffer], bound: int) -> dict[Buffer, int]:
    """The best of several first-fit orders, then a seeded search, which stops at the lower bound."""
    chains = _Chains(buffers)
    order = min(chains.orders(), key=lambda candidate: max(chains.pack(candidate)[1], default=0))
    offsets, ends = chains.pack(order)

    generator = random.Random(0)
    for _ in range(_SEARCH_ROUNDS):
        if max(ends, default=0) <= bound:
            break
        # Whatever ends highest was placed too late; its neighbours may be in its way, too.
        highest = ends.index(max(ends))
        moved = generator.choice([highest, generator.choice([highest, *chains.conflicts[highest]])])
        trial = [index for index in order if index != moved]
        trial.insert(generator.randint(0, order.index(moved)), moved)
        trial_offsets, trial_ends = chains.pack(trial)
        if max(trial_ends) <= max(ends):
            order, offsets, ends = trial, trial_offsets, trial_ends
    return {buffer: offset for chain, offset in zip(chains.members, offsets, strict=True) for buffer in chain}


def _pack_within(buffers: Sequence[Buffer], limit: int) -> dict[Buffer, int]:
    """Offsets for some of the buffers, chosen so that the others need the least memory."""
    chains = _Chains(buffers)
    trials = [
        {buffer: offset for index, offset in chains.place(order, limit).items() for buffer in chains.members[index]}
        for order in chains.orders()
    ]
    return min(trials, key=lambda placed: _lower_bound([buffer for buffer in buffers if buffer not in placed]))


def _extent(offsets: dict[Buffer, int]) -> int:
    return max((offset + aligned(buffer.size) for buffer, offset in offsets.items()), default=0)


def _lower_bound(buffers: Sequence[Buffer]) -> int:
    return max((_live_bytes(buffers, step) for step in {buffer.first for buffer in buffers}), default=0)


def _live_at(buffers: Sequence[Buffer], step: int) -> list[Buffer]:
    live = [buffer for buffer in buffers if buffer.first <= step <= buffer.last]
    hidden = {min(b, b.overwrites, key=lambda x: x.size) for b in live if b.overwrites and b.first == step}
    return [buffer for buffer in live if buffer not in hidden]


def _live_bytes(buffers: Sequence[Buffer], step: int) -> int:
    live = _live_at(buffers, step)
    overlaps = [
        min(aligned(buffer.size) - _reach(buffer, buffer.trails[0]), aligned(buffer.trails[0].size))
        for buffer in live
        if buffer.trails and buffer.first == step and buffer.trails[0] in live
    ]
    return sum(aligned(buffer.size) for buffer in live) - sum(overlaps)


def _reach(buffer: Buffer, earlier: Buffer) -> int:
    """How far below an earlier buffer this one must start, if it is not to lie above it."""
    is_trailing = buffer.trails is not None and buffer.trails[0] is earlier
    return aligned(min(buffer.size, buffer.trails[1]) if buffer.trails and is_trailing else buffer.size)


class _Chains:
    """Buffers that overwrite one another in turn, which must all get one offset."""

    def __init__(self, buffers: Sequence[Buffer]) -> None:
        self.members: list[list[Buffer]] = []
        # For two chains that are live together: how far the one must start below the other, or above it.
        self.conflicts: list[dict[int, tuple[int, int]]] = []
        chain_of: dict[Buffer, int] = {}
        live: list[Buffer] = []
        for buffer in sorted(buffers, key=lambda b: b.first):
            if buffer.overwrites is None:
                self.members.append([])
                self.conflicts.append({})
            own = chain_of[buffer] = chain_of[buffer.overwrites] if buffer.overwrites else len(self.members) - 1
            self.members[own].append(buffer)
            live = [other for other in live if other.last >= buffer.first]
            for other in live:
                if (theirs := chain_of[other]) != own:
                    known = self.conflicts[own].get(theirs, (0, 0))
                    sizes = max(known[0], _reach(buffer, other)), max(known[1], aligned(other.size))
                    self.conflicts[own][theirs], self.conflicts[theirs][own] = sizes, sizes[::-1]
            live.append(buffer)
        self.sizes = [aligned(max(buffer.size for buffer in chain)) for chain in self.members]

    def orders(self) -> list[list[int]]:
        keys = [
            lambda chain: -max(buffer.size for buffer in chain),
            lambda chain: -sum(buffer.size * (buffer.last - buffer.first + 1) for buffer in chain),
            lambda chain: chain[0].first - chain[-1].last,
            lambda chain: chain[0].first,
            lambda chain: -chain[0].first,
        ]
        return [sorted(range(len(self.members)), key=lambda index: key(self.members[index])) for key in keys]

    def pack(self, order: Sequence[int]) -> tuple[list[int], list[int]]:
        """Each chain's offset and end."""
        placed = self.place(order)
        offsets = [placed[index] for index in range(len(order))]
        return offsets, [offset + size for offset, size in zip(offsets, self.sizes, strict=True)]

    def place(self, order: Sequence[int], limit: float = math.inf) -> dict[int, int]:
        """Each chain in turn takes the lowest gap that it fits. Those that would end above the limit are left out."""
        placed: dict[int, int] = {}
        for index in order:
            barred = sorted(
                (placed[other] - own_size, placed[other] + other_size)
                for other, (own_size, other_size) in self.conflicts[index].items()
                if other in placed
            )
            offset = 0
            for low, high in barred:
                if low < offset < high:
                    offset = high
            if offset + self.sizes[index] <= limit:
                placed[index] = offset
        return placed
