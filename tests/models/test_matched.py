"""The three matched models on cases solved by hand, and their refusals."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import clustersurv as cs
from support import clustered, ignoring


def pairs(treated_first, control_first, tied=0, censored_first=0):
    kinds = [(1, 2, 1), (2, 1, 1), (1, 1, 1), (1, 2, 0)]
    chosen = np.repeat(kinds, [treated_first, control_first, tied, censored_first], axis=0)
    status = np.column_stack([chosen[:, 2], np.ones(len(chosen))]).ravel()
    n = np.arange(2 * len(chosen))
    return pd.DataFrame(
        {"pair": n // 2, "x": 1 - n % 2, "time": chosen[:, :2].ravel(), "status": status}
    )


@pytest.mark.parametrize(
    ("ties", "extra"), [("exact", 0), ("marginal", 0), ("breslow", 3), ("efron", 3)]
)
def test_rank_estimate_of_pairs_counts_who_failed_first(ties, extra):
    res = cs.MatchedCox.from_formula("time + status ~ x | pair", pairs(9, 4, 3, 5), ties=ties).fit()
    wins, losses = 9 + extra, 4 + extra
    assert_allclose(
        [res.params["x"], res.bse["x"] ** 2], [np.log(wins / losses), 1 / wins + 1 / losses], 1e-7
    )
    assert f"{13 + extra} of the 21 sets" in res.summary().as_text()


def test_separation_gives_a_one_sided_profile_interval():
    with pytest.warns(cs.SeparationWarning, match=r"`x` \(\+inf\)"):
        res = cs.MatchedCox.from_formula("time + status ~ x | pair", pairs(8, 0)).fit()
    chance = np.exp(-stats.chi2.isf(0.05, 1) / 16)
    expected = [np.log(chance / (1 - chance)), np.inf]
    assert not res.converged
    assert_allclose(res.conf_int(method="profile").loc["x"], expected, rtol=1e-6)
    assert_allclose(res.hazard_ratios().loc["x"], [np.inf, *np.exp(expected), np.nan], rtol=1e-6)
    assert_allclose(res.llr, 16 * np.log(2), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [[2] * 30, [40, 60]])
def test_separation_by_a_continuous_covariate_is_named(sizes):
    data = clustered(sizes).eval("marker = time")
    with pytest.warns(cs.SeparationWarning, match=r"`np.log\(marker\)` \(-inf\)"):
        res = cs.MatchedCox.from_formula("time + status ~ np.log(marker) | g", data).fit()
    assert np.isnan(res.bse).all()


def test_intervals_that_leave_the_order_known_equal_any_inner_point():
    skin = cs.datasets.load("skin_grafts")
    res = cs.MatchedCox.from_formula("Interval(lower, upper) ~ poor | patient", skin).fit()
    assert_allclose(res.params["poor"], 1.38915, atol=5e-6)


@pytest.mark.parametrize(
    ("partner", "known"),
    [
        ((1, 2), True), ((2, 2), True), ((4, 6), True), ((2, np.inf), True), ((4, np.inf), True),
        ((3, 3), False), ((4, 4), False), ((2, 4), False), ((3, 9), False),
        ((3, np.inf), False), ((0, 9), False),
    ],
)  # fmt: skip
def test_an_interval_may_not_overlap_its_partner(partner, known):
    bounds = np.array([(2, 4), partner, (1, 1), (2, 2), (2, 2), (1, 1)])
    arguments = bounds[:, 0], np.tile([1.0, 0], 3), None, np.arange(6) // 2
    if known:
        assert cs.MatchedCox(*arguments, upper=bounds[:, 1]).fit().converged
    else:
        with pytest.raises(cs.DataError, match=r"order of events.*FrailtyAFT"):
            cs.MatchedCox(*arguments, upper=bounds[:, 1])


def test_ratio_likelihood_of_pairs_is_logistic():
    data = clustered([2] * 20, censored=0)
    model = cs.MatchedPH.from_formula("time ~ z | g", data)
    gap = np.log(data.time).diff()[1::2]
    expected = stats.logistic.logpdf(gap, -0.3 * data.z.diff()[1::2] / 1.7, 1 / 1.7).sum()
    assert_allclose(model.loglike([0.3, 1.7]), expected)


def test_ratio_shape_needs_a_set_with_two_events():
    data = pairs(5, 3).assign(status=lambda d: d.time == 1)
    with ignoring(cs.BiasWarning), pytest.warns(ConvergenceWarning, match="shape"):
        assert not cs.MatchedPH.from_formula("time + status ~ x | pair", data).fit().converged


def test_uncensored_differences_are_the_paired_analysis():
    data = clustered([2] * 25, censored=0).assign(x=[0, 1] * 25)
    res = cs.MatchedAFT.from_formula("time ~ x | g", data).fit()
    gap = np.log(data.time).diff()[1::2]
    assert_allclose(res.params, [gap.mean(), gap.std(ddof=0) / np.sqrt(2)])
    assert_allclose(res.bse["x"], gap.std(ddof=0) / 5, rtol=1e-7)


def test_a_missing_member_takes_its_partner_out():
    data = clustered([2] * 25, censored=0)
    res = cs.MatchedAFT.from_formula(
        "time ~ z | g", data.assign(z=data.z.mask(data.index == 6))
    ).fit()
    assert_allclose(
        res.params, cs.MatchedAFT.from_formula("time ~ z | g", data[data.g != 3]).fit().params
    )
    assert "1 dropped for a missing partner" in " ".join(res.summary().as_text().split())


@pytest.mark.parametrize("model", [cs.MatchedCox, cs.MatchedPH, cs.MatchedAFT])
def test_what_the_sets_absorb(model):
    data = clustered([2] * 60, censored=0).assign(row=np.arange(120))
    res = model.from_formula("time ~ x * site | g", data).fit()
    assert list(res.params.index[:2]) == ["x", "x:site[T.south]"]
    assert "Absorbed: site[T.south]" in " ".join(res.summary().as_text().split())
    with pytest.raises(cs.DataError, match=r"`site` does not vary within.*FrailtyPH"):
        model.from_formula("time ~ x + site | g", data)
    with pytest.raises(cs.DataError, match=r"one row|two rows"):
        model.from_formula("time ~ x | row", data)
    with pytest.raises(ValueError, match="no baseline"):
        res.predict(which="survival")
