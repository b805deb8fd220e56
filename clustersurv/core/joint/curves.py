"""The mean number of recurrences before death, and the errors of curves with step baselines."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..arrays import Array, chunks
from ..cox.frailty_curves import StepCurveErrors
from ..cox.limits.jump_table import SolvedCovariance
from ..cox.step_curves import StepCurves
from ..effects import GridEffects
from ..interpolation import Interpolation
from ..parametric.curves import FAR
from ..risk_sets import tie_upper_limit
from ..segments import Segments
from .cox import JointJumps
from .integral import JointEffects


def _nodes(effects: GridEffects, subject: int) -> tuple[Array, Array]:
    """Return one subject's nodes w, and their masses times exp(w)."""
    w = np.linspace(effects.lowest[subject], effects.highest[subject], effects.sizes[subject])
    return w, effects.masses[effects._segments.starts[subject] + np.arange(len(w))] * np.exp(w)


@dataclass(frozen=True)
class WeibullMeans:
    """Each row's E[u * integral of r(s) S(s | u)], which has a closed form given u."""

    eta: Array  # (2, rows): of the recurrences and of death
    shapes: tuple[float, float]
    effects: JointEffects
    subjects: Array | None

    @property
    def far_rows(self) -> Array:
        """Mask of the rows whose predictors are too large for floating point."""
        return ~(np.abs(self.eta) < FAR).all(axis=0)

    def cumhaz(self, rows: Array, times: Array) -> Array:
        """Return the mean number of recurrences."""
        effects, k, out = self.effects, self.shapes[0] / self.shapes[1], np.empty(len(rows))
        own = np.zeros(len(rows), np.intp) if self.subjects is None else self.subjects[rows]
        logs = self.eta[:, rows] + np.outer(self.shapes, np.log(times))
        for cells, _ in Segments(effects.sizes[own]).blocks(1 << 16):
            nodes, segments = effects._segments.select(own[cells])
            w = effects._nodes[nodes]
            y = np.exp(np.clip(segments.repeat(logs[1, cells]) + effects.alpha * w, -700, 700))
            # The share of the recurrences that come before death, if its cumulative hazard is y.
            exact = np.exp(np.log(special.gammainc(k, y)) + special.gammaln(k + 1) - k * np.log(y))
            share = np.where(y < 1e-8, 1 - y * k / (k + 1), exact)
            out[cells] = segments.sum(effects.masses[nodes] * np.exp(w) * share)
        return out * np.exp(logs[0])


@dataclass(frozen=True)
class StepMeans:
    """The same under step baselines: the sum of r(s) E[u S(s- | u)] over the recurrences' times."""

    events: StepCurves  # at a frailty of one
    deaths: StepCurves
    effects: JointEffects
    subjects: Array | None

    @property
    def far_rows(self) -> Array:
        """Mask of the rows whose relative risks are too large for floating point."""
        return self.events.far_rows | self.deaths.far_rows

    def _steps(self, row: int) -> tuple[Array, Array, Array, Array]:
        """Return the recurrence times of a row's stratum, and the last death time before each.

        Then come the mean's jumps, and their derivatives by the log cumulative hazard of death.
        """
        base, dying = self.events.baseline, self.deaths.baseline
        own, stratum = (
            np.flatnonzero(base.strata == self.events.strata[row]),
            self.events.strata[row],
        )
        theirs = np.flatnonzero(dying.strata == stratum)
        count = np.searchsorted(tie_upper_limit(dying.times[theirs]), base.times[own])
        levels = np.log(self.deaths._at_events(np.full(len(theirs), row), theirs))
        w, masses = _nodes(self.effects, 0 if self.subjects is None else self.subjects[row])
        grid = Interpolation.of(levels)
        hazards = np.exp(np.minimum(grid.nodes[:, None] + self.effects.alpha * w, 700.0))
        surviving = np.exp(-hazards)
        mean = np.append(masses.sum(), grid.matrix @ (surviving @ masses))
        slope = np.append(0.0, grid.matrix @ -((hazards * surviving) @ masses))
        rates = np.diff(self.events._at_events(np.full(len(own), row), own), prepend=0.0)
        return own, np.append(-1, theirs)[count], rates * mean[count], rates * slope[count]

    def cumhaz(self, rows: Array, times: Array) -> Array:
        """Return the mean number of recurrences; NaN beyond follow-up."""
        (index, factor), out = self.events.locate(rows, times), np.empty(len(rows))
        for cells in (
            np.split(np.arange(len(rows)), Segments.of_runs(rows).stops[:-1]) if len(rows) else ()
        ):
            own, _, jumps, _ = self._steps(rows[cells[0]])
            out[cells] = np.append(0.0, np.cumsum(jumps))[
                np.searchsorted(own, index[cells], "right")
            ]
        return out * factor

    def by_log_jumps(self, row: int, times: Array) -> tuple[Array, Array]:
        """Differentiate a row's means by the log of each baseline's jumps: (times, jumps) each."""
        own, before, jumps, slopes = self._steps(row)
        reached = self.events.baseline.times[own] <= tie_upper_limit(times)[:, None]
        dying, by_event = (
            self.deaths.baseline,
            np.zeros((len(times), len(self.events.baseline.times))),
        )
        by_event[:, own], known = reached * jumps, before >= 0
        by_level = np.zeros((len(dying.times), len(times)))
        np.add.at(by_level, before[known], (reached * slopes)[:, known].T)
        strata = Segments.of_runs(dying.strata)
        later = strata.cumsum(by_level.T / dying.cumhaz, reverse=True)
        return by_event, later * dying.jumps_of(dying.cumhaz)


