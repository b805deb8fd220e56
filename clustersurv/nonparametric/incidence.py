"""The cumulative incidence of competing causes, and the time lost to each."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..base.hypothesis_test import HypothesisTest
from ..base.report import Grid, number
from ..base.requirements import check_alpha, check_choice
from ..core.arrays import Array
from ..core.nonparametric.incidence import AalenJohansen
from ..core.nonparametric.product_limit import survival_limits
from ..drawing.canvas import MOST_CURVES, time_label
from ..drawing.incidence import draw_overlaid, draw_stacked
from ..drawing.labels import relabelled
from ..exceptions import DataWarning, warn
from ..formula.causes import Causes, cause_code
from ..formula.columns.values import label_text
from ..formula.expressions import caller_namespace
from .curve import PLOTTED, at_risk_options, count_text, plot_curve, plot_options
from .curve_sample import CurveSample, read_groups
from .gray import gray_test
from .step_curve import StepCurve, known_until, read_horizon


class CumulativeIncidence(StepCurve):
    """The outcome of ``cumulative_incidence``. Printing it shows each cause's events and risk.

    ``survival`` gives the probability of being free of all causes.

    Attributes
    ----------
    table : DataFrame
        A row for each time at which a cause occurs: ``group`` (if there are groups), ``cause``,
        ``time``, ``n_risk``, ``n_events`` (of that cause), ``incidence``, ``se``, ``lower`` and
        ``upper``. The counts are sums of weights. Where ``incidence`` is one, its error and limits
        are NaN. With ``cov_type="small_sample"``, ``df`` has the degrees of freedom of the limits.
    """

    _title = "Cumulative incidence (Aalen-Johansen)"
    _plain_errors = "delta method"
    _fit: AalenJohansen

    def __init__(self, sample: CurveSample, alpha: float, causes: pd.Index) -> None:
        super().__init__(sample, alpha)
        self._causes = causes
        fit = self._fit = AalenJohansen(sample.rows, len(causes), sample.units, sample.inflation)
        sets, incidence = fit.sets, fit.incidence[1:]
        variance = fit.incidence_variance()
        # The binomial variance serves as a scale against which to recognise zero.
        binomial = incidence * (1 - incidence) / sample.total(1.0)[sets.strata]
        variance = np.where(self._degenerate(variance, binomial), np.nan, variance)
        self._se = sample.standard_errors(variance, sets.strata)

        cause, position = np.nonzero(fit.cause_events[1:])
        order = np.argsort(sets.strata[position], kind="stable")
        cause, position = cause[order], position[order]
        curves, risk, se = (
            sets.strata[position],
            incidence[cause, position],
            self._se[cause, position],
        )
        lower, upper = self._limits(risk, se, curves)
        columns = {
            "cause": causes[cause],
            "time": sets.times[position],
            "n_risk": fit.n_risk[position],
            "n_events": fit.cause_events[cause + 1, position],
            "incidence": risk,
            "se": se,
            "lower": lower,
            "upper": upper,
        }
        self.table = sample.frame(curves, columns | sample.df_column(curves))
        self._known_until = known_until(sample, fit)
        if sample.follow_up.is_recurrent:
            warn(self._recurrence_note(), DataWarning)

    def _limits(self, incidence: Array, se: Array, curves: Array) -> Array:
        """Return limits that are symmetric in log(-log(1 - F)). They are zero where F is."""
        with np.errstate(divide="ignore", invalid="ignore"):
            log_free, log_se = np.log1p(-incidence), se / (1 - incidence)
            limits = survival_limits(log_free, log_se, self._critical(curves), "loglog")
        return np.where(incidence > 0, 1 - limits[::-1], 0.0)

    def _code(self, cause: Any) -> int:
        return cause_code(self._causes, cause, str(self._causes.name))

    def incidence(self, times: Any, cause: Any = None) -> pd.DataFrame:
        """Return the probability F(t) of having failed of a cause by each time.

        Parameters
        ----------
        times : float or array_like
        cause : number or str
            As the data have it. It may be left out if there is only one.

        Returns
        -------
        DataFrame
            A row per time and a column per group, or the one column ``incidence``. It is NaN
            beyond a group's follow-up, unless all have failed.

        Examples
        --------
        >>> import clustersurv as cs
        >>> marrow = cs.datasets.load("marrow_centres")
        >>> curves = cs.cumulative_incidence("time + cause ~ cells | centre", marrow)
        >>> curves.incidence(365, cause=1).round(3).values
        array([[0.437, 0.398]])
        """
        return self._read(self._fit.incidence[self._code(cause)], times, "incidence")

    def std_error(self, times: Any, cause: Any = None) -> pd.DataFrame:
        """Return the standard error of ``incidence(times, cause)``.

        Parameters
        ----------
        times, cause
            As in ``incidence``.

        Returns
        -------
        DataFrame
            A row per time and a column per group, or the one column ``std_error``.

        Examples
        --------
        >>> import clustersurv as cs
        >>> marrow = cs.datasets.load("marrow_centres")
        >>> curves = cs.cumulative_incidence("time + cause ~ cells | centre", marrow)
        >>> curves.std_error(365, cause=1).round(4).values
        array([[0.0385, 0.0384]])
        """
        return self._read(self._se[self._code(cause) - 1], times, "std_error")

    def time_lost(self, tau: Any, cause: Any = None) -> pd.DataFrame:
        """Return the mean time lost to a cause before ``tau``: the area under its incidence.

        The times lost to all causes and the restricted mean time free of them sum to ``tau``.

        Parameters
        ----------
        tau : float
            The horizon.
        cause : number or str
            As in ``incidence``.

        Returns
        -------
        DataFrame
            ``group`` (if there are groups), ``tau``, ``estimate``, ``se``, ``lower`` and
            ``upper``. They are NaN for a group whose curve is not known as far as ``tau``.
            With ``cov_type="small_sample"`` there is also ``df``.

        Examples
        --------
        >>> import clustersurv as cs
        >>> marrow = cs.datasets.load("marrow_centres")
        >>> curves = cs.cumulative_incidence("time + cause ~ cells | centre", marrow)
        >>> curves.time_lost(1000, cause=1)[["estimate", "se"]].round(1).values
        array([[414.4,  35.6],
               [369.1,  32.1]])
        """
        horizon = read_horizon(tau, self._sample)
        left = np.maximum(horizon - self._fit.sets.times, 0.0)
        area, variance = self._fit.weighted_sum(left, self._code(cause), self._sample.count)
        return self._area_table(horizon, area, variance, area > 0)

    def plot(
        self,
        ax: Any = None,
        *,
        cause: Any = None,
        stacked: bool = False,
        bands: bool = True,
        at_risk: Any = True,
        until: float | None = None,
        which: str = "risk",
        test: Any = None,
        labels: Any = None,
    ) -> Any:
        """Draw the curves, overlaid or stacked by cause.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. A stacked plot of several groups takes a list, with one for each.
        cause : number, str or list, optional
            The causes to draw, stacked from the bottom in this order. The default is all.
        stacked : bool
            Whether to stack the causes, in a panel for each group. With all causes drawn, the
            space above them is the probability of being free of any.
        bands : bool
            Whether to shade the pointwise limits of overlaid curves. Stacked ones have none.
        at_risk : bool or array_like
            Whether to write the numbers at risk under the axis, or the times at which to do so.
        which : {"risk", "incidence", "survival", "cumhaz"}
            The first two both mean each cause's incidence. The others concern an event of any
            cause.
        until, test, labels
            As in the ``plot`` of a Kaplan-Meier curve. For the incidence of one ``cause``,
            ``test=True`` gives Gray's test. Causes are named as in ``{"cause": {1: "Relapse"}}``,
            under the name of their column.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> import clustersurv as cs
        >>> marrow = cs.datasets.load("marrow_centres")
        >>> curves = cs.cumulative_incidence("time + cause ~ cells | centre", marrow)
        >>> figure = curves.plot(cause=1)
        >>> figure = curves.plot(stacked=True)
        >>> import matplotlib.pyplot as plt
        >>> plt.close("all")
        """
        check_choice("which", which, (*PLOTTED, "incidence"))
        if which in ("survival", "cumhaz"):
            if cause is not None or stacked:
                raise ValueError(
                    f"which={which!r} concerns an event of any cause, so it takes no `cause` or "
                    "`stacked`. Use which='risk' for the causes."
                )
            options: dict[str, Any] = {"until": until, "test": test, "labels": labels}
            return plot_curve(self, ax, bands, True, at_risk, which=which, **options)
        sample = self._sample
        chosen = self._causes if cause is None else cause if np.ndim(cause) else [cause]
        codes = list(dict.fromkeys(self._code(one) for one in chosen))
        if not codes:
            raise ValueError("`cause` is empty. Leave it out to draw every cause.")
        if stacked and sample.count > MOST_CURVES:
            raise ValueError(
                f"A stacked plot has a panel for each group, and {sample.count} are too many. "
                f"Choose up to {MOST_CURVES} with `subset=`."
            )
        outlines = list(zip(*map(self._cause_outlines, codes), strict=True))
        options = plot_options(self, until, test, partial(self._gray_test, codes))
        options |= at_risk_options(sample, at_risk, options["until"])
        groups, causes = relabelled(labels, sample.labels, self._causes)
        assert causes is not None
        names = groups, causes[np.array(codes) - 1], time_label(sample)
        if stacked:
            return draw_stacked(ax, outlines, *names, **options)
        return draw_overlaid(ax, outlines, *names, bands, **options)

    def _gray_test(self, codes: list[int], name: str | None) -> HypothesisTest:
        if name not in (None, "gray"):
            raise ValueError(
                f"Incidences have Gray's test, so use test=True and not test={name!r}."
            )
        if len(codes) > 1:
            raise ValueError(
                "Gray's test concerns one cause. Choose it, as in "
                f"cause={self._causes.tolist()[codes[0] - 1]!r}."
            )
        arguments = self._sample.test_arguments(self._sample.rows.cause)
        found = gray_test(cause=codes[0], cov_type=self._test_cov_type, **arguments)
        # The test knows the cause by its code alone, and the axis names it.
        found.name = found.name.replace(f" for cause {codes[0]}", "")
        return found

    def _cells(self, times: Array) -> tuple[Array, dict[str, Any]]:
        sample, count = self._sample, len(self._causes)
        shape = sample.count, count, len(times)
        curves, cause, position = np.indices(shape).reshape(3, -1)
        points = times[position]
        events = [sample.events_by(times, sample.rows.cause == k + 1) for k in range(count)]
        incidence, se = (
            self._fit.sets.step_values(values, points, curves)[cause, np.arange(len(cause))]
            for values in (self._fit.incidence[1:], self._se)
        )
        lower, upper = np.where(incidence > 0, self._limits(incidence, se, curves), np.nan)
        estimates = {"incidence": incidence, "se": se, "lower": lower, "upper": upper}
        return curves, {
            "cause": self._causes[cause],
            "time": points,
            "n_risk": sample.at_risk(times)[curves, position],
            "n_events": np.array(events)[cause, curves, position],
            **self._if_known(estimates, points, curves),
        }

    def _cause_outlines(self, code: int) -> list[dict[str, Array]]:
        incidence = self._fit.incidence[code]
        lower, upper = self._limits(incidence, self._se[code - 1], self._fit.sets.strata)
        return self._steps({"incidence": incidence, "lower": lower, "upper": upper})

    def _recurrence_note(self) -> str:
        return (
            "Subjects seem to stay at risk after an event, and every event is counted, so the "
            "curves are not the shares of subjects with each cause. For those, keep each "
            "subject's rows up to its first event. mean_count gives the mean number of events."
        )

    def _overview(self) -> tuple[Grid, list[str]]:
        sample, fit, causes = self._sample, self._fit, self._causes
        groups = np.arange(sample.count)
        curves, cause = np.repeat(groups, len(causes)), np.tile(np.arange(len(causes)), len(groups))
        events = np.array([sample.total(sample.rows.cause == k + 1) for k in range(len(causes))])
        incidence, se = (
            fit.sets.step_values(values, sample.ends, groups)[cause, curves]
            for values in (fit.incidence[1:], self._se)
        )
        columns: dict[str, tuple[Any, Any]] = {"cause": (causes[cause], label_text)}
        columns |= {name: (values[curves], count_text) for name, values in self._sizes().items()}
        columns["events"] = events[cause, curves], count_text
        columns["last time"] = sample.ends[curves], "{:.5g}".format
        estimates = incidence, *np.where(incidence > 0, self._limits(incidence, se, curves), np.nan)
        for name, values in zip(("incidence", *self._limit_names), estimates, strict=True):
            columns[name] = values, lambda value: number(value) or "-"
        notes = [
            "The incidence is the probability of failing of that cause, before any other, by the "
            "last time. Limits are set on the scale of log(-log(1 - F))."
        ]
        notes += [
            f"Cause {label_text(label)} has no events in {sample.named(own == 0)}, so the data "
            "give no error or upper limit for its incidence of zero."
            for label, own in zip(causes, events, strict=True)
            if not own.all()
        ]
        return self._grid(curves, columns), notes


def cumulative_incidence(
    formula: str,
    data: Any,
    subset: Any = None,
    *,
    censored: Any = 0,
    weights: Any = None,
    weight_type: str | None = None,
    missing: str = "drop",
    alpha: float = 0.05,
    cov_type: str | None = None,
    eval_env: Any = 0,
) -> CumulativeIncidence:
    """Estimate each group's risk of each of several competing causes, by Aalen and Johansen.

    With d events of any cause and n of the cause among the Y at risk at the time u::

        S(t) = product over u <= t of (1 - d / Y)    F(t) = sum over u <= t of S(u-) n / Y

    The causes' F and S sum to one. One minus a Kaplan-Meier curve that censors the other causes
    is larger than F, and is not a risk that anyone runs. Limits are set on log(-log(1 - F)).

    Parameters
    ----------
    formula : str
        ``time + cause ~ terms``, or ``Surv(entry, time, cause) ~ terms``. Causes are whole numbers,
        words or categories. Each combination of the terms and strata gets its curves, and ``~ 1``
        gives one set. Variances are the delta method's or, with ``| cluster``, the infinitesimal
        jackknife: the sum of each cluster's squared influence.
    data, subset, missing, eval_env
        As in a model's ``from_formula``.
    censored : number, str or None
        The value of the cause that means censored, or None if no row is.
    weights, weight_type, alpha, cov_type
        As in ``kaplan_meier``. With under about 50 clusters use ``cov_type="small_sample"``.

    Returns
    -------
    CumulativeIncidence
        With ``table``, ``incidence(times, cause)``, ``std_error(times, cause)``,
        ``time_lost(tau, cause)``, ``survival(times)``, ``summary()`` and ``plot()``.

    References
    ----------
    - Aalen, O. O. and Johansen, S. (1978). An empirical transition matrix for non-homogeneous
      Markov chains based on censored observations. Scandinavian Journal of Statistics, 5, 141-150.

    Examples
    --------
    >>> import clustersurv as cs
    >>> mgus = cs.datasets.load("mgus")
    >>> curves = cs.cumulative_incidence("time + cause ~ male", mgus, censored="censored")
    >>> curves.incidence([120, 300], cause="progression").round(3)
    male       0      1
    time
    120.0  0.074  0.055
    300.0  0.115  0.104
    """
    check_alpha(alpha)
    namespace = caller_namespace(eval_env, reference=1)
    sample = read_groups(
        formula, data, namespace, subset, weights, missing, weight_type, causes=Causes(censored)
    )
    curve_sample = CurveSample(sample, "cumulative_incidence", cov_type=cov_type)
    causes = sample.labels["cause"].rename(sample.response.get("status", "cause"))
    return CumulativeIncidence(curve_sample, alpha, causes)
