"""Scores for adding x * g(t) to a proportional-hazards model, at a coefficient of zero."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...exceptions import DataError
from ..arrays import Array, inverse
from ..nonparametric.product_limit import ProductLimit
from ..optimise.likelihood import Likelihood, ParameterSpace
from ..parametric.family import StratumParameters
from ..parametric.hazards import HazardFunction, HazardTerm, ProportionalHazards
from ..risk_sets import tie_upper_limit
from ..rows import Rows
from ..segments import Segments, sort_values
from ..small_sample import ClusterInformation
from .partial import PartialLikelihood

TRANSFORMS = ("km", "rank", "identity", "log")
Transform = Callable[[Array], Array]


class TimeTrendScores(NamedTuple):
    """Derivatives of a model with p more parameters, one for each covariate's trend."""

    gradient: Array
    information: Array
    scores: Callable[[], Array]  # by cluster
    trends: Array  # the positions of the added parameters
    cluster_information: Callable[[Array | None], ClusterInformation]  # given coarser groups


def time_transform(rows: Rows, kind: str) -> Transform:
    """Return g(t): t, log t, its mid-rank, or 1 - S(t-) for the pooled Kaplan-Meier curve S."""
    if kind == "km":
        curve = ProductLimit(replace(rows, strata=None), None)
        failed = np.append(0, curve.restarted_distribution())
        return lambda times: failed[np.searchsorted(tie_upper_limit(curve.sets.times), times)]
    if kind == "rank":
        order = sort_values(rows.time)[0]
        ordered, counted = rows.time[order], np.append(0, np.cumsum(rows.case_weights[order]))

        def mid_rank(times: Array) -> Array:
            before = counted[np.searchsorted(tie_upper_limit(ordered), times)]
            up_to = counted[np.searchsorted(ordered, tie_upper_limit(times), "right")]
            return (before + up_to + 1) / 2

        return mid_rank
    return np.log if kind == "log" else np.asarray


def is_estimable(information: Array, count: int) -> bool:
    """Say whether the last ``count`` parameters have more than rounding error for information."""
    own, cross = information[:-count, :-count], information[:-count, -count:]
    adjusted = information[-count:, -count:] - cross.T @ inverse(own) @ cross
    if not np.isfinite(adjusted).all():
        return False
    return bool(np.abs(np.linalg.eigvalsh(adjusted)).min() > 1e-12 * np.abs(information).max())


def standardised(transform: Transform, rows: Rows) -> Transform:
    """Centre and scale g over the event times."""
    times = rows.time[rows.status]
    if times.max() <= tie_upper_limit(times.min()):
        raise DataError("The events all fall at one time, so no effect can be seen to change.")
    with np.errstate(all="ignore"):
        at_events = np.asarray(transform(times), dtype=float)
    if not np.isfinite(at_events).all() or np.ptp(at_events) == 0:
        raise DataError(
            "The transform must be finite at the event times, and vary over them. Use "
            "transform='rank'."
        )
    return lambda times: (transform(times) - at_events.mean()) / at_events.std()


def partial_trends(
    likelihood: PartialLikelihood, params: Array, transform: Transform
) -> TimeTrendScores:
    """Return the trend scores of a partial likelihood, which needs g at event times only."""
    sets, rows = likelihood.sets, likelihood.rows
    g, terms = standardised(transform, rows)(sets.times), likelihood.at(params)
    weighted = terms.schoenfeld() * rows.case_weights[sets.order[: sets.n_events]]
    cross = terms.information(g)

    def scores() -> Array:
        return np.vstack([likelihood.cluster_scores(terms, factor) for factor in (None, g)])

    return TimeTrendScores(
        np.append(weighted.sum(axis=1), weighted @ sets.ties.repeat(g)),
        np.block([[terms.information(), cross], [cross, terms.information(g * g)]]),
        scores,
        len(params) + np.arange(len(params)),
        lambda groups: likelihood.cluster_information(params, groups, (1.0, g)),
    )


