"""A hazard that is constant between breaks."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..base.prediction.request import read_breaks
from ..base.report import Grid, number
from ..base.requirements import check_alpha, check_choice
from ..core.arrays import Array
from ..core.nonparametric.step_rates import at_event_times, between_breaks
from ..core.risk_sets import tie_upper_limit
from ..core.segments import search_within
from ..drawing.canvas import time_label
from ..drawing.curves import draw_hazard
from ..drawing.labels import relabelled
from ..exceptions import DataWarning
from ..formula.expressions import caller_namespace
from .curve import PLOTTED, Curve, count_text, plot_curve, plot_options, split_by_curve
from .curve_sample import CurveSample, read_groups

# Survival is exponential within a step, so it is drawn at this many points besides the breaks.
_OUTLINE_POINTS = 200


class StepHazard(Curve):
    """The outcome of ``step_hazard``. Printing it shows the steps.

    Attributes
    ----------
    table : DataFrame
        A row per step: ``group`` (if there are groups), ``start``, ``stop``, ``n_events``,
        ``exposure``, ``hazard``, its ``se``, ``lower`` and ``upper``, and the ``cumhaz`` and
        ``survival`` at ``stop``. A group's steps run from its first entry to its last exit, or
        without breaks to its last event. ``cov_type="small_sample"`` adds ``df``.
    """

    _title = "Step hazard"
    _plain_errors = "Poisson"

    def __init__(self, sample: CurveSample, alpha: float, breaks: Array | None) -> None:
        super().__init__(sample, alpha)
        self._has_breaks = breaks is not None
        if breaks is None:
            steps = at_event_times(sample.rows, sample.units, sample.origins, sample.inflation)
            self._known_until = sample.origins.copy()
            np.maximum.at(self._known_until, steps.curves, steps.stop)
        else:
            steps = between_breaks(
                sample.rows, sample.units, breaks, sample.count, sample.inflation
            )
            self._known_until = sample.ends
        self._steps = steps
        self._rates = self._rate_columns()
        cumhaz = steps.cumhaz()
        counts = {name: getattr(steps, name) for name in ("start", "stop", "n_events", "exposure")}
        columns = counts | self._rates | {"cumhaz": cumhaz, "survival": np.exp(-cumhaz)}
        self.table = sample.frame(steps.curves, columns | sample.df_column(steps.curves))
        infinite = np.isinf(self._rates["hazard"])
        if infinite.any():
            sample.warn(
                f"The hazard is infinite in {sample.named(steps.curves[infinite])}: the step that "
                f"starts at {steps.start[infinite][0]:g} has events but no time at risk. Choose "
                "`breaks` that make it part of a longer step.",
                DataWarning,
            )

    def _rate_columns(self) -> dict[str, Array]:
        steps, sample = self._steps, self._sample
        exposure = np.where(steps.exposure > 0, steps.exposure, np.nan)
        events = np.where(steps.n_events > 0, steps.n_events, np.nan)
        hazard = steps.n_events / exposure
        log_se = sample.standard_errors(steps.count_variance, steps.curves) / events
        log_se[sample.is_degenerate(log_se**2, 1 / events, steps.curves)] = np.nan
        se, empty = hazard * log_se, hazard == 0
        lower, upper = self._log_limits(hazard, se, steps.curves)
        # Zero has no logarithm. Its exact Poisson limit has no robust form.
        upper[empty] = (
            -np.log(self._alpha / 2) / exposure[empty] if sample.units is None else np.nan
        )
        hazard[(steps.exposure == 0) & (steps.n_events > 0)] = np.inf
        return {"hazard": hazard, "se": se, "lower": lower, "upper": upper}

    def _survival(self, times: Array, curves: Array) -> Array:
        return np.exp(-self._steps.cumhaz_at(times, curves))

    def plot(
        self,
        ax: Any = None,
        *,
        bands: bool = True,
        until: float | None = None,
        which: str = "hazard",
        test: Any = None,
        labels: Any = None,
    ) -> Any:
        """Draw the hazards, or the curves that they imply.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        bands : bool
            Whether to shade the limits, which only the hazard has.
        which : {"hazard", "survival", "risk", "cumhaz"}
        until, test, labels
            As in the ``plot`` of a Kaplan-Meier curve.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> import clustersurv as cs
        >>> leukemia = cs.datasets.load("leukemia")
        >>> figure = cs.step_hazard("time + status ~ treat", leukemia, breaks=[10]).plot()
        >>> import matplotlib.pyplot as plt
        >>> plt.close(figure)
        """
        check_choice("which", which, ("hazard", *PLOTTED))
        if which != "hazard":
            options: dict[str, Any] = {"until": until, "test": test, "labels": labels}
            return plot_curve(self, ax, bands, True, True, which=which, **options)
        sample, start = self._sample, self._sample.origins.min()
        outlines = self._hazard_outlines()
        (groups,), options = relabelled(labels, sample.labels), plot_options(self, until, test)
        return draw_hazard(ax, outlines, groups, time_label(sample), bands, start, **options)

    def _estimates(self, times: Array, curves: Array) -> dict[str, Array]:
        # A time on a break is in the later step, but Breslow's steps include their ends.
        steps = self._steps
        at = tie_upper_limit(times) if self._has_breaks else 2 * times - tie_upper_limit(times)
        index = search_within(steps.curves, steps.start, curves, at) - 1
        found = (index >= 0) & (np.append(steps.curves, -1)[index] == curves)
        rates = {
            k: np.append(v, np.nan)[np.where(found, index, -1)] for k, v in self._rates.items()
        }
        return super()._estimates(times, curves) | rates

    def _outlines(self) -> list[dict[str, Array]]:
        steps, count = self._steps, self._sample.count
        spans = zip(self._sample.origins, self._known_until, strict=True)
        stops = split_by_curve(steps.curves, count, {"stop": steps.stop})
        grids = [
            np.union1d(np.linspace(*span, _OUTLINE_POINTS), own["stop"])
            for span, own in zip(spans, stops, strict=True)
        ]
        times, curves = np.concatenate(grids), np.repeat(np.arange(count), list(map(len, grids)))
        cumhaz = steps.cumhaz_at(times, curves)
        points = {"time": times, "survival": np.exp(-cumhaz), "cumhaz": cumhaz}
        return split_by_curve(curves, count, points)

    def _hazard_outlines(self) -> list[dict[str, Array]]:
        steps = self._steps
        corners = {"time": np.column_stack([steps.start, steps.stop]).ravel()}
        corners |= {name: np.repeat(values, 2) for name, values in self._rates.items()}
        return split_by_curve(np.repeat(steps.curves, 2), self._sample.count, corners)

    def _overview(self) -> tuple[Grid, list[str]]:
        steps, (lower, upper) = self._steps, self._limit_names
        columns: dict[str, tuple[Array, Any]] = {
            "start": (steps.start, "{:.5g}".format),
            "stop": (steps.stop, "{:.5g}".format),
            "events": (steps.n_events, count_text),
            "exposure": (steps.exposure, count_text),
            "hazard": (self._rates["hazard"], number),
            lower: (self._rates["lower"], number),
            upper: (self._rates["upper"], number),
        }
        note = (
            "An event on a break counts in the later step."
            if self._has_breaks
            else "Breslow's steps: each ends at an event time."
        )
        if self._sample.units is not None and np.isnan(self._rates["upper"]).any():
            note += (
                " Robust limits are missing where the clusters at risk do not differ in their "
                "rates, as when only one is left or none has an event."
            )
        return self._grid(steps.curves, columns), [note]


def step_hazard(
    formula: str,
    data: Any,
    subset: Any = None,
    *,
    breaks: Any = None,
    weights: Any = None,
    weight_type: str | None = None,
    missing: str = "drop",
    alpha: float = 0.05,
    eval_env: Any = 0,
    cov_type: str | None = None,
) -> StepHazard:
    """Estimate each group's hazard as a step function (Kay, 1976).

    On a step with d events and the time at risk E::

        hazard = d / E        limits = hazard * exp(+-z / sqrt(d))        S(t) = exp(-H(t))

    where H is the integral of the hazard. A step without events has the limits 0 and
    ``-log(alpha / 2) / E``; with robust errors its upper limit is NaN.

    Parameters
    ----------
    formula : str
        As in ``kaplan_meier``. With ``| cluster``, the variance of d is the sum over clusters of
        their squared differences between observed and expected events.
    data, subset, missing, eval_env
        As in a model's ``from_formula``.
    breaks : array_like, optional
        Increasing times b1, b2, ... that make the steps [0, b1), [b1, b2), ..., the last without
        an end. An event on a break counts in the later step. By default the steps are Breslow's:
        one ends at each event time u_k, with ``E = n_k (u_k - u_(k-1))``, so that H agrees there
        with the Nelson-Aalen estimate. They leave the curve undefined after the last event.
    weights : str or array_like, optional
        Whole numbers act as repeated rows. Fractional ones make the errors robust.
    weight_type : {"frequency", "sampling"}, optional
        Sampling weights make the variance robust even if they are whole numbers.
    alpha : float
        One minus the coverage of the limits.
    cov_type : {None, "nonrobust", "robust", "small_sample"}
        As in ``kaplan_meier``.

    Returns
    -------
    StepHazard
        With ``table``, ``survival(times)``, ``summary()`` and ``plot()``.

    References
    ----------
    - Kalbfleisch, J. D. and Prentice, R. L. (1973). Marginal likelihoods based on Cox's regression
      and life model. Biometrika, 60, 267-278.
    - Breslow, N. E. (1974). Covariance analysis of censored survival data. Biometrics, 30, 89-99.
    - Kay, R. (1976). Regression Models and the Analysis of Censored Survival Data. PhD thesis,
      University of London.

    Examples
    --------
    >>> import clustersurv as cs
    >>> leukemia = cs.datasets.load("leukemia")
    >>> steps = cs.step_hazard("time + status ~ 1", leukemia, "treat == 0", breaks=[10])
    >>> steps.table[["start", "stop", "n_events", "exposure", "hazard"]].round(3)
       start  stop  n_events  exposure  hazard
    0    0.0  10.0      13.0     139.0   0.094
    1   10.0  23.0       8.0      43.0   0.186
    """
    check_alpha(alpha)
    namespace = caller_namespace(eval_env, reference=1)
    sample = read_groups(formula, data, namespace, subset, weights, missing, weight_type)
    edges = None if breaks is None else read_breaks(breaks, sample)
    return StepHazard(CurveSample(sample, "step_hazard", cov_type=cov_type), alpha, edges)
