"""Measured errors, matched to the layers of a report."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from .verification import LayerCheck, OutputCheck

if TYPE_CHECKING:  # it imports this module
    from .layers import LayerReport


@dataclass(frozen=True, kw_only=True)
class Accuracy:
    source: str  # "verification" or "calibration": where the samples came from
    samples: int
    layers: tuple[LayerCheck, ...] = ()
    outputs: tuple[OutputCheck, ...] = ()
    tolerance: float | None = None
    failure: str | None = None  # why the errors could not be measured

    def by_layer(self, layers: "Sequence[LayerReport]") -> list[LayerCheck | None]:
        """The check of each layer's result, if it has one.

        A layer that TVM fused from several nodes has all their names, and ends with the last. Layers that come from
        one node share its name, and take its checks in order; where there are too few, conversions go without.
        """
        waiting: dict[str, list[LayerCheck]] = {}
        for check in self.layers:
            waiting.setdefault(check.name, []).append(check)
        nodes = [x.name.split(", ") if x.general and x.name not in waiting else [x.name] for x in layers]
        claims = Counter(name for names in nodes for name in names)
        matched = []
        for layer, names in zip(layers, nodes, strict=True):
            is_conversion = layer.kind in ("conversion", "copy")
            needed = {name: claims[name] if is_conversion else 1 for name in names}
            checks = [waiting[name].pop(0) for name in needed if len(waiting.get(name, ())) >= needed[name]]
            claims.subtract(names)
            matched.append(checks[-1] if checks else None)
        return matched