@dataclass(frozen=True)
class JumpErrors:
    """How sums of the log jumps vary: through the parameters, and at known parameters."""

    jumps: JointJumps
    sensitivity: Array  # minus the log jumps' derivatives by the reported parameters

    @classmethod
    def of(cls, jumps: JointJumps) -> JumpErrors:
        """Solve for the derivatives."""
        return cls(jumps, jumps.model.space.inverse.T @ jumps.solve(jumps.cross, 1e-9))

    def of_terms(self, by_time: tuple[Array, Array]) -> Array:
        """Share derivatives by each time's log jump among that time's terms."""
        parts = zip(self.jumps.parts, by_time, strict=True)
        return np.hstack(
            [
                own[:, p.model.terms.by_time.owner] * p.model.terms.by_time.softmax(p.logs)[1]
                for p, own in parts
            ]
        )

    def variance(self, by_log_jump: Array) -> Array:
        """Return each sum's variance at known parameters."""
        found = np.empty(len(by_log_jump))
        for some in chunks(len(found), self.jumps.n_rows, 1 << 19):
            found[some] = np.sum(
                by_log_jump[some] * self.jumps.solve(by_log_jump[some], 1e-6), axis=1
            )
        return found

    def influence(self, by_log_jump: Array) -> Array:
        """Return each subject's influence on each sum, at known parameters."""
        return self.jumps.residuals(self.jumps.solve(by_log_jump, 1e-9))


@dataclass(frozen=True)
class DeathCurveErrors(StepCurveErrors):
    """The errors of population-averaged curves of death."""

    errors: JumpErrors

    def _padded(self, by_log_jump: Array) -> Array:
        return np.pad(by_log_jump, ((0, 0), (self.errors.jumps.slices[1].start, 0)))

    def _jump_covariance(self) -> SolvedCovariance:
        jumps = self.errors.jumps
        own = jumps.slices[1]
        diagonal = jumps.expected[own]

        def excess(vectors: Array) -> Array:
            return jumps.solve(self._padded(vectors), 1e-10)[:, own] - vectors / diagonal

        return SolvedCovariance(-self.errors.sensitivity[:, own], diagonal, excess)

    def _through_jumps(self, shares: Array, clusters: Array) -> Array:
        shares = self._padded(shares)
        return np.vstack([-self.errors.sensitivity @ shares.T, self.errors.variance(shares)])

    def _through_baseline(self, by_log_jump: Array) -> tuple[Array, Array]:
        by_log_jump = self._padded(by_log_jump)
        return -by_log_jump @ self.errors.sensitivity.T, self.errors.influence(by_log_jump)
