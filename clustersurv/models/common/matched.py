"""Checks that the models for matched sets share."""

from __future__ import annotations

import numpy as np

from ...base.estimate import Caveat
from ...core.arrays import Array
from ...exceptions import DataError
from ...formula.rank import check_within
from ...formula.sample import Sample


def check_sets(sample: Sample, contributing: Array, sets: Array | None = None) -> Sample:
    """Check that the rows of a mask compare something within their sets."""
    sets = sample.rows.clusters if sets is None else sets
    if np.bincount(sets).max() < 2:
        raise DataError(
            f"Every set of `{sample.cluster_name}` has one row, so nothing is matched. For "
            "independent rows use CoxPH, ParametricPH or ParametricAFT."
        )
    if np.bincount(sets[contributing], minlength=1).max() < 2:
        raise DataError(
            "No matched set has an event that can be compared with another member. FrailtyPH "
            "and FrailtyAFT also use the comparisons between sets."
        )
    remedy = "A frailty model (FrailtyPH) or one with robust errors (CoxPH) can estimate it."
    return check_within(sample, sets, "matched sets", remedy, contributing)


def censoring_bias(censored: Array, method: str, alternative: str) -> list[Caveat]:
    """Warn that a likelihood of within-set contrasts is not a true one under censoring."""
    if not censored.any():
        return []
    message = (
        f"{method} is biased when times are censored, as {censored.sum()} of these "
        f"{len(censored)} are: the bound on a contrast depends on the time that was seen. "
        f"MatchedCox and {alternative} remain valid."
    )
    return [Caveat("bias", message)]
