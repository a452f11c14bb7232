"""Gives up speed, a layer at a time, until a model fits its RAM and flash."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass

from tvm import ir

from tvm_tiny.aot.emit import Emitted
from tvm_tiny.errors import BudgetError
from tvm_tiny.relay_passes.choose_kernels import chosen_position, eligible_candidates
from tvm_tiny.relay_passes.graph.composite import composites, operator_of, with_choice
from tvm_tiny.schedules.cost import Cost
from tvm_tiny.schedules.kernel.footprint import kernel_footprint

from .options import Options

_CULPRITS = 5


@dataclass(frozen=True)
class _Choice:
    index: int
    cost: float
    scratch_bytes: int
    flash_bytes: int
    in_place: bool


def fit_budget(module: ir.IRModule, options: Options, finish: Callable[[Options, ir.IRModule], Emitted]) -> Emitted:
    """`module` has a kernel chosen for each composite, and `finish` lowers and emits such a module."""
    fastest = finish(options, module)
    try:
        return _fit_kernels(module, fastest, options, functools.partial(finish, options))
    except BudgetError:
        if not any(layer.kind == "length" for layer in fastest.report.layers):
            raise
    # Run-time length goes last, since it saves short texts far more than any choice of kernels does.
    plain = functools.partial(finish, dataclasses.replace(options, optimize="size"))
    emitted = _fit_kernels(module, plain(module), options, plain)
    return dataclasses.replace(emitted, report=dataclasses.replace(emitted.report, gave_up_run_time_length=True))


def _fit_kernels(
    module: ir.IRModule, emitted: Emitted, options: Options, finish: Callable[[ir.IRModule], Emitted]
) -> Emitted:
    if _ram_excess(emitted, options) <= 0 and _flash_excess(emitted, options) <= 0:
        return emitted
    fitter = _Fitter(module, options)
    while _ram_excess(emitted, options) > 0 or _flash_excess(emitted, options) > 0:
        if _ram_excess(emitted, options) > 0:
            if not fitter.shrink_scratch(emitted):
                raise BudgetError(_explain_ram(emitted, options))
        elif not fitter.shrink_flash(emitted):
            raise BudgetError(_explain_flash(emitted, options))
        emitted = finish(fitter.apply(module))
    return emitted


def _ram_excess(emitted: Emitted, options: Options) -> int:
    return max(0 if options.ram is None else emitted.report.ram_bytes - options.ram, _pool_excess(emitted))


def _pool_excess(emitted: Emitted) -> int:
    """Only the last pool can overflow: it takes what the others cannot hold."""
    return sum(pool.nbytes - pool.limit for pool in emitted.program.workspace_pools[-1:] if pool.limit is not None)


def _flash_excess(emitted: Emitted, options: Options) -> int:
    return 0 if options.flash is None else emitted.report.flash_bytes - options.flash


def _live_bytes(emitted: Emitted) -> list[int]:
    return [emitted.arena.live_bytes(step) for step in range(len(emitted.sequence.calls))]


class _Fitter:
    """A choice that is given up is never taken again, so the search ends."""

    def __init__(self, module: ir.IRModule, options: Options) -> None:
        self.options = options
        self.chosen: dict[str, _Choice] = {}
        self.open: dict[str, list[_Choice]] = {}
        for name, function in composites(module):
            choices = {}
            for index, candidate in eligible_candidates(operator_of(function), options.core).items():
                kernel = candidate.build()
                size = kernel_footprint(kernel, options.core)
                choices[index] = _Choice(
                    index,
                    Cost.of(candidate.cost, options.core).cycles,
                    size.scratch_bytes,
                    size.flash_bytes,
                    bool(kernel.in_place),
                )
            self.chosen[name.name_hint], self.open[name.name_hint] = (
                choices[chosen_position(function, options.core)],
                list(choices.values()),
            )

    def apply(self, module: ir.IRModule) -> ir.IRModule:
        result = module.clone()
        for name, function in composites(module):
            result[name] = with_choice(function, self.options.core, self.chosen[name.name_hint].index)
        return result

    def shrink_scratch(self, emitted: Emitted) -> bool:
        """Cut the layers that are over the limit, or else the fullest, whose scratch may fragment the arena."""
        limit, live = emitted.arena.size - _ram_excess(emitted, self.options), _live_bytes(emitted)
        changed = False
        for step in sorted(range(len(live)), key=lambda step: -live[step]):
            call = emitted.sequence.calls[step]
            name = call.layer.composite
            if name not in self.chosen or (changed and live[step] <= limit):
                continue

            def need(choice: _Choice, output_bytes: int = call.outputs[0].nbytes) -> int:
                return choice.scratch_bytes + (0 if choice.in_place else output_bytes)

            current = need(self.chosen[name])
            if smaller := [choice for choice in self.open[name] if need(choice) < current]:
                allowed = max(current - (live[step] - limit), min(map(need, smaller)))
                self.open[name] = [choice for choice in smaller if need(choice) <= allowed]
                self.chosen[name] = min(self.open[name], key=lambda choice: choice.cost)
                changed = True
        return changed

    def shrink_flash(self, emitted: Emitted) -> bool:
        """Take the changes that cost the fewest cycles for each byte saved."""
        excess = wanted = _flash_excess(emitted, self.options)
        while excess > 0:
            changes = [
                ((choice.cost - current.cost) / saved, name, choice)
                for name, current in self.chosen.items()
                for choice in self.open[name]
                if (saved := current.flash_bytes - choice.flash_bytes) > 0
            ]
            if not changes:
                break
            _, name, choice = min(changes, key=lambda change: change[0])
            excess -= self.chosen[name].flash_bytes - choice.flash_bytes
            self.open[name].remove(self.chosen[name])
            self.chosen[name] = choice
        return excess < wanted


def _largest(sizes: list[tuple[str, int]]) -> str:
    return ", ".join(
        f"{name} ({size:,})" for name, size in sorted(sizes, key=lambda item: -item[1])[:_CULPRITS] if size
    )


def _explain_ram(emitted: Emitted, options: Options) -> str:
    report, live = emitted.report, _live_bytes(emitted)
    need, budget, what = report.ram_bytes, options.ram or 0, "of RAM"
    sizes = [(tensor.name, tensor.nbytes) for tensor in emitted.program.inputs + emitted.program.outputs]
    if _pool_excess(emitted) > 0:
        pool = emitted.program.workspace_pools[-1]
        need, budget, what = pool.nbytes, pool.limit or 0, f"in the pool {pool.name!r}"
    if live and (options.io_in_workspace or _pool_excess(emitted) > 0):
        sizes = []  # those that count are among the arena's buffers
    if _pool_excess(emitted) <= 0:
        sizes += [("the cache", report.cache_bytes), ("the tokenizer and generator", report.text_state_bytes)]
    where, shortened = "", "context" if report.cache_bytes else "inputs"
    if live:
        step = live.index(max(live))
        sizes += [(buffer.name, buffer.size) for buffer in emitted.arena.live_at(step)]
        where = f" at its peak, in layer {emitted.sequence.calls[step].layer.name!r},"
    return (
        f"The model needs {need:,} bytes {what}, {need - budget:,} more than the budget of "
        f"{budget:,}, even with its leanest kernels. The largest tensors{where} are: {_largest(sizes)}. "
        f"Raise the budget, shorten the {shortened}, or quantise what is still float."
    )


def _explain_flash(emitted: Emitted, options: Options) -> str:
    report = emitted.report
    sizes = [(layer.name, layer.constant_bytes) for layer in report.layers] + [("code", report.estimated_code_bytes)]
    sizes.append(("the tokenizer", report.tokenizer_bytes))
    return (
        f"The model needs about {report.flash_bytes:,} bytes of flash, {_flash_excess(emitted, options):,} more than "
        f"the budget of {options.flash:,}, even with its smallest kernels. The largest parts are: {_largest(sizes)}. "
        "Raise the budget, or quantise, prune or cluster those weights."
    )
