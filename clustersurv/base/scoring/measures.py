"""The measures of discrimination and calibration, with errors over the clusters."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ...core.arrays import Array
from ...core.cox.concordance import concordance
from ...core.cox.partial import PartialLikelihood
from ...core.cox.subdistribution import SubdistributionLikelihood, SubdistributionSets, exits
from ...core.nonparametric.accuracy import Censoring, Horizon, Measure
from ...core.nonparametric.curve_leverage import curve_leverage
from ...core.optimise.newton import maximise
from ...core.risk_sets import RiskSets
from ...core.segments import Segments, sum_by
from ...exceptions import DataError
from ..covariance.units import FEW_CLUSTERS
from ..hypothesis_test import critical_value
from .scored import Scored

AT_TIMES = ("brier", "auc", "observed_expected")


class Errors(NamedTuple):
    """The infinitesimal jackknife: each unit's influence is summed, and scaled by ``factors``."""

    units: Array
    factors: Array
    df: float
    by_rows: bool

    @classmethod
    def of(cls, scored: Scored, is_small_sample: bool) -> Errors:
        """Correct for few clusters if asked to, or if they are few. Under three, use the rows."""
        weights, units = scored.rows.case_weights, scored.units
        if units is None or units.max() < 2:
            is_repeated = scored.is_repeated and units is None
            factors = weights**-0.5 if is_repeated else np.ones(len(weights))
            return cls(np.arange(len(weights)), factors, np.inf, True)
        sizes = np.bincount(units, weights)
        factors = np.sqrt(np.bincount(units) / sizes) if scored.is_repeated else np.ones(len(sizes))
        if is_small_sample or sizes.sum() ** 2 < (FEW_CLUSTERS - 1e-6) * (sizes @ sizes):
            inflation, (df,) = curve_leverage(sizes, Segments(np.array([len(sizes)])))
            return cls(units, factors * inflation, df, False)
        return cls(units, factors, np.inf, False)

    def se(self, measure: Measure) -> float:
        """Return the standard error, which is NaN where the influences show no variation."""
        totals = measure.influence if self.by_rows else sum_by(self.units, measure.influence)
        se = float(np.linalg.norm(totals * self.factors))
        return se if se > 1e-12 * abs(measure.estimate) > 0 else np.nan


def _concordance(scored: Scored, sets: RiskSets, errors: Errors) -> tuple[float, float]:
    # A pair has the product of its rows' weights, and within a set that set's weight.
    weights = scored.rows.case_weights ** (0.5 if scored.is_matched else 1)
    counts = concordance(sets, scored.linear, weights, errors.units, errors.factors)
    return counts.estimate, counts.se if counts.se > 1e-12 else np.nan


def _slope(scored: Scored, sets: RiskSets, errors: Errors) -> tuple[float, float]:
    """Fit the linear predictor as the one covariate of a Cox or Fine-Gray model."""
    linear = scored.linear
    if np.ptp(linear) <= 1e-12 * np.abs(linear).max():
        return np.nan, np.nan
    rows = replace(scored.rows, exog=linear[None], groups=None if errors.by_rows else errors.units)
    likelihood: PartialLikelihood
    try:
        if scored.is_subdistribution:
            likelihood = SubdistributionLikelihood(
                rows, SubdistributionSets(rows, *exits(rows), None)
            )
        else:
            likelihood = PartialLikelihood(rows, sets, "efron")
        optimum = maximise(likelihood, likelihood.space.working(np.ones(1)))
        if optimum.outcome != "converged":
            optimum = maximise(likelihood)
    except (DataError, np.linalg.LinAlgError):
        return np.nan, np.nan
    if optimum.outcome != "converged":
        return np.nan, np.nan
    information, scale = -optimum.evaluation.hessian[0, 0], likelihood.space.matrix[0, 0]
    influence = likelihood.scores(optimum.params)[0] * errors.factors * scale / information
    return optimum.params[0] * scale, float(np.linalg.norm(influence))


