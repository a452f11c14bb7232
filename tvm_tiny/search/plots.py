"""Accuracy against each resource."""

import io
from collections.abc import Sequence

from matplotlib.figure import Figure

from .budget import Budget
from .estimator import Resources

_AXES = (("RAM (KB)", 1024), ("Flash (KB)", 1024), ("Instructions (millions)", 1e6))


def plot(trials: Sequence[tuple[float, Resources]], winner: tuple[float, Resources] | None, budget: Budget) -> bytes:
    """A PNG of (accuracy, resources) pairs."""
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    panels = figure.subplots(1, 3, sharey=True)
    for index, (panel, (title, unit), limit) in enumerate(zip(panels, _AXES, budget, strict=True)):
        panel.scatter([need[index] / unit for _, need in trials], [score for score, _ in trials], label="Trial")
        if winner is not None:
            panel.scatter(winner[1][index] / unit, winner[0], marker="*", s=160, label="Winner, tuned and compiled")
        if limit is not None:
            panel.axvline(limit / unit, color="grey", linestyle="--", label="Budget")
        panel.set_xlabel(title)
        panel.grid(alpha=0.3)
    panels[0].set_ylabel("Validation accuracy (%)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=100)
    return content.getvalue()
