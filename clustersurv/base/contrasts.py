"""Differences and ratios of curves at some times, with their limits and simultaneous bands."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ..core.arrays import Array, chunks
from ..exceptions import DataError
from ..formula.columns.table import listing
from .hypothesis_test import critical_value, two_sided_pvalue
from .requirements import check_choice

KINDS = ("difference", "ratio")
#: A contrast's variance below this share of its two terms' is rounding error.
_CANCELLED = 1e-12


def reference_position(labels: pd.Index, reference: Any) -> int:
    """Find the value with which the others are compared: the first, unless one is named."""
    if reference is None:
        return 0
    wanted = tuple(reference) if isinstance(reference, list) else reference
    for position, label in enumerate(labels.tolist()):
        if (isinstance(wanted, tuple) or not np.ndim(wanted)) and np.all(label == wanted):
            return position
    raise DataError(f"reference={reference!r} is not among the values, {listing(labels)}.")


def contrast_frame(
    labels: pd.Index,
    times: Array,
    estimate: Array,
    covariance: Array,
    kind: str = "difference",
    reference: Any = None,
    *,
    alpha: float = 0.05,
    df: Any = None,
    draws: Array | None = None,
) -> pd.DataFrame:
    """Compare each value's ``estimate``, of shape (values, times), with the reference's.

    ``covariance`` is that between the values at each time, (values, values, times). With ``df``,
    which broadcasts to (other values, times), limits use t. Bands need standard normal ``draws``,
    (draws, times), and the covariance between times too, (values, values, times, times).
    """
    check_choice("kind", kind, KINDS)
    base = reference_position(labels, reference)
    others = np.delete(np.arange(len(labels)), base)
    if not len(others):
        raise DataError(f"A contrast needs two values, and there is only {listing(labels)}.")
    is_ratio = kind == "ratio"
    with np.errstate(divide="ignore", invalid="ignore"):
        # The derivative of the scale on which limits are symmetric.
        slope = np.where(estimate > 0, 1 / estimate, np.nan) if is_ratio else 1 + 0 * estimate
        ratio = np.where(estimate[base] > 0, estimate[others] / estimate[base], np.nan)
    contrast = ratio if is_ratio else estimate[others] - estimate[base]

    def term(a: Any, b: Any) -> Array:
        if draws is None:
            return slope[a] * slope[b] * covariance[a, b]
        return slope[a][..., :, None] * slope[b][..., None, :] * covariance[a, b]

    apart = term(others, others) + term(base, base)
    joint = variance = apart - term(others, base) - term(base, others)
    if draws is not None:
        apart, variance = (np.diagonal(v, axis1=1, axis2=2) for v in (apart, joint))
    # Influences that cancel in every cluster do not show that the contrast is known exactly.
    se = np.sqrt(np.where(variance < _CANCELLED * apart, np.nan, np.maximum(variance, 0.0)))
    dfs = np.broadcast_to(np.inf if df is None else df, se.shape)

    def limits(critical: Array) -> Array:
        margin = np.array([-critical, critical]) * se
        with np.errstate(over="ignore"):
            return contrast * np.exp(margin) if is_ratio else contrast + margin

    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = np.where(se > 0, (np.log(contrast) if is_ratio else contrast) / se, np.nan)
    columns = {"estimate": contrast, "std_error": contrast * se if is_ratio else se}
    columns["lower"], columns["upper"] = limits(critical_value(alpha, dfs))
    columns["pvalue"] = two_sided_pvalue(statistic, dfs)
    if draws is not None:
        levels = [_band_level(*parts, draws, alpha) for parts in zip(joint, se, strict=True)]
        critical = np.array([critical_value(*parts) for parts in zip(levels, dfs, strict=True)])
        columns["band_lower"], columns["band_upper"] = limits(critical)
    if df is not None:
        columns["df"] = dfs
    keys = {
        "value": labels.to_flat_index()[np.repeat(others, len(times))],
        "time": np.tile(times, len(others)),
    }
    return pd.DataFrame(keys | {name: values.ravel() for name, values in columns.items()})


def _band_level(covariance: Array, se: Array, draws: Array, alpha: float) -> float:
    """Return the pointwise level at which normal limits hold at all times with chance 1 - alpha."""
    used = np.flatnonzero(se > 0)
    if len(used) < 2:
        return alpha
    values, vectors = np.linalg.eigh(covariance[np.ix_(used, used)] / np.outer(se[used], se[used]))
    # Unlike the eigenvectors, the symmetric root is unique, so a seed gives one band everywhere.
    root = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
    largest = [abs(draws[some][:, used] @ root).max(axis=1) for some in chunks(len(draws), len(se))]
    return min(alpha, 2 * float(stats.norm.sf(np.quantile(np.concatenate(largest), 1 - alpha))))
