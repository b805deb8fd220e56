"""A typed record of a fit: what the code outside the results classes may read."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from scipy import linalg, stats

from ..core.arrays import Array, quadratic_form
from ..core.effects import EffectDistribution
from ..core.optimise.newton import Optimum
from ..core.parametric.links import Link
from ..core.rows import Rows
from ..core.small_sample import Satterthwaite
from ..exceptions import BiasWarning, warn
from ..formula.sample import Sample
from .covariance import find_estimator
from .estimate import Caveat, Covariance, Estimate
from .hypothesis_test import HypothesisTest, small_sample_f_test
from .requirements import has_sampling_weights, weights_name
from .saving.names import CacheKey
from .specification import Specification
from .traits import ClusterEffect, ModelTraits

Value = TypeVar("Value")


@dataclass(frozen=True)
class FitRecord:
    """A model with its estimate and covariance. Arrays are unlabelled, and must not be changed."""

    model: Specification
    estimate: Estimate
    covariance: Covariance
    use_t: bool
    #: Results that need the rows, by ``CacheKey``. They are saved, and survive ``remove_data``.
    cache: dict[str, Any]

    def cached(self, key: str, compute: Callable[[], Value]) -> Value:
        """Return a cached value, computing it on first use."""
        if key not in self.cache:
            self.cache[key] = compute()
        return self.cache[key]

    @property
    def sample(self) -> Sample:
        """The rows and their labels. It has no rows after ``remove_data``."""
        return self.model._sample

    def require_data(self) -> Sample:
        """Return the sample, or refuse if its rows were removed."""
        return self.model._require_data()

    @property
    def modelled_rows(self) -> Rows:
        """The rows with the times that the likelihood used, such as periods in place of times."""
        return self.model._rows_as_modelled()

    @property
    def traits(self) -> ModelTraits:
        """What kind of model it is."""
        return self.model._traits()

    @property
    def effect(self) -> ClusterEffect | None:
        """The model's random effect, if any."""
        return self.model._cluster_effect()

    @property
    def cluster_role(self) -> str:
        """What the bar of the formula means in this model."""
        return self.model._accepts.cluster_role

    @property
    def contrast_level(self) -> str:
        """Which rows an effect compares: "within clusters", "within strata" or "overall"."""
        return self.model._contrast_level

    @property
    def link(self) -> Link:
        """The function of the linear predictor that gives the relative hazard."""
        return self.model._link

    @property
    def params(self) -> Array:
        """The estimates."""
        return self.estimate.params

    @property
    def names(self) -> list[str]:
        """The names of the parameters."""
        return self.model.exog_names

    @property
    def n_coefficients(self) -> int:
        """The number of parameters before the ancillary ones."""
        return len(self.sample.coefficient_names)

    @property
    def slopes(self) -> list[int]:
        """The positions of the coefficients that are effects of covariates."""
        return self.model._slopes

    def index(self, name: str) -> int:
        """Find a parameter by name."""
        if name not in self.names:
            raise ValueError(f"There is no parameter {name!r}. They are {', '.join(self.names)}.")
        return self.names.index(name)

    @property
    def shown_params(self) -> Array:
        """The estimates, with infinity for those that have no finite value, and NaN for none."""
        sign, params = (
            self.estimate.diverging,
            np.where(self.estimate.undefined, np.nan, self.params),
        )
        return np.where(sign == 0, params, np.where(sign > 0, np.inf, -np.inf))

    @property
    def counts(self) -> tuple[int, int]:
        """The numbers of rows and of events."""
        rows = self.sample.rows
        return self.cached(CacheKey.COUNTS, lambda: (len(rows), int(rows.status.sum())))

    @property
    def has_sampling_weights(self) -> bool:
        """Whether the weights are no counts of rows, so that an AIC would depend on their scale."""
        return self.cached(CacheKey.SAMPLING_WEIGHTS, lambda: has_sampling_weights(self.sample))

    @property
    def weights_text(self) -> str:
        """The kind of weights of a weighted fit, and its weighted counts."""
        rows = self.sample.rows
        total = self.cached(CacheKey.TOTAL_WEIGHT, lambda: float(rows.case_weights.sum()))
        kind = "sampling weights" if self.has_sampling_weights else weights_name(self.sample)
        text = f"{kind}, {total:g} in all"
        # An older result that was saved without its rows lacks this count.
        events = self.cached(
            CacheKey.WEIGHTED_EVENTS, lambda: float(rows.case_weights @ rows.status)
        )
        return text + f"; {events:g} weighted events" * (events > 0)

    @property
    def clusters_used(self) -> int | None:
        """The number of matched sets that carry information; None in other models."""
        if self.cluster_role != "matched":
            return None
        return self.cached(CacheKey.CLUSTERS_USED, self.model._clusters_used)

    def posterior(self) -> EffectDistribution:
        """Return the distribution of each cluster's effect given its data."""
        return self.cached(CacheKey.POSTERIOR, lambda: self.model._posterior(self.params))

    @property
    def caveats(self) -> list[Caveat]:
        """All that was warned of, about the data, the estimate and the covariance."""
        data = [Caveat("data", message) for message in self.sample.caveats]
        return data + self.estimate.caveats + self.covariance.caveats

    @property
    def failed(self) -> bool:
        """Whether the search ended at no maximum, finite or infinite."""
        return any(caveat.kind == "convergence" for caveat in self.caveats)

    @property
    def is_constrained(self) -> bool:
        """Whether the fit came from ``fit_constrained``."""
        return len(self.estimate.constraints[1]) > 0

    @property
    def is_model_based(self) -> bool:
        """Whether the covariance is the inverse of the information."""
        return find_estimator(self.model, self.covariance.kind).is_model_based

    def dfbeta(self) -> Array | None:
        """Return the influence of each unit of the errors, (k, units); None if model-based."""
        estimator = find_estimator(self.model, self.covariance.kind)
        return estimator.dfbeta(self.model, self.estimate, self.covariance)

    def inflation(self) -> Array | float:
        """Return the factor on each unit's influence on anything but the parameters."""
        estimator = find_estimator(self.model, self.covariance.kind)
        return estimator.inflation(self.model, self.covariance)

    @property
    def df_resid(self) -> int:
        """The denominator degrees of freedom under ``use_t``."""
        clusters = self.sample.labels.get("groups")
        if clusters is None and self.covariance.groups is None:
            return self.counts[0] - self.estimate.n_free
        return max((self.covariance.units or len(self.sample.labels["groups"])) - 1, 1)

    @property
    def df(self) -> float:
        """The degrees of freedom of a hypothesis that ``df_of`` cannot describe."""
        if not self.use_t:
            return np.inf
        if isinstance(self.covariance.df, Satterthwaite):
            own = self.df_of(np.eye(len(self.params))[self.slopes])
            return float(np.fmin.reduce(own, initial=self.df_resid))
        return self.df_resid

    @property
    def has_own_df(self) -> bool:
        """Whether tests use the degrees of freedom of a covariance for few clusters."""
        return self.use_t and self.covariance.df is not None

    def df_of(self, rows: Array) -> Array:
        """Return the degrees of freedom of each combination of the parameters, (rows, k).

        They are infinite for the normal distribution, and NaN if there is no test.
        """
        found, untestable = self.curve_df(rows, None), self.covariance.untestable
        return (
            found
            if untestable is None
            else np.where(rows[:, untestable].any(axis=1), np.nan, found)
        )

    def curve_df(self, gradients: Array, strata: Array | None) -> Array:
        """Return the same for points of curves, which rest on the baselines of these strata too."""
        if self.use_t and isinstance(self.covariance.df, Satterthwaite):
            return self.covariance.df.df(gradients, strata)
        return np.full(len(gradients), self.df)

    def joint_test(self, rows: Array, values: Array | float, name: str) -> HypothesisTest:
        """Test ``rows @ params = values`` by Wald's statistic: F under ``use_t``, else chi2."""
        df, covariance = self.covariance.df, self.covariance.matrix
        wald, rank = quadratic_form(rows @ self.params - values, rows @ covariance @ rows.T)
        if not self.use_t or (df is None and rank == 0):
            return HypothesisTest.chi2(wald, rank, name)
        if df is None:
            both = rank, self.df
            return HypothesisTest(wald / rank, stats.f.sf(wald / rank, *both), both, name, "F")
        se = np.sqrt(np.diag(covariance))
        # Redundant rows must not count, and the covariance cannot tell them from too many.
        scaled = rows * se / np.linalg.norm(rows * se, axis=1, keepdims=True).clip(1e-300)
        basis = linalg.orth(scaled.T, rcond=1e-9).T / np.where(se > 0, se, 1.0)
        if (
            len(basis) == 0
            or rank < len(basis)
            or np.isnan(self.df_of(rows[scaled.any(axis=1)])).any()
        ):
            df = np.nan
        elif isinstance(df, Satterthwaite):
            df = df.joint_df(basis)
        count = self.covariance.units or 0
        return small_sample_f_test(wald, max(len(basis), 1), df, count, name)

    @property
    def is_pseudo_likelihood(self) -> bool:
        """Whether the likelihood leaves out dependence or weighting that the errors allow for."""
        ignores = self.cached(CacheKey.IGNORES_DESIGN, self.model._likelihood_ignores_design)
        return ignores or self.covariance.groups is not None

    def warn_if_pseudo_likelihood(self, what: str, of_effects: bool = True) -> None:
        """Warn that a test or interval trusts such a likelihood. Refuse if there is none."""
        self.model._require_likelihood()
        advice = f"Use Wald {'or score ' * self.traits.has_scores}tests and Wald intervals."
        if self.is_pseudo_likelihood:
            warn(
                f"{what} treats the rows as independent and unweighted by design, unlike this "
                f"fit's robust errors, and may be far too optimistic. {advice}",
                BiasWarning,
            )
        elif of_effects and self.covariance.df is not None:
            warn(
                f"{what} has no correction for few clusters, unlike this fit's errors. {advice}",
                BiasWarning,
            )

    def cov_kwds_for_refit(self) -> dict[str, Any]:
        """Return the ``cov_kwds`` that give this kind of covariance again on the same rows."""
        covariance, keywords = self.covariance, dict[str, Any]()
        if covariance.groups is not None:
            keywords["groups"] = covariance.groups[self.sample.rows.clusters]
        if covariance.replicates is not None:
            keywords["n_boot"] = len(covariance.replicates) + covariance.n_failed
        return keywords

    def with_constraints(self, rows: Array, values: Array) -> tuple[Array, Array]:
        """Add ``rows @ params = values`` to the fit's own constraints."""
        own_rows, own_values = self.estimate.constraints
        return np.vstack([own_rows, rows]), np.append(own_values, values)

    def refit(self, constraints: tuple[Array, Array], what: str) -> Optimum:
        """Maximise under constraints, with a warning that names ``what`` if that fails."""
        optimum = self.model._maximise(constraints)
        if optimum.outcome not in ("converged", "diverged"):
            Caveat("convergence", f"The refit for {what} did not converge.").issue()
        return optimum


def record_of(results: Any) -> FitRecord:
    """Return the record behind what ``fit`` returned."""
    record = getattr(getattr(results, "_results", results), "_record", None)
    if not isinstance(record, FitRecord):
        advice = " Give one of its `fits` at a time." * hasattr(results, "fits")
        raise TypeError(
            f"Expected the result of a clustersurv fit, not {type(results).__name__}.{advice}"
        )
    return record
