"""Drawing cluster effects, survival times, and follow-up like that of a data set."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from .arrays import TIE_TOLERANCE, Array
from .baselines import Exponential, Weibull
from .copulas import Copula
from .curves import Curves
from .family import Family
from .hazards import ProportionalHazards
from .risk_sets import RiskSets, widened
from .rows import Rows
from .segments import sum_by
from .step_curves import StepCurves

#: Draws what each of n clusters adds to its linear predictor.
EffectSampler = Callable[[np.random.Generator, int], Array]
#: Maps cells of (row, cluster effect, probability) to that quantile of the row's time.
Quantile = Callable[[Array, Array, Array], Array]

# A Korobov lattice in the unit cube, over a row, its cluster's effect and its own error.
_POINTS, _MULTIPLIER = 2039, 653
_RANKS = np.arange(_POINTS) * _MULTIPLIER ** np.arange(3)[:, None] % _POINTS
_LEVELS = (np.arange(_POINTS) + 0.5) / _POINTS
_POWER_LAWS = (Weibull, Exponential)
_MOST_ROUNDS, _CELLS_AT_ONCE = 60, 1 << 18


def _log_gamma(generator: np.random.Generator, n: int, theta: float) -> Array:
    # A gamma variate of small shape underflows, but one of shape + 1 times U ** (1 / shape) has
    # the same law, and a finite log.
    raised = generator.gamma(1 / theta + 1, theta, n)
    return np.log(raised) - theta * generator.standard_exponential(n)


def _log_lognormal(generator: np.random.Generator, n: int, theta: float) -> Array:
    return np.sqrt(theta) * generator.standard_normal(n)


def _log_inverse_gaussian(generator: np.random.Generator, n: int, theta: float) -> Array:
    # (u - 1)**2 / (theta u) is chi-square. That leaves u and 1 / u, and u has the odds 1 : u.
    size = 2 * np.arcsinh(np.sqrt(theta) * np.abs(generator.standard_normal(n)) / 2)
    return np.where(generator.logistic(size=n) > size, size, -size)


def _log_stable(generator: np.random.Generator, n: int, theta: float) -> Array:
    # Kanter's representation of the law whose Laplace transform is exp(-s ** index).
    index, angle = 1 - theta, np.pi * (1 - generator.random(n))
    ratio = np.log(np.sin(theta * angle) / generator.standard_exponential(n))
    return np.log(np.sin(index * angle)) + (theta * ratio - np.log(np.sin(angle))) / index


_LOG_FRAILTIES = {
    "gamma": _log_gamma,
    "lognormal": _log_lognormal,
    "invgauss": _log_inverse_gaussian,
    "stable": _log_stable,
}


@dataclass(frozen=True)
class LogFrailty:
    """An ``EffectSampler`` of log u, for a key of ``FRAILTIES``. The lognormal gives a normal."""

    law: str
    theta: float

    def __call__(self, generator: np.random.Generator, n: int) -> Array:
        if self.theta < 1e-100:
            return np.zeros(n)
        return _LOG_FRAILTIES[self.law](generator, n, self.theta)


def _effect_quantiles(effect: EffectSampler, generator: np.random.Generator, each: int) -> Array:
    return np.sort(effect(generator, each * _POINTS))[each // 2 :: each].copy()


@lru_cache(maxsize=64)
def _known_quantiles(effect: LogFrailty) -> Array:
    return _effect_quantiles(effect, np.random.default_rng(0), 129)


@dataclass(frozen=True)
class Population:
    """The joint law of some rows' times."""

    quantile: Quantile
    #: The cluster code of each row.
    clusters: Array
    #: Sorting by this brings rows with like times together.
    risk: Array
    effect: EffectSampler | None = None
    #: For pairs: the copula, its theta, and each row's member, 0 or 1.
    pairing: tuple[Copula, float, Array] | None = None
    #: Each row's time of entry, which its quantiles already take it to outlive.
    entry: Array | None = None

    def __len__(self) -> int:
        return len(self.clusters)

    def draw(self, generator: np.random.Generator) -> Array:
        """Draw a time for each row: infinite if it never fails."""
        count = int(self.clusters.max()) + 1
        shifts = np.zeros(count) if self.effect is None else self.effect(generator, count)
        if self.pairing is None:
            probabilities = generator.random(len(self))
        else:
            copula, theta, member = self.pairing
            first = generator.standard_exponential(count)
            both = np.stack([first, copula.draw_partner(generator, first, theta)])
            probabilities = -np.expm1(-both[member, self.clusters])
        return self._times(np.arange(len(self)), shifts[self.clusters], probabilities)

    def representatives(self, generator: np.random.Generator) -> tuple[Array, Array]:
        """Return rows, and times for them, that stand evenly for the law of a random row's time.

        They owe nothing to what ``draw`` gave. Only an effect of unknown law uses the generator.
        """
        if isinstance(self.effect, Survivors):
            draws = [self.draw(generator) for _ in range(_POINTS // len(self) + 1)]
            return np.tile(np.arange(len(self)), len(draws)), np.concatenate(draws)
        if self.effect is None:
            shifts = np.zeros(_POINTS)
        elif isinstance(self.effect, LogFrailty):
            shifts = _known_quantiles(self.effect)
        else:
            shifts = _effect_quantiles(self.effect, generator, 3)
        rows = np.argsort(self.risk, kind="stable")[(_LEVELS * len(self)).astype(np.intp)]
        return rows, self._times(rows, shifts[_RANKS[1]], _LEVELS[_RANKS[2]])

    @np.errstate(over="ignore", divide="ignore")
    def _times(self, rows: Array, shifts: Array, probabilities: Array) -> Array:
        times = self.quantile(rows, shifts, probabilities)
        if self.entry is None:
            return times
        return np.maximum(times, self.entry[rows] * (1 + 4 * TIE_TOLERANCE))


def family_quantile(
    family: Family,
    eta: Array,
    ancillary: Array,
    strata: Array | None = None,
    entry: Array | None = None,
) -> Quantile:
    """Return the quantiles of rows that follow a family, given that they outlive ``entry``."""
    is_weibull = isinstance(family, ProportionalHazards) and type(family.baseline) in _POWER_LAWS

    def quantile(rows: Array, shifts: Array, probabilities: Array) -> Array:
        own, linear = None if strata is None else strata[rows], eta[rows] + shifts
        curves, cells = Curves(family, linear, ancillary, own), np.arange(len(rows))
        cumhaz = -np.log1p(-probabilities)
        if entry is not None:
            cumhaz += curves.cumhaz(cells, entry[rows])
        if is_weibull:
            shape = 1.0 if len(ancillary) == 0 else ancillary[0 if own is None else own]
            times = np.exp((np.log(cumhaz) - linear) / shape)
        elif entry is None:
            times = curves.quantile(cells, probabilities)
        else:
            times = curves._time_of(cells, cumhaz)
        # No model takes a time that has underflowed to zero.
        return np.maximum(times, np.finfo(float).tiny)

    return quantile


def _keys(strata: Array, values: Array) -> Array:
    """Pair them as complex numbers, which numpy orders by stratum and then by value."""
    keys = strata.astype(complex)
    keys.imag = values
    return keys


def _interpolate(strata: Array, x: Array, y: Array, own: Array, at: Array) -> Array:
    """Join each stratum's points by lines from the origin. Beyond its last point, give NaN."""
    place = np.searchsorted(_keys(strata, x), _keys(own, at))
    # The added point stands for the origin, and for whatever follows the last stratum.
    strata, x, y = np.append(strata, -1), np.append(x, 0.0), np.append(y, 0.0)
    before = np.where(strata[place - 1] == own, place - 1, -1)
    run = x[place] - x[before]
    share = np.divide(at - x[before], run, out=np.ones(len(at)), where=run > 0)
    return np.where(strata[place] == own, y[before] + share * (y[place] - y[before]), np.nan)


def step_quantile(curves: StepCurves, entry: Array | None) -> Quantile:
    """Return the quantiles of Cox curves, each jump being spread over the gap before it.

    The jumps themselves would tie many times, and so bias a refit. A row that outlives the last
    event time of its stratum never fails.
    """
    base, strata = curves.baseline, curves.strata
    log_risk = curves.log_risk - base.log_centres[strata]
    spent = np.zeros(len(strata))
    if entry is not None:
        spent = _interpolate(base.strata, base.times, base.cumhaz, strata, entry)
        spent[np.isnan(spent)] = np.inf

    def quantile(rows: Array, shifts: Array, probabilities: Array) -> Array:
        level = spent[rows] - np.log1p(-probabilities) * np.exp(-log_risk[rows] - shifts)
        with np.errstate(invalid="ignore"):
            times = _interpolate(base.strata, base.cumhaz, base.times, strata[rows], level)
        return np.where(np.isnan(times), np.inf, times)

    return quantile


@dataclass(frozen=True)
class Survivors:
    """An ``EffectSampler`` for given clusters, knowing that all their rows outlived ``entry``."""

    prior: EffectSampler
    curves: Curves
    clusters: Array
    entry: Array

    def __call__(self, generator: np.random.Generator, n: int) -> Array:
        shifts, waiting = np.empty(n), np.arange(n)
        for attempt in range(_MOST_ROUNDS):
            rows = np.flatnonzero(np.isin(self.clusters, waiting))
            owner = np.searchsorted(waiting, self.clusters[rows])
            tries = max(min(4 ** (attempt + 1), _CELLS_AT_ONCE // len(rows)), 1)
            proposed = self.prior(generator, tries * len(waiting)).reshape(tries, -1)
            cells, strata = np.tile(rows, tries), self.curves.strata
            shifted = replace(
                self.curves,
                eta=self.curves.eta[cells] + proposed[:, owner].ravel(),
                strata=None if strata is None else strata[cells],
            )
            cumhaz = shifted.cumhaz(np.arange(len(cells)), self.entry[cells]).reshape(tries, -1)
            total = sum_by(owner, cumhaz)
            accepted = generator.standard_exponential(total.shape) > total
            shifts[waiting] = proposed[accepted.argmax(axis=0), np.arange(len(waiting))]
            waiting = waiting[~accepted.any(axis=0)]
            if len(waiting) == 0:
                return shifts
        raise ValueError(
            f"Under this fit, {len(waiting)} of the clusters have almost no chance that all their "
            "members outlive their entries, so their effects cannot be drawn. If the entry times "
            "select nobody, fit with truncation='riskset'."
        )


def _left_censored(rows: Rows) -> Array:
    return rows.bounded & (rows.time <= (0.0 if rows.entry is None else rows.entry))


def censoring_times(rows: Rows, generator: np.random.Generator) -> Array:
    """Draw when each row would have been censored, given what was seen of it.

    A censored row keeps its time. An event draws from its stratum's Kaplan-Meier curve of the
    censoring times, beyond its own. What that curve leaves over goes to the last time seen.
    In current status data, each row's follow-up ends at its one visit.
    """
    last_seen = rows.point_times(1.0)
    if not (rows.status & ~_left_censored(rows)).any():
        return last_seen
    if rows.status.all():
        return np.full(len(rows), np.inf)
    strata = np.zeros(len(rows), np.intp) if rows.strata is None else rows.strata
    # An event comes before a censoring that ties with it.
    time = np.where(rows.status, last_seen * (1 - 4 * TIE_TOLERANCE), last_seen)
    followed = np.flatnonzero(time > widened(-1.0 if rows.entry is None else rows.entry))
    own = replace(rows.without_covariates(), time=time, status=~rows.status).take(followed)
    ends = np.full(len(rows), last_seen.max())
    if own.status.any():
        sets = RiskSets.of(own)
        at_risk, leaving = sets.sums(own.case_weights[sets.order])
        # Capped, so that one running sum serves all strata and those who enter after a gap.
        cumhaz = np.cumsum(-np.log1p(-np.minimum(leaving / at_risk, 1 - 1e-15)))
        passed = np.searchsorted(_keys(sets.strata, sets.times), _keys(strata, time), "right")
        level = np.append(0.0, cumhaz)[passed] + generator.standard_exponential(len(rows))
        place = np.searchsorted(cumhaz, level, "right")
        inside = np.append(sets.strata, -1)[place] == strata
        ends[inside] = sets.times[place[inside]]
    return np.where(rows.status, np.maximum(ends, last_seen), last_seen)


def visits_around(rows: Rows, times: Array, generator: np.random.Generator) -> Array:
    """Return the visits just before and after new times, (2, n), for rows seen in intervals.

    A row keeps the visits that it is known to have had, and repeats its interval's width before
    and after them. An exact row has the width zero. A left- or right-censored row borrows a width
    from the others; if none has one, as with current status data, it has its one visit.
    """
    entry = np.zeros(len(rows)) if rows.entry is None else rows.entry
    known = rows.point_times(1.0)
    is_left = _left_censored(rows)
    has_width = rows.status & ~is_left
    before, after = np.where(times <= known, [entry, known], [known, np.full(len(rows), np.inf)])
    if not has_width.any():
        return np.array([before, after])
    width = known - rows.time
    width[~has_width] = generator.choice(width[has_width], int(np.sum(~has_width)))
    with np.errstate(divide="ignore", invalid="ignore"):
        steps = np.ceil((times - known) / width)
        lower, upper = np.where(width > 0, known + width * [steps - 1, steps], times)
    lower = np.where(lower > entry + TIE_TOLERANCE * width, lower, entry)
    return np.where(is_left & (times <= known), [before, after], [lower, upper])
