"""The limits of a search, and the network that comes closest to limits that are hard to meet."""

import math
import random
from collections.abc import Mapping
from typing import NamedTuple

from .estimator import Estimator, Resources
from .space import Choice, Design, Network, Space, Task

_DRAWS = 200
_LEANEST = ("strided_conv", "expand_1", "conv_1x1", "average")


class Budget(NamedTuple):
    ram: int  # bytes
    flash: int
    instructions: int | None

    def allows(self, need: Resources) -> bool:
        return self.overshoot(need) == 1

    def overshoot(self, need: Resources) -> float:
        """The product of the factors by which the limits would have to grow."""
        return math.prod(max(used / limit, 1) for used, limit in zip(need, self, strict=True) if limit is not None)

    def raised_to(self, need: Resources) -> "Budget":
        instructions = None if self.instructions is None else max(self.instructions, need.instructions)
        return Budget(max(self.ram, need.ram), max(self.flash, need.flash), instructions)

    def __str__(self) -> str:
        return " ".join(f"--{name} {limit}" for name, limit in self._asdict().items() if limit is not None)


def lean_network(space: Space, task: Task) -> Network:
    """The one that is likely to need least."""
    design = space.designs()[0]
    slots = design.slots(task)
    return Network(design, {s.name: min(space.choices(s), key=lambda c: c.candidate not in _LEANEST) for s in slots})


def closest_network(space: Space, budget: Budget, estimate: Estimator) -> Network:
    """A network of the space that fits, or else the one for which the budget would have to grow least."""
    lean = lean_network(space, estimate.task)
    if budget.allows(estimate(lean)):
        return lean
    # Block by block, keep each way to get this far that no other beats in all three resources.
    front: dict[Resources, dict[str, Choice]] = {estimate.fixed: {}}
    for slot, shape in estimate.places(lean):
        # The other candidates of a repeated block only add to its first.
        is_repeated = slot.kind in ("mobile", "transformer")
        choices = [c for c in space.choices(slot) if not is_repeated or c.candidate == lean.path[slot.name]]
        ways = {
            need.then(estimate.block(slot, choice, shape)): chosen | {slot.name: choice}
            for need, chosen in front.items()
            for choice in choices
        }
        front = {}
        for need in sorted(ways):
            if not any(other.flash <= need.flash and other.instructions <= need.instructions for other in front):
                front[need] = ways[need]
    return Network(lean.design, front[min(front, key=budget.overshoot)])


def draw_fitting(space: Space, start: Network, budget: Budget, estimate: Estimator, chooser: random.Random) -> Network:
    """A random network of `start`'s supernet that fits. Where those are rare, a random walk from `start`."""
    if found := try_to_draw(space, start.design, budget, estimate, chooser):
        return found
    for _ in range(_DRAWS):
        slot = chooser.choice(start.design.slots(estimate.task))
        changed = Network(start.design, {**start.choices, slot.name: chooser.choice(space.choices(slot))})
        start = changed if budget.allows(estimate(changed)) else start
    return start


def try_to_draw(
    space: Space,
    design: Design,
    budget: Budget,
    estimate: Estimator,
    chooser: random.Random,
    path: Mapping[str, str] = {},
) -> Network | None:
    drawn = (space.sample(design, estimate.task, chooser, path) for _ in range(_DRAWS))
    return next((network for network in drawn if budget.allows(estimate(network))), None)
