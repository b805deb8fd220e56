"""The mean number of recurrent events by each time, allowing for death."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..base.hypothesis_test import HypothesisTest
from ..base.recurrences import first_rows, history_facts, subjects_of
from ..base.report import Grid, number
from ..base.requirements import check_alpha, check_choice
from ..core.arrays import Array
from ..core.cluster_sweep import curve_units
from ..core.nonparametric.incidence import AalenJohansen
from ..drawing.canvas import time_label
from ..drawing.curves import draw_survival
from ..drawing.labels import relabelled
from ..exceptions import FormulaError
from ..formula.expressions import caller_namespace
from ..formula.sample import Sample
from .compared_groups import ComparedGroups
from .curve import PLOTTED, at_risk_options, count_text, plot_curve, plot_options
from .curve_sample import CurveSample, read_histories
from .gray import checked_as, robust_score_test, with_scores
from .step_curve import StepCurve, known_until


class MeanCount(StepCurve):
    """The outcome of ``mean_count``. Printing it shows each group's events, deaths and mean.

    ``survival`` gives the Kaplan-Meier curve for death.

    Attributes
    ----------
    table : DataFrame
        A row for each time at which an event is counted: ``group`` (if there are groups), ``time``,
        ``n_risk``, ``n_events``, ``mean``, ``se``, ``lower`` and ``upper``. The counts are sums of
        weights. With ``cov_type="small_sample"``, ``df`` has the degrees of freedom of the limits.
    """

    _title = "Mean number of events"
    _no_variation = "every cluster has had the same events for its time at risk"
    _fit: AalenJohansen

    def __init__(self, histories: Sample, cov_type: str | None, alpha: float) -> None:
        sample = CurveSample(histories, "mean_count", cov_type=cov_type)
        super().__init__(sample, alpha)
        # The test needs the groups apart from the strata, but neither the data nor the formula.
        self._histories = replace(histories, design=None, source=None, positions=None)
        fit = self._fit = AalenJohansen(
            sample.rows, 1, sample.units, sample.inflation, sample.terminal
        )
        sets, (variance,) = fit.sets, fit.incidence_variance()
        variance = np.where(self._degenerate(variance, fit.poisson_variance(1)), np.nan, variance)
        self._mean, self._se = fit.incidence[1], sample.standard_errors(variance, sets.strata)

        at = np.flatnonzero(fit.cause_events[1])
        curves, mean, se = sets.strata[at], self._mean[at], self._se[at]
        lower, upper = self._log_limits(mean, se, curves)
        columns = {
            "time": sets.times[at],
            "n_risk": fit.n_risk[at],
            "n_events": fit.cause_events[1, at],
            "mean": mean,
            "se": se,
            "lower": lower,
            "upper": upper,
        }
        self.table = sample.frame(curves, columns | sample.df_column(curves))
        self._known_until = known_until(sample, fit)

    def mean(self, times: Any) -> pd.DataFrame:
        """Return the mean number of events per subject by each time.

        Parameters
        ----------
        times : float or array_like

        Returns
        -------
        DataFrame
            A row per time and a column per group, or the one column ``mean``. It is NaN beyond a
            group's follow-up, unless all have died.

        Examples
        --------
        >>> import clustersurv as cs
        >>> stays = cs.datasets.load("readmission")
        >>> cs.mean_count("Surv(start, stop, cause) ~ chemo | id", stays).mean(730).round(3).values
        array([[1.158, 0.681]])
        """
        return self._read(self._mean, times, "mean")

    def std_error(self, times: Any) -> pd.DataFrame:
        """Return the standard error of ``mean(times)``.

        Parameters
        ----------
        times : float or array_like

        Returns
        -------
        DataFrame
            A row per time and a column per group, or the one column ``std_error``.

        Examples
        --------
        >>> import clustersurv as cs
        >>> stays = cs.datasets.load("readmission")
        >>> curves = cs.mean_count("Surv(start, stop, cause) ~ chemo | id", stays)
        >>> curves.std_error(730).round(3).values
        array([[0.173, 0.081]])
        """
        return self._read(self._se, times, "std_error")

    def test(self, *, cov_type: str | None = None) -> HypothesisTest:
        """Test whether the groups have the same mean at all times, within any strata.

        This is the robust score test of ``ProportionalMeans`` at zero, with a censoring curve for
        each group in each stratum, so that censoring may differ between them. It has little power
        if the curves cross: ``curve_contrast`` compares them at chosen times.

        Parameters
        ----------
        cov_type : {None, "robust", "small_sample", "jackknife"}
            By default that of the curves. The last two give an F test, as in ``gray_test``.

        Returns
        -------
        HypothesisTest
            The ``statistic``, ``pvalue`` and ``df``; a ``table`` by group of ``n`` (rows),
            ``subjects``, ``deaths``, ``observed`` and ``expected`` events and the ``score``; and
            the score's covariance ``cov``. Two groups add ``z``, positive if the second has more.

        Examples
        --------
        >>> import clustersurv as cs
        >>> stays = cs.datasets.load("readmission")
        >>> cs.mean_count("Surv(start, stop, cause) ~ chemo | id", stays).test().line()
        'chi2(1) = 7.979, p = 0.0047'
        """
        check_choice("cov_type", cov_type, (None, "robust", "small_sample", "jackknife"))
        cov_type = cov_type or ("robust" if self._sample.df is None else "small_sample")
        sample, rows = self._histories, self._histories.rows
        if "group" not in sample.labels:
            raise FormulaError(
                "The test compares groups: name them, as in `Surv(start, stop, cause) ~ arm | id`."
            )
        groups = ComparedGroups(sample, "mean_count's test", checked_as(rows, cov_type))
        groups.notes += [note for note in self._sample.notes if "change group" in note]
        found = robust_score_test(groups, "Test of equal mean counts", cov_type == "jackknife")
        first = first_rows(curve_units(groups.codes, subjects_of(sample)[0]), rows.entry_times)
        subjects = groups.total(np.bincount(first, minlength=len(rows)))
        deaths = groups.total(rows.extras["terminal"])
        return with_scores(groups, *found, subjects=subjects, deaths=deaths)

    def plot(
        self,
        ax: Any = None,
        *,
        bands: bool = True,
        at_risk: Any = True,
        until: float | None = None,
        which: str = "mean",
        test: Any = None,
        labels: Any = None,
    ) -> Any:
        """Draw the means, or the same groups' survival.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        bands : bool
            Whether to shade the pointwise limits.
        at_risk : bool or array_like
            Whether to write the numbers at risk under the axis, or the times at which to do so.
        which : {"mean", "survival", "risk", "cumhaz"}
            The last three concern the terminal event.
        until, test, labels
            As in the ``plot`` of a Kaplan-Meier curve. The means are compared by ``test()``.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> import clustersurv as cs
        >>> stays = cs.datasets.load("readmission")
        >>> figure = cs.mean_count("Surv(start, stop, cause) ~ chemo | id", stays).plot()
        >>> import matplotlib.pyplot as plt
        >>> plt.close("all")
        """
        check_choice("which", which, ("mean", *PLOTTED))
        if which != "mean":
            options: dict[str, Any] = {"until": until, "test": test, "labels": labels}
            return plot_curve(self, ax, bands, True, at_risk, which=which, **options)
        sample, curves = self._sample, self._fit.sets.strata
        lower, upper = self._log_limits(self._mean, self._se, curves)
        outlines = self._steps({"mean": self._mean, "lower": lower, "upper": upper})
        options = plot_options(self, until, test, self._test_of_means)
        options |= at_risk_options(sample, at_risk, options["until"])
        (groups,) = relabelled(labels, sample.labels)
        names = groups, time_label(sample), "Mean number of events"
        return draw_survival(ax, outlines, *names, bands=bands, which="mean", **options)

    def _test_of_means(self, name: str | None) -> HypothesisTest:
        if name is not None:
            raise ValueError(f"Mean counts have one test, so use test=True and not test={name!r}.")
        return self.test()

    def _estimates(self, times: Array, curves: Array) -> dict[str, Array]:
        mean, se = self._fit.sets.step_values(np.array([self._mean, self._se]), times, curves)
        lower, upper = np.where(mean > 0, self._log_limits(mean, se, curves), np.nan)
        return {"mean": mean, "se": se, "lower": lower, "upper": upper}

    def _overview(self) -> tuple[Grid, list[str]]:
        sample, curves = self._sample, np.arange(self._sample.count)
        events, deaths = sample.total(sample.rows.status), sample.total(sample.terminal)
        mean, se = self._fit.sets.step_values(np.array([self._mean, self._se]), sample.ends, curves)
        counts = {"subjects": self._sizes()["subjects"], "events": events, "deaths": deaths}
        columns: dict[str, tuple[Any, Any]] = {k: (v, count_text) for k, v in counts.items()}
        columns["last time"] = sample.ends, "{:.5g}".format
        estimates = mean, *np.where(mean > 0, self._log_limits(mean, se, curves), np.nan)
        for name, values in zip(("mean", *self._limit_names), estimates, strict=True):
            columns[name] = values, lambda value: number(value) or "-"
        note = "The mean is per subject, by the last time. Limits are set on the log scale."
        note += " The dead have no more events, so earlier deaths lower it." * bool(deaths.any())
        notes = [note, *(f"{name}: {text}." for name, text in history_facts(self._histories)[1:])]
        if not events.all():
            notes.append(
                f"There are no events in {sample.named(events == 0)}, so the data give no error or "
                "upper limit for its mean of zero."
            )
        return self._grid(curves, columns), notes


def mean_count(
    formula: str,
    data: Any,
    subset: Any = None,
    *,
    event: Any = 1,
    terminal: Any = 2,
    censored: Any = 0,
    subject: Any = None,
    weights: Any = None,
    weight_type: str | None = None,
    missing: str = "drop",
    alpha: float = 0.05,
    cov_type: str | None = None,
    eval_env: Any = 0,
) -> MeanCount:
    """Estimate each group's mean number of recurrent events by each time, allowing for death.

    With n events and d deaths among the Y at risk at the time u::

        S(t) = product over u <= t of (1 - d / Y)    mean(t) = sum over u <= t of S(u-) n / Y

    Without deaths this is the Nelson-Aalen mean cumulative function. To treat deaths as censoring
    would overstate it, since the dead have no more events. For the same reason a group that dies
    sooner has a lower mean, so look at ``survival`` too. The variance is the sum of each cluster's
    squared influence, whatever the dependence between events. Limits are set on the log scale.

    Parameters
    ----------
    formula : str
        ``Surv(start, stop, cause) ~ terms | id``, with a row for each of a subject's spells. Each
        combination of the terms and strata gets a curve, and ``~ 1`` gives one. The bar names the
        independent units: the subjects, or with ``subject=`` their centres.
    data, subset, missing, eval_env
        As in a model's ``from_formula``.
    event : label or list
        The values of the cause that are counted.
    terminal : label, list or None
        The values after which a subject can have no more events. One that is also in ``event`` is
        counted too, as a composite endpoint. The default need not occur in the data.
    censored : label or None
        The value of a row that ends without an event; None if no row does.
    subject : str or array_like, optional
        The subjects, if the bar names centres. Labels may repeat between centres.
    weights, weight_type, alpha
        As in ``kaplan_meier``.
    cov_type : {None, "robust", "small_sample"}
        With under about 50 clusters use ``"small_sample"``. A cluster's leverage is then its share
        of the group's subjects.

    Returns
    -------
    MeanCount
        With ``table``, ``mean(times)``, ``std_error(times)``, ``survival(times)``, ``test()``,
        ``summary()`` and ``plot()``.

    See Also
    --------
    curve_contrast : With ``which="mean"``, differences and ratios between the groups.
    ProportionalMeans : The regression model for the same mean.

    References
    ----------
    - Cook, R. J. and Lawless, J. F. (1997). Marginal analysis of recurrent events and a
      terminating event. Statistics in Medicine, 16, 911-924.
    - Ghosh, D. and Lin, D. Y. (2000). Nonparametric analysis of recurrent events and death.
      Biometrics, 56, 554-562.

    Examples
    --------
    >>> import clustersurv as cs
    >>> stays = cs.datasets.load("readmission")
    >>> cs.mean_count("Surv(start, stop, cause) ~ chemo | id", stays).mean([730, 1800]).round(3)
    chemo       0      1
    time
    730.0   1.158  0.681
    1800.0  1.699  1.084
    """
    check_alpha(alpha)
    namespace = caller_namespace(eval_env, reference=1)
    options: dict[str, Any] = {"subset": subset, "weights": weights, "missing": missing}
    options["weight_type"] = weight_type
    options |= {"event": event, "terminal": terminal, "censored": censored, "subject": subject}
    histories = read_histories(formula, data, namespace, "mean_count", **options)
    return MeanCount(histories, cov_type, alpha)
