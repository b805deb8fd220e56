"""The covariances for few clusters, which bring degrees of freedom of their own."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...core.optimise.constraints import Subspace
from ...core.optimise.likelihood import ParameterSpace
from ...core.rows import Rows
from ...core.small_sample import check_three_clusters
from ...exceptions import DataError
from ...formula.columns.table import listing
from ..bootstrap import statistic_or_none
from ..estimate import Caveat, Covariance, Estimate
from ..replicates import run_numbered
from ..specification import Specification
from .estimator import CovarianceEstimator, register
from .sandwich import outer_products
from .units import SOME_CLUSTERS, Units
from .untestable import find_untestable, one_unit_caveats, quoted_names

#: With 10 clusters and under 4 events to a stratum, 5% tests rejected 9% of the time.
_EVENTS_PER_STRATUM = 8


class _FewClusters(CovarianceEstimator[Specification]):
    def inflation(self, model: Specification, covariance: Covariance) -> Array:
        """Make up for each unit's leverage on a mean, which is its share of the weight."""
        rows = model._require_data().rows
        weights = np.bincount(covariance.units_of(rows.clusters), rows.case_weights)
        return 1 / np.sqrt(1 - weights / weights.sum())


@register
class SmallSample(_FewClusters):
    """The bias-reduced sandwich, with Satterthwaite's degrees of freedom for each hypothesis."""

    name = "small_sample"
    keywords = ("groups",)

    def applies_to(self, model: Specification) -> bool:
        return model._traits().has_scores

    def compute(
        self, model: Specification, estimate: Estimate, keywords: Mapping[str, Any]
    ) -> Covariance:
        units = _enough_units(model, keywords, self.name)
        with np.errstate(all="ignore"):
            information, space = model._cluster_information(estimate.params, units.groups)
        free = _free_subspace(estimate, space)
        dfbeta, df = np.zeros((space.size, units.count)), None
        if len(free.free):
            plain = space.inverse[free.free] @ units.total(model._influence(estimate))
            dfbeta, df = information.along(free.basis).adjust(plain, space.matrix @ free.basis)
        is_free = ~(estimate.fixed | estimate.boundary)
        dfbeta[~is_free] = 0.0
        untestable, caveats = find_untestable(model, units, is_free)
        own = np.full(space.size, np.nan) if df is None else df.df(np.eye(space.size))
        caveats += one_unit_caveats(model, np.isnan(own) & is_free & ~untestable)
        # Nobody tests an intercept, and an extrapolated one can have few degrees of freedom.
        is_effect = np.isin(np.arange(space.size), model._slopes)
        if (weak := (own < 2) & is_effect & is_free & ~untestable).any():
            message = (
                f"One or two clusters decide {quoted_names(model, weak)}: there are fewer than 2 "
                "degrees of freedom, so the test has little power and may not hold its level."
            )
            caveats.append(Caveat("bias", message))
        shared = int((information.levels >= 0).sum())
        are_small = shared >= 5 and model._sample.rows.status.sum() < _EVENTS_PER_STRATUM * shared
        if (are_small or information.pools_strata) and units.count < SOME_CLUSTERS:
            message = (
                f"The clusters share {shared} strata, too many for the correction to allow for "
                "fully, so its tests can reject too often. Use cov_type='jackknife'."
            )
            caveats.append(Caveat("bias", message))
        return units.covariance(
            outer_products(dfbeta, estimate),
            self.name,
            "bias-reduced sandwich over",
            caveats=caveats,
            dfbeta=dfbeta,
            df=units.count - 1.0 if df is None else df,
            untestable=untestable,
        )


@register
class Jackknife(_FewClusters):
    """(G - 1) / G times the sum of squares of the G refits that each leave out one unit."""

    name = "jackknife"
    keywords = ("groups", "n_jobs", "progress")

    def applies_to(self, model: Specification) -> bool:
        return model._traits().has_independent_clusters

    def compute(
        self, model: Specification, estimate: Estimate, keywords: Mapping[str, Any]
    ) -> Covariance:
        units = _enough_units(model, keywords, self.name)
        other, has_scores = "cov_type='small_sample'", model._traits().has_scores
        if estimate.diverging.any():
            raise DataError(
                "An infinite estimate has no jackknife." + f" Use {other}." * has_scores
            )
        refit, count = partial(model._for_refits()._refit, estimate), units.count
        task = _LeaveOneOut(model._sample.rows, units.of_rows, refit)
        n_jobs, progress = keywords.get("n_jobs"), keywords.get("progress")
        refits = run_numbered(task, count, n_jobs, progress, "Jackknife")
        failed = np.array([params is None for params in refits])
        untestable, caveats = find_untestable(model, units, ~estimate.fixed)
        if failed.any():
            message = (
                f"The jackknife has no estimate without {_unit_labels(units, failed)}: the refit "
                "fails, or a coefficient is infinite. Those refits are left out, so the errors are "
                f"too small. Simplify the model{f', or use {other}' * has_scores}."
            )
            if (~failed).sum() < 3:
                raise DataError(message)
            caveats.append(Caveat("bias", message))
        found = np.array([params for params in refits if params is not None]).T
        dfbeta = np.zeros((len(found), count))
        dfbeta[:, ~failed] = (found.mean(axis=1, keepdims=True) - found) * np.sqrt(1 - 1 / count)
        dfbeta[estimate.fixed | estimate.boundary] = 0.0
        return units.covariance(
            dfbeta @ dfbeta.T,
            self.name,
            "refits without each of",
            caveats=caveats,
            n_failed=int(failed.sum()),
            dfbeta=dfbeta,
            df=count - 1.0,
            untestable=untestable,
        )


@dataclass(frozen=True)
class _LeaveOneOut:
    rows: Rows
    units: Array
    refit: Callable[[Rows], Array | None]

    def __call__(self, unit: int) -> Array | None:
        rows = self.rows.take(np.flatnonzero(self.units != unit))
        if rows.groups is not None:
            rows = replace(rows, groups=(np.cumsum(np.bincount(rows.groups) > 0) - 1)[rows.groups])
        return statistic_or_none(self.refit, rows)


def _enough_units(model: Specification, keywords: Mapping[str, Any], kind: str) -> Units:
    units = Units.read(model._require_data(), keywords)
    check_three_clusters(units.count, kind)
    return units


def _free_subspace(estimate: Estimate, space: ParameterSpace) -> Subspace:
    """Return the directions that neither a constraint nor a boundary holds."""
    rows = np.vstack([estimate.constraints[0], np.eye(space.size)[estimate.boundary]])
    return Subspace.whole(space.size).constrained(
        rows @ space.matrix, np.zeros(len(rows)), space.positive
    )


def _unit_labels(units: Units, mask: Array) -> str:
    sample, rows = units.sample, mask[units.of_rows]
    if "groups" not in sample.labels:
        return sample.some_rows(rows)
    labels = sample.labels["groups"][np.unique(sample.rows.clusters[rows])]
    prefix = "" if units.groups is None else "the groups that hold "
    return f"{prefix}`{sample.cluster_name}` {listing(labels)}"