class _TrendingHazards(ProportionalHazards):
    """A family with log hazard ratios x'c g(t), for c = 0 and the given ancillaries only.

    g is constant between the times and entries of a stratum's rows, so the baseline's integrals
    over those gaps give every derivative exactly. The trending covariates are in ``rows.extras``.
    """

    def __init__(
        self, family: ProportionalHazards, ancillary: Array, rows: Rows, g: Transform, count: int
    ) -> None:
        super().__init__(family.baseline, family.n_strata)
        self.base, self.ancillary = family, ancillary
        self.positive = np.append(family.positive, np.zeros(count, dtype=bool))
        ends = [rows.time, np.zeros(len(rows)), *([] if rows.entry is None else [rows.entry])]
        self._times = np.unique(ends)
        self._cells = np.unique([self._cell(rows, times) for times in ends])
        strata, ranks = np.divmod(self._cells, len(self._times))
        # Each stratum's first cell is time zero, and every other one ends a gap.
        grid, gap = self._times[ranks], np.flatnonzero(ranks)
        own = StratumParameters(strata[gap], self.n_strata).of_rows(ancillary)
        hazard = self.baseline.log_cumhaz(grid[gap - 1], grid[gap])(own)
        self.g, moments = np.zeros(len(grid)), np.zeros((3 + len(own), len(grid)))
        self.g[gap] = trend = g(grid[gap])
        powers = np.vstack([np.ones(len(gap)), trend, trend**2, trend * hazard.gradient])
        moments[:, gap] = powers * np.exp(hazard.value)
        self._sums = Segments.of_runs(strata).cumsum(moments)

    def _cell(self, rows: Rows, times: Array) -> Array:
        strata = rows.stratum_codes.astype(np.int64)
        return strata * len(self._times) + np.searchsorted(self._times, times)

    def _position(self, rows: Rows, times: Array) -> Array:
        return np.searchsorted(self._cells, self._cell(rows, times))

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
        base, x = self.base.log_hazard(rows), rows.extras["trending"]
        g, none = self.g[self._position(rows, rows.time)], np.zeros(len(rows))

        def term(_: Array) -> HazardTerm:
            fixed = base(self.ancillary)
            return self._extend(fixed, x, g, np.zeros_like(fixed.gradient), none)

        return term

    def log_exposure(self, rows: Rows) -> HazardFunction:
        base, x = self.base.log_exposure(rows), rows.extras["trending"]
        own = StratumParameters(rows.strata, self.n_strata)

        def term(_: Array) -> HazardTerm:
            fixed, sums = base(self.ancillary), self._sums[:, self._position(rows, rows.time)]
            if rows.entry is not None:
                sums -= self._sums[:, self._position(rows, rows.entry)]
            means = sums[1:] / np.where(sums[0] > 0, sums[0], 1.0)
            mean, cross = means[0], own.spread(means[2:])
            return self._extend(fixed, x, mean, cross - mean * fixed.gradient, means[1] - mean**2)

        return term


def parametric_trends(
    build: Callable[[Rows, ProportionalHazards], Likelihood],
    rows: Rows,
    family: ProportionalHazards,
    params: Array,
    columns: list[int],
    transform: Transform,
) -> TimeTrendScores:
    """Return the trend scores of a right-censored full likelihood at its working ``params``."""
    exog = rows.exog[columns]
    trending = (exog - exog.mean(axis=1, keepdims=True)) / exog.std(axis=1, keepdims=True)
    first = len(rows.exog) + len(family.positive)
    ancillary, g = params[len(rows.exog) : first], standardised(transform, rows)
    extended = _TrendingHazards(family.rescaled(rows), ancillary, rows, g, len(columns))
    likelihood = build(replace(rows, extras={"trending": trending}), extended)
    point = np.insert(params, first, np.zeros(len(columns)))
    _, gradient, hessian = likelihood.evaluate(point)
    used = np.flatnonzero(~likelihood.space.positive | (point > 0))
    information, events = -hessian[np.ix_(used, used)], rows.events_by_cluster
    return TimeTrendScores(
        gradient[used],
        information,
        lambda: likelihood.scores(point)[used],
        first + np.arange(len(columns)),
        # The extended family has its second derivatives only as a total.
        lambda groups: ClusterInformation.proportional(information, events).by_unit(groups),
    )
