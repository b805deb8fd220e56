"""Standardized estimates against time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from . import canvas
from .curves import Outline, draw_curves, set_time_limits

#: Up to this many times, the estimates are points with bars: a band would pass for a curve's.
_FEW_TIMES = 6


def draw_standardized(
    ax: Any,
    outlines: Sequence[Outline],
    labels: pd.Index,
    xlabel: str,
    ylabel: str,
    bands: bool,
    is_survival: bool,
) -> Any:
    """Draw the ``estimate`` of each outline with its limits, and return the figure."""
    figure, ax = canvas.axes(ax)
    are_few, corner = len(outlines[0]["time"]) <= _FEW_TIMES, "upper left"
    if is_survival:
        stay_high = min(outline["estimate"][-1] for outline in outlines) > 0.3
        corner = "lower left" if stay_high or are_few else "upper right"
    colors = draw_curves(ax, outlines, "estimate", labels, bands and not are_few, corner)
    for outline, color in zip(outlines, colors if are_few else [], strict=False):
        ax.plot(outline["time"], outline["estimate"], "o", color=color, markersize=4)
        for end in ("lower", "upper") * bands:
            ax.vlines(outline["time"], outline["estimate"], outline[end], color=color, linewidth=1)
            ax.plot(outline["time"], outline[end], "_", color=color)
    top = 1.02 if is_survival else 1.15 * ax.dataLim.y1
    ax.set(xlabel=xlabel, ylabel=ylabel, ylim=(0, top if top > 0 else 1.0))
    set_time_limits(ax, 0.0)
    return figure
