"""The two exact terms for tied event times, each computed on its own copy of the risk set."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ...exceptions import DataError
from ..arrays import Array, chunks, weighted_gram
from ..frailty.distributions import Gamma
from ..frailty.quadrature import ClusterIntegral
from ..frailty.random_effect import differentiate
from ..parametric.baselines import Exponential
from ..parametric.hazards import ProportionalHazards
from ..risk_sets import RiskSets
from ..rows import Rows
from ..segments import Segments

MAX_CELLS = 20_000_000  # rows at risk, summed over the tied times
MAX_RECURSION = 100_000_000  # rows at risk times tied events, summed over the tied times
MAX_TIED = 1000  # beyond this the recursion's terms leave the range of a float
_CELLS_AT_ONCE = 1 << 22
# A log risk that leads by this much fails first for certain, to the precision of a float.
_CERTAIN = 50.0


class TiedTerms(NamedTuple):
    """The tied times' log-likelihood, its derivative by each cell's log risk, and information."""

    value: float
    d_eta: Array
    information: Array


class TiedSets(ABC):
    """The risk sets of tied times as *cells*: a row each time it is at risk, events first."""

    def __init__(self, sets: RiskSets) -> None:
        at_risk, events = sets.sums(np.ones(len(sets.order)))
        self.skipped = events > 1
        # If everyone at risk fails, the term is zero.
        chosen = self.skipped & (at_risk > events)
        self.times = np.flatnonzero(chosen)
        self.events = sets.ties.sizes[chosen]
        self._check_size(at_risk[chosen])
        self.rows, self.cells = sets.members(chosen)
        self.is_event = self.cells.rank < self.cells.repeat(self.events)

    def _check_size(self, at_risk: Array) -> None:
        if at_risk.sum() > MAX_CELLS:
            raise DataError(
                f"Exact ties would copy {at_risk.sum():,.0f} rows at risk, and the limit is "
                f"{MAX_CELLS:,}. Use ties='efron'."
            )

    @abstractmethod
    def terms(self, eta: Array, exog: Array, factor: Array) -> TiedTerms:
        """Evaluate on the cells. ``factor`` multiplies each set's information."""

    def centred(self, exog: Array, d_eta: Array) -> Array:
        """Centre the cells' covariates on the expected mean of their set's events."""
        mean = self.cells.sum(exog * (self.is_event - d_eta)) / self.events
        return exog - self.cells.repeat(mean)


def _before(values: Array) -> Array:
    """Sum the earlier entries of the last axis."""
    out = np.zeros(values.shape)
    np.cumsum(values[..., :-1], axis=-1, out=out[..., 1:])
    return out


class DiscreteTies(TiedSets):
    """Cox's discrete logistic term: P(these d rows fail | d rows of the risk set fail).

    The sum e_d over subsets obeys e_j[i] = e_j[i - 1] + r_i e_(j-1)[i - 1], a cumulative sum for
    each j. Running that backwards gives each row's probability of being in the subset, and avoids a
    p x p matrix per row in the information.
    """

    def _check_size(self, at_risk: Array) -> None:
        super()._check_size(at_risk)
        work, most = at_risk @ self.events, self.events.max(initial=0)
        if work > MAX_RECURSION or most > MAX_TIED:
            raise DataError(
                f"ties='exact' is limited to {MAX_TIED:,} events at one time, and to "
                f"{MAX_RECURSION:,} pairs of a tied event and a row at risk; these data have "
                f"{most:,} and {work:,.0f}. Use ties='efron' or 'marginal'."
            )

    def terms(self, eta: Array, exog: Array, factor: Array) -> TiedTerms:
        value, order = 0.0, None
        if np.ptp(eta) > _CERTAIN:
            # A row far above the d-th highest is in every subset that counts, so its excess
            # factors out. Taking the highest first keeps the partial sums in range.
            order = np.lexsort((-eta, self.cells.owner))
            pivot = self.cells.repeat(order[self.cells.starts + self.events - 1])
            eta = eta - eta[pivot]
            excess = np.maximum(eta - _CERTAIN, 0.0)
            value -= float(excess @ ~self.is_event)
            eta, exog = np.minimum(eta, _CERTAIN), np.where(excess > 0, exog[:, pivot], exog)
        eta = eta - self.cells.repeat(self.cells.max(eta))
        value, probability = value + float(eta @ self.is_event), np.zeros(len(eta))
        information = np.zeros((len(exog), len(exog)))
        for padded, real in self.cells.padded:
            sets = self.cells.owner[padded[:, 0]]
            depth = max(self.events[sets].max(), len(exog))
            for some in chunks(len(sets), padded.shape[1] * depth, _CELLS_AT_ONCE):
                cells, own = padded[some] if order is None else order[padded[some]], sets[some]
                risk = np.exp(eta[cells]) * real[some]
                log_sum, prob, part = _subsets(risk, exog[:, cells], self.events[own], factor[own])
                value -= log_sum
                probability[cells[real[some]]] = prob[real[some]]
                information += part
        return TiedTerms(value, self.is_event - probability, information)


