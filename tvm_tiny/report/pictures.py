"""The report's charts, as SVG. They share one time axis, with a column for each layer."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from .markup import Markup, element

Record = Mapping[str, Any]  # an object of the JSON report

# In the SVG's own units, which are pixels at full width.
_WIDTH, _LEFT, _RIGHT, _TOP, _AXIS_HEIGHT = 1160, 56, 8, 8, 22
_CHARACTER_WIDTH, _LABEL_HEIGHT, _TICK_WIDTH, _PADDING = 6.4, 14, 26, 8


@dataclass(frozen=True)
class Timeline:
    layers: Sequence[Record]
    has_ends: bool  # columns before and after the run, in which inputs and outputs lie in the arena

    @property
    def steps(self) -> range:
        return range(-self.has_ends, len(self.layers) + self.has_ends)

    @property
    def column(self) -> float:
        return (_WIDTH - _LEFT - _RIGHT) / max(len(self.steps), 1)

    def x(self, step: float) -> float:
        return _LEFT + (step - self.steps.start) * self.column

    def label(self, step: int) -> str:
        return "in" if step < 0 else "out" if step == len(self.layers) else str(step)


def arena_picture(pool: Record, timeline: Timeline, height: int) -> Markup:
    """Each buffer is a box: its lifetime across, and its bytes upwards."""
    size = max(pool["size_bytes"], 1)

    def y(offset: float) -> float:
        return _TOP + height * (1 - offset / size)

    spacing = 2 ** max(math.ceil(math.log2(size * 36 / height)), 4)
    grid = [
        _gridline(y(offset), f"{offset / 1024:g}K" if offset and spacing >= 1024 else str(offset))
        for offset in range(0, size + 1, spacing)
    ]
    boxes = []
    for buffer, (start, end) in zip(pool["buffers"], _spans(pool["buffers"]), strict=True):
        first, last, nbytes = buffer["first_layer"], buffer["last_layer"], buffer["size_bytes"]
        left, width = timeline.x(start), timeline.column * (end - start)
        top, tall = y(buffer["offset"] + nbytes), max(height * nbytes / size, 1.5)
        span = timeline.label(first) + (f" to {timeline.label(last)}" if last > first else "")
        tip = f"{buffer['name']}\n{buffer['kind']}: {nbytes:,} bytes at {buffer['offset']:,}, layer {span}"
        box = element("rect", x=left, y=top, width=width, height=tall, rx=2)
        label = _label(buffer["name"], left, top, width, tall) if buffer["kind"] != "scratch" else None
        boxes.append(element("g", element("title", tip), box, label, class_=f"buffer {buffer['kind']}"))
    limit = element("line", x1=_LEFT, x2=_WIDTH - _RIGHT, y1=_TOP, y2=_TOP, class_="limit")
    return _chart(f"The pool {pool['name']} over time", timeline, height, [*grid, limit, *boxes])


def cost_picture(timeline: Timeline, height: int, unit: str) -> Markup:
    """In "cycles" or "instructions". Each bar leads to its layer's row in the table."""
    most = max((layer[f"estimated_{unit}"] for layer in timeline.layers), default=0)
    bars = []
    for step, layer in enumerate(timeline.layers):
        cost = layer[f"estimated_{unit}"]
        tall = max(height * cost / max(most, 1), 1.0)
        left, width = timeline.x(step) + timeline.column * 0.12, timeline.column * 0.76
        target = element("rect", x=timeline.x(step), y=_TOP, width=timeline.column, height=height, class_="target")
        kind = "general" if layer["general"] else "cost"
        bar = element("rect", x=left, y=_TOP + height - tall, width=width, height=tall, class_=kind)
        tip = element("title", f"{step}: {layer['name']}\n{layer['kernel']}: about {cost:,} {unit}")
        bars.append(element("a", tip, target, bar, href=f"#layer-{step}"))
    grid = [_gridline(_TOP, short_count(most)), _gridline(_TOP + height, "0")]
    return _chart(f"Estimated {unit} by layer", timeline, height, [*grid, *bars])


def short_count(count: int) -> str:
    for unit, suffix in ((10**9, "G"), (10**6, "M"), (10**3, "k")):
        if count >= unit * 0.9995:
            return f"{count / unit:.3g}{suffix}"
    return str(count)


def _spans(buffers: Sequence[Record]) -> list[list[float]]:
    """Where a layer writes over its own input, the two boxes meet in the middle of its column."""
    spans = [[buffer["first_layer"], buffer["last_layer"] + 1] for buffer in buffers]
    ending: dict[int, list[int]] = {}
    for index, buffer in enumerate(buffers):
        step, low, high = buffer["first_layer"], buffer["offset"], buffer["offset"] + buffer["size_bytes"]
        for earlier in ending.get(step, ()):
            if low - buffers[earlier]["size_bytes"] < buffers[earlier]["offset"] < high:
                spans[earlier][1] = spans[index][0] = step + 0.5
        ending.setdefault(buffer["last_layer"], []).append(index)
    return spans


def _gridline(y: float, label: str) -> Markup:
    line = element("line", x1=_LEFT, x2=_WIDTH - _RIGHT, y1=y, y2=y)
    return element("g", line, element("text", label, x=_LEFT - 8, y=y + 4, text_anchor="end"), class_="grid")


def _label(name: str, left: float, top: float, width: float, tall: float) -> Markup | None:
    """Upright if it does not fit across a tall box. Names differ most at their ends, so that part stays."""
    is_upright = tall > width and len(name) * _CHARACTER_WIDTH > width - _PADDING
    along, across = (tall, width) if is_upright else (width, tall)
    room = int((along - _PADDING) / _CHARACTER_WIDTH)
    if across < _LABEL_HEIGHT or room < min(len(name), 8):
        return None
    text = name if len(name) <= room else "…" + name[1 - room :]
    place = f"translate({left + width / 2:.1f} {top + tall / 2:.1f})" + " rotate(-90)" * is_upright
    return element("text", text, y=4, text_anchor="middle", transform=place)


def _chart(description: str, timeline: Timeline, height: int, shapes: list[Markup]) -> Markup:
    every = math.ceil(_TICK_WIDTH / timeline.column)
    ticks = [
        element("text", timeline.label(step), x=timeline.x(step) + timeline.column / 2, y=_TOP + height + 16)
        for step in timeline.steps
        if step % every == 0
    ]
    axis = element("g", ticks, class_="grid", text_anchor="middle")
    view = f"0 0 {_WIDTH} {_TOP + height + _AXIS_HEIGHT}"
    return element("svg", shapes, axis, viewBox=view, role="img", aria_label=description)
