"""The risk-set engine and the four tie rules, against plain loops and enumeration."""

from itertools import combinations, permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from clustersurv.core import spans
from clustersurv.core.cox.partial import TIES, PartialLikelihood
from clustersurv.core.risk_sets import RiskSets
from clustersurv.core.rows import Rows
from clustersurv.exceptions import DataError
from support import numerical_gradient


@pytest.fixture(autouse=True, scope="module", params=["listed", "in blocks"])
def both_forms_of_spans(request):
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "in blocks":
            patch.setattr(spans, "_LISTED_CELLS", 0)
        yield


def random_rows(seed, weighted=False, n=24):
    rng = np.random.default_rng(seed)
    time = rng.integers(1, 9, n).astype(float)
    return Rows(
        time,
        (rng.random(n) < 0.6) | (np.arange(n) == 0),
        rng.normal(size=(2, n)),
        entry=np.floor(time * rng.random(n)) if seed % 2 else None,
        offset=rng.normal(size=n),
        weights=rng.uniform(0.5, 2, n) if weighted else None,
        strata=rng.integers(0, 3, n) if seed % 3 else None,
    )


def each_risk_set(rows):
    strata = np.zeros(len(rows)) if rows.strata is None else rows.strata
    entry = np.full(len(rows), -1) if rows.entry is None else rows.entry
    for stratum, time in sorted(set(zip(strata[rows.status], rows.time[rows.status], strict=True))):
        at_risk = (strata == stratum) & (entry < time) & (time <= rows.time)
        yield at_risk, at_risk & rows.status & (rows.time == time)


def looped_likelihood(rows, beta, ties):
    risk, weights, total = np.exp(beta @ rows.exog + rows.offset), rows.case_weights, 0.0
    for at_risk, failing in each_risk_set(rows):
        d, everyone = failing.sum(), weights[at_risk] @ risk[at_risk]
        total += weights[failing] @ np.log(risk[failing])
        if ties == "exact":
            total -= np.log(sum(np.prod(subset) for subset in combinations(risk[at_risk], d)))
        elif ties == "marginal":
            orders = permutations(risk[failing])
            total += np.log(sum(1 / np.prod(everyone - np.cumsum([0, *o[:-1]])) for o in orders))
        else:
            spared = np.arange(d) / d * (weights[failing] @ risk[failing]) * (ties == "efron")
            total -= weights[failing].mean() * np.log(everyone - spared).sum()
    return total


@given(st.integers(0, 10**6))
def test_sums_and_their_transpose_match_a_loop(seed):
    rows = random_rows(seed)
    sets = RiskSets.of(rows)
    at_risk, failing = (np.array(masks) for masks in zip(*each_risk_set(rows), strict=True))
    ours = sets.sums(rows.exog[:, sets.order])
    assert_allclose(ours, [rows.exog @ at_risk.T, rows.exog @ failing.T], atol=1e-13)
    per_time = np.arange(1.0, sets.count + 1)
    assert_allclose(sets.scatter(sets.accumulate(per_time), len(rows)), per_time @ at_risk)


@pytest.mark.parametrize("ties", TIES)
@pytest.mark.parametrize("seed", range(6))
def test_partial_likelihood_matches_a_loop(ties, seed):
    rows = random_rows(seed, weighted=ties in ("efron", "breslow"))
    kernel = PartialLikelihood(rows, RiskSets.of(rows), ties)
    point, steps = np.array([1.3, -0.8]), np.full(2, 1e-3)
    value, gradient, hessian = kernel.evaluate(point)
    assert_allclose(value, looped_likelihood(rows, kernel.space.report(point), ties), rtol=1e-10)
    assert_allclose(
        gradient, numerical_gradient(lambda b: kernel.evaluate(b)[0], point, steps), 1e-7
    )
    assert_allclose(
        hessian, numerical_gradient(lambda b: kernel.evaluate(b)[1], point, steps), 1e-7
    )
    assert_allclose(kernel.row_scores(point).sum(axis=1), gradient)
    terms = kernel.at(point)
    assert_allclose(
        terms.schoenfeld() @ rows.case_weights[kernel.sets.order[: kernel.sets.n_events]], gradient
    )
    factor = np.cos(np.arange(kernel.sets.count))
    assert_allclose(terms.information(factor) + terms.information(1 - factor), -hessian)


@pytest.mark.parametrize("ties", ["exact", "marginal"])
def test_hundreds_of_tied_events_stay_in_range(ties):
    n, d = 3000, 900
    rows = Rows(np.ones(n), np.arange(n) < d, (np.arange(n) % 3 == 0)[None] * 1.0)
    value, gradient, hessian = PartialLikelihood(rows, RiskSets.of(rows), ties).evaluate(
        np.zeros(1)
    )
    assert_allclose(value, -np.sum(np.log(np.arange(n - d + 1, n + 1) / np.arange(1, d + 1))))
    assert_allclose(gradient, 0, atol=1e-7)
    if ties == "exact":
        hypergeometric = d * (1 / 3) * (2 / 3) * (n - d) / (n - 1)
        assert_allclose(-hessian, hypergeometric / (2 / 3) ** 2)


def test_exact_ties_on_huge_sets_are_refused_before_allocating():
    rows = Rows(np.ones(5000), np.arange(5000) < 2000, np.arange(5000.0)[None])
    with pytest.raises(DataError, match=r"limited to 1,000.*efron"):
        PartialLikelihood(rows, RiskSets.of(rows), "exact")


def test_a_small_risk_set_keeps_its_digits_beside_huge_risks():
    time, entry = np.array([1.0, 2, 3, 1]), np.array([0.0, 1, 2, 0])
    sets = RiskSets(time, np.ones(4, dtype=bool), entry, np.array([0, 0, 0, 1]))
    assert_allclose(sets.sums(np.array([1e30, 1e-30, 1e30, 1e-40]))[0], [1e30, 1e-30, 1e30, 1e-40])
    assert_allclose(sets.accumulate(np.array([1e30, 1e-30, 1e30, 1e-40]))[[1, 3]], [1e-30, 1e-40])


def test_times_that_differ_by_rounding_are_tied():
    sets = RiskSets(
        np.array([0.1 + 0.2, 0.3, 0.5]), np.ones(3, dtype=bool), np.array([0, 0, 0.3 - 1e-16])
    )
    assert list(sets.sums(np.ones(3))[0]) == [2, 1]
    assert sets.step_values(np.array([7, 8]), np.array([0.3 - 1e-16]), np.zeros(1, int)) == 7


def test_many_tied_rows_are_gathered_in_order():
    rng, n = np.random.default_rng(0), 300_000
    time, columns = rng.integers(1, 50, n).astype(float), rng.normal(size=(3, n))
    sets = RiskSets(time, (rng.random(n) < 0.6) & (time > 2))
    assert len(sets.order) < n
    assert np.array_equal(sets.gather(columns), columns[:, sets.order])
