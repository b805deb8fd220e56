"""Recurrences and death that share a frailty."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import Any, ClassVar, NoReturn

import numpy as np

from ...base.construction import Terms
from ...base.estimate import Caveat, Estimate
from ...base.recurrences import as_list, history_facts, with_recurrences
from ...base.requirements import Accepts
from ...base.traits import ModelTraits, Ratio
from ...core.arrays import Array
from ...core.frailty.distributions import FRAILTIES
from ...core.joint.cox import JointPartial
from ...core.joint.likelihood import MOST_ALPHA, JointLikelihood
from ...core.joint.parametric import ParametricJoint
from ...core.rows import Rows
from ...exceptions import DataError, FormulaError
from ...formula.parse import Formula, parse
from ...formula.rank import check_with_constant
from ...formula.sample import Sample
from ...formula.time_terms import terms_of_time
from ..cox.cox_ph import CoxPH
from .base import EVENT, PARTS, JointModel
from .results import JointFrailtyResults


def _terminal_formula(terms: Any) -> Formula:
    text = terms if isinstance(terms, str) else " + ".join(map(str, as_list(terms))) or "1"
    parsed = parse(f"t ~ {text.strip().removeprefix('~')}")
    if parsed.strata or parsed.offsets or parsed.cluster or parsed.random:
        raise FormulaError(
            "`terminal_terms` takes covariates only, as in 'age + stage'. The formula's strata and "
            "bar apply to death too."
        )
    return parsed


class JointFrailty(JointModel):
    r"""Recurrent events and a terminal event, with a frailty that they share.

    The response is ``Surv(start, stop, cause)``, and the bar names the subject. The hazard ratios
    compare subjects of equal frailty who are both alive.

    Parameters
    ----------
    endog, exog, status, groups : array_like
        The ends of the rows, the design, the causes and the subjects. A Weibull design begins with
        a column of ones. Most users call ``from_formula`` instead.
    event, terminal : label or list of labels
        The causes that are recurrences, and those that end follow-up. One may be both.
    censored : label
        The cause of a row that ends without an event.
    terminal_terms : str, optional
        The terms for death, such as ``"age + stage"``. By default they are the formula's. With
        arrays, a list of the columns' names.
    baseline : {"cox", "weibull"}
    frailty : {"gamma", "lognormal"}
        u has mean 1 and variance ``theta``, or its log has mean 0 and variance ``theta``.
    ties : {"efron", "breslow"}
    alpha : float, optional
        A value at which to hold ``alpha``.
    **data
        ``entry``, ``weights`` (constant within subjects), ``missing``, and ``strata`` for Cox
        baselines.

    Notes
    -----
    .. math:: r_i(t) = u_i \, r_0(t) \exp(x_i'\beta), \qquad
              h_i(t) = u_i^\alpha \, h_0(t) \exp(z_i'\gamma)

    are the rate of recurrence among the living and the hazard of death. At ``alpha = 0`` death is
    unrelated to recurrence, and at ``theta = 0`` ``alpha`` has no meaning. Entry and gaps only say
    when a subject is at risk. With Cox baselines, ``llf`` is on the scale of the two partial
    likelihoods, and the errors allow for estimating the baselines, ``theta`` and ``alpha``.

    References
    ----------
    - Liu, L., Wolfe, R. A. and Huang, X. (2004). Shared frailty models for recurrent events and a
      terminal event. Biometrics, 60, 747-756.

    Examples
    --------
    >>> import clustersurv as cs
    >>> data = cs.datasets.load("readmission")
    >>> formula = "Surv(start, stop, cause) ~ chemo + female + dukes_c + dukes_d | id"
    >>> res = cs.JointFrailty.from_formula(formula, data).fit()
    >>> res.params[["event:chemo", "terminal:chemo", "theta", "alpha"]].round(3).tolist()
    [-0.159, 1.015, 1.269, 0.851]
    """

    _accepts = Accepts(
        cluster_role="random", weights="cluster", entry=True, strata=True, offset=False, causes=True
    )
    _choices: ClassVar = {
        "baseline": ("cox", "weibull"),
        "frailty": ("gamma", "lognormal"),
        "ties": ("efron", "breslow"),
    }
    _results_class = JointFrailtyResults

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
        terminal_terms: Any = None,
        baseline: str = "cox",
        frailty: str = "gamma",
        ties: str = "efron",
        alpha: float | None = None,
        **data: Any,
    ) -> None:
        if alpha is not None and not (isinstance(alpha, Real) and abs(alpha) <= MOST_ALPHA):
            raise ValueError(f"alpha must be a number from -10 to 10, or None, not {alpha!r}.")
        options = {"event": as_list(event), "terminal": as_list(terminal), "censored": censored}
        options |= {"terminal_terms": terminal_terms, "baseline": baseline, "frailty": frailty}
        super().__init__(
            endog, exog, status, groups, options | {"ties": ties, "alpha": alpha}, data
        )

    @classmethod
    def _reads_intercept(cls, options: dict[str, Any]) -> bool:
        return options.get("baseline") == "weibull"

    @classmethod
    def _whole_formula(cls, formula: str, options: dict[str, Any]) -> str:
        if options.get("terminal_terms") is None:
            return formula
        parsed, own = parse(formula), _terminal_formula(options["terminal_terms"]).terms
        return parsed.with_terms([*parsed.terms, *own])

    def _options_with_terms(self, change: Callable[[Terms], Terms]) -> dict[str, Any]:
        if self._options["terminal_terms"] is None:
            return self._options
        terms = change(list(_terminal_formula(self._options["terminal_terms"]).terms))
        return self._options | {"terminal_terms": " + ".join(map(":".join, terms)) or "1"}

    def _part_names(self, sample: Sample, part: str) -> list[str]:
        """Find the columns of the design that belong to one part."""
        given, design = self._options["terminal_terms"], sample.design
        if given is None or (design is None and part == EVENT):
            return sample.names
        if design is None:
            if unknown := [name for name in as_list(given) if name not in sample.names]:
                raise FormulaError(
                    f"`terminal_terms` has {unknown}, and `exog` has {sample.names}."
                )
            return [n for j, n in enumerate(sample.names) if n in given or not (j or self._is_cox)]
        parsed = parse(str(sample.formula)) if part == EVENT else _terminal_formula(given)
        wanted = {frozenset(term) for term in [(), *parsed.terms]}
        present = {frozenset(term.factors) for term in design.terms}
        for term in wanted:
            # A factor in an interaction is coded by whether the rest of that is a term too.
            for rest in (term - {code} for code in term if design.factors[code].levels is not None):
                if rest in present - wanted:
                    raise FormulaError(
                        f"`{':'.join(sorted(rest))}` is a term of one part only, and the other has "
                        f"its interaction `{':'.join(sorted(term))}`. Put it in both."
                    )
        own = {name for t in design.terms if frozenset(t.factors) in wanted for name in t.columns}
        return [name for name in sample.names if name in own]

    def _checked_part(self, sample: Sample, part: str) -> Sample:
        names, rows = self._part_names(sample, part), sample.rows
        status = rows.status if part == EVENT else rows.extras["terminal"]
        exog = rows.exog[[sample.names.index(name) for name in names]]
        own = replace(sample.with_rows(exog=exog, status=status, cause=None), names=names)
        try:
            if self._is_cox:
                return CoxPH(replace(own, prepared=True), None)._prepare(own)
            return check_with_constant(own)
        except DataError as error:
            raise DataError(
                f"For the {'recurrences' if part == EVENT else 'deaths'}: {error}"
            ) from None

    def _prepare(self, sample: Sample) -> Sample:
        sample = with_recurrences(
            sample, self._options["event"], self._options["terminal"], "JointFrailty"
        )
        rows = sample.rows
        if not rows.extras["terminal"].any():
            raise DataError(
                f"No row ends with terminal={self._options['terminal']}. Give the cause that means "
                "death in `terminal=`, or for recurrences alone fit FrailtyCox or FrailtyPH."
            )
        if not (rows.status & ~rows.extras["terminal"]).any():
            raise DataError(
                "Every event is terminal, so nothing recurs. Fit CoxPH or ParametricPH."
            )
        if codes := terms_of_time(sample):
            raise FormulaError(
                f"`{codes[0]}` is computed from the time, which JointFrailty cannot follow. For an "
                "effect by period, cut the rows with `split_times(..., episode='period')` and use "
                "that column."
            )
        if not self._is_cox and rows.strata is not None:
            raise FormulaError("Strata need baseline='cox'. Or use the variable as a covariate.")
        if not self._is_cox and not (len(rows.exog) and (rows.exog[0] == 1).all()):
            raise FormulaError("Weibull baselines need an intercept, as the design's first column.")
        checked = [self._checked_part(sample, part) for part in PARTS]
        shape = "shape"
        while shape in sample.names:
            shape += "_"
        own = [] if self._is_cox else [shape]
        return replace(
            sample,
            parts={part: found.names + own for part, found in zip(PARTS, checked, strict=True)},
            absorbed=list(dict.fromkeys(checked[0].absorbed + checked[1].absorbed)),
        )

    def _title(self) -> str:
        baseline, frailty = self._options["baseline"].capitalize(), self._options["frailty"]
        return f"Recurrences and death with a {frailty} frailty and {baseline} baselines"

    def _traits(self) -> ModelTraits:
        kind = "partial likelihood of recurrences and death" if self._is_cox else "joint likelihood"
        return replace(super()._traits(), likelihood_kind=kind, has_mean_count=True)

    def _ancillary(self) -> dict[str, str]:
        return {"theta": FRAILTIES[self._options["frailty"]].meaning, "alpha": "its power on death"}

    def _ratios(self) -> dict[str, Ratio]:
        return {"hazard": Ratio(1)}

    def _facts(self) -> list[tuple[str, str]]:
        return history_facts(self._sample) + [("Ties", self._options["ties"])] * self._is_cox

    def _kernel(self, rows: Rows) -> JointLikelihood:
        parts, frailty = (
            [self._part_rows(rows, part) for part in PARTS],
            FRAILTIES[self._options["frailty"]](),
        )
        if not parts[1].status.any():
            raise DataError("These rows have no terminal event.")
        if self._is_cox:
            return JointPartial(parts, self._options["ties"], frailty)
        assert frailty.density is not None
        return ParametricJoint(parts, self._family(), frailty.density)

    def _warm_start(self, likelihood: object) -> None:
        return None

    def _highest_peak(self, found: Any, *arguments: Any, **keywords: Any) -> Any:
        return found

    def _as_params(self, params: Any) -> Array:
        values = super()._as_params(params)
        return np.append(values[:-1], 1.0) if values[-2] == 0 and np.isnan(values[-1]) else values

    def _own_constraints(self) -> tuple[Array, Array]:
        alpha = as_list(self._options["alpha"])
        return np.eye(len(self.exog_names))[[-1] * len(alpha)], np.array(alpha, dtype=float)

    def _check_risk_sets(self, what: str) -> NoReturn:
        raise ValueError(
            f"{what} is not available after JointFrailty. Fit FrailtyCox to the recurrences or "
            "CoxPH to the deaths."
        )

    def predict(self, params: Any, exog: Any = None, *, which: str = "linear", **where: Any) -> Any:
        """Predict death's curves at any ``params``, from the columns of both parts."""
        if which in ("linear", "mean", "incidence"):
            raise ValueError(f"For which={which!r}, use the results' `predict`.")
        return super().predict(params, exog, which=which, **where)

    def _amended(self, estimate: Estimate) -> Estimate:
        (theta, alpha), is_free = estimate.params[-2:], not estimate.fixed[-1]
        caveats = [caveat for caveat in estimate.caveats if caveat.kind != "boundary"]
        details, message = estimate.details, None
        if estimate.boundary[-2]:
            message = (
                "`theta` is estimated at zero: the data show no frailty, and the results are those "
                "of two separate fits." + " `alpha` then has no meaning." * is_free
            )
            details = details | ({"undefined": [len(estimate.params) - 1]} if is_free else {})
        elif estimate.boundary[-1]:
            message = (
                f"`alpha` reached {alpha:g}, where the search stops. The likelihood is on a ridge, "
                "on which only alpha**2 * theta is determined, so neither estimate means much. Fix "
                "it, as with alpha=1."
            )
        elif is_free and estimate.converged and theta**2 < 4 * estimate.model_covariance[-2, -2]:
            message = (
                "`theta` is within two standard errors of zero, where `alpha` has no meaning. Do "
                "not interpret `alpha`, or fix it, as with alpha=1."
            )
        caveats += [Caveat("boundary", message)] if message else []
        return replace(estimate, caveats=caveats, details=details, bounds=None)
