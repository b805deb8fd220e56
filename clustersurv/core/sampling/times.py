"""Drawing cluster effects and survival times."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..arrays import TIE_TOLERANCE, Array, paired_keys
from ..copulas import Copula
from ..cox.step_curves import StepCurves
from ..frailty.distributions import FRAILTIES
from ..mixed.terms import RandomDesign
from ..parametric.baselines import Exponential, Weibull
from ..parametric.curves import Curves
from ..parametric.family import Family
from ..parametric.hazards import ProportionalHazards
from ..segments import sum_by

#: Draws what each of n clusters adds to its linear predictor.
EffectSampler = Callable[[np.random.Generator, int], Array]
#: Maps cells of (row, cluster effect, probability) to that quantile of the row's time.
Quantile = Callable[[Array, Array, Array], Array]

# A Korobov lattice in the unit cube, over a row, its cluster's effect and its own error.
_POINTS, _MULTIPLIER = 2039, 653
_RANKS = np.arange(_POINTS) * _MULTIPLIER ** np.arange(3)[:, None] % _POINTS
_LEVELS = (np.arange(_POINTS) + 0.5) / _POINTS
_WEIBULLS = (Weibull, Exponential)
_MOST_ROUNDS, _MOST_REDRAWS, _CELLS_AT_ONCE = 60, 5000, 1 << 18


@dataclass(frozen=True)
class LogFrailty:
    """An ``EffectSampler`` of log u, for a key of ``FRAILTIES``. The lognormal gives a normal."""

    distribution: str
    theta: float

    def __call__(self, generator: np.random.Generator, n: int) -> Array:
        if self.theta < 1e-100:
            return np.zeros(n)
        return FRAILTIES[self.distribution]().draw_log(generator, n, self.theta)


def _effect_quantiles(effect: EffectSampler, generator: np.random.Generator, each: int) -> Array:
    return np.sort(effect(generator, each * _POINTS))[each // 2 :: each].copy()


@lru_cache(maxsize=64)
def _known_quantiles(effect: LogFrailty) -> Array:
    return _effect_quantiles(effect, np.random.default_rng(0), 129)


@dataclass(frozen=True)
class Population:
    """The joint distribution of some rows' times."""

    quantile: Quantile
    #: The cluster code of each row.
    clusters: Array
    #: A key that sorts rows with similar times together.
    risk: Array
    effect: EffectSampler | None = None
    #: For pairs: the copula, its theta, and each row's member, 0 or 1.
    pairing: tuple[Copula, float, Array] | None = None
    #: Each row's time of entry, on survival to which its quantiles are conditional.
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

    def lattice_sample(self, generator: np.random.Generator) -> tuple[Array, Array]:
        """Return rows, and times for them, that are a quasi-random sample of a random row's time.

        They are independent of ``draw``. Only an effect that is no ``LogFrailty`` uses the
        generator.
        """
        if isinstance(self.effect, EffectsGivenEntry | RowEffects):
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


def risk_by_stratum(eta: Array, strata: Array | None) -> Array:
    """Return a ``Population.risk`` that sorts by stratum, and then by the predictor."""
    return eta if strata is None else eta + strata * (np.ptp(eta) + 1)


def _shifted(curves: Curves, rows: Array, shifts: Array) -> Curves:
    """Return the curves of these rows, each with a shift added to its predictor."""
    strata = None if curves.strata is None else curves.strata[rows]
    return Curves(curves.family, curves.eta[rows] + shifts, curves.ancillary, strata)


def family_quantile(
    family: Family,
    eta: Array,
    ancillary: Array,
    strata: Array | None = None,
    entry: Array | None = None,
) -> Quantile:
    """Return the quantiles of rows that follow a family, given survival to ``entry``."""
    is_weibull = isinstance(family, ProportionalHazards) and type(family.baseline) in _WEIBULLS

    def quantile(rows: Array, shifts: Array, probabilities: Array) -> Array:
        curves = _shifted(Curves(family, eta, ancillary, strata), rows, shifts)
        cells, own = np.arange(len(rows)), curves.strata
        cumhaz = -np.log1p(-probabilities)
        if entry is not None:
            cumhaz += curves.cumhaz(cells, entry[rows])
        if is_weibull:
            shape = 1.0 if len(ancillary) == 0 else ancillary[0 if own is None else own]
            times = np.exp((np.log(cumhaz) - curves.eta) / shape)
        elif entry is None:
            times = curves.quantile(cells, probabilities)
        else:
            times = curves.time_of(cells, cumhaz)
        # No model takes a time that has underflowed to zero.
        return np.maximum(times, np.finfo(float).tiny)

    return quantile


