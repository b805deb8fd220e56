"""Power curves."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..base.requirements import check_choice, check_share
from ..core.arrays import Array
from ..drawing import canvas
from ..planning.trials.caveats import is_small
from ..planning.trials.large_sample import LargeSample
from ..planning.trials.plan import Plan, large_sample
from ..planning.trials.trial import MOST_RATIO

_UNITS = {"paired": "Pairs", "matched": "Matched sets", "cluster": "Clusters in both arms"}
_FAINT = 0.3


def plot_power(
    plans: Any, against: str = "n_clusters", *, target: float | None = 0.8, ax: Any = None
) -> Any:
    r"""Draw the power of planned trials against their size or the hazard ratio.

    The curves come from the formula of `planning.power`, and are faint where it would warn.
    A dot marks each plan itself. That of a simulated plan has 95% Monte Carlo limits.

    Parameters
    ----------
    plans : result of ``planning.power`` or ``planning.sample_size``, or a dict of them
        The keys of a dict label the curves.
    against : {"n_clusters", "hazard_ratio"}
        What varies. The rest of each plan is fixed, including its ``censored`` or ``control_risk``.
    target : float or None
        The power at which to draw a line.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Figure

    Notes
    -----
    With :math:`\beta` and v as in `planning.power`, the curve for n clusters is

    .. math:: \Phi(|\beta| \sqrt{n / v} - z_{1 - \alpha/2})
              + \Phi(-|\beta| \sqrt{n / v} - z_{1 - \alpha/2}).

    If clusters are randomised it is a noncentral t probability, with the degrees of freedom of
    each n, and starts at four clusters.

    Examples
    --------
    >>> import clustersurv as cs
    >>> plan = cs.planning.sample_size("paired", 0.6, tau=0.3, censored=0.4)
    >>> figure = cs.graphics.plot_power(plan)
    >>> import matplotlib.pyplot as plt
    >>> plt.close(figure)
    """
    check_choice("against", against, ("n_clusters", "hazard_ratio"))
    if target is not None:
        check_share("target", target)
    named = dict(plans) if isinstance(plans, Mapping) else {"": plans}
    if not named or not all(isinstance(plan, Plan) for plan in named.values()):
        raise TypeError(
            "plot_power takes what planning.power or planning.sample_size returns, or a dict of "
            "them by label."
        )
    if len(named) > canvas.MOST_CURVES:
        raise ValueError(
            f"At most {canvas.MOST_CURVES} curves can be told apart, not {len(named)}."
        )
    by_size = against == "n_clusters"
    marks = np.array([getattr(plan, against) for plan in named.values()])
    x = np.unique(np.append(_counts(marks) if by_size else _ratios(marks), marks))

    figure, ax = canvas.axes(ax)
    handles = []
    for number, (plan, mark) in enumerate(zip(named.values(), marks, strict=True)):
        style = canvas.style(number)
        power, small = _curve(large_sample(plan), plan.n_clusters, x, by_size)
        joined = np.convolve(small, [1, 1, 1])[1:-1] > 0  # one point more, to meet the full line
        ax.plot(x, np.where(joined, power, np.nan), alpha=_FAINT, **style)
        handles += ax.plot(x, np.where(small, np.nan, power), **style)
        error = 1.96 * plan.power_mcse or None
        ax.errorbar(mark, plan.power, error, fmt="o", markersize=4.5, color=style["color"])
    if target is not None:
        ax.axhline(target, **canvas.REFERENCE)
    ax.set_ylim(0, 1.02)
    ax.set_ylabel("Power")
    if by_size:
        units = {_UNITS[large_sample(plan).trial.design] for plan in named.values()}
        ax.set_xlim(0, x[-1])
        ax.set_xlabel(units.pop() if len(units) == 1 else "Clusters")
    else:
        ax.set_xscale("log")
        ax.set_xlim(x[0], x[-1])
        canvas.label_log_axis(ax.xaxis)
        ax.set_xlabel("Hazard ratio within a cluster")
    if isinstance(plans, Mapping):
        canvas.legend(ax, handles, list(named), loc="best")
    return figure


def _counts(marks: Array) -> Array:
    return np.linspace(2, 1.6 * marks.max(), 200).round()


def _ratios(marks: Array) -> Array:
    """Span from no effect to somewhat beyond the planned ones."""
    logs = 1.6 * np.log(marks if (marks != 1).any() else [0.7, 1 / 0.7])
    low, high = min(logs.min(), 0), max(logs.max(), 0)
    ratios = np.exp(np.append(np.linspace(low, high, 41 if low * high else 25), 0.0))
    return np.clip(ratios, 1 / MOST_RATIO, MOST_RATIO)


def _curve(limit: LargeSample, n_clusters: int, x: Array, by_size: bool) -> tuple[Array, Array]:
    """Return the power at each x, and whether the trial is too small there for the formula."""
    if by_size:
        has_test = (x >= 4) | (not limit.trial.small_sample)  # t needs two clusters in each arm
        return np.where(has_test, limit.power(x), np.nan), is_small(limit, x)
    limits = [LargeSample(replace(limit.trial, hazard_ratio=float(ratio))) for ratio in x]
    power, small = zip(
        *((own.power(n_clusters), is_small(own, n_clusters)) for own in limits), strict=True
    )
    return np.array(power), np.array(small)
