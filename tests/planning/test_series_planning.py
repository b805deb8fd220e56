import numpy as np
import pytest
from numpy.testing import assert_allclose

import clustersurv as cs


@pytest.mark.parametrize("within", [0.125, [[1, 0.125], [0.125, 1]]])
def test_two_occasions_by_hand(within):
    # With correlations r of the times and c of the covariate: (1 - r**2) / (1 - (r c)**2).
    found = cs.planning.working_efficiency("ar1", 0.5, 2, within=within)
    assert_allclose(found["independence"], 0.75 / (1 - 0.0625**2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"within": [[4, 0.5], [0.5, 4]]}, "ones on the diagonal"),
        ({"within": [0.5, 0.5]}, "2 by 2"),
        ({"within": 1.5}, "valid correlation"),
        ({"within": np.nan}, "valid correlation"),
        ({"mean": np.nan}, "must be finite"),
        ({"occasions": 2.5}, "whole number"),
        ({"occasions": 1}, "whole number"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        cs.planning.working_efficiency("ar1", 0.5, **{"occasions": 2} | options)
