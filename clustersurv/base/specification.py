"""The hooks by which a model says what it is, and its likelihood on the reported scale."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.cox.partial import PartialLikelihood
from ..core.cox.varying_curves import VaryingCurves
from ..core.effects import EffectDistribution
from ..core.optimise.constraints import Subspace
from ..core.optimise.likelihood import Evaluation, Likelihood, ParameterSpace
from ..core.optimise.newton import DEFAULT_MAXITER, DEFAULT_TOL, Optimum, maximise
from ..core.optimise.peaks import highest_peak, may_have_other_peaks
from ..core.parametric.curves import Curves
from ..core.parametric.family import Family
from ..core.parametric.links import LOG, Link
from ..core.risk_sets import RiskSets
from ..core.rows import Rows
from ..core.sampling.times import Population
from ..core.small_sample import ClusterInformation
from ..formula.new_data import NewData
from ..formula.parse import linear_constraints
from .compat import UnavailableError
from .construction import ModelInput
from .estimate import Caveat, Estimate, Solution
from .requirements import has_sampling_weights
from .traits import ClusterEffect, ModelTraits, Ratio, SharedEffect, SurvivalCurves

#: By the role of the clusters: what a model that cannot simulate omits, and the nearest that can.
_NOT_MODELLED = {
    "matched": ("each set's own level", "FrailtyCox, FrailtyPH or FrailtyAFT"),
    "series": ("the joint distribution of a series", "FrailtyPH or FrailtyCox"),
    "pair": ("the joint distribution of a pair", "BivariateAFT"),
    "robust": ("the distribution of the errors", "ParametricAFT or FrailtyAFT"),
}


class Specification(ModelInput):
    """All that covariances, predictions and results may ask of a model."""

    # What a model supplies

    def _traits(self) -> ModelTraits:
        """Describe the model under its options. Not to be called before ``_prepare`` returns."""
        return ModelTraits(has_row_scores=self._accepts.cluster_role in ("robust", "matched"))

    def _cluster_effect(self) -> ClusterEffect | None:
        """Return the model's random effect, if it has one."""
        return None

    def _groupings(self) -> dict[str, tuple[Array, Array]]:
        """Give each grouping of independent random effects: its codes, and the effects' columns."""
        return {}

    def _kernel(self, rows: Rows) -> Likelihood:
        """Build the likelihood of these rows."""
        raise NotImplementedError

    def _solve(
        self, rows: Rows, start: Array | None, maxiter: int | None, tol: float | None
    ) -> Solution:
        """Solve the estimating equations on these rows, with the model's own defaults for None."""
        raise NotImplementedError

    def _title(self) -> str:
        """Name the model in a line."""
        raise NotImplementedError

    def _nested_values(self) -> dict[str, float]:
        """Give the ancillary values at which the model becomes a simpler one that lacks them."""
        return {"shape": 1.0, "sigma": 1.0}

    def _embed(self, other: Specification, params: Array, matrix: Array, shift: Array) -> None:
        """Complete ``matrix @ params + shift``, our parameters for a fit of a simpler model."""

    def _ratios(self) -> dict[str, Ratio]:
        """Say which of "hazard" and "time" ratios exist. The first is shown in the summary."""
        return {}

    def _log_ratio_factors(self, kind: str, params: Array) -> tuple[Array, Array]:
        """Return each slope's factor c in log ratio = c beta, and the gradients: (slopes, k)."""
        ratios = self._ratios()
        if kind not in ratios:
            other = "".join(f" It has {name}_ratios()." for name in ratios)
            raise ValueError(
                f"In this model a covariate does not multiply the {kind} by a constant, so there "
                f"is no {kind} ratio.{other}"
            )
        (sign, divisor), slopes = ratios[kind], self._slopes
        index = None if divisor is None else self._ancillary_index(divisor)
        factor = sign / (1.0 if index is None else params[index])
        gradient = factor * np.eye(len(params))[slopes]
        if index is not None:
            gradient[:, index] = -factor * params[slopes] / params[index]
        return np.full(len(slopes), factor), gradient

    def _caveats(self) -> list[Caveat]:
        """Return the caveats of this model on these data, whatever the estimates."""
        return []

    def _robust_caveats(self, estimate: Estimate, cov_type: str) -> list[Caveat]:
        """Return the caveats, at this estimate, of a covariance that is not model-based."""
        return []

    def _refuse_cov_type(self, cov_type: str) -> None:
        """Say why the model lacks a type that others have, if a list of its own is not enough."""

    def _facts(self) -> list[tuple[str, str]]:
        """Add lines to the head of the summary. Called while the data are still there."""
        return []

    def _family(self) -> Family:
        """Return the distribution of one time, in the reported parametrisation."""
        raise ValueError(
            f"{type(self).__name__} has no baseline, since each set's own level cancels: it can "
            "predict which='linear' only. FrailtyPH and FrailtyAFT give survival curves."
        )

    def _population(self, params: Array) -> tuple[Population, Array | float]:
        """Return the distribution of the fitted rows' times, and until when it holds for each."""
        lacking, others = _NOT_MODELLED[self._accepts.cluster_role]
        raise ValueError(
            f"{type(self).__name__} does not model {lacking}, so it cannot simulate. Fit {others}."
        )

    def _posterior(self, params: Array) -> EffectDistribution:
        """Return the posterior distribution of each cluster's effect."""
        self._require_effect()
        return self._likelihood.posterior(self._likelihood.space.working(params))

    def _curves(
        self, params: Array, new: NewData, effects: EffectDistribution | None
    ) -> SurvivalCurves:
        """Return the survival curves of new rows."""
        cells = new if new.path is None else new.path.with_offset(new.offset)
        eta, ancillary = cells.linear(params[: len(new.exog)]), self._family_params(params)
        parts = self._family(), eta, ancillary, cells.strata, *new.effects(effects)
        if new.path is None:
            return Curves(*parts)
        return VaryingCurves(*parts, new.path.ends, new.path.entry)

    def _family_params(self, params: Array) -> Array:
        """Pick out the parameters of ``_family``."""
        return params[len(self._sample.names) :][: len(self._family().positive)]

    @property
    def _link(self) -> Link:
        return LOG

    def _penalty(self, params: Array) -> float:
        """Return the penalty's part of ``loglike``. A fit keeps it in ``details["penalty"]``."""
        return 0.0

    def _expected_events(self, params: Array) -> Array | None:
        """Return each row's expected events, if they do not come from predicted curves."""
        if not self._traits().has_kernel:
            return None
        return self._likelihood.expected_events(self._likelihood.space.working(params))

    def _rows_as_modelled(self) -> Rows:
        """Return the rows with the times that the likelihood uses, for residuals."""
        return self._sample.rows

    def _check_risk_sets(self, what: str) -> None:
        """Refuse a check that rests on a Cox model with the same terms, if there is none."""
        if "hazard" not in self._ratios() or not self._slopes:
            raise ValueError(f"{what} needs a model with hazard ratios, and this one has none.")

    def _partial_likelihood(self, rows: Rows) -> PartialLikelihood:
        """Return the Cox model that has the same strata or matched sets."""
        rows = replace(rows, strata=rows.sets) if self._accepts.cluster_role == "matched" else rows
        return PartialLikelihood(rows, RiskSets.of(rows), "efron")

    def _cluster_information(
        self, params: Array, groups: Array | None
    ) -> tuple[ClusterInformation, ParameterSpace]:
        """Return each cluster's, or group's, share of the information on the working parameters."""
        space = self._likelihood.space
        return self._likelihood.cluster_information(space.working(params), groups), space

    def _clusters_used(self) -> int | None:
        """Count the clusters that carry information, if not all of them do."""
        return None

    # Shared by all models

    @property
    def _contrast_level(self) -> str:
        """Which rows a coefficient compares."""
        if self._accepts.cluster_role in ("matched", "random"):
            return "within clusters"
        return "within strata" if "strata" in self._sample.labels else "overall"

    @property
    def _intercepts(self) -> list[int]:
        """The coefficients that only set a level."""
        constant = self._sample.rows.constant
        columns = [] if constant is None else np.flatnonzero(constant).tolist()
        expected = 2 if self._sample.by_member else 1
        return columns if len(columns) == expected or self._sample.has_stratum_intercepts else []

    @property
    def _slopes(self) -> list[int]:
        """The coefficients that are effects of covariates."""
        intercepts = self._intercepts
        return [j for j in range(len(self._sample.coefficient_names)) if j not in intercepts]

    def _ancillary_index(self, name: str) -> int:
        """Find a model's own parameter, whose reported name may have gained an underscore."""
        return len(self._sample.coefficient_names) + list(self._ancillary()).index(name)

    def _prior(self, params: Array) -> EffectDistribution | None:
        effect = self._cluster_effect()
        return None if effect is None else effect.prior(params)

    def _require_effect(self) -> ClusterEffect:
        if (effect := self._cluster_effect()) is None:
            raise ValueError(
                f"{type(self).__name__} has no cluster effect to condition on. FrailtyCox, "
                "FrailtyPH, FrailtyAFT and the mixed models have."
            )
        return effect

    def _shared_effect(self) -> SharedEffect:
        effect = self._require_effect()
        assert isinstance(effect, SharedEffect)
        return effect

    def _require_likelihood(self) -> None:
        if not self._traits().has_likelihood:
            raise UnavailableError(
                f"This {type(self).__name__} solves estimating equations, and has no likelihood: "
                "so no llf, AIC, profile, constrained fit, or likelihood-ratio or score test. Use "
                "wald_test and conf_int()."
            )

    @cached_property
    def _likelihood(self) -> Likelihood:
        if not self._traits().has_kernel:
            self._require_likelihood()
        return self._kernel(self._require_data().rows)

    # The likelihood on the reported scale

    def _as_params(self, params: Any) -> Array:
        names = self.exog_names
        if isinstance(params, Mapping):
            params = pd.Series(params)
        if isinstance(params, pd.Series) and set(params.index) == set(names):
            params = params[names]
        values = np.asarray(params, dtype=float)
        if values.shape != (len(names),):
            raise ValueError(f"Expected {len(names)} parameters: {', '.join(names)}.")
        return values

    @np.errstate(all="ignore")
    def _evaluate(self, params: Any) -> Evaluation:
        space, params = self._likelihood.space, self._as_params(params)
        if not space.allows(params):
            return Evaluation.impossible(space.size)
        value, gradient, hessian = self._likelihood.evaluate(space.working(params))
        jacobian = space.inverse
        return Evaluation(value, gradient @ jacobian, jacobian.T @ hessian @ jacobian)

    def loglike(self, params: Any) -> float:
        """Return the log-likelihood at ``params``, given as they are reported."""
        self._require_likelihood()
        space, params = self._likelihood.space, self._as_params(params)
        with np.errstate(all="ignore"):
            value = (
                self._likelihood.value(space.working(params)) if space.allows(params) else np.nan
            )
        return float(value) if np.isfinite(value) else -np.inf

    def score(self, params: Any) -> Array:
        """Return the gradient of the log-likelihood."""
        space, params = self._likelihood.space, self._as_params(params)
        if not space.allows(params):
            return np.full(space.size, np.nan)
        with np.errstate(all="ignore"):
            return self._likelihood.gradient(space.working(params)) @ space.inverse

    def hessian(self, params: Any) -> Array:
        """Return the second derivatives of the log-likelihood."""
        return self._evaluate(params).hessian

    def information(self, params: Any) -> Array:
        """Return the observed information, which is minus the Hessian."""
        return -self.hessian(params)

    def score_obs(self, params: Any) -> Array:
        """Return the gradient by independent unit: clusters in sorted order, or else rows.

        A penalty belongs to no unit, and is left out.
        """
        space = self._likelihood.space
        with np.errstate(all="ignore"):
            scores = self._likelihood.scores(space.working(self._as_params(params)))
        return scores.T @ space.inverse

    def _influence(self, estimate: Estimate) -> Array:
        """Return each cluster's dfbeta, the inverse information times its score: (k, clusters)."""
        return estimate.model_covariance @ self.score_obs(estimate.params).T

    # Refits

    def _read_constraints(self, constraints: Any) -> tuple[Array, Array]:
        with np.errstate(invalid="ignore", over="ignore"):
            rows, values = linear_constraints(constraints, self.exog_names)
        if not (np.isfinite(rows).all() and np.isfinite(values).all()):
            raise ValueError(
                f"The constraint {constraints!r} holds an infinite or missing number. Give finite "
                "values."
            )
        return rows, values

    def _subspace(self, constraints: tuple[Array, Array]) -> Subspace:
        space = self._likelihood.space
        rows, values = constraints
        subspace = Subspace.whole(space.size).constrained(
            rows @ space.matrix, values, space.positive
        )
        for j in np.flatnonzero(space.positive & ~subspace.basis.any(axis=1)).tolist():
            if subspace.origin[j] < 0 or (subspace.origin[j] == 0 and not space.may_be_zero(j)):
                raise ValueError(f"`{self.exog_names[j]}` must be positive.")
        self._check_bounds(subspace.origin, ~subspace.basis.any(axis=1), "")
        return subspace

    def _check_bounds(self, params: Array, given: Array, prefix: str) -> None:
        for j in np.flatnonzero(given).tolist():
            bounds = self._likelihood.space.bounds_of(j)
            if bounds is not None and not bounds.allows(params[j]):
                raise ValueError(f"{prefix}`{self.exog_names[j]}` must lie in {bounds}.")

    def _start(self, start_params: Any) -> Array:
        space = self._likelihood.space
        if start_params is None:
            return self._likelihood.start()
        start = space.working(self._as_params(start_params))
        if zero := [j for j in np.flatnonzero(start == 0).tolist() if space.may_be_zero(j)]:
            start[zero] = self._likelihood.start()[zero]
        for j in np.flatnonzero(space.positive & ~(start > 0)):
            raise ValueError(f"The start of `{self.exog_names[j]}` must be positive.")
        self._check_bounds(start, np.ones(space.size), "The start of ")
        return start

    def _maximise(self, constraints: tuple[Array, Array], start_params: Any = None) -> Optimum:
        """Refit without warnings, for a test or an interval."""
        subspace = self._subspace(constraints)
        found = maximise(self._likelihood, self._start(start_params), subspace)
        return self._highest_peak(found, subspace, DEFAULT_MAXITER, DEFAULT_TOL)

    def _highest_peak(
        self, found: Optimum, subspace: Subspace, maxiter: int, tol: float
    ) -> Optimum:
        """Return a higher maximum than ``found`` if the model knows where to look for one."""
        if not may_have_other_peaks(self._sample.rows, found):
            return found
        return highest_peak(self._likelihood, found, subspace, self._sample.rows, maxiter, tol)

    def _default_cov_type(self) -> str:
        return "robust" if self._likelihood_ignores_design() else "nonrobust"

    def _likelihood_ignores_design(self) -> bool:
        """Say whether clusters or sampling weights make the likelihood a pseudo-likelihood."""
        clustered = self._accepts.cluster_role == "robust" and "groups" in self._sample.labels
        return clustered or has_sampling_weights(self._sample)

    def _refit(self, estimate: Estimate, rows: Rows) -> Array | None:
        """Estimate again on resampled rows, or return None if they give no estimate."""
        if not self._traits().has_kernel:
            solution = self._solve(rows, None, None, None)
            return solution.params if solution.converged else None
        likelihood, (matrix, values) = self._kernel(rows), estimate.constraints
        space = likelihood.space
        subspace = Subspace.whole(space.size).constrained(
            matrix @ space.matrix, values, space.positive
        )
        optimum = maximise(likelihood, likelihood.restart(space.working(estimate.params)), subspace)
        if "lower_peak" in estimate.details:
            optimum = highest_peak(likelihood, optimum, subspace, rows)
        params, variance = space.report(optimum.params), np.diag(estimate.model_covariance)
        # A column that the resample made constant has only rounding noise left to fit.
        far = (variance > 0) & ~space.positive & ((params - estimate.params) ** 2 > 1e8 * variance)
        return params if optimum.outcome == "converged" and not far.any() else None
