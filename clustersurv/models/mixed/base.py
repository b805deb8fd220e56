"""What the three mixed models share."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from ...base.estimate import Caveat, Estimate
from ...base.requirements import check_weights
from ...base.specification import Specification
from ...base.traits import ClusterEffect, ModelTraits
from ...core.arrays import Array
from ...core.mixed.effects import MixedEffects, Posterior, term_covariances
from ...core.mixed.likelihood import MixedLikelihood
from ...core.mixed.loadings import integrable_parts
from ...core.mixed.search import covariance_slices
from ...core.mixed.terms import RandomDesign, RandomTerm
from ...core.optimise.constraints import Subspace
from ...core.optimise.newton import Optimum
from ...core.sampling.times import RowEffects
from ...formula.sample import Sample
from ..common.simulable import SimulableModel
from .structure import Structure, check_not_absorbed, with_structure

#: With fewer events for each level, Laplace's approximation misjudges a variance by over 2%.
_FEWEST_EVENTS = 2.5
#: Beyond this SD on the log hazard, the events of different levels hardly overlap in time.
_LARGEST_SD = 10.0


@dataclass(frozen=True)
class RandomTerms(ClusterEffect):
    """Normal effects on the log hazard."""

    is_frailty = True
    model: MixedModel = field(repr=False)

    def prior(self, params: Array) -> MixedEffects:
        model = self.model
        parts = zip(model._covariances(params), model._self_relatedness, strict=True)
        covariance = sparse.csr_matrix(sparse.block_diag([size * own for own, size in parts]))
        prior = Posterior(np.zeros(covariance.shape[0]), covariance)
        return MixedEffects.of(prior, model._structure.entries(None), model._resolution(params))

    def sampler(self, params: Array) -> RowEffects:
        terms = self.model._structure.terms(self.model._require_data().rows)
        return RowEffects(RandomDesign(terms), self.model._covariances(params))


class RandomTermsOfTime(RandomTerms):
    """Normal effects on log time."""

    is_frailty = False


class MixedModel(SimulableModel):
    """A model with the option ``relatedness``, whose SDs and correlations come last."""

    _likelihood: MixedLikelihood

    @property
    @abstractmethod
    def _is_laplace(self) -> bool:
        """Whether the integral is Laplace's approximation."""

    @abstractmethod
    def _exact_model(self, terms: list[RandomTerm]) -> str:
        """Name a model that integrates these terms by quadrature, which can."""

    @abstractmethod
    def _integration(self, estimate: Estimate) -> tuple[str, list[Caveat]]:
        """Say how the integral was computed, and warn if that was not accurate."""

    def _resolution(self, params: Array) -> float:
        """Return the widest step in an effect for averaging curves: that of a hazard model."""
        return 0.35

    # The random terms

    def _with_structure(self, sample: Sample) -> Sample:
        # Options are saved with a result, so they must be plain data that no caller can change.
        sample, matrices = with_structure(sample, self._options["relatedness"])
        self._options["relatedness"] = matrices or None
        return sample

    def _checked(self, sample: Sample) -> Sample:
        """Check the random terms against the finished design."""
        check_weights(sample, self._accepts, type(self).__name__)
        structure = Structure.of(sample, self._options["relatedness"])
        check_not_absorbed(sample, structure, has_baseline=not self._accepts.intercept)
        return sample

    @cached_property
    def _structure(self) -> Structure:
        return Structure.of(self._sample, self._options["relatedness"])

    @cached_property
    def _self_relatedness(self) -> list[float]:
        """The factor on each component's variance, for a typical person."""
        matrices = self._structure.matrices
        return [
            1.0
            if c.matrix is None
            else float(np.median(matrices[c.grouping][c.matrix].matrix.diagonal()))
            for c in self._structure.components
        ]

    @property
    def _widths(self) -> list[int]:
        return [len(own.names) for own in self._structure.components]

    @property
    def _n_fixed(self) -> int:
        """The number of parameters before the SDs and correlations."""
        return len(self.exog_names) - covariance_slices(0, self._widths)[-1].stop

    def _covariances(self, params: Array) -> list[Array]:
        return term_covariances(params[self._n_fixed :], self._widths)

    # The hooks

    def _traits(self) -> ModelTraits:
        return replace(
            super()._traits(),
            has_scores=not self._is_laplace,
            has_independent_clusters=self._structure.is_clustered,
            llf_error=0.05,
        )

    def _cluster_effect(self) -> RandomTerms:
        kind = RandomTerms if self._traits().risk_sign == 1 else RandomTermsOfTime
        return kind(self._options.get("truncation") == "conditional", self)

    def _groupings(self) -> dict[str, tuple[Array, Array]]:
        rows, structure, found = self._sample.rows, self._structure, {}
        assert rows.levels is not None and rows.random is not None
        for name, codes in zip(structure.groupings, rows.levels, strict=True):
            if name not in structure.matrices:
                own = [
                    j
                    for part in structure.components
                    if part.grouping == name
                    for j in part.columns
                ]
                found[name] = codes, rows.random[own]
        return found

    def _ancillary(self) -> dict[str, str]:
        names = (name for own in self._structure.components for name in own.parameters)
        return super()._ancillary() | dict.fromkeys(names, "")

    def _as_params(self, params: Any) -> Array:
        values = super()._as_params(params).copy()
        for width, own in zip(
            self._widths, covariance_slices(self._n_fixed, self._widths), strict=True
        ):
            sd, correlations = np.split(values[own], [width])
            has_no_variance = (sd[np.array(np.triu_indices(width, 1))] == 0).any(axis=0)
            correlations[has_no_variance & np.isnan(correlations)] = 0.0
        return values

    def _posterior(self, params: Array) -> MixedEffects:
        posterior = self._likelihood.effects(self._likelihood.space.working(params))
        entries = self._structure.entries([len(own) for own in self._sample.groupings.values()])
        return MixedEffects.of(posterior, entries, self._resolution(params))

    def _warm_start(self, likelihood: object) -> None:
        return None

    def _highest_peak(
        self, found: Optimum, subspace: Subspace, maxiter: int, tol: float
    ) -> Optimum:
        return self._likelihood.highest_peak(found, subspace, maxiter, tol)

    def _refuse_cov_type(self, cov_type: str) -> None:
        if cov_type not in ("robust", "cluster", "small_sample", "jackknife", "bootstrap"):
            return
        if not self._structure.is_clustered:
            raise ValueError(
                f"cov_type={cov_type!r} needs independent clusters, and crossed groupings or one "
                "large family leave none. Use cov_type='nonrobust'."
            )
        raise ValueError(
            f"cov_type={cov_type!r} needs each cluster's score, which Laplace's approximation does "
            "not have. Use cov_type='jackknife' or 'bootstrap', over the clusters of "
            f"`{self._sample.cluster_name}`."
        )

    def _embed(self, other: Specification, params: Array, matrix: Array, shift: Array) -> None:
        """Place the other model's SDs that have other names where they give its likelihood."""
        super()._embed(other, params, matrix, shift)
        names = [name for name in other._ancillary() if name not in self._ancillary()]
        names = [name for name in names if name[:3] == "sd(" or name in ("theta", "sigma_cluster")]
        if not (names and len(self._sample) and len(other._sample)):
            return
        theirs = [other._ancillary_index(name) for name in names]
        values = params[theirs] ** np.where(np.array(names) == "theta", 0.5, 1.0)
        ours, their_effects = _effects(self), _effects(other)
        candidates = [
            [
                j
                for j in ours
                if not matrix[j].any() and _may_be_same(ours[j], their_effects.get(own))
            ]
            for own in theirs
        ]

        def gap(places: tuple[int, ...]) -> float:
            placed = matrix @ params + shift
            placed[list(places)] = values
            return abs(self.loglike(placed) - other.loglike(params))

        if matchings := [
            places for places in product(*candidates) if len(set(places)) == len(names)
        ]:
            places = list(min(matchings, key=gap))
            matrix[places, theirs], shift[places] = 1.0, values - params[theirs]
        else:
            shift[:] = np.nan

    def _amended(self, estimate: Estimate) -> Estimate:
        estimate = super()._amended(estimate)
        integration, caveats = self._integration(estimate)
        caveats = caveats + self._large_sd_caveats(estimate)
        return replace(
            estimate,
            caveats=estimate.caveats + caveats + self._boundary_caveats(estimate),
            details=estimate.details | {"integration": integration},
        )

    def _large_sd_caveats(self, estimate: Estimate) -> list[Caveat]:
        if not (estimate.converged and self._cluster_effect().is_frailty):
            return []
        terms, caveats = self._structure.terms(self._sample.rows), []
        parts = self._structure.components, terms, self._covariances(estimate.params)
        for own, term, covariance in zip(*parts, strict=True):
            # That of a typical row's whole effect, which is free of the covariates' units.
            variance = np.sum(covariance * (term.columns @ term.columns.T)) / len(term.codes)
            if (variance := variance * term.self_relatedness) > _LARGEST_SD**2:
                message = (
                    f"The effects of `{own.grouping}` have an SD of {variance**0.5:.3g} on the log "
                    "hazard, so the levels almost fix the order of the events. Do not trust the "
                    "`sd` or its limits. Look for times that are copied within a level, or a "
                    "grouping that was made from the outcome."
                )
                caveats.append(Caveat("bias", message))
        return caveats

    def _boundary_caveats(self, estimate: Estimate) -> list[Caveat]:
        names, params, messages = np.array(self.exog_names), estimate.params, []
        if (zero := estimate.boundary & estimate.positive).any():
            messages.append(
                f"`{'`, `'.join(names[zero])}` {'are' if zero.sum() > 1 else 'is'} estimated at "
                "zero: the data show no such variation. There is no standard error for it, and the "
                "other results are those of the model without it."
            )
        slices = covariance_slices(self._n_fixed, self._widths)
        parts = zip(self._structure.components, slices, self._covariances(params), strict=True)
        for component, own, covariance in parts:
            perfect = np.flatnonzero(estimate.boundary[own] & (abs(params[own]) == 1)) + own.start
            present = np.flatnonzero(np.diag(covariance))
            sd = np.sqrt(np.diag(covariance)[present])
            values = np.linalg.eigvalsh(covariance[np.ix_(present, present)] / np.outer(sd, sd))
            if len(perfect):
                cause = ", and ".join(
                    f"`{names[j]}` is estimated at {params[j]:g}" for j in perfect
                )
                cause += ", which has no standard error"
            elif len(present) > 2 and values[0] < 1e-9:
                cause = f"The covariance of the effects of `{component.grouping}` is singular"
            else:
                continue
            messages.append(
                f"{cause}: in this fit one effect follows from the others. The data may not "
                "support so many. Try `||` in place of `|`, or fewer effects."
            )
        return [Caveat("boundary", message) for message in messages]

    def _caveats(self) -> list[Caveat]:
        return super()._caveats() + (self._laplace_caveats() if self._is_laplace else [])

    def _laplace_caveats(self) -> list[Caveat]:
        events = int(self._sample.rows.status.sum())
        thin = [
            f"`{name}` ({events / len(levels):.2g})"
            for name, levels in self._sample.groupings.items()
            if events < _FEWEST_EVENTS * len(levels)
        ]
        if not thin:
            return []
        message = (
            f"Laplace's approximation misjudges a variance when levels average under "
            f"{_FEWEST_EVENTS} events, as they do for {', '.join(thin)}, however many there are. "
            "Coefficients can move by several percent too."
        )
        terms = self._structure.terms(self._sample.rows)
        if integrable_parts(terms) is None:
            return [Caveat("bias", f"{message} No exact model has these terms.")]
        if self._structure.matrices:
            message += " In twins it can reverse the conclusion about heredity."
        return [Caveat("bias", f"{message} For the exact integral, {self._exact_model(terms)}.")]


def _effects(model: Specification) -> dict[int, RandomTerm]:
    """Return a model's normal effects, one column each, by the position of their parameter."""
    rows = model._sample.rows
    if isinstance(model, MixedModel):
        terms = model._structure.terms(rows)
        single = [replace(term, columns=column[None]) for term in terms for column in term.columns]
        return dict(zip(model._likelihood.space.deviations, single, strict=True))
    if model._cluster_effect() is None or model._options.get("frailty", "lognormal") != "lognormal":
        return {}
    intercept = RandomTerm(np.ones((1, len(rows))), rows.clusters, int(rows.clusters.max()) + 1)
    return {model._ancillary_index(model._shared_effect().parameter): intercept}


def _may_be_same(one: RandomTerm, other: RandomTerm | None) -> bool:
    """Say whether two effects have the same column, and the same levels or a matrix."""
    if other is None or not np.array_equal(one.columns, other.columns):
        return False
    is_related = one.related is not None or other.related is not None
    return is_related or (one.count == other.count and one.lies_within(other.codes))
