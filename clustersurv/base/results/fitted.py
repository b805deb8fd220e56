"""The numbers that every result holds, and those it refits for on first use."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults

from ...core.arrays import Array
from ...core.effects import EffectDistribution
from ...exceptions import BiasWarning, warn
from ..estimate import Caveat, Covariance, Estimate
from ..saving.names import CacheKey

if TYPE_CHECKING:
    from ..model import SurvivalModel

Value = TypeVar("Value")


class Fitted(LikelihoodModelResults):
    """Estimates, counts and information criteria."""

    model: SurvivalModel

    def __init__(
        self,
        model: SurvivalModel,
        estimate: Estimate,
        errors: Covariance,
        use_t: bool = False,
        stored: dict[str, Any] | None = None,
    ) -> None:
        super().__init__(model, estimate.params, estimate.model_covariance)
        self._estimate = estimate
        self._covariance = errors
        #: Results that need the data, kept so that they outlive ``remove_data``.
        self._cache = stored or {}
        self.use_t = use_t
        self.cov_params_default = errors.matrix
        self.cov_type = errors.kind
        self.cov_kwds = {"description": errors.description, "use_t": use_t}
        self.converged = estimate.converged
        self.mle_retvals = {"converged": estimate.converged, "iterations": estimate.iterations}
        self.mle_settings = dict(estimate.settings)
        sample = model._sample
        self.nobs, self.n_events = self._cached(
            CacheKey.COUNTS, lambda: (len(sample), int(sample.rows.status.sum()))
        )
        clusters = sample.labels.get("groups")
        self.n_clusters = self.nobs if clusters is None else len(clusters)
        self.df_resid = self.nobs - estimate.n_free
        if clusters is not None or errors.groups is not None:
            self.df_resid_inference = max((errors.units or self.n_clusters) - 1, 1)

    def _cached(self, key: str, compute: Callable[[], Value]) -> Value:
        if key not in self._cache:
            self._cache[key] = compute()
        return self._cache[key]

    @property
    def _names(self) -> list[str]:
        return self.model.exog_names

    @property
    def _n_coefficients(self) -> int:
        return len(self.model._sample.names)

    @property
    def _slopes(self) -> list[int]:
        """The coefficients that are effects of covariates."""
        intercepts = self.model._intercepts
        return [j for j in range(self._n_coefficients) if j not in intercepts]

    def _ancillary_index(self, name: str) -> int:
        """Find a model's own parameter, whose reported name may have gained an underscore."""
        return self._n_coefficients + list(self.model._ancillary()).index(name)

    def _index(self, name: str) -> int:
        if name not in self._names:
            raise ValueError(f"There is no parameter {name!r}. They are {', '.join(self._names)}.")
        return self._names.index(name)

    def _positions(self, column: Any) -> Array:
        """Find parameters by name, by position or by a mask."""
        keys = np.asarray(column)
        if keys.dtype.kind in "OU":
            named = np.asarray(column, dtype=object).flat
            found = [self._index(key) if isinstance(key, str) else key for key in named]
            keys = np.reshape(found, keys.shape)
        return np.arange(len(self.params))[keys]

    def _read_cov_p(self, cov_p: Any) -> Array:
        """Read a covariance given in place of the fit's own, by its labels if it has ours."""
        if isinstance(cov_p, pd.DataFrame) and set(cov_p.columns) == set(self._names):
            order = cov_p.columns.get_indexer(self._names)
            rows = cov_p.index.get_indexer(self._names) if set(cov_p.index) == set(cov_p) else order
            cov_p = cov_p.iloc[rows, order]
        matrix = np.array(self.cov_params_default if cov_p is None else cov_p, dtype=float)
        if matrix.shape != self.cov_params_default.shape:
            raise ValueError(
                f"cov_p needs a row and a column for each of {', '.join(self._names)}."
            )
        return matrix

    def _combinations(self, r_matrix: Any) -> Array:
        """Read linear combinations, by their labels if they have ours."""
        if isinstance(r_matrix, str):
            return self.model._read_constraints(r_matrix)[0]
        if isinstance(r_matrix, pd.Series | pd.DataFrame):
            r_matrix = (
                r_matrix[self._names] if set(r_matrix.keys()) == set(self._names) else r_matrix
            )
        rows = np.asarray(r_matrix, dtype=float)
        if rows.shape[-1:] != self.params.shape:
            raise ValueError(f"r_matrix needs a column for each of {', '.join(self._names)}.")
        return rows

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Return the covariance V of the parameters, of some of them, or of linear combinations.

        Parameters
        ----------
        r_matrix : array_like or str, optional
            R, or combinations such as ``"a - b, a + b"``. The result is the array ``R V R'``.
        column : int, str or list of them, optional
            The parameters wanted. A single one gives its variance.
        scale : float, optional
            A factor for the fit's own V.
        cov_p : array_like, optional
            Another V.
        other : array_like or str, optional
            With ``r_matrix``, the result is ``R V other'``.

        Returns
        -------
        DataFrame, ndarray or float
        """
        matrix = self._read_cov_p(cov_p) * (1.0 if scale is None or cov_p is not None else scale)
        rows, others = (None if r is None else self._combinations(r) for r in (r_matrix, other))
        positions = None if column is None else self._positions(column)
        return super().cov_params(rows, positions, cov_p=matrix, other=others)

    def _replicates(self) -> Array:
        if self._covariance.replicates is None:
            raise ValueError("This needs a fit with cov_type='bootstrap'.")
        return self._covariance.replicates

    def _own_effects(self) -> EffectDistribution:
        return self._cached(CacheKey.POSTERIOR, lambda: self.model._posterior(self.params))

    @property
    def _clusters_used(self) -> int | None:
        return (
            self._cached(CacheKey.CLUSTERS_USED, self.model._clusters_used)
            if self.model._accepts.cluster_role == "matched"
            else None
        )

    @property
    def _caveats(self) -> list[Caveat]:
        data = [Caveat("data", message) for message in self.model._sample.caveats]
        return data + self._estimate.caveats + self._covariance.caveats

    @property
    def _failed(self) -> bool:
        """Whether the search ended at no maximum, finite or infinite."""
        return any(caveat.kind == "convergence" for caveat in self._caveats)

    @property
    def llf(self) -> float:
        """The maximised log-likelihood."""
        self.model._require_likelihood()
        return self._estimate.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting every parameter that was free; NaN with a penalty."""
        return self._criterion(2.0)

    @property
    def bic(self) -> float:
        """The Bayesian criterion, with the number of rows as the sample size."""
        return self._criterion(np.log(self.nobs))

    def _criterion(self, price: float) -> float:
        # A penalty depends on the covariates' units, and so would the ranking of models.
        if self.model._is_penalised:
            return np.nan
        return float(-2 * self.llf + price * self._estimate.n_free)

    @property
    def bse(self) -> Array:
        """Standard errors; NaN for a parameter on its boundary or without a finite estimate."""
        variance = np.diag(self.cov_params_default)
        undefined = self._estimate.boundary | (self._estimate.diverging != 0) | ~(variance >= 0)
        return np.sqrt(np.where(undefined, np.nan, variance))

    @property
    def tvalues(self) -> Array:
        """Each estimate over its standard error."""
        se = self.bse
        return self.params / np.where(self._estimate.fixed | (se == 0), np.nan, se)

    @property
    def pvalues(self) -> Array:
        """Two-sided Wald p-values; 1 for a parameter on a boundary at zero, and NaN on another."""
        at_zero = self._estimate.boundary & (self.params == 0)
        return np.where(at_zero, 1.0, self._pvalue(self.tvalues))

    @property
    def _df_inference(self) -> int:
        return getattr(self, "df_resid_inference", self.df_resid)

    def _pvalue(self, z: Array) -> Array:
        return 2 * (stats.t.sf(abs(z), self._df_inference) if self.use_t else stats.norm.sf(abs(z)))

    def _critical_value(self, alpha: float) -> float:
        if self.use_t:
            return float(stats.t.isf(alpha / 2, self._df_inference))
        return float(stats.norm.isf(alpha / 2))

    @property
    def _is_pseudo_likelihood(self) -> bool:
        """Whether the likelihood leaves out dependence or weighting that the errors allow for."""
        ignores = self._cached(CacheKey.IGNORES_DESIGN, self.model._likelihood_ignores_design)
        return ignores or self.cov_type == "cluster"

    def _warn_if_pseudo_likelihood(self, what: str) -> None:
        self.model._require_likelihood()
        if self._is_pseudo_likelihood:
            warn(
                f"{what} treats the rows as independent and unweighted by design, unlike this "
                "fit's robust errors, and may be far too optimistic. Use Wald or score tests and "
                "Wald intervals.",
                BiasWarning,
            )

    def _warn_if_unfinished(self, outcome: str, what: str) -> None:
        if outcome not in ("converged", "diverged"):
            Caveat("convergence", f"The refit for {what} did not converge.").issue()

    def _with_constraints(self, rows: Array, values: Array) -> tuple[Array, Array]:
        own_rows, own_values = self._estimate.constraints
        return np.vstack([own_rows, rows]), np.append(own_values, values)
