"""The arms of a study with visits: reading them, and their probabilities and information."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...base.requirements import check_choice
from ...core.arrays import Array, legendre_rule, quadratic_form, weighted_gram
from ...core.parametric.baselines import BASELINES, Baseline, LogTerm
from ...exceptions import DataError
from ..covariates import read_covariates
from .information import Information

LOG_TIME_LIMIT = 300.0  # the square of a time must not overflow
ALL_FAILED = 4.5  # a log cumulative hazard at which survival is 1e-39
_NODES, _WEIGHTS = legendre_rule(10)


@dataclass(frozen=True)
class Arms:
    """The arms and their true distribution. Tables have a row per arm and a column per time."""

    names: list[str]
    params: Array
    exog: Array  # (p, arms), without the constant
    sizes: Array
    baseline: Baseline

    @classmethod
    def read(cls, params: Any, arms: Any, sizes: Any, baseline: str) -> Arms:
        check_choice("baseline", baseline, BASELINES)
        hazard = BASELINES[baseline]()
        covariates, exog, counts = _read_arms(arms, sizes)
        names = ["Intercept", *covariates, *hazard.names]
        if len(set(names)) < len(names):
            raise DataError(f"The parameters would be {', '.join(names)}. Rename a column of arms.")
        named = {str(k): v for k, v in params.items()} if hasattr(params, "items") else {}
        if set(named) != set(names):
            raise ValueError(
                f"With these arms and baseline={baseline!r}, params must be a dict or Series of "
                f"{', '.join(names)}; it names {', '.join(named) or 'nothing'}."
            )
        values = np.array([named[name] for name in names], dtype=float)
        is_positive = [False] * (1 + len(exog)) + list(hazard.positive)
        for name, value, positive in zip(names, values, is_positive, strict=True):
            if not np.isfinite(value) or (positive and value <= 0):
                need = "positive and finite" if positive else "finite"
                raise ValueError(f"{name} in params must be {need}, not {value}.")
        return cls(names, values, exog, counts, hazard)

    @property
    def eta(self) -> Array:
        return (self.params[0] + self.params[1 : 1 + len(self.exog)] @ self.exog)[:, None]

    @property
    def ancillary(self) -> Array:
        return self.params[1 + len(self.exog) :, None]

    def check_count(self, n_visits: int) -> None:
        least = 1 + len(self.ancillary)
        if n_visits < least:
            raise ValueError(
                f"The baseline has {least} parameter(s), so it needs at least {least} visit(s) "
                f"that someone attends, not {n_visits}. baseline='exponential' needs only one."
            )

    def schedule(self, visits: Any, followed: Any) -> tuple[Array, Array]:
        """Check the visits, and return those that someone attends with the shares who do."""
        times = np.atleast_1d(np.asarray(visits, dtype=float))
        if times.ndim > 1 or not np.isfinite(times).all() or (np.diff(times, prepend=0) <= 0).any():
            raise ValueError(
                "visits must be finite, positive and increasing. Leave out the start, at time zero."
            )
        shares = read_followed(followed, times)
        self.check_count(int(np.count_nonzero(shares)))
        return times[shares > 0], shares[shares > 0]

    @np.errstate(over="ignore")
    def log_cumhaz(self, lower: Array | None, upper: Array) -> LogTerm:
        return self.baseline.log_cumhaz(lower, upper)(self.ancillary)

    def cumhaz(self, times: Array) -> Array:
        return np.exp(np.minimum(self.eta + self.log_cumhaz(None, times).value, 7.0))

    def log_times(self, levels: Array) -> Array:
        """Return the log times at which log H0 reaches the levels, by bisection."""
        position, step = np.zeros(len(levels)), LOG_TIME_LIMIT
        for _ in range(50):
            step /= 2
            below = self.log_cumhaz(None, np.exp(position)).value < levels
            position += np.where(below, step, -step)
        return position

    def grid(self, end: float) -> Array:
        """Cut log time, up to `end`, so finely that the density changes little within a piece."""
        top = self.log_cumhaz(None, np.exp([end])).value[0]
        low = min(top, -self.eta.max()) - 36
        high = min(top, ALL_FAILED - self.eta.min())
        cuts = self.log_times(np.linspace(low, high, int(min(2 * (high - low), 2000))))
        cuts = np.append(cuts, np.arange(cuts[0], min(end, cuts[-1]), 0.5))
        return np.unique(np.append(cuts[cuts < end], end))

    def intervals(self, times: Array) -> tuple[Array, Array, Array]:
        """Return each interval's S(start), log(H(end) - H(start)), and that log's gradient."""
        starts = np.append(0.0, times[:-1])
        term = self.log_cumhaz(starts, times)
        survival = np.exp(-self.cumhaz(times))
        survival = np.column_stack([np.ones(len(survival)), survival[:, :-1]])
        return survival, self.eta + term.value, term.gradient

    def at_visits(self, times: Array, shares: Array) -> Information:
        survival, log_increment, gradient = self.intervals(times)
        increment = np.exp(np.clip(log_increment, -700.0, 7.0))
        weight = increment * (increment * np.exp(-increment) / -np.expm1(-increment))
        return Information(self.exog, gradient, self.sizes[:, None] * shares * survival * weight)

    def at_exact_times(self, times: Array, shares: Array) -> Information:
        """Integrate z z' over the observed events, z being the gradient of the log hazard."""
        ends = np.log(times)
        cuts = np.union1d(self.grid(ends[-1]), ends)
        widths = np.diff(cuts)[:, None]
        nodes = (cuts[:-1, None] + widths * _NODES).ravel()
        term = self.baseline.log_hazard(np.exp(nodes))(self.ancillary)
        cumhaz = self.cumhaz(np.exp(nodes))
        log_density = np.where(cumhaz < 1e3, self.eta + term.value + nodes - cumhaz, -np.inf)
        mass = np.exp(log_density) * (widths * _WEIGHTS).ravel()
        if not np.allclose(mass.sum(axis=1), -np.expm1(-self.cumhaz(times)[:, -1]), 1e-8, 0):
            raise ValueError(
                "Under these params the event times span too many orders of magnitude to "
                "integrate. Check the baseline's parameter and the unit of time."
            )
        followed = np.repeat(shares[np.searchsorted(ends, cuts[1:])], len(_NODES))
        return Information(self.exog, term.gradient, self.sizes[:, None] * followed * mass)


