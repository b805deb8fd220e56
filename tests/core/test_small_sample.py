"""The correction against Bell and McCaffrey's formulas for a linear model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from clustersurv.core import small_sample
from clustersurv.core.segments import sum_by
from clustersurv.core.small_sample import ClusterInformation


def adjusted(x, y, clusters):
    residuals = y - x @ linalg.lstsq(x, y)[0]
    k = x.shape[1]
    outer = np.einsum("na,nb->abn", x, x).reshape(k * k, -1)
    information = ClusterInformation(sum_by(clusters, outer).reshape(k, k, -1))
    return information.adjust(linalg.solve(x.T @ x, sum_by(clusters, x.T * residuals)))


def test_two_arms_of_single_rows_give_welchs_variance():
    y, arm = np.array([1.0, 2, 6, 3, 5, 6, 8, 13]), np.repeat([0.0, 1], [3, 5])
    dfbeta, df = adjusted(np.column_stack([np.ones(8), arm]), y, np.arange(8))
    assert_allclose(dfbeta[1] @ dfbeta[1], 7 / 3 + 14.5 / 5)
    # Welch's degrees of freedom at equal variances; and those of the first arm's mean.
    assert_allclose(df.df(np.eye(2)), [2, (1 / 3 + 1 / 5) ** 2 / (1 / 18 + 1 / 100)])


def regression(count, seed=0):
    rng = np.random.default_rng(seed)
    clusters = np.repeat(np.arange(count), rng.integers(1, 7, count))
    n = len(clusters)
    x = np.column_stack([np.ones(n), clusters % 3 == 0, rng.normal(size=n)])
    return x, rng.normal(size=n) + rng.normal(size=count)[clusters], clusters


def test_it_is_cr2_with_the_hat_matrix():
    x, y, clusters = regression(8)
    bread = linalg.inv(x.T @ x)
    annihilator = np.eye(len(y)) - x @ bread @ x.T
    # Each cluster's dfbeta is a linear map of y.
    maps = [
        bread @ x[own].T @ linalg.inv(linalg.sqrtm(annihilator[own][:, own])) @ annihilator[own]
        for own in clusters == np.arange(8)[:, None]
    ]
    dfbeta, df = adjusted(x, y, clusters)
    assert_allclose(dfbeta.T, np.array(maps) @ y)
    for tested in ([1], [2], [1, 2]):
        q, own = len(tested), np.array(maps)[:, tested]
        own = linalg.inv(linalg.sqrtm(bread[np.ix_(tested, tested)])) @ own
        blocks = np.einsum("gsn,htn->ghst", own, own)
        spread = np.einsum("ghst,ghts", blocks, blocks) + np.sum(np.einsum("ghss->gh", blocks) ** 2)
        assert_allclose(df.joint_df(np.eye(3)[tested]), q * (q + 1) / spread)
    assert_allclose(df.df(np.eye(3)), [df.joint_df(row[None]) for row in np.eye(3)])


def test_the_series_for_many_clusters_agrees_and_stays_small(monkeypatch):
    x, y, clusters = regression(6000)
    x[:, 1] = clusters < 4  # these keep their eigenvalues
    dfbeta, df = adjusted(x, y, clusters)
    monkeypatch.setattr(small_sample, "_MANY", 10_000)
    exact, exact_df = adjusted(x, y, clusters)
    assert_allclose(dfbeta @ dfbeta.T, exact @ exact.T, rtol=1e-5)
    assert_allclose(df.df(np.eye(3)), exact_df.df(np.eye(3)), rtol=1e-3)
    assert df.df(np.eye(3))[1] < 3
    assert len(df.own) <= 36


def test_too_many_numbers_are_refused_before_they_are_allocated():
    with pytest.raises(ValueError, match="cov_type='robust'"):
        small_sample.empty_matrices(100, 1_000_000)
