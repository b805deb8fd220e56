"""Parametric proportional hazards, with robust errors from the bar."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ...base.traits import ModelTraits, Ratio
from ...core.arrays import Array, inverse
from ...core.effects import EffectDistribution
from ...core.optimise.likelihood import Likelihood
from ...core.optimise.scaling import standardise
from ...core.parametric.curves import Curves
from ...core.parametric.hazards import ProportionalHazards
from ...core.parametric.independent import IndependentRows
from ...core.parametric.links import LOG, Link
from ...core.parametric.matched_ph import RatioLikelihood
from ...core.rows import Rows
from ...core.sampling.times import Population
from ...exceptions import FormulaError
from ...formula.new_data import NewData
from ...formula.sample import Sample
from ..common.hazard_models import BASELINE_CHOICES, BaselineModel
from ..common.points import POINTS
from ..common.strata import with_stratum_intercepts, without_levels
from .base import ParametricModel, ParametricResults

_LINKS = {"log": LOG, "linear_hazard": Link(1), "linear_mean": Link(-1)}


class ParametricPHResults(ParametricResults):
    """Results with Kay's small-sample corrections for uncensored exponential times."""

    def _leverage(self) -> tuple[Array, Array, Array]:
        """Return the design, its leverages h, and the least-squares coefficients of h on it."""
        rows, options = self.model._require_data().rows, self.model._options
        plain = options["baseline"] == "exponential" and options["link"] == "log"
        complete = rows.exact.all() and rows.entry is None and rows.weights is None
        full = options["likelihood"] == "full" and not self._record.is_constrained
        if not (plain and complete and full):
            raise ValueError(
                "Kay's corrections hold for the full exponential likelihood with the log link, "
                "and no censoring, delayed entry, weights or constraints."
            )
        exog = standardise(rows.exog.copy(), rows.constant)[0]
        solved = inverse(exog @ exog.T) @ exog
        leverage = np.sum(exog * solved, axis=0)
        return exog, leverage, solved @ leverage

    def _modified_residuals(self) -> Array:
        exog, leverage, coefficients = self._leverage()
        mean_excess = (coefficients @ exog - leverage) / 2
        crude = self._by_row("cox_snell", conditional=False)
        return (crude / (1 + mean_excess + (1 - np.euler_gamma) * leverage)) ** (1 + leverage)

    def coefficient_bias(self) -> pd.Series:
        """Return the bias of order 1/n in an exponential fit without censoring (Kay, 1976).

        It is half the least-squares coefficients of the leverages on the design. Subtract it
        from ``params`` for estimates that are nearly unbiased.

        Returns
        -------
        Series
            The bias of each coefficient.

        References
        ----------
        - Cox, D. R. and Snell, E. J. (1968). A general definition of residuals. Journal of the
          Royal Statistical Society B, 30, 248-275.
        - Kay, R. (1976). Regression Models and the Analysis of Censored Survival Data. PhD thesis,
          University of London.

        Examples
        --------
        >>> import clustersurv as cs
        >>> data = {"time": [3, 1, 4, 1, 5]}
        >>> res = cs.ParametricPH.from_formula("time ~ 1", data, baseline="exponential").fit()
        >>> res.coefficient_bias().round(3).to_dict()
        {'Intercept': 0.1}
        """
        bias = self.model._likelihood.space.report(self._leverage()[2] / 2)
        return pd.Series(bias, self._names, name="bias")


