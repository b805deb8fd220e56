"""Cumulative incidence curves, overlaid or stacked by cause."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from . import canvas
from .curves import (
    NumbersAtRisk,
    Outline,
    cut_at,
    draw_curve,
    draw_curves,
    leave_room_for_legend,
    row_label,
    set_time_limits,
    table_height,
    write_at_risk,
    write_test,
)

_YLABEL = "Cumulative incidence"
_PANELS_ACROSS = 3


def draw_overlaid(
    ax: Any,
    outlines: Sequence[Sequence[Outline]],
    groups: pd.Index | None,
    causes: pd.Index,
    xlabel: str,
    bands: bool,
    at_risk: NumbersAtRisk | None,
    times: Array | None,
    until: float | None,
    test: str | None,
) -> Any:
    """Draw the ``incidence`` in ``outlines[group][cause]`` on one pair of axes.

    Colours tell the groups apart and dashes the causes. If only one of these varies, it has both.
    """
    figure, ax = canvas.axes(ax, (6.0, 4.0 + table_height(len(outlines)) * (at_risk is not None)))
    outlines = [[cut_at(outline, until) for outline in own] for own in outlines]
    flat = [outline for own in outlines for outline in own]
    if len(causes) == 1:
        colors = draw_curves(ax, flat, "incidence", groups, bands, "upper left")
    elif groups is None:
        draw_curves(ax, flat, "incidence", causes, bands, "upper left")
        colors = ["black"]
    else:
        colors = _draw_crossed(ax, outlines, groups, causes, bands)
    ylabel = f"{_YLABEL}: {row_label(causes, 0)}" if len(causes) == 1 else _YLABEL
    ax.set(xlabel=xlabel, ylabel=ylabel)
    leave_room_for_legend(ax, 1.02)
    set_time_limits(ax, min(outline["time"][0] for outline in flat), until)
    write_test(ax, test)
    if at_risk is not None:
        write_at_risk(ax, at_risk, times, groups, colors)
    return figure


def _draw_crossed(
    ax: Any, outlines: Sequence[Sequence[Outline]], groups: pd.Index, causes: pd.Index, bands: bool
) -> list[str]:
    from matplotlib.lines import Line2D

    first = len(canvas.curves_on(ax))
    colors = [canvas.style(first + group)["color"] for group in range(len(groups))]
    # Each cause after the first has one dot more between its dashes.
    dashes: list[Any] = ["-", *((0, (4, 1.5, *(1, 1.5) * dots)) for dots in range(len(causes) - 1))]
    for own, color in zip(outlines, colors, strict=True):
        for outline, dash in zip(own, dashes, strict=True):
            draw_curve(ax, outline, "incidence", bands, {"color": color, "linestyle": dash})
    keys = [Line2D([], [], color=color, linewidth=5) for color in colors]
    keys += [Line2D([], [], color="black", linestyle=dash) for dash in dashes]
    box = canvas.legend(ax, keys, [""] * len(keys), loc="upper left", handlelength=2.8)
    names = [row_label(labels, i) for labels in (groups, causes) for i in range(len(labels))]
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set_text(name)  # escaped already
    return colors


def _panels(ax: Any, count: int, height: float) -> tuple[Any, list[Any]]:
    """Return the figure and a pair of axes for each group."""
    if ax is not None:
        panels = [canvas.axes(one)[1] for one in np.ravel(ax)]
        if len(panels) != count:
            raise ValueError(
                f"A stacked plot needs one Axes for each group, {count} in all, and `ax` has "
                f"{len(panels)}. Give a list of them, or leave out `ax`."
            )
        return canvas.axes(panels[0])[0], panels
    across = 2 if count == 4 else min(count, _PANELS_ACROSS)
    down = -(-count // across)
    size = max(6.0, 4.0 * across), height * down
    figure = canvas.pyplot().figure(figsize=size, layout="constrained")
    panels = [figure.add_subplot(down, across, number + 1) for number in range(count)]
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, panels


def draw_stacked(
    ax: Any,
    outlines: Sequence[Sequence[Outline]],
    groups: pd.Index | None,
    causes: pd.Index,
    xlabel: str,
    at_risk: NumbersAtRisk | None,
    times: Array | None,
    until: float | None,
    test: str | None,
) -> Any:
    """Stack the causes' incidences in a panel for each group, all on the same scales."""
    figure, panels = _panels(ax, len(outlines), 3.8 + table_height(1) * (at_risk is not None))
    colors = [canvas.style(cause)["color"] for cause in range(len(causes))]
    ends = [(own[0]["time"][end], 0.0) for own in outlines for end in (0, -1)]
    for group, (panel, own) in enumerate(zip(panels, outlines, strict=True)):
        heights = [outline["incidence"] for outline in own]
        areas = panel.stackplot(own[0]["time"], heights, colors=colors, alpha=0.75, linewidth=0)
        if group == 0:
            canvas.legend(panel, areas[::-1], list(causes[::-1]), causes.name, loc="upper left")
        panel.set(xlabel=xlabel, ylabel=_YLABEL, ylim=(0, 1), title=row_label(groups, group))
        panel.update_datalim(ends)
        set_time_limits(panel, min(ends)[0], until)
        if at_risk is not None:
            write_at_risk(panel, at_risk, times, None, ["black"], first=group)
    write_test(panels[-1], test)
    return figure
