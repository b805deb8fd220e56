"""The score statistic, model-based or robust."""

from __future__ import annotations

import numpy as np

from ...core.arrays import Array, inverse, quadratic_form
from ..estimate import Caveat
from ..hypothesis_test import HypothesisTest


def score_statistic(
    gradient: Array, information: Array, tested: Array, scores: Array | None = None
) -> HypothesisTest:
    """Test ``tested @ params = const`` from a point that is optimal under it.

    With ``scores`` by independent unit, the variance is the sandwich (Boos, 1992).
    """
    response = tested @ inverse(information)
    if scores is None:
        variance, name = response @ tested.T, "Score test"
    else:
        influence = response @ scores
        variance, name = influence @ influence.T, "Robust score test"
    statistic, rank = quadratic_form(response @ gradient, variance)
    if scores is None and rank < len(tested):
        message = (
            "The information is not positive definite under this hypothesis, so there is no "
            "score test. Use the likelihood-ratio test."
        )
        Caveat("convergence", message).issue()
        statistic, rank = np.nan, len(tested)
    return HypothesisTest.chi2(statistic, rank, name)
