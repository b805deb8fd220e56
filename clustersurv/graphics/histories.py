"""The plot of each subject's follow-up and events."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.segments import Segments, unsort
from ..core.spells import spell_problems
from ..drawing import canvas
from ..drawing.labels import relabelled
from ..exceptions import DataError, DataWarning, FormulaError, warn
from ..formula.causes import Causes
from ..formula.columns.table import listing
from ..formula.columns.values import label_text
from ..formula.expressions import caller_namespace
from ..formula.sample import Sample
from ..nonparametric.curve_sample import read_groups

_MARKERS = "oX^sDvP*"
#: More subjects than this are not named on the axis.
_MOST_NAMED = 40


def _check(sample: Sample) -> None:
    rows = sample.rows
    if rows.groups is None or "time" not in sample.response:
        raise FormulaError(
            "plot_histories needs each subject's rows and what ended them, as in "
            "`Surv(start, stop, cause) ~ 1 | id`."
        )
    if rows.strata is not None or rows.offset is not None:
        raise FormulaError(
            "plot_histories takes no strata or offsets. Write a group as a term, as in "
            "`Surv(start, stop, cause) ~ group | id`."
        )
    for part, most in ("group", len(canvas.COLORS) - 1), ("cause", len(_MARKERS)):
        if len(labels := sample.labels.get(part, [])) > most:
            raise DataError(
                f"plot_histories can tell {most} {part}s apart, and there are {len(labels)}: "
                f"{listing(labels)}. Merge some, or choose subjects with `subset=`."
            )
    never = np.zeros(len(rows), dtype=bool)
    overlap = spell_problems(rows.groups, rows.entry_times, rows.time, never).overlap
    if overlap.any():
        warn(
            f"The rows of `{sample.cluster_name}` "
            f"{listing(sample.labels['groups'][np.unique(rows.groups[overlap])])} overlap, and are "
            "drawn over each other. The bar must name the subject, and each row must start where "
            "the one before stops, or later.",
            DataWarning,
        )


def _subject_order(sample: Sample, groups: Array) -> Array:
    """Sort the subjects by the group of their first row, and then from the longest history."""
    rows = sample.rows
    order = np.lexsort((rows.entry_times, rows.clusters))
    subjects = Segments.of_runs(rows.clusters[order])
    first = order[subjects.starts]
    return np.lexsort((rows.entry_times[first] - subjects.max(rows.time[order]), groups[first]))


def _entries(levels: pd.Index | None, renamed: pd.Index | None) -> list[str]:
    """Write each level's new name, or else the level after the name of its variable."""
    if levels is None or renamed is None:
        return []
    title = f"{label_text(tuple(renamed.names))} = " if all(renamed.names) else ""
    pairs = zip(map(label_text, levels), map(label_text, renamed), strict=True)
    return [title * (old == new) + new for old, new in pairs]


def _legend_names(sample: Sample, labels: Any) -> tuple[list[str], list[Any]]:
    """Name the groups and the causes."""
    groups, status = sample.labels.get("group"), sample.response.get("status")
    causes = sample.labels["cause"].rename(status)
    by_cause: Mapping[Any, Any] = {}
    if isinstance(labels, Mapping) and (causes.empty or any(cause in labels for cause in causes)):
        # Bare keys are then causes, of which these subjects need not have all.
        variables = [status, *([] if groups is None else groups.names)]
        by_cause = labels
        labels = {k: v for k, v in labels.items() if k in variables or isinstance(k, tuple)}
    new_groups, new_causes = relabelled(labels, groups, causes)
    names = _entries(causes, new_causes)
    if status is None and names == list(map(label_text, causes)):
        names = ["Event"] * len(names)
    named = [by_cause.get(cause, name) for cause, name in zip(causes, names, strict=True)]
    return _entries(groups, new_groups), named


