"""Turnbull's survival curve, for times known only to lie in intervals."""

from __future__ import annotations

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..base.hypothesis_test import critical_value
from ..base.prediction.request import read_times
from ..base.report import Grid, number
from ..base.requirements import check_alpha
from ..core.arrays import Array
from ..core.interval.likelihood import pooled_fit
from ..core.interval.limits import CurveLimits, Sandwich, most_limits
from ..core.nonparametric.turnbull import MAXITER, maximise_masses
from ..core.rows import Rows
from ..core.segments import group_rows, sum_by
from ..core.small_sample import effective_count
from ..drawing.curves import from_survival
from ..exceptions import DataError, FormulaError
from ..formula.expressions import caller_namespace
from .curve import Curve, count_text, plot_curve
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

    def conf_int(self, times: Any, alpha: float = 0.05) -> pd.DataFrame:
        """Return pointwise limits of survival, by inverting the likelihood ratio.

        The limits are the values s for which the best curve with S(t) = s has a deviance of
        z**2. That is right for fixed visits and exact times, and conservative when visits are
        spread out, where neither normal limits nor the bootstrap hold. With a bar or sampling
        weights, z is a t quantile times the ratio of the sandwich error to the model's.

        Parameters
        ----------
        times : float or array_like
            Each takes a few refits. Inside a cell the estimate is NaN, but there are limits.
        alpha : float
            One minus the coverage.

        Returns
        -------
        DataFrame
            A row per group and time: ``group`` (if there are groups), ``time``, ``survival``,
            ``lower`` and ``upper``.

        References
        ----------
        - Banerjee, M. and Wellner, J. A. (2001). Likelihood ratio tests for monotone functions.
          Annals of Statistics, 29, 1699-1731.
        - Sen, B., Banerjee, M. and Woodroofe, M. (2010). Inconsistency of bootstrap: the Grenander
          estimator. Annals of Statistics, 38, 1953-1977.

        Examples
        --------
        >>> import clustersurv as cs
        >>> breast = cs.datasets.load("breast_cosmesis")
        >>> cs.turnbull("Interval(lower, upper) ~ chemo", breast).conf_int(24).round(3)
           group  time  survival  lower  upper
        0      0  24.0     0.761  0.537  0.868
        1      1  24.0     0.460  0.297  0.625
        """
        check_alpha(alpha)
        sample, grid = self._sample, read_times(times, self._sample)
        if len(grid) * sample.count > (
            most := most_limits(len(sample.rows) // sample.count, False)
        ):
            raise DataError(
                f"Each limit takes several refits, so on these data groups times `times` may be "
                f"{most:,} at most. Ask for fewer `times`."
            )
        rows = replace(sample.rows.without_covariates(), strata=None)
        order, by_curve = group_rows(sample.codes)
        parts = [
            self._limits(rows.take(own), grid, alpha)
            for own in np.split(order, by_curve.stops[:-1])
        ]
        curves, points = np.repeat(np.arange(sample.count), len(grid)), np.tile(grid, sample.count)
        upper, lower = np.exp(-np.vstack(parts)).T
        columns = {"time": points, "survival": self._survival(points, curves)}
        return sample.frame(curves, columns | {"lower": lower, "upper": upper})

    def _limits(self, rows: Rows, times: Array, alpha: float) -> Array:
        """Return the limits of one group's cumulative hazard: (times, 2)."""
        fit, sandwich, df, none = pooled_fit(rows, "ph"), None, np.inf, np.zeros((0, 0))
        if self._sample.needs_sandwich:
            units = np.unique(rows.clusters, return_inverse=True)[1]
            count = int(units.max()) + 1
            if count < 3:
                raise DataError(
                    "A group with one or two clusters has no limits, since nothing measures how "
                    "clusters vary. To draw conclusions about these clusters alone, drop the bar."
                )
            sandwich = Sandwich(units, np.zeros((0, count)), (count / (count - 1)) ** 0.5)
            df = max(effective_count(sum_by(units, rows.case_weights)) - 1, 1.0)
        critical, limits = float(critical_value(alpha, df)), np.zeros((len(times), 2))
        for j in np.flatnonzero(times > 0):
            limits[j] = CurveLimits(fit, none, none, sandwich, 0, times[j]).of(
                np.zeros(0), 0.0, critical
            )
        return limits

    def plot(
        self,
        ax: Any = None,
        *,
        until: float | None = None,
        which: str = "survival",
        test: Any = None,
        labels: Any = None,
    ) -> Any:
        """Draw the curves, shaded where they are undetermined.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        until, which, test, labels
            As in the ``plot`` of ``kaplan_meier``'s result.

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
        options: dict[str, Any] = {"until": until, "which": which, "test": test, "labels": labels}
        return plot_curve(self, ax, cells=self._fits, **options)

    @property
    def _test_cov_type(self) -> None:
        return None

    @property
    def _plain_errors(self) -> str:  # type: ignore[override]
        units = "rows" if self._sample.rows.groups is None else "clusters"
        robust = f", robust over {units}" * self._sample.needs_sandwich
        return f"none; limits invert the likelihood ratio{robust}"

    def _estimates(self, times: Array, curves: Array) -> dict[str, Array]:
        # The cells come curve by curve, each with the same times.
        limits = self.conf_int(times[curves == 0])
        return {name: limits[name].to_numpy() for name in ("survival", "lower", "upper")}

    @property
    def _limit_names(self) -> tuple[str, str]:
        return "[0.025", "0.975]"

    def _outlines(self) -> list[dict[str, Array]]:
        return [
            {"time": time, "survival": survival, "cumhaz": from_survival(survival, "cumhaz")}
            for time, survival in (fit.outline() for fit in self._fits)
        ]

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
            notes.append("The clusters after the bar are ignored, except by limits and tests.")
        return self._grid(curves, columns), notes


def turnbull(
    formula: str,
    data: Any,
    subset: Any = None,
    *,
    weights: Any = None,
    weight_type: str | None = None,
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
        Each combination of the terms and strata gets a curve, and ``~ 1`` gives one. The limits
        allow for ``| cluster``. Delayed entry is refused.
    data, subset, missing, eval_env
        As in a model's ``from_formula``.
    weights : str or array_like, optional
        Whole numbers act as repeated rows. Fractional ones are sampling weights.
    weight_type : {"frequency", "sampling"}, optional
        Sampling weights make the limits and a plot's test robust, even if they are whole numbers.
        The curve is the same.
    maxiter : int
        The most pairs of steps for a group, after which a ``ConvergenceWarning`` is given.

    Returns
    -------
    Turnbull
        With ``table``, ``llf``, ``converged``, ``survival(times)``, ``conf_int(times)``,
        ``summary()`` and ``plot()``. The data do not say where in a cell its mass lies, so survival
        is NaN strictly inside one.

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
    sample = read_groups(formula, data, namespace, subset, weights, missing, weight_type)
    if sample.rows.entry is not None:
        raise FormulaError(
            "turnbull cannot take delayed entry or start-stop rows. Use kaplan_meier if the times "
            "are exact or right-censored, and ParametricPH or ParametricAFT for intervals."
        )
    return Turnbull(CurveSample(sample, "turnbull", intervals=True), maxiter)
