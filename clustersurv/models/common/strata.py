"""Parameters for each stratum of a parametric model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...core.arrays import Array
from ...core.segments import indicators
from ...exceptions import DataError
from ...formula.columns.table import listing
from ...formula.columns.values import name_text
from ...formula.rank import check_within
from ...formula.sample import Sample

MAX_STRATA = 100


def by_stratum(names: tuple[str, ...], sample: Sample) -> list[str]:
    """Name each stratum's copy of these parameters."""
    if "strata" not in sample.labels:
        return list(names)
    return [f"{name}[{name_text(label)}]" for name in names for label in sample.labels["strata"]]


def check_strata(sample: Sample) -> None:
    """Refuse strata too many or too empty to have parameters of their own."""
    if sample.rows.strata is None:
        return
    if sample.n_strata > MAX_STRATA:
        raise DataError(
            f"A parametric model has parameters for each stratum, and takes {MAX_STRATA} strata "
            f"at most; there are {sample.n_strata}. For many small sets use CoxPH with "
            "strata, or a matched or frailty model."
        )
    empty = np.bincount(sample.rows.strata, sample.rows.status) == 0
    if empty.any():
        raise DataError(
            f"The strata {listing(sample.labels['strata'][empty])} have no events, so their "
            "parameters cannot be estimated. Merge them with others, or leave them out."
        )


def check_within_strata(sample: Sample, informative: Array | None = None) -> Sample:
    """Check the design of a model in which each stratum has a level of its own."""
    remedy = "Use it as a stratum or as a covariate, not as both."
    return check_within(sample, sample.rows.strata, "strata", remedy, informative)


def without_levels(sample: Sample) -> Sample:
    """Drop the intercept, and whatever else each stratum's own level absorbs."""
    checked = check_within_strata(sample)
    ones = {
        name
        for name, column in zip(sample.names, sample.rows.exog, strict=True)
        if (column == 1).all()
    }
    return replace(checked, absorbed=[name for name in checked.absorbed if name not in ones])


def with_stratum_intercepts(sample: Sample) -> Sample:
    """Put one intercept per stratum in place of the design's own."""
    sample, count = without_levels(sample), sample.n_strata
    exog = np.vstack([indicators(sample.rows.strata, count), sample.rows.exog])
    return replace(
        sample.with_rows(exog=exog, constant=(np.arange(len(exog)) < count).astype(float)),
        names=by_stratum(("Intercept",), sample) + sample.names,
        has_stratum_intercepts=True,
    )
