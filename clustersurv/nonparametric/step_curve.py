"""What the Kaplan-Meier, Aalen-Johansen and mean count curves share."""

from __future__ import annotations

from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..base.prediction.request import read_times
from ..core.arrays import Array
from ..core.nonparametric.product_limit import ProductLimit, survival_limits
from ..core.risk_sets import tie_upper_limit
from ..exceptions import BiasWarning, DataWarning
from .curve import Curve, split_by_curve
from .curve_sample import START_LATER, CurveSample


def read_horizon(tau: Any, sample: CurveSample) -> float:
    """Read the time up to which an area is wanted."""
    try:
        (horizon,) = read_times(tau, sample, "tau")
    except ValueError:
        raise ValueError(f"`tau` must be one finite time, 0 or more, not {tau!r}.") from None
    return float(horizon)


def known_until(sample: CurveSample, fit: ProductLimit) -> Array:
    """Return how far each curve is known, and warn if it ends before all rows have entered."""
    curves, ends = fit.sets.strata, sample.ends.copy()
    ends[curves[fit.all_fail]] = np.inf
    if sample.rows.entry is not None:
        last_entry = np.zeros(sample.count)
        np.maximum.at(last_entry, sample.codes, sample.rows.entry)
        early = fit.all_fail & (fit.sets.times <= tie_upper_limit(last_entry[curves]))
        if early.any():
            sample.warn(
                f"Survival falls to zero at {fit.sets.times[early][0]:g} in "
                f"{sample.named(curves[early])}: all at risk fail before others enter, and "
                f"the later rows cannot raise it. {START_LATER}",
                DataWarning,
            )
    return ends


class StepCurve(Curve):
    """Curves that step at the event times of a product-limit estimate."""

    _fit: ProductLimit

    #: Why a robust variance would be zero.
    _no_variation = "the same share has failed in every cluster at risk"

    def _survival_limits(self) -> Array:
        """Return the lower and upper limits of survival at each event time."""
        fit, curves = self._fit, self._fit.sets.strata
        log_se = self._sample.standard_errors(fit.log_survival_variance(), curves)
        with np.errstate(divide="ignore", invalid="ignore"):
            limits = survival_limits(fit.log_survival, log_se, self._critical(curves), "loglog")
        return np.where(fit.log_survival < 0, limits, 1.0)

    def _degenerate(self, variance: Array, independent: Array) -> Array:
        """Mask the robust variances that are zero up to rounding, and warn of them."""
        sample, sets = self._sample, self._fit.sets
        degenerate = sample.is_degenerate(variance, independent, sets.strata)
        if (when := np.atleast_2d(degenerate).any(axis=0)).any():
            sample.warn(
                f"The robust error is zero at time {sets.times[when][0]:g} in "
                f"{sample.named(sets.strata[when])}, and is left missing: {self._no_variation}.",
                BiasWarning,
            )
        return degenerate

    def _survival(self, times: Array, curves: Array) -> Array:
        return self._fit.sets.step_values(self._fit.survival, times, curves, before=1.0)

    def _cumhaz(self, times: Array, curves: Array) -> Array:
        return self._fit.sets.step_values(self._fit.cumhaz, times, curves)

    def _read(self, values: Array, times: Any, name: str) -> pd.DataFrame:
        """Tabulate a step function from zero, given its values at the event times."""
        return self._by_time(times, name, partial(self._fit.sets.step_values, values))

    def _cumhaz_outlines(self) -> list[dict[str, Array]]:
        fit, sample, curves = self._fit, self._sample, self._fit.sets.strata
        variance = fit.cumhaz_variance()
        scale = fit.sets.by_stratum.cumsum(fit.n_events / fit.n_risk**2)
        variance = np.where(sample.is_degenerate(variance, scale, curves), np.nan, variance)
        se = sample.standard_errors(variance, curves)
        lower, upper = self._log_limits(fit.cumhaz, se, curves)
        return self._steps({"cumhaz": fit.cumhaz, "lower": lower, "upper": upper})

    def _area_table(
        self, horizon: float, area: Array, variance: Array, has_events: Array
    ) -> pd.DataFrame:
        """Tabulate each curve's area up to the horizon, with its error and limits."""
        sample = self._sample
        curves = np.arange(sample.count)
        known = horizon <= tie_upper_limit(self._known_until)
        area, variance = np.where(known, [area, variance], np.nan)
        se = sample.standard_errors(variance, curves)
        if sample.units is not None:
            # After the first event, a zero error means only that the influences cancel.
            se[(se < 1e-10 * horizon) & has_events] = np.nan
        margin = self._critical(curves) * se
        lower, upper = np.clip([area - margin, area + margin], 0.0, horizon)
        columns = {"tau": horizon, "estimate": area, "se": se, "lower": lower, "upper": upper}
        return sample.frame(curves, columns | sample.df_column(curves))

    def _steps(
        self, levels: dict[str, Array], from_one: Collection[str] = ()
    ) -> list[dict[str, Array]]:
        """Return each curve's corners of step functions, given their levels at the event times.

        Those named in ``from_one`` start at one, and the others at zero.
        """
        sets, sample, outlines = self._fit.sets, self._sample, []
        parts = split_by_curve(sets.strata, sample.count, {"time": sets.times, **levels})
        for own, origin, end in zip(parts, sample.origins, sample.ends, strict=True):
            knots = np.concatenate([[origin], own.pop("time"), [end]])
            steps = {k: np.repeat(np.append(float(k in from_one), v), 2) for k, v in own.items()}
            outlines.append({"time": np.repeat(knots, 2)[1:-1], **steps})
        return outlines

    def _outlines(self) -> list[dict[str, Array]]:
        lower, upper = self._survival_limits()
        levels = {"survival": self._fit.survival, "lower": lower, "upper": upper}
        return self._steps(levels | {"cumhaz": self._fit.cumhaz}, from_one=levels)

    def _sizes(self) -> dict[str, Array]:
        """Return the summary's counts of rows and of subjects, by curve."""
        sample = self._sample
        is_split, _, first_rows = sample.follow_up
        counts = {"rows" if is_split else "n": sample.total(1.0)}
        if is_split and first_rows is not None:
            counts["subjects"] = sample.total(np.bincount(first_rows, minlength=len(sample.rows)))
        return counts
