"""The contour map of a joint survival function."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..exceptions import DataError
from . import canvas

# Finer steps than these would not show in print.
_MOST_CELLS = 400


def _edges(time: Array) -> Array:
    edges = np.union1d(0.0, time)
    if len(edges) < 2:
        raise DataError("Every time of one member is zero, so there is no area to draw.")
    return edges if len(edges) <= _MOST_CELLS else np.linspace(0, edges[-1], _MOST_CELLS)


def _bounds(levels: Any) -> Array:
    inner = np.arange(1, 10) / 10 if levels is None else np.unique(np.asarray(levels, dtype=float))
    if not (0 < len(inner) <= 100 and ((inner > 0) & (inner < 1)).all()):
        raise ValueError("`levels` must be 1 to 100 probabilities between 0 and 1, as in [0.5].")
    return np.concatenate([[0.0], inner, [1.0]])


def _borders(bands: Array, x: Array, y: Array) -> Array:
    """Return the cell sides along which the band changes from one x to the next."""
    i, j = np.nonzero(np.abs(np.diff(bands, axis=0)) > 0)
    return np.transpose([[x[i + 1], y[j]], [x[i + 1], y[j + 1]]], (2, 0, 1))


def draw_joint_survival(
    ax: Any,
    survival: Callable[[Array, Array], Any],
    times: Sequence[Array],
    labels: Sequence[str],
    levels: Any,
    colorbar: bool,
) -> Any:
    """Draw ``survival(s, t)``, given each member's times and axis label, and return the figure."""
    bounds, (s, t) = _bounds(levels), map(_edges, times)
    # Rounding keeps a region whose value is exactly a contour level in one band.
    values = np.asarray(survival((s[:-1] + s[1:]) / 2, (t[:-1] + t[1:]) / 2)).round(12)
    figure, ax = canvas.axes(ax, (5.4, 4.4))
    from matplotlib import collections, colors

    # These darken steadily, which suits grey print, and the palest still differs from a blank.
    shades = canvas.pyplot().get_cmap("YlGnBu")(np.linspace(0.14, 1.0, len(bounds) - 1))
    mesh = ax.pcolormesh(
        s,
        t,
        np.ma.masked_invalid(values.T),
        cmap=colors.ListedColormap(shades),
        norm=colors.BoundaryNorm(bounds, len(shades)),
        rasterized=True,
    )
    bands = np.where(np.isnan(values), np.nan, np.digitize(values, bounds[1:-1]))
    sides = np.concatenate([_borders(bands, s, t), _borders(bands.T, t, s)[..., ::-1]])
    style: dict[str, Any] = {"colors": "white", "linewidths": 0.6, "capstyle": "projecting"}
    ax.add_collection(collections.LineCollection(list(sides), **style))
    ax.set(xlim=(0, s[-1]), ylim=(0, t[-1]), xlabel=labels[0], ylabel=labels[1])
    if colorbar:
        key = ax.figure.colorbar(mesh, ax=ax, spacing="proportional", format="%g")
        key.set_label("Probability that both survive")
        key.set_ticks(bounds if len(bounds) <= 11 else np.linspace(0, 1, 6))
        key.minorticks_off()
        key.outline.set_visible(False)
    return figure
