"""The results of a Buckley-James fit to pairs, with Wilks' test."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from ...base.bootstrap import bootstrap, failure_caveats
from ...base.estimate import Estimate
from ...base.hypothesis_test import HypothesisTest
from ...core.arrays import Array
from ...core.least_squares.wilks import wilks_lambda
from ...core.rows import Rows
from ..common.pairs import shared_design
from .base import BuckleyJamesResults
from .paired import PairedLeastSquares


class BivariateBuckleyJamesResults(BuckleyJamesResults):
    """The results of ``BivariateBuckleyJames``."""

    model: PairedLeastSquares

    @property
    def n_empty(self) -> int | None:
        """The censored pairs that joint imputation could not complete; None if it is marginal.

        Examples
        --------
        >>> import clustersurv as cs
        >>> eyes = cs.datasets.load("retinopathy")
        >>> model = cs.BivariateBuckleyJames.from_formula(
        ...     "time + status ~ adult | id", eyes, member="member"
        ... )
        >>> print(model.fit(cov_kwds={"n_boot": 20}).n_empty)
        None
        """
        return self._estimate.details.get("n_empty")

    def _findings(self) -> list[tuple[str, str]]:
        findings = super()._findings()
        if self.n_empty is not None:
            censored = self._estimate.details["n_censored"]
            findings.append(("Empty sets", f"{self.n_empty} of {censored} pairs with censoring"))
        return findings

    def wilks_test(
        self,
        terms: Any = None,
        members: Any = "both",
        value: Any = 0.0,
        *,
        n_boot: int = 500,
        seed: Any = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> HypothesisTest:
        r"""Test covariates in both members at once, by Wilks' lambda and the bootstrap.

        The members must share their covariates. ``wald_test`` has no such limit.

        Parameters
        ----------
        terms : str, list of str or array_like, optional
            Terms or columns, without a member's name; or the matrix C, with a column for each of
            one member's coefficients. By default, all the covariates.
        members : {"both", "difference"} or array_like
            Test each member's coefficients, or the second's minus the first's; or the matrix U,
            with a row for each member.
        value : float or array_like
            The value under the hypothesis, with a row for each of C and a column for each of U.
        n_boot, seed, n_jobs, progress
            The number of resamples of the pairs, and the rest as in ``fit``'s ``cov_kwds``.

        Returns
        -------
        HypothesisTest
            ``statistic`` is lambda, and small values reject. ``df`` counts the restrictions, and
            ``n_failed`` the resamples without an estimate.

        Notes
        -----
        B has a column of coefficients for each member, and :math:`T = CBU - \text{value}`. Then

        .. math:: \Lambda = \det E / \det(E + H), \quad H = T'[C(X'X)^{-1}C']^{-1}T,
                  \quad E = nU'\Sigma U,

        where :math:`\Sigma` holds the second moments of the completed residuals. Each resample
        has :math:`T^* = C(B^* - B)U`, so that the hypothesis is true of it. The p-value is the
        share of resamples, counting the data as one, whose lambda is as small.

        References
        ----------
        - Wilks, S. S. (1932). Certain generalizations in the analysis of variance. Biometrika, 24,
          471-494.
        - Bennett, L. E. (undated). Covariate Analysis of Bivariate Survival Data. Thesis.

        Examples
        --------
        >>> import clustersurv as cs
        >>> eyes = cs.datasets.load("retinopathy")
        >>> model = cs.BivariateBuckleyJames.from_formula(
        ...     "time + status ~ age + adult | id", eyes, member="member"
        ... )
        >>> res = model.fit(cov_kwds={"n_boot": 20})
        >>> round(res.wilks_test(n_boot=20).statistic, 3)
        0.832
        """
        model, sample = self.model, self.model._require_data()
        exog = shared_design(sample, "Wilks' lambda", "wald_test")
        if not self.converged:
            raise ValueError("wilks_test needs a converged fit. Raise `maxiter`.")
        left, right = self._covariate_contrasts(terms), _member_contrasts(members)
        departure = left @ self.params.reshape(2, -1).T @ right
        value = np.asarray(value, dtype=float)
        # A flat list is unambiguous only if it fills one row or one column.
        fits = value.shape in ((), departure.shape) or (
            value.shape == (departure.size,) and 1 in departure.shape
        )
        if not (fits and np.isfinite(value).all()):
            raise ValueError(f"`value` must be a finite number, or of shape {departure.shape}.")
        departure = departure - (value.reshape(departure.shape) if value.ndim else value)
        moments = model._completed(sample.rows, self.params).moments
        observed = wilks_lambda(departure, exog, moments, left, right)

        statistic = partial(_centred_lambda, model._for_refits(), self._estimate, left, right)
        values, failed = bootstrap(
            sample.rows, statistic, n_boot=n_boot, seed=seed, n_jobs=n_jobs, progress=progress
        )
        for caveat in failure_caveats(len(values), failed):
            caveat.issue()
        pvalue = (1 + np.sum(values <= observed)) / (1 + len(values))
        name = f"Wilks' test on {len(values)} resamples"
        return HypothesisTest(observed, pvalue, departure.size, name, "lambda", n_failed=failed)

    def _covariate_contrasts(self, terms: Any) -> Array:
        sample = self.model._sample
        names = sample.input_names
        if terms is None:
            constant = np.asarray(sample.rows.constant)[: len(names)]
            if len(names) == 1:
                raise ValueError("There is no covariate to test. Name the intercept in `terms`.")
            if np.count_nonzero(constant) == 1:
                return np.eye(len(names))[constant == 0]
            return linalg.null_space(constant[None]).T
        terms = [terms] if isinstance(terms, str) else list(terms)
        if terms and all(isinstance(term, str) for term in terms):
            known = {name: [name] for name in names}
            known |= {t.name: t.columns for t in (sample.design.terms if sample.design else [])}
            for term in terms:
                if term not in known:
                    raise ValueError(f"There is no term {term!r}. They are {', '.join(known)}.")
            columns = dict.fromkeys(column for term in terms for column in known[term])
            return np.eye(len(names))[[names.index(column) for column in columns]]
        matrix = np.atleast_2d(np.asarray(terms, dtype=float))
        if matrix.shape[1:] != (len(names),) or not _has_independent_rows(matrix):
            raise ValueError(
                f"A matrix in `terms` needs independent rows, and the columns {', '.join(names)}."
            )
        return matrix


def _member_contrasts(members: Any) -> Array:
    if isinstance(members, str):
        members = {"both": np.eye(2), "difference": [-1, 1]}.get(members, [])
    matrix = np.atleast_2d(np.asarray(members, dtype=float).T)
    if matrix.shape[1:] != (2,) or not _has_independent_rows(matrix):
        raise ValueError(
            "`members` must be 'both', 'difference', or a matrix with a row for each member and "
            "independent columns."
        )
    return matrix.T


def _has_independent_rows(matrix: Array) -> bool:
    return bool(np.isfinite(matrix).all() and np.linalg.matrix_rank(matrix) == len(matrix))


def _centred_lambda(
    model: PairedLeastSquares, estimate: Estimate, left: Array, right: Array, rows: Rows
) -> Array | None:
    params = model._refit(estimate, rows)
    if params is None:
        return None
    departure = left @ (params - estimate.params).reshape(2, -1).T @ right
    exog, moments = model._parts(rows)[0].exog, model._completed(rows, params).moments
    return np.array(wilks_lambda(departure, exog, moments, left, right))
