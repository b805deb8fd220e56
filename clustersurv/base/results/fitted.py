"""The numbers that every result holds: the base of the results mixins."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from ...core.arrays import Array
from ..estimate import Covariance, Estimate
from ..hypothesis_test import critical_value, two_sided_pvalue
from ..postestimation.null_models import df_model
from ..record import FitRecord
from ..specification import Specification


class Fitted(LikelihoodModelResults):
    """Estimates, counts and information criteria."""

    model: Specification

    def __init__(
        self,
        model: Specification,
        estimate: Estimate,
        covariance: Covariance,
        use_t: bool = False,
        cache: dict[str, Any] | None = None,
    ) -> None:
        super().__init__(model, estimate.params, estimate.model_covariance)
        self._estimate, self._covariance, self._cache = estimate, covariance, cache or {}
        self.use_t = use_t
        self.cov_params_default = covariance.matrix
        self.cov_type = covariance.kind
        self.cov_kwds = {"description": covariance.description, "use_t": use_t}
        self.converged = estimate.converged
        self.mle_retvals = {"converged": estimate.converged, "iterations": estimate.iterations}
        self.mle_settings = dict(estimate.settings)
        self.nobs, self.n_events = self._record.counts
        clusters = model._sample.labels.get("groups")
        self.n_clusters = self.nobs if clusters is None else len(clusters)
        self.df_resid = self.nobs - estimate.n_free
        if clusters is not None or covariance.groups is not None:
            self.df_resid_inference = self._record.df_resid

    @property
    def _record(self) -> FitRecord:
        return FitRecord(self.model, self._estimate, self._covariance, self.use_t, self._cache)

    @property
    def _names(self) -> list[str]:
        return self.model.exog_names

    @property
    def _coefficients(self) -> Array:
        return self.params[: self._record.n_coefficients]

    def _of_cause(self, cause: Any) -> Any:
        """Return the part of the fit that concerns one cause, where each has its own model."""
        if cause is not None:
            raise ValueError("`cause` is for CauseSpecificCox, which has a model for each.")
        return self

    def _positions(self, column: Any) -> Array:
        """Find parameters by name, by position or by a mask."""
        keys = np.asarray(column)
        if keys.dtype.kind in "OU":
            named = np.asarray(column, dtype=object).flat
            found = [self._record.index(key) if isinstance(key, str) else key for key in named]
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
            is_labelled = set(r_matrix.keys()) == set(self._names)
            r_matrix = r_matrix[self._names] if is_labelled else r_matrix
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

        Examples
        --------
        >>> import clustersurv as cs
        >>> veteran = cs.datasets.load("veteran")
        >>> res = cs.CoxPH.from_formula("time + status ~ treat + karno", veteran).fit()
        >>> res.cov_params().shape
        (2, 2)
        """
        matrix = self._read_cov_p(cov_p) * (1.0 if scale is None or cov_p is not None else scale)
        rows, others = (None if r is None else self._combinations(r) for r in (r_matrix, other))
        positions = None if column is None else self._positions(column)
        return super().cov_params(rows, positions, cov_p=matrix, other=others)

    def _replicates(self) -> Array:
        if self._covariance.replicates is None:
            raise ValueError("This needs a fit with cov_type='bootstrap'.")
        return self._covariance.replicates

    @property
    def llf(self) -> float:
        """The maximised log-likelihood."""
        self.model._require_likelihood()
        return self._estimate.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting every parameter that was free.

        It is NaN with a penalty, or with ``weight_type="sampling"``.
        """
        return self._criterion(2.0)

    @property
    def bic(self) -> float:
        """The Bayesian criterion, with the number of rows as the sample size."""
        return self._criterion(np.log(self.nobs))

    def _criterion(self, per_parameter: float) -> float:
        # A penalty depends on the covariates' units, and so would the ranking of models. It would
        # likewise depend on the scale of sampling weights.
        if self.model._traits().is_penalised or self.model._sample.weight_type == "sampling":
            return np.nan
        return float(-2 * self.llf + per_parameter * self._estimate.n_free)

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
        at_zero = self._estimate.boundary & (self.params == 0) & ~self._estimate.undefined
        return np.where(at_zero, 1.0, two_sided_pvalue(self.tvalues, self._df_of_tests))

    @property
    def _df_of_tests(self) -> Array:
        return self._record.df_of(np.eye(len(self.params)))

    @property
    def df_inference(self) -> Array:
        """The degrees of freedom of each parameter's t test; infinite for the normal distribution.

        Under ``cov_type="small_sample"`` they are Satterthwaite's, and NaN for a parameter that is
        fixed, is on its boundary, or that one cluster alone determines.
        """
        df = self._record.curve_df(np.eye(len(self.params)), None)
        lacks = (self._estimate.fixed | self._estimate.boundary) & self._record.has_own_df
        return np.where(lacks, np.nan, df)

    @property
    def df_model(self) -> int:
        """The number of free coefficients beyond the intercept."""
        return df_model(self._record)

    def _critical_value(self, alpha: float) -> float:
        # A prediction that 0.1.0 pickled refers to this method by name.
        return float(critical_value(alpha, self._record.df))