class ParametricPH(BaselineModel, ParametricModel):
    r"""Proportional hazards with a parametric baseline.

    In ``time + status ~ x | cluster`` the bar is optional. It leaves the estimates alone and makes
    the errors robust to dependence within clusters, so effects are population-averaged. With
    ``strata()`` each stratum has its own intercept and baseline parameters.

    Parameters
    ----------
    endog, exog, status, groups : array_like
        The times, the design with a column of ones, 1 for an event and 0 for censoring, and
        optionally cluster labels. Most users call ``from_formula`` instead.
    baseline : {"weibull", "exponential", "gompertz", "piecewise", "spline"}
    knots : array_like, optional
        Increasing times. For "piecewise" they are where the hazard changes, and an event on a knot
        belongs to the piece that ends there; the default is the quartiles of the event times.
        For "spline" they include the two ends; the default is the first and last event times and
        the quartiles. The attribute ``knots`` holds those used.
    link : {"log", "linear_hazard", "linear_mean"}
        For the exponential baseline, the hazard or the mean time may be linear in x instead.
    likelihood : {"full", "marginal"}
        "marginal" integrates out each stratum's intercept, under a flat prior on it and on the
        log of the shape. The shape is then less biased, but there are no survival curves.
    point : {None, "midpoint", "upper"}
        Treat that point of each interval as an exact time. This is the pseudo-likelihood of
        Peng (2009): it is biased, and warns. The default is the true likelihood.
    **data
        ``upper`` for intervals, ``entry``, ``strata``, ``offset``, ``weights`` and ``missing``.

    Notes
    -----
    .. math:: H(t) = t^{\text{shape}} \exp(\text{Intercept} + x'\beta),

    with shape 1 for the exponential. The Gompertz hazard is
    :math:`\exp(\text{Intercept} + x'\beta + \text{slope} \cdot t)`, with a slope of either sign.
    The piecewise hazard is constant between knots, and the spline's log is a natural cubic
    spline in log time. There ``Intercept`` is the log hazard in the first piece or at the first
    knot, and ``baseline[1]``, ... are added to it in the later ones.
    A row in (L, U] adds :math:`\log(S(L) - S(U))`, and an exact one its log density, each
    given survival to its entry. These are Models II, III, V and VI of Kay (1976), and
    Stata's ``streg, distribution(weibull)``, whose ``p`` is the shape.

    References
    ----------
    - Kay, R. (1976). Regression Models and the Analysis of Censored Survival Data. PhD thesis,
      University of London.
    - Kalbfleisch, J. D. and Prentice, R. L. (2002). The Statistical Analysis of Failure Time Data,
      2nd edition. Wiley.
    - Royston, P. and Parmar, M. K. B. (2002). Flexible parametric proportional-hazards and
      proportional-odds models for censored survival data, with application to prognostic modelling
      and estimation of treatment effects. Statistics in Medicine, 21, 2175-2197.
    - Peng, D. (2009). Inferences in the Interval Censored Exponential Regression Model. MSc thesis,
      McMaster University.

    Examples
    --------
    >>> import clustersurv as cs
    >>> leukemia = cs.datasets.load("leukemia")
    >>> res = cs.ParametricPH.from_formula("time + status ~ placebo", leukemia).fit()
    >>> res.params.round(3).to_dict()
    {'Intercept': -4.802, 'placebo': 1.731, 'shape': 1.366}
    """

    _choices: ClassVar = {
        "baseline": BASELINE_CHOICES,
        "link": _LINKS,
        "likelihood": ("full", "marginal"),
        "point": POINTS,
    }
    _results_class = ParametricPHResults

    def __init__(
        self,
        endog: Any,
        exog: Any,
        status: Any = None,
        groups: Any = None,
        *,
        baseline: str = "weibull",
        knots: Any = None,
        link: str = "log",
        likelihood: str = "full",
        point: str | None = None,
        **data: Any,
    ) -> None:
        options = {
            "baseline": baseline,
            "link": link,
            "likelihood": likelihood,
            "point": point,
            "knots": knots,
        }
        super().__init__(endog, exog, status, groups, options, data)

    @property
    def _is_marginal(self) -> bool:
        return self._options["likelihood"] == "marginal"

    @property
    def _link(self) -> Link:
        return _LINKS[self._options["link"]]

    def _traits(self) -> ModelTraits:
        traits = replace(super()._traits(), risk_sign=self._link.power or 1)
        if self._is_marginal:
            return replace(traits, likelihood_kind="marginal likelihood")
        return traits

    def _population(self, params: Array) -> tuple[Population, Array | float]:
        if self._is_marginal:
            raise ValueError(
                "The marginal likelihood has no intercept, so it cannot simulate. Fit ParametricPH "
                "with likelihood='full'."
            )
        return super()._population(params)

    def _title(self) -> str:
        if self._link.power:
            return f"Exponential regression with a {self._options['link'].replace('_', ' ')}"
        return f"{self._options['baseline'].capitalize()} proportional hazards"

    def _ratios(self) -> dict[str, Ratio]:
        return {} if self._link.power else super()._ratios()

    def _prepare(self, sample: Sample) -> Sample:
        baseline = self._options["baseline"]
        if self._link.power and (baseline != "exponential" or self._is_marginal):
            raise ValueError("A linear link needs baseline='exponential' and the full likelihood.")
        if self._link.power and sample.rows.offset is not None:
            raise FormulaError("A linear link takes no offset. Use fit_constrained instead.")
        if self._is_marginal and (
            baseline not in ("weibull", "exponential")
            or sample.rows.upper is not None
            or not sample.rows.time.all()
        ):
            raise FormulaError(
                "The marginal likelihood is for Weibull or exponential times that are exact or "
                "right-censored. Use likelihood='full'."
            )
        sample = self._fix_knots(sample)
        if self._is_marginal:
            return without_levels(sample)
        if sample.rows.strata is not None:
            return with_stratum_intercepts(sample)
        return super()._prepare(sample)

    def _family(self) -> ProportionalHazards:
        if self._is_marginal:
            raise ValueError("The marginal likelihood has no intercept, so no curves. Use 'full'.")
        return super()._family()

    def _kernel(self, rows: Rows) -> Likelihood:
        if self._is_marginal:
            return RatioLikelihood(rows, super()._family(), matched=False)
        return IndependentRows(self._at_points(rows), self._family(), self._link)

    def _curves(self, params: Array, new: NewData, effects: EffectDistribution | None) -> Curves:
        curves = super()._curves(params, new, effects)
        assert isinstance(curves, Curves)
        return replace(curves, eta=self._link.log_risk(curves.eta, None))
