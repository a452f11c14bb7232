"""What a compiled model needs, and what each layer became."""

import dataclasses
import functools
import json
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from tvm_tiny.errors import InputError

from .accuracy import Accuracy
from .page import render_page
from .tables import duration, printable, table
from .verification import Verification

JSON_VERSION = 1
_MEASURE = "_measure_on_calibration"  # an attribute but not a field, so it is never stored or compared


@dataclass(frozen=True, kw_only=True)
class RoutineReport:
    name: str  # routines with one name are the same code, of which a model holds one copy
    estimated_code_bytes: int


@dataclass(frozen=True, kw_only=True)
class LayerReport:
    name: str  # of the source node, or of several
    kernel: str
    general: bool  # compiled by TVM's general path rather than to a tuned kernel
    weight_format: str
    constant_bytes: int  # a constant that layers share counts for the first
    scratch_bytes: int
    estimated_instructions: int
    routines: tuple[RoutineReport, ...] = ()  # its own function, and the microkernels that it calls
    estimated_cycles: int | None = None  # modelled, with no wait states; None on the host
    kind: str = ""  # "integer", "float", "conversion", "copy", "length" or "other"

    def __post_init__(self) -> None:
        object.__setattr__(self, "kind", self.kind or _kind_before_kinds(self.kernel, self.general))

    def __setstate__(self, state: dict[str, Any]) -> None:
        LayerReport.__init__(self, **state)

    @property
    def in_float(self) -> bool:
        """Whether it has a tuned kernel that computes in float32."""
        return self.kind == "float"


def _kind_before_kinds(kernel: str, general: bool) -> str:
    """For archives and pickles of the first release, which hold only the kernel's name."""
    steps = set(kernel.replace("ise", "ize").split(" + ")) - {"permute_dims", "reshape"}
    if steps <= {"quantize", "dequantize"}:
        return "conversion" if steps else "copy"
    known = {r"\w+ (float|FP16)\b": "float", "copy|cache ": "copy", "count tokens": "length", "": "integer"}
    return "other" if general else next(kind for start, kind in known.items() if re.match(start, kernel))


@dataclass(frozen=True, kw_only=True)
class BufferReport:
    name: str  # of the input or output, or else of the layer that writes it
    kind: str  # "activation", "scratch", "input" or "output"
    offset: int
    size_bytes: int
    first_layer: int  # by index; -1 is before the run
    last_layer: int  # the number of layers is after the run


@dataclass(frozen=True, kw_only=True)
class PoolReport:
    name: str
    size_bytes: int
    buffers: tuple[BufferReport, ...]


