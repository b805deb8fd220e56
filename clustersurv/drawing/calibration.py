"""Observed against predicted risks."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from . import canvas

_BINS = 60


def draw_calibration(ax: Any, groups: pd.DataFrame, risks: Array, weights: Array, what: str) -> Any:
    """Draw each group's risks with limits, over a histogram of the predictions of all rows."""
    figure, ax = canvas.axes(ax, (4.6, 4.6))
    earlier = canvas.curves_on(ax)
    color = canvas.style(len(earlier))["color"]
    highest = np.nanmax(groups[["predicted", "observed", "upper"]].to_numpy())
    top = min(1.05 * max(highest, np.quantile(risks, 0.99)), 1.0) or 1.0
    if earlier:
        top = max(top, ax.get_xlim()[1])
    else:
        ax.plot([0, 1], [0, 1], **canvas.REFERENCE)
    ax.vlines(groups["predicted"], groups["lower"], groups["upper"], color=color, linewidth=1)
    points = groups["predicted"].to_numpy(), groups["observed"].to_numpy()
    ax.plot(*points, "o", color=color, markersize=5, gid="curve", clip_on=False)
    counts, edges = np.histogram(risks, _BINS, (0, top), weights=weights)
    heights = 0.08 * counts / (counts.max() or 1.0)
    style: dict[str, Any] = {"color": color, "alpha": 0.3, "linewidth": 0, "step": "post"}
    ax.fill_between(edges, np.append(heights, 0), transform=ax.get_xaxis_transform(), **style)
    ax.set(xlabel=f"Predicted {what}", ylabel=f"Observed {what}", xlim=(0, top), ylim=(0, top))
    ax.set_aspect("equal")
    return figure
