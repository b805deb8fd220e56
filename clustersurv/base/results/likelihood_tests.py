"""Likelihood-ratio and score tests."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg

from ...core.arrays import Array, inverse, quadratic_form
from ...core.segments import sum_by
from ..estimate import Caveat
from ..hypothesis_test import HypothesisTest
from ..saving.names import CacheKey
from . import nesting
from .fitted import Fitted


def unwrapped(results: Any) -> Fitted:
    """Return the results object behind a wrapper."""
    inner = getattr(results, "_results", results)
    if not isinstance(inner, Fitted):
        raise TypeError(f"Expected the result of a clustersurv fit, not {type(results).__name__}.")
    return inner


class LikelihoodTests(Fitted):
    """Tests that compare this fit with a smaller one."""

    def _no_effects(self) -> Array:
        """Return R such that ``R params = 0`` says that no free covariate matters."""
        identity = np.eye(len(self.params))
        constant = self.model._sample.rows.constant
        slopes = [j for j in self._slopes if not self._estimate.fixed[j]]
        if constant is None or self.model._intercepts:
            return identity[slopes]
        # With one coefficient per level and no intercept, no effect means equal coefficients.
        levels = linalg.block_diag(*np.split(constant, 1 + self.model._sample.by_member))
        return linalg.null_space(levels[:, slopes]).T @ identity[slopes]

    @property
    def df_model(self) -> int:
        """The number of free coefficients beyond the intercept."""
        rows, own = self._no_effects(), self._estimate.constraints[0]
        if len(own) == 0 or len(rows) == 0:
            return len(rows)
        return int(np.linalg.matrix_rank(np.vstack([own, rows])) - np.linalg.matrix_rank(own))

    @property
    def llnull(self) -> float:
        """The log-likelihood without covariates, with the other parameters refitted."""

        def refit() -> float:
            rows = self._no_effects()
            if len(rows) == 0:
                return self.llf
            optimum = self.model._maximise(self._with_constraints(rows, np.zeros(len(rows))))
            self._warn_if_unfinished(optimum.outcome, "the model without covariates")
            return float(optimum.value)

        return self._cached(CacheKey.LLF_NULL, refit)

    def _overall_lr(self) -> HypothesisTest:
        statistic = max(2 * (self.llf - self.llnull), 0.0)
        return HypothesisTest.chi2(statistic, self.df_model, "Likelihood-ratio test")

    @property
    def llr(self) -> float:
        """The likelihood-ratio statistic against the model without covariates."""
        self._warn_if_pseudo_likelihood("The likelihood-ratio test")
        return self._overall_lr().statistic

    @property
    def llr_pvalue(self) -> float:
        """The p-value of ``llr``."""
        self._warn_if_pseudo_likelihood("The likelihood-ratio test")
        return self._overall_lr().pvalue

    def compare_lr_test(self, restricted: Any) -> HypothesisTest:
        """Test a smaller model against this one by the likelihood ratio.

        If the smaller model has no cluster effect and this one has, the p-value comes from the
        even mixture of two chi-square distributions that a variance tested at zero calls for.
        With ``firth=True`` the smaller model is refitted as a constraint on this one, so that both
        have the same penalty.

        Parameters
        ----------
        restricted : results
            A fit of a special case of this model, to the same rows. Any other is refused.

        Returns
        -------
        HypothesisTest
            Unpacks as (statistic, pvalue, df).

        Examples
        --------
        >>> import clustersurv as cs
        >>> kidney = cs.datasets.load("kidney")
        >>> formula = "time + status ~ age + female | id"
        >>> weibull = cs.FrailtyPH.from_formula(formula, kidney).fit()
        >>> exponential = cs.FrailtyPH.from_formula(formula, kidney, baseline="exponential").fit()
        >>> weibull.compare_lr_test(exponential)
        Likelihood-ratio test: chi2(1) = 2.121, p = 0.1453
        """
        self.model._require_likelihood()
        small = unwrapped(restricted)
        restriction = nesting.restriction(self, small)
        self._warn_if_pseudo_likelihood("The likelihood-ratio test")
        penalised = self.model._is_penalised
        statistic = 2 * (
            self.llf - (self.model.loglike(restriction.params) if penalised else small.llf)
        )
        if statistic < -1e-6 or any(
            d.kind == "convergence" for d in self._caveats + small._caveats
        ):
            Caveat("convergence", "One of the two fits is not at its maximum.").issue()
        df = self._estimate.n_free - small._estimate.n_free
        test = HypothesisTest.boundary if self._tests_zero(restriction) else HypothesisTest.chi2
        return test(max(statistic, 0.0), df, "Likelihood-ratio test")

    def _tests_zero(self, restriction: nesting.Restriction) -> bool:
        """Say whether the restriction holds a free parameter at zero or another bound."""
        held = np.abs(restriction.directions).max(axis=1, initial=0.0) < 1e-12
        at_zero = self._estimate.positive & (restriction.params == 0)
        if (bounds := self._estimate.bounds) is not None:
            at_zero[bounds.index] = bounds.is_end(restriction.params[bounds.index])
        return bool((held & at_zero & ~self._estimate.fixed).any())

    def compare_score_test(self, restricted: Any) -> HypothesisTest:
        """Test a smaller model by the score of this one at the smaller model's estimate.

        It uses the observed information, or the sandwich if this fit has robust errors.

        Parameters
        ----------
        restricted : results
            A fit of a special case of this model, to the same rows. Any other is refused.

        Returns
        -------
        HypothesisTest
            Unpacks as (statistic, pvalue, df).
        """
        self.model._require_likelihood()
        return self._score_test(nesting.restriction(self, unwrapped(restricted)))

    def score_test(self, constraints: Any = None) -> HypothesisTest:
        """Test linear constraints by the score, after refitting under them.

        Parameters
        ----------
        constraints : dict, str or tuple, optional
            As in ``fit_constrained``. By default, that no covariate has an effect.

        Returns
        -------
        HypothesisTest
            Robust if this fit's errors are.

        Examples
        --------
        >>> import clustersurv as cs
        >>> kidney = cs.datasets.load("kidney")
        >>> res = cs.FrailtyPH.from_formula("time + status ~ age + female | id", kidney).fit()
        >>> res.score_test("age = 0").df
        1
        """
        if constraints is None:
            tested = self._no_effects(), np.zeros(len(self._no_effects()))
        else:
            tested = self.model._read_constraints(constraints)
        optimum = self.model._maximise(self._with_constraints(*tested))
        self._warn_if_unfinished(optimum.outcome, "the score test")
        space = self.model._likelihood.space
        basis = self.model._subspace(self._with_constraints(*tested)).basis
        return self._score_test(
            nesting.Restriction(space.report(optimum.params), space.matrix @ basis)
        )

    def _score_test(self, restriction: nesting.Restriction) -> HypothesisTest:
        if self._tests_zero(restriction):
            raise ValueError(
                "A score test is not valid for a variance at zero, or at any end of a parameter's "
                "range. Use test_dependence() or compare_lr_test."
            )
        likelihood = self.model._likelihood
        space = likelihood.space
        point = space.working(restriction.params)
        subspace = self.model._subspace(self._estimate.constraints)
        if space.variance is not None and point[space.variance] == 0:
            subspace = subspace.fixing(space.variance, 0.0, space.positive)
        if (bounds := space.bounds) is not None and bounds.is_end(point[bounds.index]):
            subspace = subspace.fixing(bounds.index, point[bounds.index], space.positive)
        moves = subspace.basis.any(axis=1)
        basis = subspace.basis[moves]
        # The tested directions are those of this model in which the smaller one cannot move.
        shared = (space.inverse @ restriction.directions)[subspace.free]
        shared = shared[:, np.abs(shared).max(axis=0, initial=0.0) > 0]
        tested = np.eye(len(shared))
        if shared.size:
            tested = linalg.null_space((shared / np.abs(shared).max(axis=0)).T, rcond=1e-11)
        with np.errstate(all="ignore"):
            _, gradient, hessian = likelihood.evaluate(point)
        information = -basis.T @ hessian[np.ix_(moves, moves)] @ basis
        scores = None
        if self._covariance.units is not None:
            scores = likelihood.scores(point)[moves]
            groups = self._covariance.groups
            scores = basis.T @ (scores if groups is None else sum_by(groups, scores))
        return score_statistic(gradient[moves] @ basis, information, tested.T, scores)


def score_statistic(
    gradient: Array, information: Array, tested: Array, scores: Array | None = None
) -> HypothesisTest:
    """Test ``tested @ params = const`` from a point that is optimal under it.

    With ``scores`` by independent unit, the variance is the sandwich (Boos, 1992).
    """
    response = tested @ inverse(information)
    if scores is None:
        variance, name = response @ tested.T, "Score test"
    else:
        influence = response @ scores
        variance, name = influence @ influence.T, "Robust score test"
    statistic, rank = quadratic_form(response @ gradient, variance)
    if scores is None and rank < len(tested):
        message = (
            "The information is not positive definite under this hypothesis, so there is no "
            "score test. Use the likelihood-ratio test."
        )
        Caveat("convergence", message).issue()
        statistic, rank = np.nan, len(tested)
    return HypothesisTest.chi2(statistic, rank, name)
