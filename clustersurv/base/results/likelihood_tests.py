"""Likelihood-ratio and score tests."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg

from ..estimate import Caveat
from ..hypothesis_test import HypothesisTest, likelihood_ratio_test
from ..postestimation import nesting
from ..postestimation.null_models import llf_null, no_effects, overall_lr_test
from ..postestimation.score_test import ScoreTests
from ..record import FitRecord, record_of
from .fitted import Fitted


class LikelihoodTests(Fitted):
    """Tests that compare this fit with a smaller one."""

    #: How far below zero a likelihood-ratio statistic can be, although both fits have converged.
    _lr_slack = 1e-6

    @property
    def llnull(self) -> float:
        """The log-likelihood without covariates, with the other parameters refitted."""
        return llf_null(self._record)

    @property
    def llr(self) -> float:
        """The likelihood-ratio statistic against the model without covariates."""
        self._record.warn_if_pseudo_likelihood("The likelihood-ratio test")
        return overall_lr_test(self._record).statistic

    @property
    def llr_pvalue(self) -> float:
        """The p-value of ``llr``."""
        self._record.warn_if_pseudo_likelihood("The likelihood-ratio test")
        return overall_lr_test(self._record).pvalue

    def compare_lr_test(self, restricted: Any) -> HypothesisTest:
        """Test a smaller model against this one by the likelihood ratio.

        If the smaller model has no cluster effect and this one has, the p-value comes from the
        even mixture of two chi-square distributions that a variance tested at zero calls for.
        If it lacks several variances, the plain chi-square is used, which is conservative.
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
        small = self._comparable(record_of(restricted))
        restriction = nesting.restriction(self._record, small)
        self._record.warn_if_pseudo_likelihood("The likelihood-ratio test")
        penalised = self.model._traits().is_penalised
        llf_small = self.model.loglike(restriction.params) if penalised else small.estimate.llf
        statistic = 2 * (self.llf - llf_small)
        if statistic < -self._lr_slack or self._record.failed or small.failed:
            Caveat("convergence", "One of the two fits is not at its maximum.").issue()
        df = self._estimate.n_free - small.estimate.n_free
        count = self._count_boundaries(restriction)
        return likelihood_ratio_test(statistic, df, count, "Likelihood-ratio test")

    def _comparable(self, restricted: FitRecord) -> FitRecord:
        """Return a smaller fit under the same approximation of the likelihood as this one."""
        return restricted

    def _count_boundaries(self, restriction: nesting.Restriction) -> int:
        """Count the free parameters that the restriction holds at zero or another bound."""
        held = np.abs(restriction.directions).max(axis=1, initial=0.0) < 1e-12
        at_end = self._estimate.positive & (restriction.params == 0)
        if (bounds := self._estimate.bounds) is not None:
            at_end[bounds.index] = bounds.is_end(restriction.params[bounds.index])
        for j, _, _ in self._estimate.correlations:
            at_end[j] = abs(restriction.params[j]) == 1
        return int((held & at_end & ~self._estimate.fixed).sum())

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

        Examples
        --------
        >>> import clustersurv as cs
        >>> veteran = cs.datasets.load("veteran")
        >>> res = cs.CoxPH.from_formula("time + status ~ treat + karno", veteran).fit()
        >>> smaller = cs.CoxPH.from_formula("time + status ~ karno", veteran).fit()
        >>> res.compare_score_test(smaller).df
        1
        """
        self.model._require_likelihood()
        return self._score_test(nesting.restriction(self._record, record_of(restricted)))

    def score_test(self, constraints: Any = None) -> HypothesisTest:
        """Test linear constraints by the score, after refitting under them.

        Parameters
        ----------
        constraints : dict, str or tuple, optional
            As in ``fit_constrained``. By default, that no covariate has an effect.

        Returns
        -------
        HypothesisTest
            Robust if this fit's errors are, and an F test if they are for few clusters.

        Examples
        --------
        >>> import clustersurv as cs
        >>> kidney = cs.datasets.load("kidney")
        >>> res = cs.FrailtyPH.from_formula("time + status ~ age + female | id", kidney).fit()
        >>> res.score_test("age = 0").df
        1
        """
        if constraints is None:
            tested = no_effects(self._record), np.zeros(len(no_effects(self._record)))
        else:
            tested = self.model._read_constraints(constraints)
        combined = self._record.with_constraints(*tested)
        optimum = self._record.refit(combined, "the score test")
        space, basis = self.model._likelihood.space, self.model._subspace(combined).basis
        return self._score_test(
            nesting.Restriction(space.report(optimum.params), space.matrix @ basis)
        )

    def _score_test(self, restriction: nesting.Restriction) -> HypothesisTest:
        if self._count_boundaries(restriction):
            raise ValueError(
                "A score test is not valid for a variance at zero, or at any end of a parameter's "
                "range. Use test_dependence() or compare_lr_test."
            )
        likelihood = self.model._likelihood
        space = likelihood.space
        point = space.working(restriction.params)
        subspace = self.model._subspace(self._estimate.constraints)
        for j in np.flatnonzero(space.at_ends(point)).tolist():
            subspace = subspace.fixing(j, point[j], space.positive)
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
        # A parameter that is held at a boundary may have no finite derivatives.
        tests = ScoreTests.of(
            self._record,
            gradient[moves],
            -hessian[np.ix_(moves, moves)],
            lambda: likelihood.scores(point)[moves],
            lambda groups: likelihood.cluster_information(point, groups).along(
                np.eye(len(point))[:, moves]
            ),
        )
        return tests.along(basis).test(tested.T)
