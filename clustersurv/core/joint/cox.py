"""The joint likelihood with unspecified baselines, whose jumps are profiled out together."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from functools import cached_property

import numpy as np

from ..arrays import Array, weighted_gram
from ..cox.frailty import BaselineJumps, FrailtyPartial
from ..frailty.distributions import FrailtyDistribution, Gamma
from ..optimise.jumps import Jumps, LastSolution, maximise_jumps
from ..optimise.likelihood import Evaluation
from ..rows import Rows
from ..segments import sum_by
from .integral import JointIntegral
from .likelihood import JointLikelihood, PartTerms


def _by_subject(model: FrailtyPartial, values: Array, rows: slice = slice(None)) -> Array:
    """Sum values of the rows, in the risk sets' order, for every subject."""
    return sum_by(model.present[model.cluster[rows]], values, model.n_clusters)


class JointJumps(Jumps):
    """The likelihood at the log jumps of the recurrences, followed by those of death."""

    def __init__(self, model: JointPartial, parts: Sequence[BaselineJumps], params: Array) -> None:
        self.model, self.parts, self.theta = model, parts, params[-2]
        self.logs = np.concatenate([part.logs for part in parts])
        self.n_rows, first = sum(part.n_rows for part in parts), len(parts[0].logs)
        self.slices = slice(first), slice(first, None)
        totals = [np.zeros(len(model.weights)) for _ in parts]
        for total, part in zip(totals, parts, strict=True):
            total[part.model.present] = part.cluster_cumhaz
        self.integral = model._integral(totals, params)
        self.terms = self.integral.terms()
        for part, slope in zip(parts, self.terms.gradient, strict=False):
            part.marginal = part.marginal._replace(d_h=slope[part.model.present])
        self.value = sum(part.log_hazards for part in parts) + model.weights @ self.terms.value

    @cached_property
    def expected(self) -> Array:
        return np.concatenate([part.expected for part in self.parts])

    @cached_property
    def _second(self) -> Array:
        return self.terms.hessian * self.model.weights

    def _to_jumps(self, by_subject: Array) -> Array:
        """Turn derivatives by H and G, (2, k, subjects), into those by the log jumps."""
        pairs = zip(self.parts, by_subject, strict=True)
        return np.hstack([part.times_jacobian(own[:, part.model.present]) for part, own in pairs])

    def times_information(self, vectors: Array) -> Array:
        changes = np.zeros((2, len(vectors), len(self.model.weights)))
        for change, part, own in zip(changes, self.parts, self.slices, strict=True):
            by_row = part.model.terms.exposure(part.sizes * vectors[:, own]) * part.risk
            change[:, part.model.present] = part.model.by_cluster(by_row)
        moved = self._second[:2, 0, None] * changes[0] + self._second[:2, 1, None] * changes[1]
        return self.expected * vectors - self._to_jumps(moved)

    @cached_property
    def _part_terms(self) -> list[PartTerms]:
        found = []
        for part in self.parts:
            model, exog, cumhaz = part.model, part.model.partial.exog, part.cumhaz
            events = slice(model.sets.n_events)
            observed = _by_subject(model, exog[:, events] * model.terms.event_weights, events)
            expected = cumhaz * (-model.weights * part.marginal.d_h)[model.cluster]
            slopes, hessian = _by_subject(model, exog * cumhaz), -weighted_gram(exog, expected)
            found.append(PartTerms(part.log_hazards, observed, slopes, hessian))
        return found

    @cached_property
    def cross(self) -> Array:
        """The information between the parameters and the log jumps."""
        ones = np.ones((1, len(self.model.weights)))
        slopes = [*(terms.d_total for terms in self._part_terms), ones, ones]
        cross = -np.vstack(
            [self._to_jumps(self._second[:2, j, None] * s) for j, s in enumerate(slopes)]
        )
        for part, params, own in zip(self.parts, self.model.slices, self.slices, strict=True):
            at_risk = part.model.terms.at_risk(part.model.partial.exog * part.mean_risk)
            cross[params, own] += part.sizes * at_risk
        return cross

    def profiled(self, tolerance: float, start: Array | None) -> tuple[Evaluation, Array]:
        """Differentiate the profile likelihood. Return K^-1 times ``cross`` too."""
        value, gradient, hessian = self.model.chained(self._part_terms, self.terms)[0]
        sensitivity, lost = self.profile_out(self.cross, tolerance, start)
        gradient = gradient - sensitivity @ (self.model.observed - self.expected)
        return Evaluation(value, gradient, hessian + lost), sensitivity

    def residuals(self, vectors: Array) -> Array:
        """Sum each subject's events less its expected events over the jumps, times each vector."""
        pairs = zip(self.parts, self.slices, strict=True)
        return sum(_by_subject(part.model, part.residuals(vectors[:, own])) for part, own in pairs)

    def scores(self) -> Array:
        """Return each subject's efficient score."""
        direct = self.model.chained(self._part_terms, self.terms)[1]
        return direct - self.residuals(self.solve(self.cross, 1e-9))


