"""The two kinds of random effect: a frailty on the hazard, and a normal shift of log time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...base.traits import SharedEffect, SurvivalCurves
from ...core.arrays import Array
from ...core.effects import EffectDistribution
from ...core.frailty.densities import NormalDensity
from ...core.frailty.distributions import FRAILTIES, FrailtyDistribution, Lognormal
from ...core.frailty.logistic_entry import LogisticEntryIntegral
from ...core.frailty.quadrature import ClusterIntegral
from ...core.frailty.random_effect import grid_effects, prior_effects
from ...core.frailty.truncation import EntryHistory
from ...core.parametric.curves import Curves
from ...core.parametric.error_distributions import ERROR_DISTRIBUTIONS
from ...core.parametric.location_scale import LocationScale
from ...core.rows import Rows
from ...core.sampling.times import LogFrailty


@dataclass(frozen=True)
class Frailty(SharedEffect):
    """A factor u of the hazard, whose ``theta`` is the last parameter."""

    parameter = "theta"
    is_frailty = True
    name: str  # the key in FRAILTIES

    @property
    def distribution(self) -> FrailtyDistribution:
        """The distribution of u."""
        return FRAILTIES[self.name]()

    def prior(self, params: Array) -> EffectDistribution:
        return self.distribution.posterior(np.zeros(1, dtype=np.intp), np.zeros(1), params[-1])

    def given_history(
        self, params: Array, history: EntryHistory, curves: SurvivalCurves
    ) -> EffectDistribution:
        rows, segments, density = history.rows, history.segments, self.distribution.density
        if rows.upper is not None:
            assert isinstance(curves, Curves) and density is not None
            integral = ClusterIntegral(rows, segments, curves.family, density)
            eta = curves.eta[history.source]
            return grid_effects(integral, eta, curves.ancillary, np.sqrt(params[-1]))
        cumhaz = self.shifted_cumhaz(curves, history.source, rows.time, 0.0)
        if rows.entry is not None:
            cumhaz -= self.shifted_cumhaz(curves, history.source, rows.entry, 0.0)
        events = segments.sum(rows.status.astype(np.intp))
        return self.distribution.posterior(events, segments.sum(cumhaz), params[-1])

    def shifted_cumhaz(
        self, curves: SurvivalCurves, rows: Array, times: Array, shift: Array | float
    ) -> Array:
        return np.where(times > 0, curves.cumhaz(rows, times), 0.0) * np.exp(shift)

    def kendall_tau(self, params: Array) -> float:
        return self.distribution.kendall_tau(params[-1])

    def sampler(self, params: Array) -> LogFrailty:
        return LogFrailty(self.name, float(params[-1]))


@dataclass(frozen=True)
class NormalIntercept(SharedEffect):
    """A normal shift of log time. The last two parameters are ``sigma_cluster`` and ``sigma``."""

    parameter = "sigma_cluster"
    is_frailty = False
    dist: str  # of the errors: the key in ERROR_DISTRIBUTIONS

    def integral(self, rows: Rows) -> type[ClusterIntegral]:
        """Choose the rule of integration. Logistic errors with entry can give several modes."""
        concave = rows.entry is None or self.dist != "loglogistic"
        return ClusterIntegral if concave else LogisticEntryIntegral

    def prior(self, params: Array) -> EffectDistribution:
        family = LocationScale(ERROR_DISTRIBUTIONS[self.dist]())
        return prior_effects(family, NormalDensity(), params[-1:], params[-2])

    def given_history(
        self, params: Array, history: EntryHistory, curves: SurvivalCurves
    ) -> EffectDistribution:
        assert isinstance(curves, Curves)
        rule = self.integral(history.rows)
        integral = rule(history.rows, history.segments, curves.family, NormalDensity())
        return grid_effects(integral, curves.eta[history.source], params[-1:], params[-2])

    def shifted_cumhaz(
        self, curves: SurvivalCurves, rows: Array, times: Array, shift: Array | float
    ) -> Array:
        assert isinstance(curves, Curves)
        return curves.family.curve(times, curves.eta[rows] + shift, curves.ancillary, None)[0]

    def correlation(self, params: Array) -> float:
        """Return the intraclass correlation of the log times."""
        between, within = params[-2], params[-1] * ERROR_DISTRIBUTIONS[self.dist].sd
        return float(between**2 / (between**2 + within**2))

    def kendall_tau(self, params: Array) -> float:
        ratio = params[-2] / params[-1]
        if self.dist == "weibull":
            return Lognormal().kendall_tau(ratio**2)
        if self.dist == "loglogistic":
            return _logistic_tau(np.sqrt(2) * ratio)
        return float(2 / np.pi * np.arcsin(self.correlation(params)))

    def sampler(self, params: Array) -> LogFrailty:
        return LogFrailty("lognormal", float(params[-2]) ** 2)


def _logistic_tau(sd: float) -> float:
    """Return Kendall's tau if two clusters' effects differ by x, in units of sigma, with this SD.

    It is the mean of (2 G(x) - 1)**2, with G the distribution function of the difference of
    two logistic errors.
    """
    if sd == 0:
        return 0.0
    step = min(9, 50 / sd) / 200
    z = step * (np.arange(200) + 0.5)
    x = sd * z
    centred_cdf = (np.sinh(x) - x) / (2 * np.sinh(x / 2) ** 2)
    return max(
        float(1 - (1 - centred_cdf**2) @ np.exp(-z * z / 2) * step * np.sqrt(2 / np.pi)), 0.0
    )
