"""Exact permutation p-values of many blocks, and the budget of an enumeration."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

from clustersurv.core.nonparametric import exact_test
from clustersurv.core.nonparametric.permutation import Permutations


def test_many_pairs_give_the_sign_test_far_into_its_tail():
    pairs, wins = 20_000, 12_000
    first = np.where(np.arange(pairs) < wins, 0.5, -0.5)
    scores, row = np.c_[first, -first].ravel(), np.arange(2 * pairs)
    found = exact_test.exact_pvalue(Permutations(scores, row % 2, row // 2, 2), 4e8)
    assert_allclose(found, 2 * stats.binom.sf(wins - 1, pairs, 0.5), rtol=1e-9)


def test_convolving_blocks_agrees_with_assigning_each_unit(monkeypatch):
    rng = np.random.default_rng(0)
    block = np.repeat(np.arange(120), rng.integers(2, 5, 120))
    scores = rng.choice([-1, 0, 0.25, 0.75], len(block)) / 4 + block
    design = Permutations(scores, rng.integers(0, 2, len(block)), block, 2)
    found = exact_test._convolved_pvalue(design, 4e8)
    monkeypatch.setattr(exact_test, "_MANY_BLOCKS", 10**9)
    assert_allclose(found, exact_test.exact_pvalue(design, 4e8), rtol=1e-10)


def test_a_hopeless_enumeration_stops_early(monkeypatch):
    row, sizes, assign = np.arange(4000), [], exact_test._Assignments.assign

    def counted(self, score):
        sizes.append(len(self.probability))
        assign(self, score)

    monkeypatch.setattr(exact_test._Assignments, "assign", counted)
    assert exact_test.exact_pvalue(Permutations(1.0 * row, row % 2, 0 * row, 2), 4e8) is None
    assert 4 * sum(sizes) < 4e8 / 20
