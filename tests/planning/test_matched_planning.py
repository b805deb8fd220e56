import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import clustersurv as cs


def test_efficiencies_have_their_known_limits():
    assert_allclose(cs.planning.matched_efficiency(0).efficiency, [1 / 2, 2 / 3, 1])
    assert_allclose(cs.planning.matched_efficiency(np.inf).efficiency, [3 / 4, 1, 1])


@pytest.mark.parametrize("baseline", ["exponential", "weibull"])
def test_variances_are_what_the_models_report_on_many_pairs(baseline):
    pairs, rng = 40_000, np.random.default_rng(1)
    data = pd.DataFrame({"pair": np.arange(2 * pairs) // 2, "x": np.arange(2 * pairs) % 2})
    data["time"] = rng.exponential(size=2 * pairs) / (
        rng.gamma(1.25, 0.8, pairs)[data.pair] * 0.3**data.x
    )
    for name, variance in cs.planning.matched_efficiency(0.8, 0.3, baseline).variance.items():
        options = {} if name == "MatchedCox" else {"baseline": baseline}
        res = getattr(cs, name).from_formula("time ~ x | pair", data, **options).fit()
        # The reported variance has a sampling error of about 0.6% here.
        assert_allclose(pairs * res.bse["x"] ** 2, variance, rtol=0.02)


def test_chance_of_an_infinite_estimate_is_binomial():
    pairs = np.array([1, 5, 60])
    expected = stats.binom.pmf(0, pairs, 0.1 / 1.1) + stats.binom.pmf(pairs, pairs, 0.1 / 1.1)
    assert_allclose(cs.planning.infinite_estimate_probability(pairs, 0.1), expected)
    with pytest.raises(ValueError, match="positive"):
        cs.planning.infinite_estimate_probability(5, 0)
