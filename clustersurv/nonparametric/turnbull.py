"""Turnbull's survival curve, for times known only to lie in intervals."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..base.report import Grid, number
from ..core.arrays import Array
from ..core.nonparametric.turnbull import MAXITER, maximise_masses
from ..core.segments import group_rows
from ..drawing.canvas import time_label
from ..drawing.curves import draw_survival
from ..exceptions import FormulaError
from ..formula.expressions import caller_namespace
from .curve import Curve, count_text, curve_outlines
from .curve_sample import CurveSample, read_groups

# Masses are found to about 1e-9, so a level this near to a half is taken to be a half.
_LEVEL_TOLERANCE = 1e-8


class Turnbull(Curve):
    """The outcome of ``turnbull``. Printing it shows each group's kinds of row and its median.

    Attributes
    ----------
    table : DataFrame
        A row per cell (left, right] with mass: ``group`` (if there are groups), ``left``,
        ``right``, ``mass``, ``survival_before`` and ``survival_after``. Equal ends mark an exact
        time, and an infinite ``right`` the mass that lies beyond follow-up.
    llf : float
        The maximum of the log-likelihood, summed over the groups. An exact time enters by its
        mass and not by a density, so with any such row it cannot be compared with a model's.
    converged : bool
        Whether every group met the condition for a maximum.
    """

    _title = "Turnbull estimate"
    _plain_errors = "none"

    def __init__(self, sample: CurveSample, maxiter: int) -> None:
        super().__init__(sample, alpha=np.nan)
        rows, weights = sample.rows, sample.rows.case_weights
        upper = np.where(rows.status, rows.time, np.inf) if rows.upper is None else rows.upper
        order, by_curve = group_rows(sample.codes)
        fits = self._fits = [
            maximise_masses(rows.time[own], upper[own], weights[own], maxiter)
            for own in np.split(order, by_curve.stops[:-1])
        ]
        parts = {
            "left": [fit.left for fit in fits],
            "right": [fit.right for fit in fits],
            "mass": [fit.mass for fit in fits],
            "survival_before": [fit.levels[:-1] for fit in fits],
            "survival_after": [fit.levels[1:] for fit in fits],
        }
        curves = np.repeat(np.arange(sample.count), [len(fit.mass) for fit in fits])
        self.table = sample.frame(curves, {name: np.concatenate(p) for name, p in parts.items()})
        self.llf = sum(fit.llf for fit in fits)
        # `Masses.survival` is NaN where a curve is undetermined, so no end is needed.
        self._known_until = np.full(sample.count, np.inf)
        failed = np.array([not fit.converged for fit in fits])
        self.converged = not failed.any()
        if not self.converged:
            shortfall = (sample.total(1.0) * [fit.excess for fit in fits])[failed].sum()
            sample.warn(
                f"The maximum was not reached for {sample.named(failed)} with maxiter={maxiter}: "
                f"the log-likelihood may be short by up to {shortfall:.2g}. Raise `maxiter`.",
                ConvergenceWarning,
            )

    def _survival(self, times: Array, curves: Array) -> Array:
        values = np.empty(len(times))
        for curve, fit in enumerate(self._fits):
            own = curves == curve
            values[own] = fit.survival(times[own])
        return values

    def plot(self, ax: Any = None) -> Any:
        """Draw the curves, shaded where they are undetermined.

        Parameters
        ----------
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> import clustersurv as cs
        >>> breast = cs.datasets.load("breast_cosmesis")
        >>> figure = cs.turnbull("Interval(lower, upper) ~ chemo", breast).plot()
        >>> import matplotlib.pyplot as plt
        >>> plt.close(figure)
        """
        sample, outlines = curve_outlines(self)
        return draw_survival(ax, outlines, sample.labels, time_label(sample), cells=self._fits)

    def _outline(self, curve: int) -> dict[str, Array]:
        time, survival = self._fits[curve].outline()
        cumhaz = -np.log(np.where(survival > 0, survival, np.nan))
        return {"time": time, "survival": survival, "cumhaz": cumhaz}

    def _median_text(self, curve: int) -> str:
        fit = self._fits[curve]
        cell = np.argmax(fit.levels[1:] <= 0.5 + _LEVEL_TOLERANCE)
        left, right = fit.left[cell], fit.right[cell]
        if np.isinf(right):
            return f"> {left:.5g}"
        return f"{right:.5g}" if left == right else f"({left:.5g}, {right:.5g}]"

    def _overview(self) -> tuple[Grid, list[str]]:
        sample, rows = self._sample, self._sample.rows
        curves = np.arange(sample.count)
        kinds = {
            "n": np.ones(len(rows)),
            "exact": rows.exact,
            "left": rows.bounded & (rows.time == 0),
            "interval": rows.bounded & (rows.time > 0),
            "right": ~rows.status,
        }
        columns: dict[str, tuple[Array, Any]] = {
            name: (sample.total(mask), count_text) for name, mask in kinds.items()
        }
        columns["median"] = (curves, self._median_text)
        columns["log-lik"] = (np.array([fit.llf for fit in self._fits]), number)
        notes = [
            "Rows are counted by their censoring. The median is the cell in which survival first "
            "falls to a half or less; inside a cell the curve is undetermined."
        ]
        if rows.groups is not None:
            notes.append(
                "The clusters after the bar are ignored: they would change only standard errors, "
                "and this estimate has none."
            )
        return self._grid(curves, columns), notes


def turnbull(
    formula: str,
    data: Any,
    subset: Any = None,
    *,
    weights: Any = None,
    missing: str = "drop",
    maxiter: int = MAXITER,
    eval_env: Any = 0,
) -> Turnbull:
    """Estimate each group's survival curve from interval-censored times (Turnbull, 1976).

    Mass can lie only in the cells that run from a lower bound to an upper bound with no bound
    between. With P_i the sum of the masses p_j in row i's interval, and weights w_i of total N::

        maximise  sum of w_i log P_i
        d_j = sum of w_i / P_i over the rows that cover cell j

    The masses are the maximum exactly when no d_j exceeds N. EM and iterative convex minorant
    steps alternate (Wellner and Zhan, 1997) until ``max d_j / N - 1 < 1e-10``.

    Parameters
    ----------
    formula : str
        ``Interval(lower, upper) ~ terms``, for any mix of exact and left-, right- or
        interval-censored rows, or ``time + status ~ terms``, which gives Kaplan-Meier's curve.
        Each combination of the terms and strata gets a curve, and ``~ 1`` gives one. There are no
        standard errors, so ``| cluster`` is ignored. Delayed entry is refused.
    data, subset, missing, eval_env
        As in a model's ``from_formula``.
    weights : str or array_like, optional
        Whole numbers act as repeated rows.
    maxiter : int
        The most pairs of steps for a group, after which a ``ConvergenceWarning`` is given.

    Returns
    -------
    Turnbull
        With ``table``, ``llf``, ``converged``, ``survival(times)``, ``summary()`` and ``plot()``.
        The data do not say where in a cell its mass lies, so survival is NaN strictly inside one.

    References
    ----------
    - Turnbull, B. W. (1976). The empirical distribution function with arbitrarily grouped, censored
      and truncated data. Journal of the Royal Statistical Society B, 38, 290-295.
    - Wellner, J. A. and Zhan, Y. (1997). A hybrid algorithm for computation of the nonparametric
      maximum likelihood estimator from censored data. Journal of the American Statistical
      Association, 92, 945-959.

    Examples
    --------
    >>> import clustersurv as cs
    >>> curve = cs.turnbull("Interval(lower, upper) ~ chemo", cs.datasets.load("breast_cosmesis"))
    >>> curve.survival([12, 30, 39]).round(3)
    chemo      0      1
    time
    12.0   0.761  0.848
    30.0   0.668  0.330
    39.0     NaN  0.108
    """
    if not isinstance(maxiter, Integral) or maxiter < 1:
        raise ValueError(f"`maxiter` must be a whole number, 1 or more, not {maxiter!r}.")
    namespace = caller_namespace(eval_env, reference=1)
    sample = read_groups(formula, data, namespace, subset, weights, missing)
    if sample.rows.entry is not None:
        raise FormulaError(
            "turnbull cannot take delayed entry or start-stop rows. Use kaplan_meier if the times "
            "are exact or right-censored, and ParametricPH or ParametricAFT for intervals."
        )
    return Turnbull(CurveSample(sample, "turnbull", intervals=True), maxiter)
