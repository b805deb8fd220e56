"""Random effects on log time."""

from __future__ import annotations

from typing import Any, ClassVar

from ...base.estimate import Caveat
from ...exceptions import DataError
from ...formula.sample import Sample
from ..common.time_models import DISTRIBUTIONS, TimeModel
from ..frailty.truncation import TRUNCATIONS, ParametricFrailty
from .base import MixedModel
from .parametric import ParametricMixedModel
from .structure import Structure


class MixedAFT(ParametricMixedModel, MixedModel, TimeModel, ParametricFrailty):
    r"""Accelerated failure times with normal random effects.

    The terms are those of ``MixedCox``. Times may be exact or right-, left- or interval-censored.

    Parameters
    ----------
    endog, exog, status, groups : array_like
        The times, the design with a column of ones, 1 for an event and 0 for censoring, and the
        levels of one random intercept. Any other term needs ``from_formula``.
    dist : {"lognormal", "weibull", "exponential", "loglogistic", "gumbel"}
        The distribution of a time given the effects, as in ``ParametricAFT``.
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
    .. math:: \log T_i = \text{Intercept} + x_i'\beta + z_i'b + \sigma \varepsilon_i,
              \qquad b \sim N(0, \Sigma).

    A positive coefficient means longer times. The integral is computed as in ``MixedPH``. With one
    random intercept this is ``FrailtyAFT``, whose ``sigma_cluster`` is the ``sd``. Lognormal times
    without censoring give the linear mixed model of their logs, by maximum likelihood.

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
    >>> skin = cs.datasets.load("skin_grafts")
    >>> res = cs.MixedAFT.from_formula("Interval(lower, upper) ~ poor + (1 | patient)", skin).fit()
    >>> res.params.round(3).to_dict()
    {'Intercept': 3.554, 'poor': -0.489, 'sigma': 0.363, 'sd(Intercept|patient)': 0.368}
    """

    _choices: ClassVar = {"dist": DISTRIBUTIONS, "truncation": TRUNCATIONS}

    def __init__(
        self,
        endog: Any,
        exog: Any,
        status: Any = None,
        groups: Any = None,
        *,
        dist: str = "lognormal",
        relatedness: Any = None,
        truncation: str | None = None,
        nodes: int | None = None,
        **data: Any,
    ) -> None:
        options = {
            "dist": dist,
            "relatedness": relatedness,
            "truncation": truncation,
            "nodes": nodes,
        }
        super().__init__(endog, exog, status, groups, options, data)

    def _title(self) -> str:
        return f"{TimeModel._title(self)} with normal random effects"

    def _prepare(self, sample: Sample) -> Sample:
        sample = self._with_structure(sample)
        # Only normal errors and a normal effect add up to a distribution of the same shape.
        if self._options["dist"] == "lognormal":
            structure = Structure.of(sample, self._options["relatedness"])
            for own, term in zip(structure.components, structure.terms(sample.rows), strict=True):
                is_diagonal = term.related is None or term.related.nnz <= term.count
                if is_diagonal and term.count == len(sample):
                    raise DataError(
                        f"Every level of `{own.grouping}` has one row, so its `sd` cannot be told "
                        "from sigma. Remove that term."
                    )
        return self._checked(super()._prepare(sample))

    def _laplace_caveats(self) -> list[Caveat]:
        rows = self._sample.rows
        is_normal = self._options["dist"] == "lognormal" and rows.exact.all() and rows.entry is None
        return [] if is_normal else super()._laplace_caveats()
