"""Issues instructions in order, and counts the cycles."""

import functools
from dataclasses import dataclass

from .instruction import Instruction
from .pipelines import PIPELINES

_STORE_TO_LOAD = 4  # cycles on M7, through a slot of the stack


@dataclass(frozen=True)
class Demand:
    """An instruction's timing in terms of resources: registers, with a twin for forwarded results, and units."""

    waits: tuple[tuple[str, int], ...]  # it issues no sooner than so many cycles after each is ready
    holds: tuple[tuple[str, int], ...]  # each is ready so many cycles after it issues
    alone: int
    leads: bool
    unit: str


@functools.lru_cache(maxsize=2**16)
def demand_of(op: Instruction, pipeline: str) -> Demand:
    timing = PIPELINES[pipeline].timing(op)
    waits = [
        (
            "~" * (name in timing.quick) + name,
            timing.early.count(name) - (name in timing.late and name not in op.address),
        )
        for name in sorted(op.reads)
        if name != "flags" or not op.ends_block
    ]
    waits += [(unit, 0) for unit, _ in timing.units if unit[0] != "+"]  # + is held without being waited for
    holds = [(unit.lstrip("+"), cycles) for unit, cycles in timing.units if cycles]
    for name in sorted(op.writes):
        is_base = name not in op.results and name in op.address
        latency = PIPELINES[pipeline].base_latency if is_base else timing.latency if name in op.results else 1
        holds += [(name, latency), (f"~{name}", latency - timing.forwarded * (name in op.results))]
    if pipeline == "m7" and op.address == ("sp",) and op.named("ldr|str"):
        slot = op.operands.partition("[")[2]
        (waits if op.loads else holds).append((slot, _STORE_TO_LOAD * op.stores))
    return Demand(tuple(waits), tuple(holds), timing.alone, timing.leads, timing.units[0][0] if timing.units else "")


class Clock:
    def __init__(self) -> None:
        self.ready: dict[str, int] = {}
        self.next = 0  # the first cycle in which nothing has issued
        self.is_open = False  # the cycle before it has room for one more

    def earliest(self, demand: Demand) -> int:
        cycle, ready = self.next - (self.is_open and not (demand.alone or demand.leads)), self.ready
        for resource, lead in demand.waits:
            if resource in ready and ready[resource] + lead > cycle:
                cycle = ready[resource] + lead
        return cycle

    def issue(self, demand: Demand) -> None:
        cycle = self.earliest(demand)
        self.is_open = cycle >= self.next and not demand.alone
        self.next = max(self.next, cycle + max(demand.alone, 1))
        for resource, cycles in demand.holds:
            self.ready[resource] = cycle + cycles