def _subsets(risk: Array, exog: Array, events: Array, factor: Array) -> tuple[float, Array, Array]:
    """Return the sum of log e_d, each row's inclusion probability, and the information.

    ``risk`` is (sets, width) and zero in the padding, and ``exog`` is (p, sets, width).
    """
    levels, wanted = range(events.max()), events[:, None]
    earlier, scales = np.ones(risk.shape), []
    for j in levels:
        terms = risk * earlier * (j < wanted)
        scales.append(np.where(j < wanted, terms.sum(axis=1, keepdims=True), 1.0))
        earlier = _before(terms) / scales[j]

    # backward[j] is risk times the derivative of log e_d by the terms of level j.
    backward, later = np.zeros((len(levels), *risk.shape)), np.zeros(risk.shape)
    for j in reversed(levels):
        backward[j] = risk * np.where(j + 1 == wanted, 1.0, later) / scales[j]
        later = _before(backward[j, :, ::-1])[:, ::-1]

    earlier, probability = np.ones(risk.shape), np.zeros(risk.shape)
    earlier_exog, pair_sums = np.zeros(exog.shape), np.zeros(exog.shape)
    exog = exog - np.sum(exog * risk, axis=2, keepdims=True) / scales[0]
    for j in levels:
        probability += backward[j] * earlier
        pair_sums += backward[j] * earlier_exog
        continuing = risk * (j + 1 < wanted) / scales[j]
        earlier_exog = _before(continuing * (exog * earlier + earlier_exog))
        earlier = _before(continuing * earlier)

    p = len(exog)
    flat, mean = exog.reshape(p, risk.size), np.sum(exog * probability, axis=2)
    pairs = flat @ (pair_sums * factor[:, None]).reshape(p, risk.size).T
    own = weighted_gram(flat, (probability * factor[:, None]).ravel())
    information = own + pairs + pairs.T - weighted_gram(mean, factor)
    return float(np.log(scales).sum()), probability, information


class MarginalTies(TiedSets):
    """Kalbfleisch and Prentice's term: the probability that all d events precede every survivor.

    The first survivor's time, scaled by their total risk, is a unit exponential. So the term is
    the likelihood of d left-censored rows under a gamma frailty of variance one.
    """

    def __init__(self, sets: RiskSets) -> None:
        super().__init__(sets)
        self._failing = Segments(self.events)
        self._surviving = Segments(self.cells.sizes - self.events)
        n = self._failing.length
        rows = Rows(np.zeros(n), np.ones(n, dtype=bool), np.zeros((0, n)), upper=np.ones(n))
        family = ProportionalHazards(Exponential())
        self._integral = ClusterIntegral(rows, self._failing, family, Gamma().density)

    def terms(self, eta: Array, exog: Array, factor: Array) -> TiedTerms:
        failing, surviving, is_event = self._failing, self._surviving, self.is_event
        log_total, proportion = surviving.softmax(eta[~is_event])
        mean = surviving.sum(exog[:, ~is_event] * proportion)
        relative = eta[is_event] - failing.repeat(log_total)
        contrasts = exog[:, is_event] - failing.repeat(mean)
        # Far above the survivors an event's factor is one, and far below them it is its risk.
        bounded = np.clip(relative, -2 * _CERTAIN, _CERTAIN)
        contrasts[:, bounded != relative] = 0.0
        derivatives = differentiate(self._integral, bounded, contrasts, np.zeros(0), 1.0, factor)
        value = float(derivatives.values.sum() + np.minimum(relative - bounded, 0.0).sum())
        d_eta = np.empty(len(eta))
        d_eta[is_event] = derivatives.d_eta
        d_eta[~is_event] = -proportion * surviving.repeat(failing.sum(derivatives.d_eta))
        deviations = exog[:, ~is_event] - surviving.repeat(mean)
        curvature = weighted_gram(deviations, -d_eta[~is_event] * surviving.repeat(factor))
        return TiedTerms(value, d_eta, curvature - derivatives.hessian[:-1, :-1])


EXACT_TIES: dict[str, type[TiedSets]] = {"exact": DiscreteTies, "marginal": MarginalTies}
