"""The caterpillar plot of cluster effects."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..base.record import record_of
from ..base.requirements import check_choice
from ..drawing import canvas

_MOST_NAMED = 50


def plot_random_effects(
    result: Any, *, ax: Any = None, alpha: float = 0.05, term: str | None = None
) -> Any:
    """Draw each cluster's effect with its limits, in order of size.

    These are the estimates and limits of ``get_random_effects``. The order of clusters whose
    intervals overlap means little. Up to 50 are named.

    Parameters
    ----------
    result : result of a frailty or mixed model
    ax : matplotlib Axes, optional
    alpha : float
        The posterior probability outside the limits.
    term : str, optional
        In a mixed model, one kind of effect, as in ``"trt|centre"``. By default each has a panel.

    Returns
    -------
    matplotlib Figure

    Examples
    --------
    >>> import clustersurv as cs
    >>> kidney = cs.datasets.load("kidney")
    >>> res = cs.FrailtyPH.from_formula("time + status ~ age + female | id", kidney).fit()
    >>> figure = cs.graphics.plot_random_effects(res)
    >>> import matplotlib.pyplot as plt
    >>> plt.close(figure)
    """
    fit = record_of(result)
    if fit.effect is None:
        raise TypeError(
            f"{type(fit.model).__name__} has no cluster effects. FrailtyPH, FrailtyAFT and the "
            "other frailty and mixed models have."
        )
    effects, is_hazard = result.get_random_effects(alpha), fit.effect.is_frailty
    limits = f", with {100 * (1 - alpha):g}% limits"
    if not fit.sample.groupings:
        if term is not None:
            raise ValueError("`term` is for the mixed models, which have several kinds of effect.")
        figure, ax = canvas.axes(ax, (6.5, 4.0))
        what = "Frailty" if is_hazard else "Shift of log time"
        _draw(ax, effects, is_hazard, fit.sample.cluster_name, what + limits)
        return figure
    panels = {
        f"{name}|{grouping}": (grouping, name, own.droplevel(["grouping", "term"]))
        for (grouping, name), own in effects.groupby(level=["grouping", "term"], sort=False)
    }
    if term is not None:
        check_choice("term", term, panels)
        panels = {term: panels[term]}
    if len(panels) == 1:
        figure, ax = canvas.axes(ax, (6.5, 4.0))
    elif ax is None:
        size = {"figsize": (6.5, 2.8 * len(panels)), "layout": "constrained"}
        figure, ax = canvas.pyplot().subplots(len(panels), **size)
    else:
        raise ValueError(f"One `ax` holds one kind of effect. Add term={next(iter(panels))!r}.")
    scale = (
        "log hazard" if is_hazard else "time" if fit.traits.allows_negative_times else "log time"
    )
    for panel, (grouping, name, own) in zip(np.ravel(ax), panels.values(), strict=True):
        _draw(panel, own, False, grouping, f"Effect on {scale}")
        panel.set_title(canvas.plain(f"{name} by {grouping}{limits}"), size="medium")
    return figure


def _draw(ax: Any, effects: pd.DataFrame, is_ratio: bool, cluster: str, what: str) -> None:
    effects, count = effects.sort_values("estimate", kind="stable"), len(effects)
    x, named, color = np.arange(1, count + 1), count <= _MOST_NAMED, canvas.COLORS[0]
    style = {"color": color, "rasterized": count > 2000}
    width = float(np.clip(150 / count, 0.4, 1.3))
    ax.vlines(x, effects["lower"], effects["upper"], linewidth=width, alpha=0.55, **style)
    ax.plot(x, effects["estimate"].to_numpy(), "o", markersize=3 * width, **style)
    ax.axhline(float(is_ratio), **canvas.REFERENCE)
    ax.set_xlim(0.5 - 0.01 * count, 1.01 * count + 0.5)
    if is_ratio:
        ax.set_yscale("log")
        canvas.label_log_axis(ax.yaxis)
    cluster = canvas.plain(cluster)
    if named:
        names = [canvas.plain(label) for label in effects.index]
        upright = count * (max(map(len, names)) + 1) <= 70
        ax.set_xticks(x, names, rotation=0 if upright else 90, size="small" if upright else 7)
    ax.set_xlabel(cluster if named else f"Rank of {cluster}")
    ax.set_ylabel(canvas.plain(what))
    if (effects["sd"] < 1e-12).all():
        note = "The variance between clusters is estimated at zero"
        ax.text(0.5, 0.9, note, ha="center", transform=ax.transAxes)
