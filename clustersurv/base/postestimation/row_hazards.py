"""The fitted cumulative hazard of each row, from which residuals are made."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...core.arrays import Array
from ...core.effects import EffectDistribution
from ...core.frailty.truncation import EntryHistories
from ...core.rows import Rows
from ...exceptions import DataError
from ...formula.new_data import NewData
from ..record import FitRecord
from ..traits import SharedEffect, SurvivalCurves

#: Residuals under a frailty revisit a cluster's earlier rows at each entry: this bounds the visits.
MAX_PAST_ROWS = 20_000_000


def cluster_shifts(fit: FitRecord) -> Array:
    """Return each row's estimated cluster effect, as a shift of the linear predictor."""
    is_frailty, new = fit.model._require_effect().is_frailty, NewData.of_sample(fit.sample)
    effects, clusters = fit.posterior().of_rows(new.groups, new.random)
    shifts = np.log(effects.frailty_moments()[0]) if is_frailty else effects.shift_moments()[0]
    return shifts[clusters]


def has_entry_and_effect(fit: FitRecord) -> bool:
    """Say whether a row's history before its entry is informative of its cluster's effect."""
    return fit.effect is not None and fit.sample.rows.entry is not None


def row_hazards(fit: FitRecord, rows: Rows, conditional: bool = False) -> tuple[Array, Array]:
    """Return H(time) - H(entry), and H(upper) - H(time) for interval-censored rows."""
    model = fit.model
    new = replace(NewData.of_sample(model._sample), groups=None)
    if conditional:
        new = replace(new, offset=cluster_shifts(fit) + (0 if new.offset is None else new.offset))
    elif has_entry_and_effect(fit):
        return _hazards_since_entry(fit, new)
    curves = model._curves(fit.params, new, None if conditional else model._prior(fit.params))

    lower = _cumhaz(curves, rows.time)
    window = np.maximum(_cumhaz(curves, rows.upper, rows.bounded) - lower, 0)
    return lower - _cumhaz(curves, rows.entry), window


def marginal_cumhaz(fit: FitRecord, times: Array) -> Array:
    """Return each row's H at its element of ``times``, averaged over any cluster effect."""
    new = replace(NewData.of_sample(fit.sample), groups=None)
    return _cumhaz(fit.model._curves(fit.params, new, fit.model._prior(fit.params)), times)


def _cumhaz(curves: SurvivalCurves, times: Array | None, mask: Array | bool = True) -> Array:
    if times is None:
        return np.zeros(1)
    values, some = np.zeros(len(times)), np.flatnonzero(mask & (times > 0))
    values[some] = curves.cumhaz(some, times[some])
    return values


def _hazards_since_entry(fit: FitRecord, new: NewData) -> tuple[Array, Array]:
    """As ``row_hazards``, averaged over the distribution of the effect at each row's entry."""
    rows, effect, entry = fit.sample.rows, fit.model._require_effect(), fit.sample.rows.entry_times
    if not isinstance(effect, SharedEffect):
        raise ValueError(
            f"With late entry or start-stop rows, {type(fit.model).__name__} has residuals only at "
            "the estimated effects. Use residuals(conditional=True)."
        )
    histories = EntryHistories(rows, effect.conditions_on_entry)
    if histories.length > MAX_PAST_ROWS:
        raise DataError(
            f"Population-averaged residuals would revisit {histories.length:,} earlier rows of "
            f"these clusters, and the most is {MAX_PAST_ROWS:,}. Use conditional=True."
        )
    curves = fit.model._curves(fit.params, new, None)

    def averaged(effects: EffectDistribution, which: Array, some: Array, ends: Array) -> Array:
        def since_entry(cells: Array, shift: Array) -> tuple[Array, Array]:
            own = some[cells]
            end, start = (effect.shifted_cumhaz(curves, own, t[own], shift) for t in (ends, entry))
            return end - start, end - start

        with np.errstate(all="ignore"):
            return effects.average(which, since_entry)[0]

    ends = [rows.time] if rows.upper is None else [rows.time, rows.point_times(1.0)]
    prior, everyone = effect.prior(fit.params), np.arange(len(rows))
    hazards = np.array([averaged(prior, 0 * everyone, everyone, end) for end in ends])
    for history in histories:
        effects = effect.given_history(fit.params, history, curves)
        hazards[:, history.entering] = [
            averaged(effects, history.history, history.entering, end) for end in ends
        ]
    return hazards[0], np.maximum(hazards[-1] - hazards[0], 0)