def _of_linear(scored: Scored, errors: Errors) -> list[tuple[float, float]]:
    rows, time = scored.rows, scored.rows.time
    if not rows.status.any():
        return [(np.nan, np.nan)] * 2
    if scored.is_subdistribution:
        # After a competing event, a row is known never to have this one.
        time = np.where(scored.ended & ~rows.status, 2 * time.max() + 1, time)
    sets = RiskSets(time, rows.status, rows.entry, rows.strata)
    found = _concordance(scored, sets, errors)
    return [found, (np.nan, np.nan) if np.isnan(found[0]) else _slope(scored, sets, errors)]


def censoring_of(scored: Scored) -> Censoring:
    """Return the censoring curve of these rows."""
    return Censoring(scored.rows.time, scored.ended, scored.rows.status, scored.rows.case_weights)


@np.errstate(all="ignore")
def measure_table(scored: Scored, times: Array, errors: Errors, alpha: float) -> pd.DataFrame:
    """Return each measure with its error and limits. It is NaN where the rows do not give it."""
    found = np.full((len(AT_TIMES), len(times), 2), np.nan)
    if len(times):
        censoring, order = censoring_of(scored), np.argsort(scored.linear)
        for j, (time, risk) in enumerate(zip(times, scored.risks, strict=True)):
            if censoring.reaches(time) and not np.isnan(risk).any():
                at = Horizon(censoring, time)
                measures = at.brier(risk), at.auc(risk, order), at.observed_expected(risk)
                found[:, j] = [(measure.estimate, errors.se(measure)) for measure in measures]
    names = np.append(["concordance", "calibration_slope"], np.repeat(AT_TIMES, len(times)))
    estimate, se = np.vstack([_of_linear(scored, errors), found.reshape(-1, 2)]).T
    margin = np.array([[-1.0], [1.0]]) * critical_value(alpha, errors.df) * se
    lower, upper = np.select(
        [names == "calibration_slope", names == "observed_expected"],
        [estimate + margin, estimate * np.exp(margin / estimate)],
        _share_limits(estimate, margin),
    )
    time = np.append([np.nan] * 2, np.tile(times, len(AT_TIMES)))
    columns = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
    return pd.DataFrame({"measure": names.tolist(), "time": time, **columns})


def _share_limits(estimate: Array, margin: Array) -> Array:
    return special.expit(special.logit(estimate) + margin / (estimate * (1 - estimate)))


@np.errstate(all="ignore")
def calibration_table(
    scored: Scored, risk: Array, time: float, count: int, is_small_sample: bool, alpha: float
) -> pd.DataFrame:
    """Compare the mean predicted risk with the Aalen-Johansen one, in groups of similar risk."""
    levels, codes = np.unique(risk.round(13), return_inverse=True)
    if len(levels) > count:
        weights = np.bincount(codes, scored.rows.case_weights)
        middles = (np.cumsum(weights) - weights / 2) / weights.sum()
        codes = (middles * count).astype(np.intp)[codes]
    lines = []
    for code in np.unique(codes):
        chosen = np.flatnonzero(codes == code)
        own = scored.take(chosen)
        censoring, weights = censoring_of(own), own.rows.case_weights
        at, errors = Horizon(censoring, time), Errors.of(own, is_small_sample)
        observed = at.observed()
        share = np.clip(observed.estimate, 0, 1) if censoring.reaches(time) else np.float64("nan")
        se = errors.se(observed) if 0 < share < 1 - 1e-12 else np.nan
        limits = _share_limits(share, np.array([-1, 1]) * critical_value(alpha, errors.df) * se)
        predicted = np.average(risk[chosen], weights=weights)
        lines.append([weights.sum(), weights @ at.is_case, predicted, share, se, *limits])
    columns = ["n", "events", "predicted", "observed", "se", "lower", "upper"]
    return pd.DataFrame(lines, columns=columns)
