"""The outcomes of new rows, against which a fit is scored."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ...core.arrays import Array
from ...exceptions import DataError
from ...formula.parse import parse
from ...formula.sample import Sample
from ...formula.time_terms import check_new_rows
from ..record import FitRecord


def read_outcomes(
    sample: Sample, data: Any, weights: Any, read: Callable[..., Sample], who: str
) -> Sample:
    """Read the response, strata and clusters of a fit's formula from new data, by ``read``."""
    if sample.formula is None:
        raise DataError(
            f"{who} finds the times of new rows by the formula, and this model has none. "
            "Build it with `from_formula`."
        )
    if weights is None and sample.rows.weights is not None:
        raise DataError(
            f"The fit is weighted, so {who} needs `weights=` for the new rows: a column's "
            "name, or an array of ones for none."
        )
    parsed = parse(sample.formula)
    if parsed.random:
        # The clusters are the levels of the grouping that has fewest.
        parts, groupings = parsed.as_mixed().random, sample.groupings
        coarsest = min(parts, key=lambda part: len(groupings[":".join(part.grouping)]))
        parsed = replace(parsed, random=(), cluster=coarsest.grouping)
    kind = None if weights is None else sample.weight_type
    return read(parsed.with_terms([]), data, weights=weights, weight_type=kind)


def complete_outcomes(fit: FitRecord, outcomes: Sample, complete: Array, who: str) -> Sample:
    """Keep and check the outcomes that can be scored. ``complete`` masks all the new rows."""
    usable = complete[outcomes.positions]
    if not usable.any():
        raise DataError(f"{who} has no new row without a missing value.")
    if not usable.all():
        outcomes = outcomes.keep_rows(usable, "missing values")
    check_new_rows(fit.sample, outcomes, fit.cluster_role == "matched")
    return outcomes
