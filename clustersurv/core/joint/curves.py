"""The mean number of recurrences before death, and the errors of curves with step baselines."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from ..arrays import Array, chunks
from ..cox.frailty_errors import StepCurveErrors
from ..cox.limits.jump_table import SolvedCovariance
from ..cox.step_curves import StepCurves
from ..effects import GridEffects
from ..interpolation import Interpolation
from ..parametric.curves import FAR
from ..risk_sets import tie_upper_limit
from ..segments import Segments, group_rows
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
class _StratumSteps:
    """A stratum's times of recurrence and of death, as indices into the two baselines."""

    events: Array
    deaths: Array
    count: Array  # of the deaths before each recurrence
    levels: Interpolation  # in the log cumulative hazard of death

    @classmethod
    def of(cls, events: StepCurves, deaths: StepCurves, stratum: int) -> _StratumSteps:
        base, dying = events.baseline, deaths.baseline
        own, theirs = (
            np.arange(*np.searchsorted(b.strata, [stratum, stratum + 1])) for b in (base, dying)
        )
        count = np.searchsorted(tie_upper_limit(dying.times[theirs]), base.times[own])
        logs = (
            np.log(dying.cumhaz[theirs]) if dying.log_cumhaz is None else dying.log_cumhaz[theirs]
        )
        return cls(own, theirs, count, Interpolation.of(logs))


@dataclass(frozen=True)
class StepMeans:
    """The same under step baselines: the sum of r(s) E[u S(s- | u)] over the recurrences' times."""

    events: StepCurves  # at a frailty of one
    deaths: StepCurves
    effects: JointEffects
    subjects: Array | None
    _strata: dict[int, _StratumSteps] = field(default_factory=dict, init=False)

    @property
    def far_rows(self) -> Array:
        """Mask of the rows whose relative risks are too large for floating point."""
        return self.events.far_rows | self.deaths.far_rows

    def _stratum(self, stratum: int) -> _StratumSteps:
        if stratum not in self._strata:
            self._strata[stratum] = _StratumSteps.of(self.events, self.deaths, stratum)
        return self._strata[stratum]

    def _log_risks(self, curves: StepCurves, rows: Array | int) -> Array:
        return curves.log_risk[rows] - curves.baseline.log_centres[curves.strata[rows]]

    def _surviving(self, steps: _StratumSteps, log_risk: Array, subject: int) -> Array:
        """Return E[u S] before each recurrence, and its slope in death's log risk: (2, times)."""
        w, masses = _nodes(self.effects, subject)
        logs = log_risk + steps.levels.nodes[:, None] + self.effects.alpha * w
        hazards = np.exp(np.minimum(logs, 700.0))
        surviving = np.exp(-hazards)
        at_deaths = steps.levels.matrix @ np.c_[surviving @ masses, -(hazards * surviving) @ masses]
        return np.vstack([[masses.sum(), 0.0], at_deaths])[steps.count].T

    def _steps(self, row: int) -> tuple[Array, Array, Array, Array]:
        """Return the recurrence times of a row's stratum, and the last death time before each.

        Then come the mean's jumps, and their derivatives by the log cumulative hazard of death.
        """
        steps = self._stratum(self.events.strata[row])
        subject = 0 if self.subjects is None else self.subjects[row]
        mean, slope = self._surviving(steps, self._log_risks(self.deaths, row), subject)
        own = steps.events
        rates = np.diff(self.events._at_events(np.full(len(own), row), own), prepend=0.0)
        return own, np.append(-1, steps.deaths)[steps.count], rates * mean, rates * slope

    @property
    def is_smooth(self) -> bool:
        """Whether a mean is the recurrences' risk times one smooth function of death's log risk."""
        is_plain = self.events.baseline.log_cumhaz is None and not self.far_rows.any()
        return self.subjects is None and is_plain

    def cumhaz(self, rows: Array, times: Array) -> Array:
        """Return the mean number of recurrences; NaN beyond follow-up."""
        (index, factor), out = self.events.locate(rows, times), np.zeros(len(rows))
        is_smooth, base = self.is_smooth, self.events.baseline
        order, groups = group_rows(self.events.strata[rows] if is_smooth else rows)
        rates = base.jumps_of(base.cumhaz)
        for cells in np.split(order, groups.stops[:-1]) if len(rows) else ():
            steps = self._stratum(self.events.strata[rows[cells[0]]])
            count = np.searchsorted(steps.events, index[cells], "right")
            if not is_smooth:
                out[cells] = np.append(0.0, np.cumsum(self._steps(rows[cells[0]])[2]))[count]
                continue
            grid = Interpolation.of(self._log_risks(self.deaths, rows[cells]))
            weights = grid.matrix.tocsc()
            for j, node in enumerate(grid.nodes):
                jumps = rates[steps.events] * self._surviving(steps, node, 0)[0]
                own = slice(*weights.indptr[j : j + 2])
                means = np.append(0.0, np.cumsum(jumps))[count[weights.indices[own]]]
                out[cells[weights.indices[own]]] += weights.data[own] * means
            out[cells] *= np.exp(self._log_risks(self.events, rows[cells]))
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