@dataclass(frozen=True, kw_only=True)
class Report:
    """Sizes are exact, except for code and stack, which only a C compiler knows. `Module.profile` measures those."""

    module_name: str
    target: str
    board: str | None = None
    ram_budget_bytes: int | None = None
    flash_budget_bytes: int | None = None
    layers: tuple[LayerReport, ...]
    pools: tuple[PoolReport, ...]  # the parts of the arena
    arena_bytes: int
    arena_lower_bound_bytes: int
    io_bytes: int  # the caller's input and output buffers; 0 if they lie in the arena
    estimated_stack_bytes: int
    constant_bytes: int
    estimated_code_bytes: int
    cache_bytes: int = 0  # a decoder's keys and values, which the caller holds
    tokenizer_bytes: int = 0  # its tables, in flash
    text_state_bytes: int = 0  # the RAM of the generator and the tokenizer
    gave_up_run_time_length: bool = False  # to meet a budget
    clock_mhz: float | None = None

    @property
    def estimated_cycles(self) -> int | None:
        """Of one run, modelled with no wait states. None for the host, and for an archive of the first release."""
        cycles = [layer.estimated_cycles for layer in self.layers]
        return None if None in cycles or self.target == "host" else sum(filter(None, cycles))

    @property
    def estimated_milliseconds(self) -> float | None:
        cycles = self.estimated_cycles
        return None if cycles is None or self.clock_mhz is None else cycles / (1000 * self.clock_mhz)

    @property
    def ram_bytes(self) -> int:
        """The arena, the caller's input and output buffers, the stack, and what a model of text adds."""
        return self.arena_bytes + self.io_bytes + self.estimated_stack_bytes + self.cache_bytes + self.text_state_bytes

    @property
    def flash_bytes(self) -> int:
        return self.constant_bytes + self.tokenizer_bytes + self.estimated_code_bytes

    def to_json(self, *, verification: Verification | None = None) -> str:
        """The report as a versioned JSON object.

        Errors come from `verification`, which has them by layer if `verify` was given `by_layer=True`. Without one, a
        model that was just calibrated is measured on its calibration samples, which takes the host's C compiler.
        """
        return json.dumps(_map_leaves(_spell_infinity, self._document(verification)), indent=2, allow_nan=False) + "\n"

    def to_html(self, *, verification: Verification | None = None) -> str:
        """The report as one page that loads nothing else. Errors are found as for `to_json`."""
        return render_page(_map_leaves(_as_printable, self._document(verification)))

    def _document(self, verification: Verification | None) -> dict[str, Any]:
        accuracy = self._accuracy(verification)
        checks = accuracy.by_layer(self.layers) if accuracy else [None] * len(self.layers)
        if verification is not None and verification.layers and not any(checks):
            raise InputError("The verification is of another model: no layer's name matches. Verify this module.")
        fields = dataclasses.asdict(self)
        for layer, check in zip(fields["layers"], checks, strict=True):
            layer |= {"error": check and check.error, "input_error": check and check.input_error}
        summary = accuracy and {key: value for key, value in dataclasses.asdict(accuracy).items() if key != "layers"}
        derived = ("ram_bytes", "flash_bytes", "estimated_cycles", "estimated_milliseconds")
        totals = {name: getattr(self, name) for name in derived}
        return {"version": JSON_VERSION, **totals, **fields, "accuracy": summary}

    def _accuracy(self, verification: Verification | None) -> Accuracy | None:
        if verification is None:
            return getattr(self, _MEASURE)() if hasattr(self, _MEASURE) else None
        return Accuracy(
            source="verification",
            samples=verification.samples,
            layers=verification.layers,
            outputs=verification.outputs,
            tolerance=verification.tolerance,
        )

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != _MEASURE}

    def __str__(self) -> str:
        is_timed = self.estimated_cycles is not None
        heads = ["Layer", "Kernel", "Weights", "Constants", "Scratch", "Est. instr.", *["Est. cycles"] * is_timed]
        rows = [
            [
                layer.name,
                f"general: {layer.kernel}" if layer.general else layer.kernel,
                layer.weight_format,
                *(f"{n:,}" for n in (layer.constant_bytes, layer.scratch_bytes, layer.estimated_instructions)),
                *([f"{layer.estimated_cycles:,}"] if is_timed else []),
            ]
            for layer in self.layers
        ]
        general = sum(layer.general for layer in self.layers)
        is_mapped = any(buffer.kind == "output" for pool in self.pools for buffer in pool.buffers)
        io = "in the arena" if is_mapped else f"{self.io_bytes:,}"
        lines = [
            table(heads, rows, numeric=(3, 4, 5, 6)),
            "",
            f"Target {self.target}" + (f" on {printable(self.board)}" if self.board else ""),
            f"Flash  {self.flash_bytes:,}{_of(self.flash_budget_bytes)} bytes: constants {self.constant_bytes:,}, "
            f"{_part('tokenizer', self.tokenizer_bytes)}code about {self.estimated_code_bytes:,}",
            f"RAM    {self.ram_bytes:,}{_of(self.ram_budget_bytes)} bytes: arena {self.arena_bytes:,} "
            f"(lower bound {self.arena_lower_bound_bytes:,}), inputs and outputs {io}, "
            f"{_part('cache', self.cache_bytes)}{_part('text', self.text_state_bytes)}"
            f"stack about {self.estimated_stack_bytes:,}",
        ]
        if is_timed:
            milliseconds, clock = self.estimated_milliseconds, self.clock_mhz
            time = "" if milliseconds is None or clock is None else f", {duration(milliseconds, clock)}"
            lines.append(f"Time   about {self.estimated_cycles:,} modelled cycles{time}, with no wait states")
        if len(self.pools) > 1:
            lines.append("Pools  " + ", ".join(f"{printable(pool.name)} {pool.size_bytes:,}" for pool in self.pools))
        if self.cache_bytes:
            lines.append("The layers are those of one step. Attention's estimate is for a full context.")
        if self.gave_up_run_time_length:
            lines.append("To meet the budget, padding is computed too, so a short text is as slow as a full window.")
        if general:
            lines.append(
                f"{general} of {len(self.layers)} layers took TVM's general path, which is slower than a tuned kernel."
            )
        in_float = sum(layer.in_float for layer in self.layers)
        if in_float and any(layer.kind in ("integer", "conversion") for layer in self.layers):
            lines.append(
                f"{in_float} of {len(self.layers)} layers of this quantised model run in float, "
                "which is slower than an integer kernel."
            )
        return "\n".join(lines)


def measure_when_rendered(report: Report, measure: Callable[[], Accuracy]) -> None:
    """Measuring takes seconds and a C compiler, so compiling does not do it."""
    object.__setattr__(report, _MEASURE, functools.cache(measure))


def _part(name: str, size: int) -> str:
    return f"{name} {size:,}, " if size else ""


def _of(budget: int | None) -> str:
    return "" if budget is None else f" of {budget:,}"


def _map_leaves(function: Callable[[object], object], value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _map_leaves(function, member) for key, member in value.items()}
    if isinstance(value, list | tuple):
        return [_map_leaves(function, member) for member in value]
    return function(value)


def _spell_infinity(value: object) -> object:
    """JSON has no number for it."""
    return "Infinity" if isinstance(value, float) and not math.isfinite(value) else value


def _as_printable(value: object) -> object:
    return printable(value) if isinstance(value, str) else value
