"""New responses for the rows of a fitted model."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ...core.sampling.censoring import censoring_times, visits_around
from ...core.sampling.times import (
    EffectSampler,
    LogFrailty,
    Population,
    Survivors,
    family_quantile,
    risk_by_stratum,
    step_quantile,
)
from ...exceptions import DataWarning, warn
from ...formula.new_data import NewData
from ...models.copula.bivariate_aft import BivariateAFT
from ...models.cox.cox_ph import CoxPH
from ...models.frailty.frailty_aft import FrailtyAFT
from ...models.frailty.frailty_cox import FrailtyCox
from ...models.frailty.frailty_ph import FrailtyPH
from ...models.parametric.base import ParametricModel
from ...models.parametric.logistic_exponential import LogisticExponential
from ..requirements import has_fractional_weights
from .follow_up import follow, seen
from .refill import with_response

_COMPLETE = (
    BivariateAFT,
    CoxPH,
    FrailtyAFT,
    FrailtyCox,
    FrailtyPH,
    LogisticExponential,
    ParametricModel,
)
#: By what the bar means: what the other models leave out, and the nearest that do not.
_INCOMPLETE = {
    "matched": ("each set's own level", "FrailtyCox, FrailtyPH or FrailtyAFT"),
    "series": ("the joint law of a series", "FrailtyPH or FrailtyCox"),
    "pair": ("the joint law of a pair", "BivariateAFT"),
    "robust": ("the law of the errors", "ParametricAFT or FrailtyAFT"),
}


def simulate_like(
    results: Any, censored: Any, censor_time: Any, visits: Any, seed: Any
) -> pd.DataFrame:
    """Do the work of ``results.simulate``."""
    _check(results)
    sample, generator = results.model._sample, np.random.default_rng(seed)
    rows, (population, limits) = sample.rows, _population(results)
    times, schedule = population.draw(generator), None
    if censored is None and censor_time is None and visits is None:
        ends = np.minimum(censoring_times(rows, generator), limits)
        if rows.status.all():
            # The response may have no way to say that a row outlived a Cox baseline.
            times = np.minimum(times, limits)
    else:
        ends, schedule = follow(population, generator, censored, censor_time, visits, limits)
    response = seen(times, ends, schedule)
    if schedule is None and "lower" in sample.response:
        time, status = response["time"], response["status"] == 1
        before, after = time, time
        if rows.upper is not None:
            before, after = visits_around(rows, time, generator)
        response["lower"] = np.where(status, before, ends)
        response["upper"] = np.where(status, np.minimum(after, ends), np.inf)
    if "lower" in response and rows.entry is not None:
        response["lower"] = np.maximum(response["lower"], rows.entry)
    if "lower" in sample.response:
        del response["time"], response["status"]
    elif "status" not in sample.response and response["status"].all():
        del response["status"]
    return with_response(sample, response)


def _check(results: Any) -> None:
    model = results.model
    name, bar = type(model).__name__, model._accepts.cluster_role
    if not isinstance(model, _COMPLETE):
        lacking, others = _INCOMPLETE[bar]
        raise ValueError(f"{name} does not model {lacking}, so it cannot simulate. Fit {others}.")
    if model._options.get("likelihood") == "marginal":
        raise ValueError(
            "The marginal likelihood has no intercept, so it cannot simulate. Fit ParametricPH "
            "with likelihood='full'."
        )
    sample = model._require_data()
    if not results.converged:
        raise ValueError("This fit did not converge, so it has no estimates to simulate from.")
    rows = sample.rows
    if bar == "robust" and rows.entry is None and rows.clusters.max() + 1 < len(rows):
        warn(
            f"{name} does not model the dependence within `{sample.cluster_name}`, so the rows "
            "drawn are independent. FrailtyCox, FrailtyPH and FrailtyAFT draw cluster effects.",
            DataWarning,
        )
    if rows.case_weights.max() > 1 and not has_fractional_weights(sample):
        warn(
            "Each row gets one new response, whatever its weight. If the weights count subjects, "
            "repeat the rows before fitting, so that each subject gets its own.",
            DataWarning,
        )


def _effect(model: Any, params: Array) -> EffectSampler | None:
    if isinstance(model, FrailtyAFT):
        return LogFrailty("lognormal", float(params[-2]) ** 2)
    if isinstance(model, FrailtyPH | FrailtyCox):
        return LogFrailty(model._options["frailty"], float(params[-1]))
    return None


def _population(results: Any) -> tuple[Population, Array | float]:
    """Return the fitted law of the rows' times, and how far it describes each."""
    model, params = results.model, results.params
    rows, new = model._sample.rows, NewData.of_sample(model._sample)
    effect, entry, pairing = _effect(model, params), rows.entry, None
    if isinstance(model, CoxPH | FrailtyCox):
        is_plain = isinstance(model, CoxPH)
        steps = results._step_curves(new) if is_plain else results._fitted_curves(new, None)
        quantile = step_quantile(steps, entry)
        risk = risk_by_stratum(steps.log_risk, steps.strata)
        population = Population(quantile, rows.clusters, risk, effect, entry=entry)
        return population, steps.baseline.follow_up[steps.strata]
    curves = model._curves(params, new, None)
    if isinstance(model, BivariateAFT):
        pairing = model._copula, float(params[-1]), rows.extras["member"]
    elif effect is not None and model._conditions_on_entry(rows):
        effect = Survivors(effect, curves, rows.clusters, rows.entry)
    elif model._whole_line and entry is None:
        entry = np.zeros(len(rows))  # no response can hold a negative time
    parts = curves.family, curves.eta, curves.ancillary, curves.strata
    quantile, risk = family_quantile(*parts, entry), risk_by_stratum(curves.eta, curves.strata)
    return Population(quantile, rows.clusters, risk, effect, pairing, entry), np.inf
