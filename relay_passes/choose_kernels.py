"""Chooses each layer's weight format and kernel."""

from typing import Literal

import tvm
from tvm import ir, relax

from tvm_tiny.relay_passes.graph.composite import choice_of, composites, operator_of, with_choice
from tvm_tiny.relay_passes.graph.graph_pass import graph_pass
from tvm_tiny.schedules.cores import Core
from tvm_tiny.schedules.cost import Estimate
from tvm_tiny.schedules.kernel.footprint import kernel_footprint
from tvm_tiny.schedules.kernel.sizes import saves_a_quarter
from tvm_tiny.schedules.operator import Candidate, Operator


@graph_pass()
class ChooseKernels:
    """Takes the fastest or the smallest of the eligible candidates."""

    def __init__(self, core: Core, optimize: Literal["speed", "size"] = "speed") -> None:
        self.core, self.optimize = core, optimize

    def transform_module(self, module: ir.IRModule, _context: tvm.transform.PassContext) -> ir.IRModule:
        result = module.clone()
        for name, function in composites(module):
            eligible = eligible_candidates(operator_of(function), self.core)
            result[name] = with_choice(
                function, self.core, min(eligible, key=lambda index: self._rank(eligible[index]))
            )
        return result

    def _rank(self, candidate: Candidate) -> tuple[Estimate, ...]:
        if self.optimize == "speed":
            return (candidate.cost,)
        footprint = kernel_footprint(candidate.build(), self.core)
        return (footprint.flash_bytes + footprint.scratch_bytes, candidate.cost)


def chosen_position(composite: relax.Function, core: Core) -> int:
    """Among the operator's candidates: the fastest, unless one has been chosen for this core."""
    if (choice := choice_of(composite, core)) is not None:
        return choice
    eligible = eligible_candidates(operator_of(composite), core)
    return min(eligible, key=lambda index: eligible[index].cost)


def eligible_candidates(operator: Operator, core: Core) -> dict[int, Candidate]:
    """By position. The smallest weight format excludes the others when it saves a quarter, even if it is slower."""
    candidates = dict(enumerate(operator.candidates(core)))
    smallest = min(candidates.values(), key=lambda candidate: candidate.weight_bytes)
    largest = max(candidate.weight_bytes for candidate in candidates.values())
    if not saves_a_quarter(smallest.weight_bytes, largest):
        return candidates
    return {
        index: candidate for index, candidate in candidates.items() if candidate.weight_format == smallest.weight_format
    }
