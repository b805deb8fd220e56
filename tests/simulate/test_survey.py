import numpy as np
import pytest
from numpy.testing import assert_allclose

import clustersurv as cs


def test_censoring_patterns_covariates_and_heaping():
    data = cs.simulate.synthetic_survey(50_000, seed=0)
    feeding, other = data[data.member == "breastfeeding"], data[data.member == "amenorrhoea"]
    patterns = 2 * feeding.status.to_numpy() + other.status.to_numpy()
    assert_allclose(np.bincount(patterns) / 50_000, [0.24, 0.15, 0.03, 0.58], atol=0.01)
    assert (feeding.time.to_numpy() == other.time.to_numpy())[patterns == 0].all()
    bands = np.histogram(feeding.education, [0, 1, 4, 9, 15])[0] / 50_000
    assert_allclose(bands, [0.55, 0.10, 0.19, 0.16], atol=0.01)
    assert data[["time", "parity"]].agg(["min", "max"]).to_numpy().tolist() == [[1, 2], [36, 12]]
    assert 0.5 < (feeding.time[feeding.status == 1] % 6 == 0).mean() < 0.65


def test_seed_is_an_integer_or_a_generator():
    data = cs.simulate.synthetic_survey(seed=4)
    assert len(data) == 200
    assert data.equals(cs.simulate.synthetic_survey(seed=np.random.default_rng(4)))
    assert not data.equals(cs.simulate.synthetic_survey(seed=5))
    with pytest.raises(ValueError, match="whole number of women"):
        cs.simulate.synthetic_survey(2.5)
