"""Packs buffers with known lifetimes into one arena."""

import random
from collections.abc import Sequence
from dataclasses import dataclass

from tvm_tiny.schedules.footprint import aligned

_SEARCH_ROUNDS = 300


@dataclass(frozen=True, eq=False)
class Buffer:
    name: str
    size: int
    first: int  # the step that writes it
    last: int  # the last step that reads it
    overwrites: "Buffer | None" = None  # shares its first byte with this buffer, which dies at step `first`
    # Or it may overlap such a buffer, if it starts at least so many bytes before it.
    trails: "tuple[Buffer, int] | None" = None


@dataclass(frozen=True)
class Arena:
    offsets: dict[Buffer, int]
    size: int
    lower_bound: int  # the most bytes that are live at one step; no packing needs fewer

    def live_at(self, step: int) -> list[Buffer]:
        """The buffers that hold memory at a step, with only the larger of a buffer and the one that it overwrites."""
        return _live_at(list(self.offsets), step)

    def live_bytes(self, step: int) -> int:
        return _live_bytes(list(self.offsets), step)


def plan_arena(buffers: Sequence[Buffer]) -> Arena:
    """The best of several first-fit orders, then a seeded search, which stops at the lower bound."""
    steps = {buffer.first for buffer in buffers}
    bound = max((_live_bytes(buffers, step) for step in steps), default=0)
    chains = _Chains(buffers)
    keys = [
        lambda chain: -max(buffer.size for buffer in chain),
        lambda chain: -sum(buffer.size * (buffer.last - buffer.first + 1) for buffer in chain),
        lambda chain: chain[0].first - chain[-1].last,
        lambda chain: chain[0].first,
        lambda chain: -chain[0].first,
    ]
    orders = [sorted(range(len(chains.members)), key=lambda index: key(chains.members[index])) for key in keys]
    order = min(orders, key=lambda candidate: max(chains.pack(candidate)[1], default=0))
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
    placed = {buffer: offset for chain, offset in zip(chains.members, offsets, strict=True) for buffer in chain}
    return Arena(placed, max(ends, default=0), bound)


def _live_at(buffers: Sequence[Buffer], step: int) -> list[Buffer]:
    live = [buffer for buffer in buffers if buffer.first <= step <= buffer.last]
    hidden = {min(b, b.overwrites, key=lambda x: x.size) for b in live if b.overwrites and b.first == step}
    return [buffer for buffer in live if buffer not in hidden]


def _live_bytes(buffers: Sequence[Buffer], step: int) -> int:
    live = _live_at(buffers, step)
    overlaps = [
        min(aligned(buffer.size) - _reach(buffer, buffer.trails[0]), aligned(buffer.trails[0].size))
        for buffer in live
        if buffer.trails and buffer.first == step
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

    def pack(self, order: Sequence[int]) -> tuple[list[int], list[int]]:
        """Each chain's offset and end, when each in turn takes the lowest gap that it fits."""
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
            placed[index] = offset
        offsets = [placed[index] for index in range(len(order))]
        sizes = [aligned(max(buffer.size for buffer in chain)) for chain in self.members]
        return offsets, [offset + size for offset, size in zip(offsets, sizes, strict=True)]
