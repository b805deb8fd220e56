"""Survival and hazard curves, with their limits, censoring times and numbers at risk."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.nonparametric.turnbull import Masses
from . import canvas

#: Points to join by lines: ``time``, the curve's values by name, and any ``lower`` and ``upper``.
Outline = Mapping[str, Array]


class NumbersAtRisk(NamedTuple):
    """Each curve's number at risk at a given time, and whether it is a sum of weights."""

    at: Callable[[float], Array]
    is_weighted: bool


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


def set_time_limits(ax: Any, start: float, until: float | None = None) -> None:
    """Start at the curves' origin. End at ``until``, or else show all that the axes hold."""
    left, right = min(start, ax.dataLim.x0), ax.dataLim.x1
    if until is not None:
        ax.set_xlim(left, until)
    elif right > left:
        ax.set_xlim(left, right + 0.02 * (right - left))


def cut_at(outline: Outline, until: float | None) -> Outline:
    """End an outline at a time, so that what comes later does not set the scale."""
    time = outline["time"]
    kept = len(time) if until is None else int(np.searchsorted(time, until, "right"))
    if kept in (0, len(time)):
        return outline
    share = (until - time[kept - 1]) / (time[kept] - time[kept - 1])
    with np.errstate(invalid="ignore"):
        return {
            name: np.append(v[:kept], v[kept - 1] + share * (v[kept] - v[kept - 1]))
            for name, v in outline.items()
        }


def leave_room_for_legend(ax: Any, most: float) -> None:
    """Give rising curves a scale of their own, up to ``most``, with the legend above them."""
    keys = len(ax.get_legend().get_texts()) if ax.get_legend() else 0
    top = ax.dataLim.y1 * min(1.1 + 0.09 * keys, 2)
    ax.set_ylim(0, min(top, most) if top > 0 else 1.02)


def write_test(ax: Any, text: str | None) -> None:
    """Write a test's result above the axes, where no curve or legend can be."""
    if text is not None:
        ax.annotate(
            canvas.plain(text),
            (1, 1),
            (0, 3),
            xycoords="axes fraction",
            textcoords="offset points",
            ha="right",
            va="bottom",
            size=0.9 * ax.xaxis.label.get_size(),
            gid="test",
        )


def row_label(labels: pd.Index | None, curve: int) -> str:
    """Return the escaped name of one curve."""
    if labels is None:
        return ""
    # A bare number would be read as one of the counts.
    is_number = labels.nlevels == 1 and labels.name and not isinstance(labels[curve], str)
    text = canvas.plain(labels[curve])
    return f"{canvas.plain(labels.name)} = {text}" if is_number else text


def table_height(count: int) -> float:
    """Return the inches taken by the numbers at risk of ``count`` curves."""
    return 0.19 * (count + 1)


def write_at_risk(
    ax: Any,
    at_risk: NumbersAtRisk,
    times: Array | None,
    labels: pd.Index | None,
    colors: Sequence[str],
    first: int = 0,
) -> None:
    """Write the numbers at risk of a curve per colour, from ``first``, under the ticks.

    Any ``times`` become the ticks. The numbers follow later changes of the limits or the ticks.
    """
    from .at_risk import AtRiskTable

    if times is not None:
        ax.set_xticks(times)
    names = [row_label(labels, curve) for curve in range(len(colors))]
    AtRiskTable(ax, at_risk.at, names, colors, first, at_risk.is_weighted)


def shade_cells(
    ax: Any, cells: Masses, heights: Array, color: str, until: float | None = None
) -> None:
    """Draw a box over each cell of a Turnbull curve, from the height before it to the next."""
    from matplotlib.collections import PolyCollection
    from matplotlib.colors import to_rgba

    x = np.column_stack([cells.left, cells.right, cells.right, cells.left])
    y = np.column_stack([heights[:-1], heights[:-1], heights[1:], heights[1:]])
    boxes = np.stack([x, y], axis=-1)
    shown = (cells.left < cells.right) & np.isfinite(boxes).all(axis=(1, 2))
    shown &= cells.left < (np.inf if until is None else until)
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
    at_risk: NumbersAtRisk | None = None,
    times: Array | None = None,
    which: str = "survival",
    until: float | None = None,
    test: str | None = None,
) -> Any:
    """Draw the part ``which`` of each outline: "survival", "risk", "cumhaz" or "mean".

    ``censored`` has each curve's censoring times and its heights there, and ``cells`` each Turnbull
    curve's cells. ``at_risk`` gives the numbers at risk by curve at one time. They are written at
    ``times``, or else at the ticks of the axis.
    """
    figure, ax = canvas.axes(ax, (6.0, 4.0 + table_height(len(outlines)) * (at_risk is not None)))
    outlines = [cut_at(outline, until) for outline in outlines]
    # Curves that stay high leave the lower left free, and those that fall the upper right.
    stay_high = any(np.nanmin(outline[which], initial=1.0) > 0.5 for outline in outlines)
    corner = "upper left" if which != "survival" else "lower left" if stay_high else "upper right"
    colors = draw_curves(ax, outlines, which, labels, bands, corner)
    for (time, height), color in zip(censored, colors, strict=False):
        shown = time <= (np.inf if until is None else until)
        ax.plot(time[shown], height[shown], "|", color=color, markersize=6, markeredgewidth=0.8)
    for own, color in zip(cells, colors, strict=False):
        shade_cells(ax, own, from_survival(own.levels, which), color, until)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    if which == "survival":
        ax.set_ylim(0, 1.02)
    else:
        leave_room_for_legend(ax, 1.02 if which == "risk" else np.inf)
    set_time_limits(ax, min(outline["time"][0] for outline in outlines), until)
    write_test(ax, test)
    if at_risk is not None:
        write_at_risk(ax, at_risk, times, labels, colors)
    return figure


def from_survival(survival: Array, which: str) -> Array:
    """Return S, the risk 1 - S, or the cumulative hazard -log S, which is NaN where S is zero."""
    if which == "cumhaz":
        return -np.log(np.where(survival > 0, survival, np.nan))
    return 1 - survival if which == "risk" else survival


def draw_hazard(
    ax: Any,
    outlines: Sequence[Outline],
    labels: pd.Index | None,
    xlabel: str,
    bands: bool,
    start: float,
    until: float | None = None,
    test: str | None = None,
) -> Any:
    """Draw the ``hazard`` of each outline on a time axis from ``start``, and return the figure."""
    figure, ax = canvas.axes(ax)
    outlines = [cut_at(outline, until) for outline in outlines]
    draw_curves(ax, outlines, "hazard", labels, bands, "upper right")
    ax.set(xlabel=xlabel, ylabel="Hazard")
    set_time_limits(ax, start, until)
    write_test(ax, test)
    # Leave room above for the legend, and below for steps at zero, which the axis would hide.
    top = ax.dataLim.y1 * (1.04 if labels is None else min(1.12 + 0.09 * len(outlines), 2))
    if top > 0:
        ax.set_ylim(-0.015 * top, top)
    return figure