def plot_histories(
    formula: str,
    data: Any,
    subset: Any = None,
    *,
    censored: Any = 0,
    labels: Any = None,
    ax: Any = None,
    missing: str = "drop",
    eval_env: Any = 0,
) -> Any:
    """Draw a line for each subject's time at risk, with a marker at each event.

    The longest history, from first start to last stop, is at the top. A gap between rows is blank.

    Parameters
    ----------
    formula : str
        ``Surv(start, stop, cause) ~ 1 | id``. With ``~ group | id`` each row has its group's
        colour, and subjects are sorted within the group of their first row.
    data, subset, missing, eval_env
        As in a model's ``from_formula``.
    censored : label
        The value of the cause that means no event. Every other has its own marker.
    labels : list or dict, optional
        Names for the causes in the legend, such as ``{1: "Readmission", 2: "Death"}``; or any form
        that the ``plot`` of ``cumulative_incidence``'s result takes. A key that is both a cause and
        a group names the cause, so name such groups as in ``{"arm": {1: "Drug"}}``.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Figure

    Examples
    --------
    >>> import clustersurv as cs
    >>> rows = cs.datasets.load("readmission").query("id <= 30")
    >>> figure = cs.graphics.plot_histories("Surv(start, stop, cause) ~ chemo | id", rows)
    >>> import matplotlib.pyplot as plt
    >>> plt.close(figure)
    """
    namespace = caller_namespace(eval_env, reference=1)
    sample = read_groups(formula, data, namespace, subset, None, missing, causes=Causes(censored))
    _check(sample)
    rows, ids = sample.rows, sample.labels["groups"]
    group_names, cause_names = _legend_names(sample, labels)
    groups = rows.extras.get("group", np.zeros(len(rows), np.intp))
    order = _subject_order(sample, groups)
    heights = unsort(np.arange(len(ids)), order)[rows.clusters]

    figure, ax = canvas.axes(ax, (6.0, float(np.clip(1.5 + 0.15 * len(ids), 2.5, 8.0))))
    spacing = 72 * ax.bbox.height / figure.dpi / len(ids)  # in points
    handles, names = [], []
    levels = sample.labels.get("group")
    for number in np.unique(groups):
        own, color = groups == number, canvas.GREY if levels is None else canvas.COLORS[number]
        width = float(np.clip(0.6 * spacing, 0.3, 2.0))
        ax.hlines(heights[own], rows.entry_times[own], rows.time[own], color, linewidth=width)
        if levels is not None:
            handles += ax.plot([], [], color=color, linewidth=2.0)
            names.append(group_names[number])
    size = float(np.clip(0.8 * spacing, 2.0, 5.5))
    for number, name in enumerate(cause_names):
        own, face = rows.cause == number + 1, "black" if number % 2 else "white"
        look = {"linestyle": "", "marker": _MARKERS[number], "color": "black", "mfc": face}
        if levels is None:  # colour is then free to tell small markers apart
            look["color"] = look["mfc"] = canvas.COLORS[number % len(canvas.COLORS)]
        ax.plot(rows.time[own], heights[own], markersize=size, mew=size / 8, **look)
        # The legend's own marker has one size, however many subjects there are.
        handles += ax.plot([], [], markersize=5.5, mew=0.7, **look)
        names.append(name)

    named = order if len(ids) <= _MOST_NAMED else order[:0]
    ax.set_yticks(np.arange(len(named)), [canvas.plain(i) for i in ids[named]], fontsize="small")
    margin = max(0.7, 0.01 * len(ids))
    ax.set_ylim(len(ids) - 1 + margin, -margin)
    ax.set_xlim(left=0 if rows.entry_times.min() == 0 else None)
    ax.set_xlabel(
        "Time" if sample.time_name == "stop" and not sample.in_days else canvas.time_label(sample)
    )
    ax.set_ylabel(canvas.plain(sample.cluster_name) if len(named) else f"{len(ids):,} subjects")
    if handles:
        columns = max(min(len(names), 64 // (max(len(str(name)) for name in names) + 5)), 1)
        canvas.legend(ax, handles, names, ncol=columns, fontsize="small", **canvas.ABOVE)
    return figure