def _interpolate(strata: Array, x: Array, y: Array, own: Array, at: Array) -> Array:
    """Join each stratum's points by lines from the origin. Beyond its last point, give NaN."""
    place = np.searchsorted(paired_keys(strata, x), paired_keys(own, at))
    # The added point stands for the origin, and for whatever follows the last stratum.
    strata, x, y = np.append(strata, -1), np.append(x, 0.0), np.append(y, 0.0)
    before = np.where(strata[place - 1] == own, place - 1, -1)
    run = x[place] - x[before]
    share = np.divide(at - x[before], run, out=np.ones(len(at)), where=run > 0)
    return np.where(strata[place] == own, y[before] + share * (y[place] - y[before]), np.nan)


def step_quantile(curves: StepCurves, entry: Array | None) -> Quantile:
    """Return the quantiles of Cox curves, each jump being spread over the gap before it.

    The jumps themselves would tie many times, and so bias a refit. A row that survives the last
    event time of its stratum never fails.
    """
    base, strata = curves.baseline, curves.strata
    log_risk = curves.log_risk - base.log_centres[strata]
    at_entry = np.zeros(len(strata))
    if entry is not None:
        at_entry = _interpolate(base.strata, base.times, base.cumhaz, strata, entry)
        at_entry[np.isnan(at_entry)] = np.inf

    def quantile(rows: Array, shifts: Array, probabilities: Array) -> Array:
        level = at_entry[rows] - np.log1p(-probabilities) * np.exp(-log_risk[rows] - shifts)
        with np.errstate(invalid="ignore"):
            times = _interpolate(base.strata, base.cumhaz, base.times, strata[rows], level)
        return np.where(np.isnan(times), np.inf, times)

    return quantile


@dataclass(frozen=True)
class EffectsGivenEntry:
    """An ``EffectSampler`` for given clusters, conditional on all rows surviving to ``entry``."""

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
            cells = np.tile(rows, tries)
            shifted = _shifted(self.curves, cells, proposed[:, owner].ravel())
            cumhaz = shifted.cumhaz(np.arange(len(cells)), self.entry[cells]).reshape(tries, -1)
            total = sum_by(owner, cumhaz)
            accepted = generator.standard_exponential(total.shape) > total
            shifts[waiting] = proposed[accepted.argmax(axis=0), np.arange(len(waiting))]
            waiting = waiting[~accepted.any(axis=0)]
            if len(waiting) == 0:
                return shifts
        raise _cannot_enter(len(waiting))


@dataclass(frozen=True)
class RowEffects:
    """An ``EffectSampler`` of each row's total in a mixed model, where a row is its own cluster."""

    design: RandomDesign
    covariances: list[Array]
    #: If all the rows of each independent cluster survive to entry: curves, clusters and entries.
    given: tuple[Curves, Array, Array] | None = None

    def _draw(self, generator: np.random.Generator) -> Array:
        normal = generator.standard_normal(self.design.size)
        return self.design.matrix @ self.design.root_times(self.covariances, normal)

    def __call__(self, generator: np.random.Generator, n: int) -> Array:
        if self.given is None:
            return self._draw(generator)
        (curves, clusters, entry), shifts, waiting = self.given, np.empty(n), np.arange(n)
        for _ in range(_MOST_REDRAWS):
            shifts[waiting] = self._draw(generator)[waiting]
            shifted = _shifted(curves, waiting, shifts[waiting])
            total = sum_by(
                clusters[waiting], shifted.cumhaz(np.arange(len(waiting)), entry[waiting])
            )
            waiting = waiting[
                (generator.standard_exponential(len(total)) < total)[clusters[waiting]]
            ]
            if len(waiting) == 0:
                return shifts
        raise _cannot_enter(len(np.unique(clusters[waiting])))


def _cannot_enter(count: int) -> ValueError:
    return ValueError(
        f"Under this fit, {count} of the clusters have almost no chance that all their members "
        "survive to entry, so their effects cannot be drawn. If the entry times select nobody, fit "
        "with truncation='riskset'."
    )
