"""The joint likelihood with a parametric baseline for each kind of event."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..arrays import Array, weighted_gram
from ..frailty.densities import Density
from ..optimise.likelihood import Evaluation
from ..optimise.scaling import level_coefficients, standardise
from ..parametric.hazards import ProportionalHazards
from ..rows import Rows
from ..segments import group_rows, sum_by, unsort
from .integral import JointIntegral
from .likelihood import JointLikelihood, PartTerms


class _Part:
    """One kind of event. Rows are sorted by subject."""

    def __init__(self, rows: Rows, family: ProportionalHazards) -> None:
        self.order, self.subjects = group_rows(rows.clusters)
        self.rows, self.family = rows.take(self.order), family.rescaled(rows)
        self.exog, coefficients = standardise(self.rows.exog, rows.constant)
        self.space = self.family.space(coefficients, rows)
        self.events = self.rows.take(np.flatnonzero(self.rows.status))
        self.exposure = self.family.log_exposure(self.rows)
        self.hazard = self.family.log_hazard(self.events)
        self.event_exog = self.by_subject(self.events.exog)

    def by_subject(self, by_event: Array) -> Array:
        weighted = by_event * self.events.case_weights
        return sum_by(self.events.clusters, weighted, self.subjects.count)

    def start(self) -> Array:
        level, ancillary = self.family.start(self.rows)
        return np.append(
            level_coefficients(self.exog, self.space, self.rows.constant, level), ancillary
        )


class _PartAt:
    def __init__(self, part: _Part, params: Array) -> None:
        self.part, (self.beta, self.ancillary) = part, np.split(params, [len(part.exog)])
        self.exposure = part.exposure(self.ancillary)
        self.cumhaz = np.exp(self.beta @ part.exog + self.exposure.value)
        self.total = part.subjects.sum(self.cumhaz)

    def terms(self, means: Array) -> PartTerms:
        """Take each subject's weight times the posterior mean of its factor on this hazard."""
        part, p, weights = self.part, len(self.beta), self.part.events.case_weights
        hazard, slopes = part.hazard(self.ancillary), np.vstack([part.exog, self.exposure.gradient])
        expected = self.cumhaz * part.subjects.repeat(means)
        hessian = -weighted_gram(slopes, expected)
        hessian[p:, p:] += hazard.curvature(weights) - self.exposure.curvature(expected)
        return PartTerms(
            self.beta @ part.event_exog.sum(axis=1) + weights @ hazard.value,
            np.vstack([part.event_exog, part.by_subject(hazard.gradient)]),
            part.subjects.sum(slopes * self.cumhaz),
            hessian,
        )


class ParametricJoint(JointLikelihood):
    """Each kind of event has its coefficients, and then its baseline's parameters."""

    def __init__(self, rows: Sequence[Rows], family: ProportionalHazards, density: Density) -> None:
        self.parts = [_Part(own, family) for own in rows]
        super().__init__(rows, [part.space for part in self.parts], density)

    def start(self) -> Array:
        return np.concatenate([*(part.start() for part in self.parts), [0.5, 1.0]])

    def _at(self, params: Array) -> list[_PartAt]:
        return [
            _PartAt(part, params[own]) for part, own in zip(self.parts, self.slices, strict=True)
        ]

    def integral(self, params: Array) -> JointIntegral:
        return self._integral([part.total for part in self._at(params)], params)

    def row_hazards(self, params: Array) -> Array:
        return np.array([unsort(at.cumhaz, at.part.order) for at in self._at(params)])

    def _differentiate(self, params: Array) -> tuple[Evaluation, Array]:
        parts = self._at(params)
        try:
            terms = self._integral([part.total for part in parts], params).terms()
        except ArithmeticError:
            return Evaluation.impossible(len(params)), np.full(
                (len(params), len(self.weights)), np.nan
            )
        means = -terms.gradient[:2] * self.weights
        return self.chained(
            [part.terms(own) for part, own in zip(parts, means, strict=True)], terms
        )

    def evaluate(self, params: Array) -> Evaluation:
        return self._differentiate(params)[0]

    def scores(self, params: Array) -> Array:
        return self._differentiate(params)[1]
