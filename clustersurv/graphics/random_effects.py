"""The caterpillar plot of cluster effects."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..base.record import record_of
from ..drawing import canvas

_MOST_NAMED = 50


def plot_random_effects(result: Any, *, ax: Any = None, alpha: float = 0.05) -> Any:
    """Draw each cluster's effect with its limits, in order of size.

    These are the posterior means and limits of ``get_random_effects``, which take the parameters
    as known. The order of clusters whose intervals overlap means little. Up to 50 are named.

    Parameters
    ----------
    result : result of ``FrailtyPH`` or ``FrailtyAFT``
    ax : matplotlib Axes, optional
    alpha : float
        The posterior probability outside the limits.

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
            f"{type(fit.model).__name__} has no cluster effects. FrailtyPH and FrailtyAFT have."
        )
    effects = result.get_random_effects(alpha).sort_values("estimate", kind="stable")
    count, is_frailty = len(effects), fit.effect.is_frailty
    figure, ax = canvas.axes(ax, (6.5, 4.0))
    x, named, color = np.arange(1, count + 1), count <= _MOST_NAMED, canvas.COLORS[0]
    style = {"color": color, "rasterized": count > 2000}
    width = float(np.clip(150 / count, 0.4, 1.3))
    ax.vlines(x, effects["lower"], effects["upper"], linewidth=width, alpha=0.55, **style)
    ax.plot(x, effects["estimate"].to_numpy(), "o", markersize=3 * width, **style)
    ax.axhline(float(is_frailty), **canvas.REFERENCE)
    ax.set_xlim(0.5 - 0.01 * count, 1.01 * count + 0.5)
    if is_frailty:
        ax.set_yscale("log")
        canvas.label_log_axis(ax.yaxis)
    cluster = canvas.plain(fit.sample.cluster_name)
    if named:
        names = [canvas.plain(label) for label in effects.index]
        upright = count * (max(map(len, names)) + 1) <= 70
        ax.set_xticks(x, names, rotation=0 if upright else 90, size="small" if upright else 7)
    what = "Frailty" if is_frailty else "Shift of log time"
    ax.set_xlabel(cluster if named else f"Rank of {cluster}")
    ax.set_ylabel(canvas.plain(f"{what}, with {100 * (1 - alpha):g}% limits"))
    if fit.estimate.boundary[fit.effect_index]:
        note = "The variance between clusters is estimated at zero"
        ax.text(0.5, 0.9, note, ha="center", transform=ax.transAxes)
    return figure
