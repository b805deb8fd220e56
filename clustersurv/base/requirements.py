"""Which forms of data a model takes, and the refusals that follow."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np

from ..core.arrays import Array
from ..exceptions import ClusterSurvWarning, DataError, FormulaError, warn
from ..formula.columns.table import nearest
from ..formula.sample import Sample

#: Other packages' names for our options, where the nearest spelling would be another model.
_SYNONYMS = {"gaussian": "lognormal", "normal": "lognormal", "ingau": "invgauss"}


@dataclass(frozen=True, kw_only=True)
class Accepts:
    """The forms of data that a model or function can use."""

    cluster_role: Literal["matched", "random", "robust", "series", "pair"]
    weights: Literal["row", "cluster", "none"]
    intercept: bool = True
    entry: bool = False
    intervals: bool = False
    strata: bool = False
    offset: bool = True
    zero_time: bool = False
    #: Whether covariates matter at the event times only, as in a partial likelihood.
    partial: bool = False
    #: Whether the status is one of several causes, with the option ``censored``.
    causes: bool = False
    #: Whether the formula may have terms such as ``(1 + x | g)``. The model finds its clusters.
    random_terms: bool = False


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    """Refuse an option's value that is not among its choices."""
    if not any(
        value is choice or (isinstance(value, str) and value == choice) for choice in choices
    ):
        synonym = _SYNONYMS.get(str(value))
        match = synonym if synonym and synonym in choices else nearest(str(value), choices)
        hint = f" Did you mean {match!r}?" if match else ""
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}, not {value!r}.{hint}")


def check_share(name: str, value: float) -> None:
    """Refuse a level or a cut-off outside (0, 1)."""
    if not (isinstance(value, Real) and 0 < value < 1):
        raise ValueError(f"{name} must lie between 0 and 1, not {value!r}.")


def check_alpha(alpha: float) -> None:
    """Check one minus the coverage of limits, and query what looks like the coverage itself."""
    check_share("alpha", alpha)
    if alpha >= 0.8:
        message = (
            f"alpha={alpha:g} gives {1 - alpha:.0%} limits. Did you mean alpha={1 - alpha:.3g}?"
        )
        warn(message, ClusterSurvWarning)


def check_sample(sample: Sample, accepts: Accepts, who: str) -> None:
    """Refuse data in a form that ``who`` cannot use, naming something that can."""
    rows = sample.rows
    if rows.groups is None and rows.levels is None and accepts.cluster_role != "robust":
        raise FormulaError(
            f"{who} needs clusters: name them after a bar, as in `time + status ~ x | pair` (with "
            "arrays, in `groups=`). For independent rows use CoxPH, ParametricPH or ParametricAFT."
        )
    if rows.entry is not None and not accepts.entry:
        raise FormulaError(
            f"{who} cannot take delayed entry or start-stop rows. CoxPH, MatchedCox, "
            "ParametricPH, ParametricAFT, FrailtyCox, FrailtyPH and FrailtyAFT can."
        )
    if rows.upper is not None and not accepts.intervals:
        raise FormulaError(
            f"{who} cannot take left- or interval-censored times "
            f"({sample.some_rows(rows.bounded)}). IntervalCox can, and so can "
            "ParametricPH, ParametricAFT, FrailtyPH and FrailtyAFT."
        )
    if rows.strata is not None and not accepts.strata:
        raise FormulaError(
            f"{who} cannot take strata. Use the variable as a covariate, or fit CoxPH, "
            "ParametricPH, ParametricAFT, FrailtyCox or FrailtyPH."
        )
    if rows.offset is not None and not accepts.offset:
        raise FormulaError(f"{who} cannot take an offset. The regression models can.")
    zero_is_a_bound = "lower" in sample.response and accepts.cluster_role != "matched"
    if not (accepts.zero_time or zero_is_a_bound or rows.upper is not None or rows.time.all()):
        raise DataError(
            f"`{sample.time_name}` is zero in {sample.some_rows(rows.time == 0)}, and {who} needs "
            "positive times. CoxPH and MatchedCox take zeros; an event known only to be early "
            "can be written as `Interval(0, upper)`."
        )
    check_weights(sample, accepts, who)


def check_events(sample: Sample) -> None:
    """Refuse data without an event."""
    if not sample.rows.status.any():
        raise DataError(
            f"There are no events: all {len(sample)} rows are censored. The status must be 1 (or "
            "true) for an event; check it, and `subset=`."
        )


def check_weights(sample: Sample, accepts: Accepts, who: str) -> None:
    """Refuse weights, or those that vary within a cluster, if the model cannot use them."""
    weights, groups = sample.rows.weights, sample.rows.groups
    if weights is None:
        return
    if accepts.weights == "none":
        raise DataError(f"{who} cannot use weights. Repeat the rows instead, if they are counts.")
    if accepts.weights == "cluster" and groups is not None:
        of_cluster = np.empty(groups.max() + 1)
        of_cluster[groups] = weights
        differs = ~np.isclose(weights, of_cluster[groups], rtol=1e-12, atol=0)
        if differs.any():
            raise DataError(
                f"{who} weights whole clusters, so `weights` must be constant within "
                f"`{sample.cluster_name}`; it is not in {sample.some_rows(differs)}. CoxPH, "
                "ParametricPH and ParametricAFT take a weight per row."
            )


def has_sampling_weights(sample: Sample) -> bool:
    """Say whether the weights are not counts of rows: as declared, or else if fractional."""
    if sample.weight_type is not None:
        return sample.weight_type == "sampling"
    weights = sample.rows.weights
    return weights is not None and bool((weights != np.round(weights)).any())


def weights_count_copies(sample: Sample, accepts: Accepts) -> bool:
    """Say whether there are weights, and each counts independent copies of a row or a cluster."""
    by_unit = sample.rows.groups is None or accepts.weights == "cluster"
    return sample.rows.weights is not None and by_unit and not has_sampling_weights(sample)


def frequency_factors(sample: Sample, accepts: Accepts) -> Array | float:
    """Return the factor on each unit's influence that makes whole weights act as copies of it."""
    if not weights_count_copies(sample, accepts):
        return 1.0
    clusters = sample.rows.clusters
    return np.sqrt(np.bincount(clusters) / np.bincount(clusters, sample.rows.case_weights))


def weights_name(sample: Sample) -> str | None:
    """Name the kind of weights, if there are any. Whole ones of no declared type may be either."""
    kind = sample.weight_type or ("sampling" if has_sampling_weights(sample) else "case")
    return None if sample.rows.weights is None else f"{kind} weights"
