"""A network's RAM, flash and instructions, from the compiler's reports on its pieces. Each piece is compiled once."""

import contextlib
import copy
import functools
import hashlib
import importlib.metadata
import json
import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import nn

import tvm_tiny
from tvm_tiny.models.tinyformer_blocks import Convolution, Slot, build_block
from tvm_tiny.report.layers import LayerReport, Report
from tvm_tiny.safe_writing import write_files

from .pieces import Shape, edge_model, piece_model, shape_after
from .space import Choice, Network, Pruning, Task, prune_block

_CACHE_VERSION = 2


class Resources(NamedTuple):
    ram: int  # bytes
    flash: int
    instructions: int

    def then(self, later: "Resources") -> "Resources":
        """Of two parts that run in turn and share no code."""
        return Resources(max(self.ram, later.ram), self.flash + later.flash, self.instructions + later.instructions)

    def __str__(self) -> str:
        return f"RAM {self.ram:,}, flash {self.flash:,}, {self.instructions:,} instructions"


class _Piece(NamedTuple):
    """A few layers in their place in a block."""

    key: str  # the same for pieces that compile alike
    module: nn.Module
    pruning: Pruning
    shape: Shape  # of its input
    keeps_input: bool = False
    held_bytes: int = 0  # of a shortcut that passes it by
    plus_shortcut: bool = False


class _Cost(NamedTuple):
    arena: int
    arena_keeping_input: int  # of a piece of one layer
    own_flash: int
    routines: dict[str, int]  # code that other pieces may share
    instructions: int


class Estimator:
    """Every layer is taken to have its fastest kernel. `cache` is a file that workers and later runs may share."""

    def __init__(self, task: Task, target: str, cache: Path | None = None) -> None:
        self.task, self.target, self.cache = task, target, cache
        self.on_compile: Callable[[int], None] = lambda _count: None
        self._stamp = [_CACHE_VERSION, importlib.metadata.version("tvm-tiny")]
        self._costs: dict[str, _Cost] = {}
        self._blocks: dict[tuple[Slot, Choice, Shape], list[_Piece]] = {}

    def __call__(self, network: Network) -> Resources:
        blocks = (self._pieces(slot, network.choices[slot.name], shape) for slot, shape in self.places(network))
        return self.fixed.then(self._compose(piece for block in blocks for piece in block))

    def places(self, network: Network) -> list[tuple[Slot, Shape]]:
        """Each block, with the shape of its input."""
        places, height, width = [], self.task.height, self.task.width
        for slot in network.design.slots(self.task):
            places.append((slot, (height, width, slot.inputs)))
            if slot.kind == "downsample":
                height, width = height // 2, width // 2
        return places

    @functools.cached_property
    def fixed(self) -> Resources:
        """What any network has: the conversions at its edges, the caller's buffers, the stack and the entry."""
        return Resources(
            4 * (math.prod(self.task[:3]) + self.task.classes) + self._edges.estimated_stack_bytes,
            self._edges.flash_bytes,
            self._edges.layers[0].estimated_instructions,
        )

    def block(self, slot: Slot, choice: Choice, shape: Shape) -> Resources:
        """Its RAM includes the fixed part; its flash and instructions do not."""
        return self._compose(self._pieces(slot, choice, shape))

    def _compose(self, pieces: Iterable[_Piece]) -> Resources:
        total, seen = Resources(0, 0, 0), Counter[str]()
        routines: dict[str, int] = {}
        for piece in pieces:
            # Some routines have a layer's scales built in, so a piece that recurs is compiled again with other weights.
            cost = self._cost(piece, seen[piece.key])
            seen[piece.key] += 1
            arena = cost.arena_keeping_input if piece.keeps_input else cost.arena + piece.held_bytes
            total = total.then(Resources(self.fixed.ram + arena, cost.own_flash, cost.instructions))
            routines |= cost.routines
        return total._replace(flash=total.flash + sum(routines.values()))

    def _pieces(self, slot: Slot, choice: Choice, shape: Shape) -> list[_Piece]:
        """A transformer block's candidates have most layers in common, so it is cut up. Any other is one piece."""
        place = slot._replace(name=""), choice, shape
        if place not in self._blocks:
            with torch.random.fork_rng(devices=[]):
                torch.default_generator.manual_seed(0)
                block = build_block(slot, choice.candidate)
            parts = list(block.children()) if slot.kind == "transformer" else [block]
            pieces, shortcut_bytes = [], math.prod(shape)
            for part in parts:
                is_first, is_last = (len(parts) > 1 and part is end for end in (parts[0], parts[-1]))
                relus = [layer.relu for layer in part.modules() if isinstance(layer, Convolution)]
                described = repr((self.target, part, relus, choice.pruning, shape, is_last))
                held = 0 if part is parts[-1] else shortcut_bytes
                key = hashlib.sha256(described.encode()).hexdigest()[:16]
                pieces.append(_Piece(key, part, choice.pruning, shape, is_first, held, is_last))
                shape = shape_after(part, shape)
            self._blocks[place] = pieces
        return self._blocks[place]

    def _cost(self, piece: _Piece, repeat: int) -> _Cost:
        key = f"{piece.key}-{repeat}"
        if key not in self._costs:
            self._costs |= self._read_cache()
        if key not in self._costs:
            self._costs[key] = self._compile(piece, seed=int(piece.key, 16) + repeat)
            if self.cache is not None:
                write_files({self.cache: json.dumps({"version": self._stamp, "pieces": self._costs}).encode()})
            self.on_compile(len(self._costs))
        return self._costs[key]

    def _compile(self, piece: _Piece, seed: int) -> _Cost:
        module = copy.deepcopy(piece.module)
        prune_block(module, piece.pruning)
        model = piece_model(module, piece.shape, plus_shortcut=piece.plus_shortcut, seed=seed)
        generator = np.random.default_rng(seed)
        shapes = {x.name: [axis.dim_value for axis in x.type.tensor_type.shape.dim] for x in model.graph.input}
        samples = {name: generator.standard_normal(shape, np.float32) for name, shape in shapes.items()}
        report = tvm_tiny.compile(model, self.target, calibration=samples).report
        layers = [layer for layer in report.layers if layer.kind != "conversion"]
        calls = (_code_outside_routines(report) - _code_outside_routines(self._edges)) / (
            len(report.layers) - len(self._edges.layers)
        )
        return _Cost(
            arena=report.arena_bytes,
            arena_keeping_input=sum(buffer.size_bytes for pool in report.pools for buffer in pool.buffers),
            own_flash=sum(layer.constant_bytes for layer in layers) + round(calls * len(layers)),
            routines=_routines(layers),
            instructions=sum(layer.estimated_instructions for layer in layers),
        )

    @functools.cached_property
    def _edges(self) -> Report:
        return tvm_tiny.compile(edge_model(self.task[:3]), self.target).report

    def _read_cache(self) -> dict[str, _Cost]:
        """One that is missing, damaged or from another version only costs the time to compile again."""
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
            if self.cache is not None and (stored := json.loads(self.cache.read_text()))["version"] == self._stamp:
                return {key: _Cost(*fields) for key, fields in stored["pieces"].items()}
        return {}


def _routines(layers: Sequence[LayerReport]) -> dict[str, int]:
    return {routine.name: routine.estimated_code_bytes for layer in layers for routine in layer.routines}


def _code_outside_routines(report: Report) -> int:
    """The entry, the C library and a call for each layer."""
    return report.estimated_code_bytes - sum(_routines(report.layers).values())