def _read_arms(arms: Any, sizes: Any) -> tuple[list[str], Array, Array]:
    arms = pd.DataFrame(arms) if isinstance(arms, dict) else arms
    count = 1 if arms is None else len(arms)
    counts = np.asarray(sizes, dtype=float)
    if counts.shape not in ((), (count,)) or not (np.isfinite(counts) & (counts > 0)).all():
        raise ValueError(f"sizes must be a positive number, or one for each of the {count} arm(s).")
    if arms is None:
        return [], np.zeros((0, 1)), counts.reshape(1)
    sample = read_covariates(arms, "arms", sizes if counts.ndim else np.full(count, counts))
    exog = sample.rows.exog
    contrasts = exog - exog[:, :1]
    if quadratic_form(np.zeros(len(exog)), weighted_gram(contrasts, np.ones(count)))[1] < len(exog):
        raise DataError(
            "The columns of arms are collinear, or one is constant. Leave out the intercept and "
            "any redundant column."
        )
    return sample.names, exog, sample.rows.case_weights


def read_followed(followed: Any, times: Array) -> Array:
    if followed is None:
        return np.ones(len(times))
    shares = np.atleast_1d(np.asarray(followed(times) if callable(followed) else followed, float))
    if shares.shape != times.shape or not (
        (shares >= 0).all() and (np.diff(shares, prepend=1) <= 1e-12).all()
    ):
        raise ValueError(
            "followed must give one share for each time, between 0 and 1 and never rising: those "
            "who have not dropped out by then, out of all who started."
        )
    return np.minimum.accumulate(shares)
