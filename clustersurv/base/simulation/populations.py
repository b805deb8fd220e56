"""The fitted distribution of each row's time, for a model's ``_population``."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...core.cox.step_curves import StepCurves
from ...core.parametric.curves import Curves
from ...core.sampling.times import (
    EffectsGivenEntry,
    Population,
    RowEffects,
    family_quantile,
    risk_by_stratum,
    step_quantile,
)
from ...formula.new_data import NewData
from ..specification import Specification


def fitted_population(
    model: Specification, params: Array, pairing: Any = None
) -> tuple[Population, Array | float]:
    """Invert the fitted curves, given the model's random effect or a copula's ``pairing``."""
    sample, effect = model._require_data(), model._cluster_effect()
    rows, entry = sample.rows, sample.rows.entry
    curves = model._curves(params, NewData.of_sample(sample), None)
    clusters = rows.clusters if rows.levels is None else np.arange(len(rows))
    sampler = None if effect is None else effect.sampler(params)
    if isinstance(curves, StepCurves):
        risk = risk_by_stratum(curves.log_risk, curves.strata)
        population = Population(step_quantile(curves, entry), clusters, risk, sampler, entry=entry)
        return population, curves.baseline.follow_up[curves.strata]
    assert isinstance(curves, Curves)
    if effect is not None and effect.conditions_on_entry and entry is not None and entry.any():
        if isinstance(sampler, RowEffects):
            sampler = replace(sampler, given=(curves, rows.clusters, entry))
        else:
            sampler = EffectsGivenEntry(effect.sampler(params), curves, rows.clusters, entry)
    elif model._traits().allows_negative_times and entry is None:
        entry = np.zeros(len(rows))  # no response can hold a negative time
    quantile = family_quantile(curves.family, curves.eta, curves.ancillary, curves.strata, entry)
    risk = risk_by_stratum(curves.eta, curves.strata)
    return Population(quantile, clusters, risk, sampler, pairing, entry), np.inf
