"""Forest plots: intervals on a common axis, with columns of text beside them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..core.arrays import Array
from . import canvas

Ends = tuple[float, float, float]  # the estimate, and its lower and upper limit


class ForestLine(NamedTuple):
    """One line of a plot of subgroups."""

    label: str
    style: str  # "title", "heading", "level" or "overall"
    counts: str = ""
    ends: Ends | None = None
    pvalue: str = ""


def axis_range(ends: Array, ratios: bool) -> tuple[float, float]:
    """Return axis limits that include no effect and all finite values, with room for arrows."""
    with np.errstate(divide="ignore"):
        values = np.log(ends) if ratios else ends
    shown = np.append(values[np.isfinite(values)], 0.0)
    width = np.ptp(shown) or 1.0
    room = [0.4 if (values == end).any() else 0.06 for end in (-np.inf, np.inf)]
    limits = np.array([shown.min() - room[0] * width, shown.max() + room[1] * width])
    low, high = np.exp(np.clip(limits, -50, 50)) if ratios else limits
    return low, high


def draw_interval(ax: Any, ends: Ends, y: float, color: str, marker: str) -> None:
    """Draw an estimate and its limits, with an arrow where they leave the axis."""
    (estimate, lower, upper), (low, high) = ends, ax.get_xlim()
    ax.plot(np.clip([lower, upper], low, high), [y, y], color=color, gid="interval")
    if low <= estimate <= high:
        ax.plot(estimate, y, marker, color=color, markersize=5.5, gid="estimate")
    for beyond, edge, arrow in ((lower < low, low, "<"), (upper > high, high, ">")):
        if beyond:
            ax.plot(edge, y, arrow, color=color, clip_on=False, gid="arrow")


def interval_text(ends: Ends) -> str:
    """Write an estimate with its limits."""
    lower, upper, estimate = canvas.interval_figures(ends[1], ends[2], ends[0])
    return f"{estimate} (fixed)" if ends[1] == ends[2] else f"{estimate} ({lower}, {upper})"


def draw_subgroups(
    lines: Sequence[ForestLine], xlabel: str, ratios: bool, alpha: float, counted: str, ax: Any
) -> Any:
    """Draw labels and counts on the left of the intervals, and estimates and tests on the right."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import TextPath

    def width(texts: Sequence[str]) -> float:
        """Measure a column in points."""
        font = FontProperties(weight="bold")
        paths = (TextPath((0, 0), text, prop=font) for text in set(texts) if text.strip())
        return max(path.get_extents().width for path in paths) + 14

    labels = ["Subgroup", *(canvas.plain(line.label) for line in lines)]
    counts = [f"Events/{counted}", *(line.counts for line in lines)]
    estimates = [canvas.plain(f"Estimate ({100 * (1 - alpha):g}% CI)")]
    for line in lines:
        is_unknown = line.ends is not None and np.isnan(line.ends).all()
        estimates.append(
            "no estimate" if is_unknown else interval_text(line.ends) if line.ends else ""
        )
    tests = ["p interaction", *(canvas.plain(line.pvalue) for line in lines)]
    left, middle = width(labels) + width(counts) + 10, width(estimates)
    inches = 2.9 + (left + middle + width(tests)) / 72
    figure, ax = canvas.axes(ax, (inches, 1.2 + 0.25 * len(lines)))
    limits = axis_range(np.array([line.ends for line in lines if line.ends]), ratios)
    ax.set(xscale="log" if ratios else "linear", xlim=limits, xlabel=canvas.plain(xlabel))
    ax.set(ylim=(len(lines) - 0.4, -1.5), yticks=[])
    if ratios:
        canvas.label_log_axis(ax.xaxis)
    ax.axvline(float(ratios), **canvas.REFERENCE)
    ax.spines[["left", "top", "right"]].set_visible(False)
    place = {"xycoords": ax.get_yaxis_transform(), "textcoords": "offset points", "va": "center"}
    for row, line in enumerate([ForestLine("", "header"), *lines]):
        indent, y = 10 * (line.style == "level"), row - 1
        cells = [(labels, 0, indent - left), (counts, 0, -10), (estimates, 1, 10)]
        for texts, side, shift in [*cells, (tests, 1, 10 + middle)]:
            is_bold = row == 0 or (texts is labels and not indent)
            ax.annotate(
                texts[row],
                (side, y),
                (shift, 0),
                ha="right" if texts is counts else "left",
                weight="bold" if is_bold else "normal",
                style="italic" if line.style == "title" else "normal",
                annotation_clip=False,
                **place,
            )
        if line.ends is not None:
            is_overall = line.style == "overall"
            draw_interval(ax, line.ends, y, canvas.COLORS[is_overall], "D" if is_overall else "s")
    return figure
