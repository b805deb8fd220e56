"""Ghosh and Lin's model for the mean number of recurrent events, which death may end."""

from __future__ import annotations

from typing import Any, ClassVar, NoReturn

from ...base.recurrences import as_list, history_facts, with_recurrences
from ...base.traits import ModelTraits, Ratio
from ...formula.sample import Sample
from .base import SubdistributionModel
from .proportional_means_results import ProportionalMeansResults, check_quantity


class ProportionalMeans(SubdistributionModel):
    r"""Ghosh and Lin's regression for the mean number of recurrent events, allowing for death.

    In ``Surv(start, stop, cause) ~ x | id`` a subject has a row for each spell, and time runs from
    the start of its follow-up. The bar names the independent units of the robust errors: the
    subjects, or with ``subject=`` their centres. Effects are population-averaged.

    Parameters
    ----------
    endog, exog, status, groups : array_like
        The rows' stop times, the design without a constant, what ended each row, and the labels of
        the bar. Most users call ``from_formula`` instead.
    event : label or list
        The values of the cause that are counted.
    terminal : label, list or None
        The values after which a subject can have no more events. One that is also in ``event`` is
        counted too, as a composite endpoint. The default need not occur in the data.
    censored : label or None
        The value of a row that ends without an event; None if no row does.
    subject : str or array_like, optional
        The subjects, if the bar names centres. Labels may repeat between centres.
    censoring : str or array_like, optional
        Groups that each have a censoring curve of their own. By default there is one curve, across
        strata too. That biases the effect of a term on which censoring depends, and ``fit`` warns
        if such groups would move an estimate by over a quarter of its standard error.
    **data
        ``entry``, ``strata``, ``offset``, ``weights`` and ``missing``.

    See Also
    --------
    mean_count : The same mean in groups, without a model.

    Notes
    -----
    With N(t) a subject's number of events by time t, which stays as it is after death,

    .. math:: E\{N(t) \mid x\} = \mu_{0,\text{stratum}}(t) \exp(x'\beta + \text{offset}).

    :math:`\exp(\beta)` is a ratio of means, given by ``mean_ratios()``. A covariate that shortens
    life lowers the mean, so look at survival as well. Nothing is assumed of how a subject's events
    depend on one another, or on its death.

    The equations are those of ``FineGray``. A subject that dies at T stays in the risk sets, with
    its last covariates and the weight K(t) / K(T), where K is the number at risk over the
    Kaplan-Meier curve for death. Errors are always a sandwich, and allow for estimating K. Without
    deaths the fit is that of ``CoxPH`` with ``ties="breslow"`` and robust errors. There is no
    likelihood, so use Wald tests.

    References
    ----------
    - Ghosh, D. and Lin, D. Y. (2002). Marginal regression models for recurrent and terminal
      events. Statistica Sinica, 12, 663-688.
    - Lin, D. Y., Wei, L. J., Yang, I. and Ying, Z. (2000). Semiparametric regression for the mean
      and rate functions of recurrent events. Journal of the Royal Statistical Society B, 62,
      711-730.

    Examples
    --------
    >>> import clustersurv as cs
    >>> stays = cs.datasets.load("readmission")
    >>> formula = "Surv(start, stop, cause) ~ chemo + female + dukes_c + dukes_d | id"
    >>> res = cs.ProportionalMeans.from_formula(formula, stays).fit()
    >>> print(round(res.params["chemo"], 3), round(res.bse["chemo"], 3))
    -0.52 0.174
    >>> new = {"chemo": [0], "female": [0], "dukes_c": [0], "dukes_d": [0]}
    >>> res.predict(new, which="mean", times=[365, 1500]).round(3).values
    array([[0.707, 1.513]])
    """

    _per_row: ClassVar = {"subject": True, "censoring": True}
    _results_class = ProportionalMeansResults

    def __init__(
        self,
        endog: Any,
        exog: Any,
        status: Any = None,
        groups: Any = None,
        *,
        event: Any = 1,
        terminal: Any = 2,
        censored: Any = 0,
        **data: Any,
    ) -> None:
        options = {"event": as_list(event), "terminal": as_list(terminal), "censored": censored}
        super().__init__(endog, exog, status, groups, options, data)

    def _title(self) -> str:
        return "Proportional means of recurrent events (Ghosh-Lin)"

    def _traits(self) -> ModelTraits:
        return ModelTraits(
            has_likelihood=False, has_objective=True, has_row_scores=True, has_mean_count=True
        )

    def _prepare(self, sample: Sample) -> Sample:
        event, terminal = self._options["event"], self._options["terminal"]
        return self._checked(with_recurrences(sample, event, terminal, "ProportionalMeans"))

    def _ratios(self) -> dict[str, Ratio]:
        return {"mean": Ratio(1)}

    def _check_risk_sets(self, what: str) -> None:
        if not self._slopes:
            raise ValueError(f"{what} needs a covariate, and this model has none.")

    def predict(self, params: Any, exog: Any = None, *, which: str = "linear", **where: Any) -> Any:
        """Predict at any ``params``, from a ready-made design. See the results' ``predict``."""
        check_quantity(which, where.get("times"))
        return super().predict(params, exog, which=which, **where)

    def _population(self, params: Any) -> NoReturn:
        raise ValueError(
            "ProportionalMeans models neither death nor the dependence between a subject's events, "
            "so it cannot simulate. Use cov_type='bootstrap' to resample the subjects."
        )

    def _separation_remedy(self) -> str:
        return "Merge levels or remove the term. mean_count(...).test() can still compare groups."

    def _facts(self) -> list[tuple[str, str]]:
        sample, meaning = self._sample, "ratio of the mean numbers of events by any time"
        facts = history_facts(sample)
        if sample.model_constants["deaths"]:
            facts += super()._facts()
            meaning += "; the dead have no more, so earlier deaths also lower it"
        return facts + [("Mean ratio", meaning)] * bool(sample.names)
