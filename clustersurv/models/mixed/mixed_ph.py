"""Random effects on a parametric hazard."""

from __future__ import annotations

from typing import Any, ClassVar

from ...formula.sample import Sample
from ..common.hazard_models import BASELINE_CHOICES, BaselineModel
from ..common.strata import with_stratum_intercepts
from ..frailty.truncation import TRUNCATIONS, ParametricFrailty
from .base import MixedModel
from .parametric import ParametricMixedModel


class MixedPH(ParametricMixedModel, MixedModel, BaselineModel, ParametricFrailty):
    r"""Proportional hazards with a parametric baseline, and normal random effects.

    The terms are those of ``MixedCox``. Times may be exact or right-, left- or interval-censored.

    Parameters
    ----------
    endog, exog, status, groups : array_like
        The times, the design with a column of ones, 1 for an event and 0 for censoring, and the
        levels of one random intercept. Any other term needs ``from_formula``.
    baseline : {"weibull", "exponential", "gompertz", "piecewise", "spline"}
    knots : array_like, optional
        As in ``ParametricPH``.
    relatedness : dict, optional
        Known correlations between the levels of a grouping: ``{"id": K}``, or for several
        variances ``{"id": {"A": KA, "C": KC}}``. K is a labelled frame, a pair (sparse matrix, ids)
        or the result of ``kinship``. It is matched by label and used as given.
    truncation : {"conditional", "riskset"}, optional
        Required if an entry time is positive, as in ``FrailtyPH``.
    nodes : int, optional
        The quadrature's nodes for each effect, or 1 for Laplace's approximation. By default they
        are raised until the log-likelihood stays.
    **data
        ``upper`` for intervals, ``entry``, ``strata``, ``offset``, ``missing`` and, under
        quadrature, ``weights`` that are constant within the top clusters.

    Notes
    -----
    .. math:: h_i(t) = h_0(t) \exp(\text{Intercept} + x_i'\beta + z_i'b),
              \qquad b \sim N(0, \Sigma).

    The effects are integrated out by adaptive quadrature if there is one grouping with up to three
    effects, two nested intercepts, or related intercepts in families of up to three. Otherwise the
    likelihood is Laplace's approximation, as in lme4. The summary says which. With one random
    intercept this is ``FrailtyPH(frailty="lognormal")``, whose ``theta`` is the square of the
    ``sd``. Stata's equivalent is ``mestreg``, which prints variances and covariances.

    References
    ----------
    - Crowther, M. J., Look, M. P. and Riley, R. D. (2014). Multilevel mixed effects parametric
      survival models using adaptive Gauss-Hermite quadrature with application to recurrent events
      and individual participant data meta-analysis. Statistics in Medicine, 33, 3844-3858.
    - Pinheiro, J. C. and Chao, E. C. (2006). Efficient Laplacian and adaptive Gaussian quadrature
      algorithms for multilevel generalized linear mixed models. Journal of Computational and
      Graphical Statistics, 15, 58-81.

    Examples
    --------
    >>> import clustersurv as cs
    >>> eortc = cs.datasets.load("eortc")
    >>> res = cs.MixedPH.from_formula("time + status ~ trt + (1 + trt || centre)", eortc).fit()
    >>> res.params.round(2).to_dict()["sd(trt|centre)"]
    0.28
    """

    _choices: ClassVar = {"baseline": BASELINE_CHOICES, "truncation": TRUNCATIONS}

    def __init__(
        self,
        endog: Any,
        exog: Any,
        status: Any = None,
        groups: Any = None,
        *,
        baseline: str = "weibull",
        knots: Any = None,
        relatedness: Any = None,
        truncation: str | None = None,
        nodes: int | None = None,
        **data: Any,
    ) -> None:
        options = {
            "baseline": baseline,
            "knots": knots,
            "relatedness": relatedness,
            "truncation": truncation,
            "nodes": nodes,
        }
        super().__init__(endog, exog, status, groups, options, data)

    def _title(self) -> str:
        baseline = self._options["baseline"].capitalize()
        return f"{baseline} proportional hazards with normal random effects"

    def _prepare(self, sample: Sample) -> Sample:
        sample = self._fix_knots(self._with_structure(sample))
        if sample.rows.strata is None:
            return self._checked(super()._prepare(sample))
        return self._checked(with_stratum_intercepts(sample))
