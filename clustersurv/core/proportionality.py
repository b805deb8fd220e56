"""Scores for adding x * g(t) to a proportional-hazards model, at a coefficient of zero."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .arrays import Array
from .hazards import HazardFunction, HazardTerm, ProportionalHazards
from .likelihood import Likelihood, ParameterSpace
from .partial import PartialLikelihood
from .risk_sets import RiskSets, widened
from .rows import Rows
from .segments import sum_by

TRANSFORMS = ("km", "rank", "identity", "log")
Transform = Callable[[Array], Array]


class Extended(NamedTuple):
    """Derivatives of a model with p more parameters, one for each covariate's trend."""

    gradient: Array
    information: Array
    scores: Callable[[], Array]  # by cluster
    trends: Array  # the positions of the added parameters


def time_transform(rows: Rows, kind: str) -> Transform:
    """Return g: time, its log, its mid-rank, or the pooled share that has failed before it."""
    if kind == "km":
        sets = RiskSets(rows.time, rows.status, rows.entry)
        at_risk, events = sets.sums(rows.case_weights[sets.order])
        failed = np.append(0, 1 - np.cumprod(1 - events / at_risk))
        return lambda times: failed[np.searchsorted(widened(sets.times), times)]
    if kind == "rank":
        order = np.argsort(rows.time)
        ordered, counted = rows.time[order], np.append(0, np.cumsum(rows.case_weights[order]))

        def mid_rank(times: Array) -> Array:
            before = counted[np.searchsorted(widened(ordered), times)]
            return (before + counted[np.searchsorted(ordered, widened(times), "right")] + 1) / 2

        return mid_rank
    return np.log if kind == "log" else np.asarray


def _standardised(transform: Transform, rows: Rows) -> Transform:
    with np.errstate(all="ignore"):
        at_events = np.asarray(transform(rows.time[rows.status]), dtype=float)
    if not np.isfinite(at_events).all() or np.ptp(at_events) == 0:
        raise ValueError("The transform must be finite at the event times, and vary over them.")
    return lambda times: (transform(times) - at_events.mean()) / at_events.std()


def partial_trends(likelihood: PartialLikelihood, params: Array, transform: Transform) -> Extended:
    """Extend a partial likelihood, in which g matters at the event times only."""
    sets, rows = likelihood.sets, likelihood.rows
    g, terms = _standardised(transform, rows)(sets.times), likelihood.at(params)
    weighted = terms.schoenfeld() * rows.case_weights[sets.order[: sets.n_events]]
    cross = terms.information(g)

    def scores() -> Array:
        by_row = np.vstack([terms.score_residuals(), terms.score_residuals(g)])
        return sum_by(rows.clusters[sets.order], by_row)

    return Extended(
        np.append(weighted.sum(axis=1), weighted @ sets.ties.repeat(g)),
        np.block([[terms.information(), cross], [cross, terms.information(g * g)]]),
        scores,
        len(params) + np.arange(len(params)),
    )


class _TrendingHazards(ProportionalHazards):
    """A family with log hazard ratios x'c g(t), which can be evaluated at c = 0 only.

    g is constant between the rows' own times, so the baseline's integrals over those gaps give
    every derivative exactly. The trending covariates travel in ``rows.extras``.
    """

    def __init__(self, family: ProportionalHazards, grid: Array, g: Array, count: int) -> None:
        super().__init__(family.baseline)
        self.plain, self.grid, self.g = family, grid, g
        self.positive = np.append(family.positive, np.zeros(count, dtype=bool))
        self._gaps = self.baseline.log_cumhaz(np.append(0, grid[:-1]), grid)

    def rescaled(self, rows: Rows) -> ProportionalHazards:
        return self

    def space(self, coefficients: ParameterSpace, rows: Rows) -> ParameterSpace:
        return coefficients.extended(self.positive)

    def _extend(
        self, term: HazardTerm, x: Array, mean: Array, cross: Array, variance: Array
    ) -> HazardTerm:
        def curvature(weights: Array) -> Array:
            mixed = (cross * weights) @ x.T
            own = (x * (weights * variance)) @ x.T
            return np.block([[term.curvature(weights), mixed], [mixed.T, own]])

        return HazardTerm(term.value, np.vstack([term.gradient, x * mean]), curvature)

    def log_hazard(self, rows: Rows) -> HazardFunction:
        plain, m = self.plain.log_hazard(rows), len(self.plain.positive)
        g, none = self.g[np.searchsorted(self.grid, rows.time)], np.zeros(len(rows))
        x = rows.extras["trending"]
        return lambda params: self._extend(plain(params[:m]), x, g, np.zeros((m, len(g))), none)

    def log_exposure(self, rows: Rows) -> HazardFunction:
        plain, m = self.plain.log_exposure(rows), len(self.plain.positive)
        last = np.searchsorted(self.grid, rows.time)

        def term(params: Array) -> HazardTerm:
            gaps, whole = self._gaps(params[:m, None]), plain(params[:m])
            moments = np.vstack([np.ones(len(self.g)), self.g, self.g**2, self.g * gaps.gradient])
            sums = np.cumsum(moments * np.exp(gaps.value), axis=1)[:, last]
            mean, square, cross = sums[1] / sums[0], sums[2] / sums[0], sums[3:] / sums[0]
            x = rows.extras["trending"]
            return self._extend(whole, x, mean, cross - mean * whole.gradient, square - mean**2)

        return term


def parametric_trends(
    build: Callable[[Rows, ProportionalHazards], Likelihood],
    rows: Rows,
    family: ProportionalHazards,
    params: Array,
    columns: list[int],
    transform: Transform,
) -> Extended:
    """Extend a full likelihood of right-censored rows. ``params`` are its working parameters."""
    exog = rows.exog[columns]
    trending = (exog - exog.mean(axis=1, keepdims=True)) / exog.std(axis=1, keepdims=True)
    grid = np.unique(rows.time[rows.time > 0])
    g = _standardised(transform, rows)(grid)
    extended = _TrendingHazards(family.rescaled(rows), grid, g, len(columns))
    likelihood = build(replace(rows, extras={"trending": trending}), extended)
    first = len(rows.exog) + len(family.positive)
    point = np.insert(params, first, np.zeros(len(columns)))
    _, gradient, hessian = likelihood.evaluate(point)
    used = np.flatnonzero(~likelihood.space.positive | (point > 0))
    return Extended(
        gradient[used],
        -hessian[np.ix_(used, used)],
        lambda: likelihood.scores(point)[used],
        first + np.arange(len(columns)),
    )
