"""Drawing cluster effects and survival times."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .arrays import Array
from .baselines import Exponential, Weibull
from .copulas import Copula
from .curves import Curves
from .family import Family
from .hazards import ProportionalHazards

#: Draws what each of n clusters adds to its linear predictor.
EffectSampler = Callable[[np.random.Generator, int], Array]

# A Korobov lattice in the unit cube, over a row, its cluster's effect and its own error.
_POINTS, _MULTIPLIER = 2039, 653
_RANKS = np.arange(_POINTS) * _MULTIPLIER ** np.arange(3)[:, None] % _POINTS
_LEVELS = (np.arange(_POINTS) + 0.5) / _POINTS
_POWER_LAWS = (Weibull, Exponential)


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

    #: Maps cells of (row, cluster effect, probability) to that quantile of the row's time.
    quantile: Callable[[Array, Array, Array], Array]
    #: The cluster code of each row.
    clusters: Array
    #: Sorting by this brings rows with like times together.
    risk: Array
    effect: EffectSampler | None = None
    #: For pairs: the copula, its theta, and each row's member, 0 or 1.
    pairing: tuple[Copula, float, Array] | None = None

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
        return self.quantile(rows, shifts, probabilities)


def family_quantile(
    family: Family, eta: Array, ancillary: Array, strata: Array | None = None
) -> Callable[[Array, Array, Array], Array]:
    """Return the ``quantile`` of a population whose rows follow a family."""
    is_weibull = isinstance(family, ProportionalHazards) and type(family.baseline) in _POWER_LAWS

    def quantile(rows: Array, shifts: Array, probabilities: Array) -> Array:
        own, linear = None if strata is None else strata[rows], eta[rows] + shifts
        if is_weibull:
            shape = 1.0 if len(ancillary) == 0 else ancillary[0 if own is None else own]
            times = np.exp((np.log(-np.log1p(-probabilities)) - linear) / shape)
        else:
            curves = Curves(family, linear, ancillary, own)
            times = curves.quantile(np.arange(len(rows)), probabilities)
        # No model takes a time that has underflowed to zero.
        return np.where(times == 0, np.finfo(float).tiny, times)

    return quantile
