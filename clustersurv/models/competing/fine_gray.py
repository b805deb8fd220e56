"""Fine and Gray's model for the cumulative incidence of one cause."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, NoReturn

from ...base.covariance.estimator import register
from ...base.covariance.sandwich import Robust, outer_products
from ...base.estimate import Covariance, Estimate
from ...base.requirements import frequency_factors, weights_count_copies
from ...base.specification import Specification
from ...base.traits import ModelTraits
from ...core.arrays import Array
from ...formula.columns.values import label_text
from ...formula.sample import Sample
from .base import SubdistributionModel
from .fine_gray_results import FineGrayResults, check_quantity


class FineGray(SubdistributionModel):
    r"""Fine and Gray's regression for the cumulative incidence of one of several causes.

    In ``time + cause ~ x | cluster`` the bar is optional. It leaves the estimates alone and makes
    the errors robust to dependence within clusters, so effects are population-averaged. For
    effects within clusters, even pairs, add ``strata(cluster)`` too.

    Parameters
    ----------
    endog, exog, status, groups : array_like
        The times, the design without a constant, each row's cause, and optionally cluster labels.
        Most users call ``from_formula`` instead.
    cause : label
        The cause whose incidence is modelled. All the others compete with it.
    censored : label or None
        The value of the cause that means censored; None if no row is.
    censoring : str or array_like, optional
        Groups that each have a censoring curve of their own. By default there is one curve, across
        strata too. That biases the effect of a term on which censoring depends, and ``fit`` warns
        if such groups would move an estimate by over a quarter of its standard error.
    **data
        ``entry``, ``strata``, ``offset``, ``weights`` and ``missing``.

    Notes
    -----
    .. math:: F(t \mid x) = 1 - \exp\{-H_{0,\text{stratum}}(t) \exp(x'\beta + \text{offset})\}.

    :math:`\exp(\beta)` is a subdistribution hazard ratio. It orders the incidence curves, and also
    moves when a covariate acts on a competing cause only. ``CauseSpecificCox`` compares the rates
    among those still free of any event.

    The equations are Cox's with Breslow's ties, but a row with a competing event at T stays at
    risk, with its last covariates and the weight K(t) / K(T). K is the number at risk over the
    Kaplan-Meier curve of all causes: the censoring curve, or Geskus's weight with late entry.
    Errors are always a sandwich, and allow for estimating K, as in R's ``cmprsk::crr`` and
    ``crrSC``. There is no likelihood, so use Wald tests. Terms computed from the time are refused.

    References
    ----------
    - Fine, J. P. and Gray, R. J. (1999). A proportional hazards model for the subdistribution of a
      competing risk. Journal of the American Statistical Association, 94, 496-509.
    - Geskus, R. B. (2011). Cause-specific cumulative incidence estimation and the Fine and Gray
      model under both left truncation and right censoring. Biometrics, 67, 39-49.
    - Zhou, B., Latouche, A., Rocha, V. and Fine, J. (2011). Competing risks regression for
      stratified data. Biometrics, 67, 661-670.
    - Zhou, B., Fine, J., Latouche, A. and Labopin, M. (2012). Competing risks regression for
      clustered data. Biostatistics, 13, 371-383.

    Examples
    --------
    >>> import clustersurv as cs
    >>> marrow = cs.datasets.load("marrow_centres")
    >>> res = cs.FineGray.from_formula("time + cause ~ cells + fm | centre", marrow, cause=1).fit()
    >>> print(round(res.params["cells"], 3), round(res.bse["cells"], 3))
    -0.225 0.138
    >>> res.predict({"cells": [0], "fm": [0]}, which="incidence", times=[100, 1000]).round(3).values
    array([[0.233, 0.504]])
    """

    _per_row: ClassVar = {"censoring": True}
    _results_class = FineGrayResults

    def __init__(
        self,
        endog: Any,
        exog: Any,
        status: Any = None,
        groups: Any = None,
        *,
        cause: Any = 1,
        censored: Any = 0,
        **data: Any,
    ) -> None:
        options = {"cause": cause, "censored": censored}
        super().__init__(endog, exog, status, groups, options, data)

    def _title(self) -> str:
        return "Fine-Gray proportional subdistribution hazards"

    def _traits(self) -> ModelTraits:
        return ModelTraits(
            has_likelihood=False, has_objective=True, has_row_scores=True, is_subdistribution=True
        )

    def _prepare(self, sample: Sample) -> Sample:
        code = sample.cause_code(self._options["cause"])
        return self._checked(sample.with_rows(status=sample.rows.cause == code))

    def predict(self, params: Any, exog: Any = None, *, which: str = "linear", **where: Any) -> Any:
        """Predict at any ``params``, from a ready-made design. See the results' ``predict``."""
        check_quantity(which)
        return super().predict(params, exog, which=which, **where)

    def _population(self, params: Array) -> NoReturn:
        raise ValueError(
            "FineGray does not model the competing causes, so it cannot simulate. Use "
            "`simulate.competing_risks` with model='fine_gray'."
        )

    def _separation_remedy(self) -> str:
        return "Merge levels or remove the term. gray_test can still compare the groups."

    def _facts(self) -> list[tuple[str, str]]:
        sample = self._sample
        label = label_text(sample.labels["cause"][sample.cause_code(self._options["cause"]) - 1])
        meaning = f"subdistribution hazard ratio; above 1, cause {label} has a higher incidence"
        return super()._facts() + [("SHR", meaning)] * bool(sample.names)


@register
class RepeatedRowsRobust(Robust):
    """The sandwich in which, without a bar, a row of weight w counts as w independent rows."""

    def applies_to(self, model: Specification) -> bool:
        return isinstance(model, FineGray)

    def compute(
        self, model: Specification, estimate: Estimate, keywords: Mapping[str, Any]
    ) -> Covariance:
        found, sample = super().compute(model, estimate, keywords), model._sample
        if not weights_count_copies(sample, model._accepts):
            return found
        count = int(sample.rows.case_weights.sum())
        return replace(
            found,
            matrix=outer_products(self.dfbeta(model, estimate, found), estimate),
            description=f"sandwich over {count} rows, counting their weights",
            caveats=found.caveats if count < max(10, estimate.n_free + 1) else [],
        )

    def dfbeta(self, model: Specification, estimate: Estimate, covariance: Covariance) -> Array:
        return model._influence(estimate) * self.inflation(model, covariance)

    def inflation(self, model: Specification, covariance: Covariance) -> Array | float:
        return frequency_factors(model._require_data(), model._accepts)
