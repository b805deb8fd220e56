"""Survival and hazard curves, with their limits, censoring times and numbers at risk."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.nonparametric.turnbull import Masses
from . import canvas

#: Points to join by lines: ``time``, the curve's values by name, and any ``lower`` and ``upper``.
Outline = Mapping[str, Array]

# Distances in the table of numbers at risk, in units of the font size.
_TABLE_TOP, _TABLE_LINE = 4.4, 1.35


def draw_curve(ax: Any, outline: Outline, name: str, bands: bool, style: dict[str, Any]) -> Any:
    """Draw the part ``name`` of one outline against time, and return its line."""
    (line,) = ax.plot(outline["time"], outline[name], linewidth=1.6, gid="curve", **style)
    if bands and "lower" in outline:
        limits = outline["lower"], outline["upper"]
        ax.fill_between(outline["time"], *limits, color=style["color"], alpha=0.15, linewidth=0)
    return line


def draw_curves(
    ax: Any,
    outlines: Sequence[Outline],
    name: str,
    labels: pd.Index | None,
    bands: bool,
    corner: str,
) -> list[str]:
    """Draw the part ``name`` of each outline against time, and return the colours used."""
    drawn = canvas.curves_on(ax)
    earlier = [line for line in drawn if not line.get_label().startswith("_child")]
    lines = [
        draw_curve(ax, outline, name, bands, canvas.style(number))
        for number, outline in enumerate(outlines, start=len(drawn))
    ]
    if labels is not None:
        for line, label in zip(lines, labels, strict=True):
            line.set_label(canvas.plain(label))
        title = tuple(labels.names) if all(labels.names) else None
        box = canvas.legend(
            ax, earlier + lines, [""] * len(earlier) + list(labels), title, loc=corner
        )
        for text, line in zip(box.get_texts(), earlier, strict=False):
            text.set_text(line.get_label())  # escaped already
    return [line.get_color() for line in lines]


def set_time_limits(ax: Any, start: float) -> None:
    """Start at the curves' origin, and keep in view whatever else the axes hold."""
    left, right = min(start, ax.dataLim.x0), ax.dataLim.x1
    if right > left:
        ax.set_xlim(left, right + 0.02 * (right - left))


def row_label(labels: pd.Index | None, curve: int) -> str:
    """Return the escaped name of one curve."""
    if labels is None:
        return ""
    # A bare number would be read as one of the counts.
    is_number = labels.nlevels == 1 and not isinstance(labels[curve], str)
    return canvas.plain(f"{labels.name} = {labels[curve]}" if is_number else labels[curve])


def table_height(count: int) -> float:
    """Return the inches taken by the numbers at risk of ``count`` curves."""
    return 0.19 * (count + 1)


def write_at_risk(
    ax: Any,
    at_risk: Callable[[float], Array],
    times: Array | None,
    labels: pd.Index | None,
    colors: Sequence[str],
    first: int = 0,
) -> None:
    """Write the numbers at risk of a curve per colour, from ``first``, at times or at the ticks."""
    if times is None:
        ticks, (left, right) = ax.get_xticks(), ax.get_xlim()
        times = ticks[(ticks >= left) & (ticks <= right)]
    ax.set_xticks(times)
    counts = [at_risk(time)[first : first + len(colors)] for time in times]
    table = np.reshape(counts, (len(times), len(colors))).T
    size = ax.xaxis.label.get_size()
    earlier = sum(text.get_gid() == "at risk" for text in ax.texts)

    def write(text: str, x: float, line: int, shift: float = 0.0, **options: Any) -> None:
        offset = shift * size, -size * (_TABLE_TOP + _TABLE_LINE * line)
        place = {"xycoords": "axes fraction", "textcoords": "offset points"}
        ax.annotate(text, (x, 0), offset, size=0.9 * size, annotation_clip=False, **place | options)

    margin = 1.0 + 0.3 * len(f"{table.max(initial=0):.0f}")
    if not earlier:
        write("Number at risk", 0, 0, ha="left", weight="bold")
    for curve, color in enumerate(colors):
        line = earlier + curve + 1
        label = row_label(labels, curve)
        write(label, 0, line, -margin, ha="right", color=color, weight="bold", gid="at risk")
        for time, count in zip(times, table[curve], strict=True):
            text = f"{count:.2g}" if count < 10 else f"{count:.0f}"
            write(text, time, line, ha="center", color=color, xycoords=ax.get_xaxis_transform())


def shade_cells(ax: Any, cells: Masses, heights: Array, color: str) -> None:
    """Draw a box over each cell of a Turnbull curve, from the height before it to the next."""
    from matplotlib.collections import PolyCollection
    from matplotlib.colors import to_rgba

    x = np.column_stack([cells.left, cells.right, cells.right, cells.left])
    y = np.column_stack([heights[:-1], heights[:-1], heights[1:], heights[1:]])
    boxes = np.stack([x, y], axis=-1)
    shown = (cells.left < cells.right) & np.isfinite(boxes).all(axis=(1, 2))
    style: dict[str, Any] = {"facecolor": to_rgba(color, 0.2), "edgecolor": color, "linewidth": 0.6}
    ax.add_collection(PolyCollection(list(boxes[shown]), **style))


def draw_survival(
    ax: Any,
    outlines: Sequence[Outline],
    labels: pd.Index | None,
    xlabel: str,
    ylabel: str = "Survival probability",
    *,
    bands: bool = False,
    censored: Sequence[tuple[Array, Array]] = (),
    cells: Sequence[Masses] = (),
    at_risk: Callable[[float], Array] | None = None,
    times: Array | None = None,
) -> Any:
    """Draw the ``survival`` of each outline, and return the figure.

    ``censored`` has each curve's censoring times and its heights there, and ``cells`` each Turnbull
    curve's cells. ``at_risk`` gives the numbers at risk by curve at one time. They are written at
    ``times``, or else at the ticks of the axis.
    """
    figure, ax = canvas.axes(ax, (6.0, 4.0 + table_height(len(outlines)) * (at_risk is not None)))
    # Curves that stay high leave the lower left free, and those that fall the upper right.
    stay_high = max(outline["survival"][-1] for outline in outlines) > 0.5
    corner = "lower left" if stay_high else "upper right"
    colors = draw_curves(ax, outlines, "survival", labels, bands, corner)
    for points, color in zip(censored, colors, strict=False):
        ax.plot(*points, "|", color=color, markersize=6, markeredgewidth=0.8)
    for own, color in zip(cells, colors, strict=False):
        shade_cells(ax, own, own.levels, color)
    ax.set(xlabel=xlabel, ylabel=ylabel, ylim=(0, 1.02))
    set_time_limits(ax, min(outline["time"][0] for outline in outlines))
    if at_risk is not None:
        write_at_risk(ax, at_risk, times, labels, colors)
    return figure


def draw_hazard(
    ax: Any,
    outlines: Sequence[Outline],
    labels: pd.Index | None,
    xlabel: str,
    bands: bool,
    start: float,
) -> Any:
    """Draw the ``hazard`` of each outline on a time axis from ``start``, and return the figure."""
    figure, ax = canvas.axes(ax)
    draw_curves(ax, outlines, "hazard", labels, bands, "upper right")
    ax.set(xlabel=xlabel, ylabel="Hazard")
    set_time_limits(ax, start)
    # Leave room above for the legend, and below for steps at zero, which the axis would hide.
    top = ax.dataLim.y1 * (1.04 if labels is None else min(1.12 + 0.09 * len(outlines), 2))
    if top > 0:
        ax.set_ylim(-0.015 * top, top)
    return figure
