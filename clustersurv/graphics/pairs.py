"""The plot of each pair's two times against each other."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core.arrays import Array
from ..drawing import canvas
from ..exceptions import DataError, DataWarning, FormulaError, warn
from ..formula.columns.table import listing
from ..formula.columns.values import label_text
from ..formula.expressions import caller_namespace
from ..formula.reading import read_formula
from ..formula.sample import Sample

# An arrowhead that points up and to the right.
_DIAGONAL = [(1, 1), (-1, -0.1), (-0.1, -1), (1, 1)]


def _pairs(sample: Sample) -> Array:
    """Return the rows of the complete pairs, as (2, pairs) in the order of the term's values."""
    rows = sample.rows
    if rows.groups is None or "group" not in sample.labels:
        raise FormulaError(
            "plot_pairs needs a term that tells the two members apart, and the pair after the "
            "bar, as in `time + status ~ treated | pair`."
        )
    if any(part is not None for part in (rows.upper, rows.entry, rows.strata, rows.offset)):
        raise FormulaError(
            "plot_pairs takes no intervals, entry times, strata or offsets. Give each member one "
            "time, as in `time + status ~ treated | pair`."
        )
    members, clusters = sample.labels["group"], sample.labels["groups"]
    term = ":".join(map(str, members.names))
    if len(members) != 2:
        raise DataError(
            f"`{term}` must take two values, one for each axis, but has {listing(members)}. "
            "Choose two with `subset=`."
        )
    counts = np.zeros((2, len(clusters)), np.intp)
    np.add.at(counts, (rows.extras["group"], rows.groups), 1)
    duplicated, complete = (counts > 1).any(axis=0), counts.all(axis=0)
    if duplicated.any():
        raise DataError(
            f"`{sample.cluster_name}` {listing(clusters[duplicated])} has several rows with one "
            f"value of `{term}`. Use a term that differs within each pair, or `subset=`."
        )
    if not complete.any():
        raise DataError(f"No `{sample.cluster_name}` has both values of `{term}`. Check the bar.")
    if not complete.all():
        warn(
            f"`{sample.cluster_name}` {listing(clusters[~complete])} has one member only, and is "
            "not drawn.",
            DataWarning,
        )
    positions = np.zeros_like(counts)
    positions[rows.extras["group"], rows.groups] = np.arange(len(rows))
    return positions[:, complete]


def plot_pairs(
    formula: str,
    data: Any,
    subset: Any = None,
    *,
    ax: Any = None,
    log: bool = False,
    missing: str = "drop",
    eval_env: Any = 0,
) -> Any:
    """Draw each pair's two times against each other, with the line on which they are equal.

    A censored time is an arrowhead that points to where the true time lies. Pairs that coincide
    share a marker, whose area is in proportion to their number.

    Parameters
    ----------
    formula : str
        ``time + status ~ term | pair``. The term takes two values, once each in a pair, and the
        first goes on the horizontal axis. A pair that lacks a member gives a ``DataWarning``.
    data, subset, missing, eval_env
        As in a model's ``from_formula``.
    ax : matplotlib Axes, optional
    log : bool
        Whether both axes are logarithmic, so that a constant time ratio is parallel to the line.

    Returns
    -------
    matplotlib Figure

    Examples
    --------
    >>> import clustersurv as cs
    >>> leukemia = cs.datasets.load("leukemia")
    >>> figure = cs.graphics.plot_pairs("time + status ~ treat | pair", leukemia)
    >>> import matplotlib.pyplot as plt
    >>> plt.close(figure)
    """
    namespace = caller_namespace(eval_env, reference=1)
    sample = read_formula(
        formula, data, namespace, subset=subset, missing=missing, terms_as_groups=True
    )
    pairs = _pairs(sample)
    times, events = sample.rows.time[pairs], sample.rows.status[pairs]
    if log and not times.all():
        raise DataError("A time of zero has no place on logarithmic axes. Use `log=False`.")
    members = sample.labels["group"]
    names = [f"{label_text(tuple(members.names))} = {label_text(member)}" for member in members]
    kinds = [
        ((True, True), "o", "Both events"),
        ((False, True), ">", f"Censored: {names[0]}"),
        ((True, False), "^", f"Censored: {names[1]}"),
        ((False, False), _DIAGONAL, "Both censored"),
    ]
    cells, counts = np.unique(np.vstack([times, events]), axis=1, return_counts=True)
    unit = min(28.0, 600 / counts.max(), 6000 / len(counts) + 2)
    figure, ax = canvas.axes(ax, (4.8, 5.1))
    handles, labels = [], []
    for number, (status, marker, label) in enumerate(kinds):
        own = np.equal(cells[2:].T, status).all(axis=1)
        if own.any():
            color = canvas.COLORS[number]
            face = color if all(status) else "none"
            ax.scatter(*cells[:2, own], unit * counts[own], marker=marker, fc=face, ec=color)
            # The legend's own marker has one size, whatever those of the data are.
            handles += ax.plot([], [], linestyle="", marker=marker, color=color, mfc=face)
            labels.append(f"{label} ({counts[own].sum()})")
    low, high = (times.min() / 1.25, times.max() * 1.25) if log else (0, 1.05 * times.max() or 1)
    ax.plot([low, high], [low, high], **canvas.REFERENCE)
    scale = "log" if log else "linear"
    ax.set(xscale=scale, yscale=scale, xlim=(low, high), ylim=(low, high))
    for axis, name in zip((ax.xaxis, ax.yaxis), names, strict=True):
        axis.set_label_text(f"{canvas.time_label(sample)}, {canvas.plain(name)}")
        if log:
            canvas.label_log_axis(axis)
    tight = {"fontsize": "small", "handletextpad": 0.1, "columnspacing": 0.8}
    columns = 2 if max(map(len, labels)) < 33 else 1
    canvas.legend(ax, handles, labels, ncol=columns, **canvas.ABOVE | tight)
    return figure
