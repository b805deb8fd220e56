"""The Kaplan-Meier curve, with its quantiles and restricted mean."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..base.report import Grid, number
from ..base.requirements import check_alpha, check_choice, check_share
from ..core.arrays import Array
from ..core.nonparametric.product_limit import ProductLimit, survival_limits
from ..formula.expressions import caller_namespace
from .curve import count_text, plot_curve
from .curve_sample import CurveSample, read_groups
from .step_curve import StepCurve, known_until, read_horizon

_SCALES = {"loglog": "log(-log S)", "log": "log S", "plain": "S"}


class KaplanMeier(StepCurve):
    """The outcome of ``kaplan_meier``. Printing it shows each group's events and median.

    Attributes
    ----------
    table : DataFrame
        A row per event time: ``group`` (if there are groups), ``time``, ``n_risk``, ``n_events``,
        ``survival``, ``se``, ``lower``, ``upper``, ``cumhaz`` and ``cumhaz_se``. The counts are
        sums of weights. Where ``survival`` is zero, its error and limits are NaN. With
        ``cov_type="small_sample"``, ``df`` has the degrees of freedom of the limits.
    """

    _title = "Kaplan-Meier estimate"
    _plain_errors = "Greenwood"

    def __init__(self, sample: CurveSample, alpha: float, conf_type: str) -> None:
        super().__init__(sample, alpha)
        self._conf_type = conf_type
        fit = self._fit = ProductLimit(sample.rows, sample.units, sample.inflation)
        curves = fit.sets.strata
        variance, cumhaz_variance = fit.log_survival_variance(), fit.cumhaz_variance()
        degenerate = self._degenerate(variance, fit.greenwood())
        variance[degenerate] = cumhaz_variance[degenerate] = np.nan
        log_se = sample.standard_errors(variance, curves)
        critical = self._critical(curves)
        self._lower, self._upper = survival_limits(fit.log_survival, log_se, critical, conf_type)
        columns = {
            "time": fit.sets.times,
            "n_risk": fit.n_risk,
            "n_events": fit.n_events,
            "survival": fit.survival,
            "se": fit.survival * log_se,
            "lower": self._lower,
            "upper": self._upper,
            "cumhaz": fit.cumhaz,
            "cumhaz_se": sample.standard_errors(cumhaz_variance, curves),
        }
        self.table = sample.frame(curves, columns | sample.df_column(curves))
        self._known_until = known_until(sample, fit)

    def _survival_limits(self) -> Array:
        return np.array([self._lower, self._upper])

    def quantile(self, q: Any = 0.5) -> pd.DataFrame:
        """Return the times by which given proportions have had the event: min{t: S(t) <= 1 - q}.

        Where the curve equals 1 - q on an interval, the midpoint is taken. The limits are
        the times at which the limits of the curve fall to 1 - q. If subjects have several
        events, these are not times to the first.

        Parameters
        ----------
        q : float or array_like
            Probabilities between 0 and 1. The default gives the median.

        Returns
        -------
        DataFrame
            ``group`` (if there are groups), ``q``, ``estimate``, ``lower`` and ``upper``. A time
            that is never reached is NaN.

        Examples
        --------
        >>> import clustersurv as cs
        >>> cs.kaplan_meier("time + status ~ treat", cs.datasets.load("leukemia")).quantile()
           group    q  estimate  lower  upper
        0      0  0.5       8.0    4.0   11.0
        1      1  0.5      23.0   13.0    NaN
        """
        shares = np.atleast_1d(np.asarray(q, dtype=float))
        if shares.ndim > 1 or not shares.size:
            raise ValueError("`q` must be a number or a flat list of numbers.")
        for share in shares.tolist():
            check_share("q", share)
        fit, sample = self._fit, self._sample
        columns = {"q": np.tile(shares, sample.count)}
        for name, values in (
            ("estimate", fit.survival),
            ("lower", self._lower),
            ("upper", self._upper),
        ):
            times = [fit.crossing(values, 1 - share, sample.ends) for share in shares]
            columns[name] = np.ravel(times, order="F")
        return sample.frame(np.repeat(np.arange(sample.count), len(shares)), columns)

    def restricted_mean(self, tau: Any) -> pd.DataFrame:
        """Return the mean of min(T, tau), which is the area under the curve from 0 to ``tau``.

        With A_k the area from the event time u_k to ``tau``, the variance is the sum of
        ``A_k**2 d_k / (n_k (n_k - d_k))``, or the robust one if the curve's errors are robust.

        Parameters
        ----------
        tau : float
            The horizon.

        Returns
        -------
        DataFrame
            ``group`` (if there are groups), ``tau``, ``estimate``, ``se``, ``lower`` and
            ``upper``. They are NaN for a group whose curve is not known as far as ``tau``.
            With ``cov_type="small_sample"`` there is also ``df``.

        Examples
        --------
        >>> import clustersurv as cs
        >>> km = cs.kaplan_meier("time + status ~ treat", cs.datasets.load("leukemia"))
        >>> km.restricted_mean(35).round(2)
           group   tau  estimate    se  lower  upper
        0      0  35.0      8.67  1.38   5.97  11.37
        1      1  35.0     23.29  2.83  17.75  28.83
        """
        horizon = read_horizon(tau, self._sample)
        area, variance = self._fit.area(horizon, self._sample.count)
        return self._area_table(horizon, area, variance, area < horizon)

    def plot(
        self,
        ax: Any = None,
        *,
        bands: bool = True,
        censored: bool = True,
        at_risk: Any = True,
        until: float | None = None,
        which: str = "survival",
        test: Any = None,
        labels: Any = None,
    ) -> Any:
        """Draw the curves.

        Parameters
        ----------
        ax, bands, censored, at_risk
            As in ``graphics.plot_survival``. The numbers at risk follow the ticks of the axis.
        until : float, optional
            Where the time axis ends.
        which : {"survival", "risk", "cumhaz"}
            "risk" is one minus survival, and "cumhaz" the Nelson-Aalen estimate.
        test : bool, str or a test's result, optional
            Write a p-value above the plot. True gives the log-rank test with the curves' clusters,
            strata, weights and ``cov_type``, and a name that ``test`` of ``rank_test``. It uses
            all the follow-up, whatever ``until`` is.
        labels : list or dict, optional
            Names for the groups: in order, or as in ``{0: "Placebo", 1: "Drug"}``. A variable's
            name as a key gives the legend's title, or with a dict the names of its levels.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> import clustersurv as cs
        >>> km = cs.kaplan_meier("time + status ~ treat", cs.datasets.load("leukemia"))
        >>> figure = km.plot(at_risk=[0, 10, 20, 30])
        >>> import matplotlib.pyplot as plt
        >>> plt.close(figure)
        """
        options: dict[str, Any] = {"until": until, "which": which, "test": test, "labels": labels}
        return plot_curve(self, ax, bands, censored, at_risk, **options)

    def _estimates(self, times: Array, curves: Array) -> dict[str, Array]:
        fit = self._fit
        se = np.where(
            np.isnan(self._lower), np.nan, fit.survival * fit.log_survival_variance() ** 0.5
        )
        levels = {"survival": fit.survival, "se": se, "lower": self._lower, "upper": self._upper}
        return {
            name: fit.sets.step_values(values, times, curves, before=float(name != "se"))
            for name, values in levels.items()
        }

    def _overview(self) -> tuple[Grid, list[str]]:
        sample, curves = self._sample, np.arange(self._sample.count)
        _, is_recurrent, first_rows = sample.follow_up
        counts = self._sizes() | {"events": sample.total(sample.rows.status)}
        columns: dict[str, tuple[Array, Any]] = {
            name: (values, count_text) for name, values in counts.items()
        }
        if is_recurrent and first_rows is not None:
            columns["last time"] = (sample.ends, "{:.5g}".format)
            cumhaz = self._fit.sets.step_values(self._fit.cumhaz, sample.ends, curves)
            columns["cumhaz"] = (cumhaz, number)
            return self._grid(curves, columns), []
        median = self.quantile()
        for title, name in zip(
            ("median", *self._limit_names), ("estimate", "lower", "upper"), strict=True
        ):
            columns[title] = (median[name].to_numpy(), lambda time: number(time) or "-")
        note = f"Limits are set on the scale of {_SCALES[self._conf_type]}."
        if median[["estimate", "lower", "upper"]].isna().any(axis=None):
            note += " A dash marks a time that is not reached."
        return self._grid(curves, columns), [note]


def kaplan_meier(
    formula: str,
    data: Any,
    subset: Any = None,
    *,
    weights: Any = None,
    weight_type: str | None = None,
    missing: str = "drop",
    alpha: float = 0.05,
    conf_type: str = "loglog",
    eval_env: Any = 0,
    cov_type: str | None = None,
) -> KaplanMeier:
    """Estimate each group's survival curve by the product-limit method.

    With d_k events among the n_k at risk at the event time u_k, and over all u_k <= t::

        S(t) = product of (1 - d_k / n_k)    var S = S**2 * sum of d_k / (n_k (n_k - d_k))
        H(t) = sum of d_k / n_k              var H = sum of d_k / n_k**2

    H is the Nelson-Aalen cumulative hazard, which Kay (1976) calls Altshuler's estimate.

    If start-stop rows give a subject several events, H is the mean number of events per subject.
    S then counts every event, so neither it nor its quantiles concern the first. The summary says
    so.

    Parameters
    ----------
    formula : str
        ``time + status ~ terms``, or ``Surv(entry, time, status) ~ terms``. Each combination of
        the terms and strata gets a curve, and ``~ 1`` gives one. With ``| cluster``, variances are
        the infinitesimal jackknife: the sum of each cluster's squared influence.
    data, subset, missing, eval_env
        As in a model's ``from_formula``.
    weights : str or array_like, optional
        Whole numbers act as repeated rows. Fractional ones make the errors robust.
    weight_type : {"frequency", "sampling"}, optional
        Sampling weights make the variance robust even if they are whole numbers.
    alpha : float
        One minus the coverage of the limits, which are pointwise.
    conf_type : {"loglog", "log", "plain"}
        The scale on which the limits are symmetric: log(-log S), log S or S.
    cov_type : {None, "nonrobust", "robust", "small_sample"}
        The default is ``"robust"`` with a bar or sampling weights. ``"nonrobust"`` ignores the
        bar, and without a bar the other two take each row as a cluster. With under about 50
        clusters use ``"small_sample"``: it divides a cluster's influence by sqrt(1 - h), with h its
        share of the curve's weight, and sets limits by t on Satterthwaite's degrees of freedom.

    Returns
    -------
    KaplanMeier
        With ``table``, ``survival(times)``, ``quantile(q)``, ``restricted_mean(tau)``,
        ``summary()`` and ``plot()``.

    References
    ----------
    - Kaplan, E. L. and Meier, P. (1958). Nonparametric estimation from incomplete observations.
      Journal of the American Statistical Association, 53, 457-481.
    - Kay, R. (1976). Regression Models and the Analysis of Censored Survival Data. PhD thesis,
      University of London.
    - Aalen, O. O. (1978). Nonparametric inference for a family of counting processes. Annals of
      Statistics, 6, 701-726.
    - Brookmeyer, R. and Crowley, J. (1982). A confidence interval for the median survival time.
      Biometrics, 38, 29-41.

    Examples
    --------
    >>> import clustersurv as cs
    >>> km = cs.kaplan_meier("time + status ~ treat", cs.datasets.load("leukemia"))
    >>> km.survival([10, 30]).round(3)
    treat      0      1
    time
    10.0   0.381  0.753
    30.0   0.000  0.448
    """
    check_alpha(alpha)
    check_choice("conf_type", conf_type, _SCALES)
    namespace = caller_namespace(eval_env, reference=1)
    sample = read_groups(formula, data, namespace, subset, weights, missing, weight_type)
    return KaplanMeier(CurveSample(sample, "kaplan_meier", cov_type=cov_type), alpha, conf_type)
