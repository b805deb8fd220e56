"""Checking that the clusters are pairs."""

from __future__ import annotations

import numpy as np

from ..exceptions import DataError, FormulaError
from .columns.table import listing
from .sample import Sample


def whole_pairs(sample: Sample, who: str) -> Sample:
    """Drop the partners of dropped rows, and refuse any other cluster that is not a pair."""
    sizes = np.bincount(sample.rows.clusters)
    singletons = sizes == 1
    if singletons.all():
        raise DataError(
            f"{who} needs pairs, but every cluster of `{sample.cluster_name}` has one row. For "
            "independent rows use CoxPH, ParametricPH or ParametricAFT."
        )
    if sizes.max() > 2 or singletons.sum() > sum(sample.dropped.values()):
        raise DataError(
            f"{who} needs pairs, but `{sample.cluster_name}` "
            f"{listing(sample.labels['groups'][sizes != 2])} do not have two rows. FrailtyAFT "
            "takes sets of any size."
        )
    kept = ~singletons[sample.rows.clusters]
    return sample if kept.all() else sample.keep_rows(kept, "a missing partner")


def pairs_with_roles(sample: Sample, who: str) -> Sample:
    """Check that every pair has one row of each of two members."""
    if "member" not in sample.labels:
        raise FormulaError(f"{who} needs `member=`: the column that tells a pair's rows apart.")
    if len(sample.labels["member"]) != 2:
        raise DataError(
            f"`member` must take two values, but has {listing(sample.labels['member'])}."
        )
    sample = whole_pairs(sample, who)
    alike = np.bincount(sample.rows.clusters, sample.rows.extras["member"]) != 1
    if alike.any():
        raise DataError(
            f"Each pair needs one row of each member, but `{sample.cluster_name}` "
            f"{listing(sample.labels['groups'][alike])} have the same member twice."
        )
    return sample