class JointPartial(JointLikelihood):
    """At theta = 0 it is the sum of the two partial log-likelihoods."""

    def __init__(self, rows: Sequence[Rows], ties: str, frailty: FrailtyDistribution) -> None:
        # Each part is taken without a frailty, and is then given its posterior means.
        self.parts = [FrailtyPartial(own, ties, Gamma()) for own in rows]
        assert frailty.density is not None
        super().__init__(rows, [part.partial.space for part in self.parts], frailty.density)
        self.observed = np.concatenate([part.terms.term_weights for part in self.parts])
        self._n_rows, self._remembers = len(rows[0]), False
        self._last: LastSolution | None = None

    def start(self) -> Array:
        return np.concatenate([*(part.start()[:-1] for part in self.parts), [0.5, 1.0]])

    def for_search(self) -> JointPartial:
        other = copy(self)
        other._remembers = True
        return other

    def _at(self, params: Array) -> tuple[JointJumps | None, Array | None]:
        """Maximise over the jumps, giving None on failure. Return a guess at their sensitivity."""
        pairs = zip(self.parts, self.slices, strict=True)
        makers, firsts = zip(*(part.jumps_at(params[own], 0.0) for part, own in pairs), strict=True)

        def make(logs: Array) -> JointJumps:
            parts = zip(makers, np.split(logs, [len(firsts[0])]), strict=True)
            return JointJumps(self, [maker(own) for maker, own in parts], params)

        start, guess = np.concatenate(firsts), None
        if self._last is not None and params[-2] > 0:
            start, guess = self._last.extrapolated(params, start)
        try:
            return maximise_jumps(make, start, self.observed), guess
        except ArithmeticError:
            return None, None

    def solved(self, params: Array) -> JointJumps:
        """Return the maximising jumps, at parameters where they are known to exist."""
        with np.errstate(all="ignore"):
            jumps = self._at(params)[0]
        if jumps is None:
            raise ArithmeticError("The baseline hazards have no estimate at these parameters.")
        return jumps

    def integral(self, params: Array) -> JointIntegral:
        return self.solved(params).integral

    def row_hazards(self, params: Array) -> Array:
        parts = self.solved(params).parts
        return np.array([part.model.sets.scatter(part.cumhaz, self._n_rows) for part in parts])

    def evaluate(self, params: Array) -> Evaluation:
        jumps, guess = self._at(params)
        if jumps is None:
            return Evaluation.impossible(len(params))
        # The solver's error is relative to the largest covariate, which may far exceed the rest.
        found, sensitivity = jumps.profiled(1e-4 if (np.abs(params) < 20).all() else 1e-10, guess)
        if self._remembers:
            self._last = LastSolution(params, jumps.logs, sensitivity)
        return found

    def scores(self, params: Array) -> Array:
        return self.solved(params).scores()
