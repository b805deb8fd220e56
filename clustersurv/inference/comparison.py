"""Several models for the same clustered data, side by side."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..base.covariance.estimator import estimators_of
from ..base.hypothesis_test import format_pvalue
from ..base.model import SurvivalModel
from ..base.postestimation.nesting import same_response
from ..base.postestimation.submodels import default_model
from ..base.postestimation.term_names import shown_names, spline_coefficients
from ..base.record import FitRecord, record_of
from ..base.report import Grid, Report, Summarised, estimate_columns, limit_names
from ..base.requirements import check_alpha, check_choice
from ..base.results.results import SurvivalResults
from ..exceptions import DataError, FormulaError, collect_warnings
from ..formula.expressions import caller_namespace
from ..formula.reading import read_formula
from ..models.cox.cox_ph import CoxPH
from ..models.cox.matched_cox import MatchedCox
from ..models.frailty.frailty_aft import FrailtyAFT
from ..models.frailty.frailty_cox import FrailtyCox
from ..models.frailty.frailty_ph import FrailtyPH
from ..models.gee.survival_gee import SurvivalGEE
from ..models.interval.interval_cox import IntervalCox
from ..models.least_squares.buckley_james import BuckleyJames
from ..models.parametric.matched_aft import MatchedAFT
from ..models.parametric.matched_ph import MatchedPH
from ..models.parametric.parametric_aft import ParametricAFT
from ..models.parametric.parametric_ph import ParametricPH
from .shown_effects import RATIOS, model_names, ratio_kind, slope_effects

_CANDIDATES: tuple[type[SurvivalModel], ...] = (
    MatchedCox,
    MatchedPH,
    MatchedAFT,
    FrailtyCox,
    FrailtyPH,
    FrailtyAFT,
    CoxPH,
    ParametricPH,
    ParametricAFT,
    BuckleyJames,
    SurvivalGEE,
)
_MOST_BOOTSTRAPPED_ROWS = 1000
_COLUMNS = ["estimate", "lower", "upper", "pvalue"]
_LEVELS = {"within clusters": "within", "within strata": "strata", "overall": "overall"}
_SCALES = {"coefficient": "coef"} | {
    f"{kind} ratio {level}": f"{letters} {short}"
    for kind, (letters, _) in RATIOS.items()
    for level, short in _LEVELS.items()
}


class Comparison(Summarised):
    """The outcome of ``compare``. Printing it shows the table and the notes.

    Attributes
    ----------
    table : DataFrame
        A row per model and covariate: ``estimate``, ``lower``, ``upper``, ``pvalue``, ``scale``,
        ``clusters`` (those that carry information), ``kendall_tau``, ``aic`` and ``note``.
    results : dict
        The fitted results, by model.
    skipped : dict
        For each model that does not suit the data, the reason.
    """

    def __init__(
        self,
        results: dict[str, Any],
        skipped: dict[str, str],
        alpha: float,
        notes: Iterable[str] = (),
    ) -> None:
        self.results = results
        self.skipped = skipped
        self._alpha = alpha
        self._notes = list(notes)
        fits = {name: record_of(result) for name, result in results.items()}
        comparable = _comparable(fits)
        parts = {name: _rows(res, alpha, name in comparable) for name, res in results.items()}
        self.table = pd.concat(parts, names=["model", "term"])

    def summary(self) -> Report:
        """Return the table and its notes, as printing shows them.

        Returns
        -------
        Summary
            With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.

        Examples
        --------
        >>> import clustersurv as cs
        >>> eyes = cs.datasets.load("retinopathy")
        >>> fit = cs.CoxPH.from_formula("time + status ~ trt | id", eyes).fit()
        >>> print(cs.compare({"robust": fit}).summary().title)
        Models compared
        """
        table = self.table.copy()
        for name, result in self.results.items():
            fit = record_of(result)
            splines = [(name, fit.names[j]) for j in spline_coefficients(fit.sample)]
            table.loc[table.index.isin(splines) & (table.scale != "coefficient"), _COLUMNS[:3]] = (
                np.nan
            )
        ends = limit_names(self._alpha)
        grids = [
            Grid(
                _lines(block),
                [shown_term(self, term), "scale", "effect", *ends, "p", "used", "tau", "AIC"],
                left=2,
            )
            for term, block in table.groupby(level="term", sort=False)
        ]
        notes = [
            "HR: hazard ratio. TR: time ratio. Within: between members of a cluster. Overall: "
            "averaged over clusters. Used: clusters that carry information. Tau: Kendall's tau. "
            "AIC is given only for full likelihoods of the same data."
        ]
        if (table.estimate.isna() & self.table.estimate.notna()).any():
            notes.append("A spline's columns have no ratios.")
        corrected = {fit.cov_type for fit in self.results.values()} & {"small_sample", "jackknife"}
        if corrected:
            notes.append(f"Fits with {' or '.join(sorted(corrected))} errors have t limits.")
        if self.table.scale.str.endswith("strata").any():
            notes.append("Strata: between rows of one stratum.")
        causes = [
            f"cause {fit.model._options['cause']} in {name}"
            for name, result in self.results.items()
            if (fit := record_of(result)).traits.is_subdistribution
        ]
        if causes:
            notes.append(f"SHR: subdistribution hazard ratio, of {', '.join(causes)}.")
        if self.table.scale.str.startswith("mean").any():
            notes.append("MR: ratio of the mean numbers of events.")
        caveats = self.table.note.groupby(level="model", sort=False).first()
        notes += [f"* {model}: {note}" for model, note in caveats.items() if note]
        notes += [f"Skipped {model}: {reason}" for model, reason in self.skipped.items()]
        return Report("Models compared", grids, notes + self._notes)


def alpha_of(comparison: Comparison) -> float:
    """Return one minus the coverage of a comparison's limits, for ``graphics.plot_forest``."""
    return comparison._alpha


def shown_term(comparison: Comparison, term: str) -> str:
    """Write the name of a coefficient as summaries do."""
    fits = (record_of(result) for result in comparison.results.values())
    return next((shown_names(fit.sample, [term])[0] for fit in fits if term in fit.names), term)


def _comparable(fits: Mapping[str, FitRecord]) -> set[str]:
    """Find the largest group of converged full likelihoods of one response."""
    full = {
        name: fit
        for name, fit in fits.items()
        if fit.traits.has_likelihood
        and fit.traits.likelihood_kind == "log-likelihood"
        and not (fit.failed or fit.has_sampling_weights)
    }
    groups = [{name for name in full if same_response(full[name], fit)} for fit in full.values()]
    return max(groups, key=len, default=set())


def _rows(results: SurvivalResults, alpha: float, has_aic: bool) -> pd.DataFrame:
    fit = record_of(results)
    kind = ratio_kind(fit)
    scale = "coefficient" if kind is None else f"{kind} ratio {fit.contrast_level}"
    table = pd.DataFrame(
        slope_effects(results, alpha), [fit.names[j] for j in fit.slopes], _COLUMNS
    )
    if table.empty:
        table = pd.DataFrame(np.nan, ["(no covariate)"], _COLUMNS)
    used = fit.clusters_used
    return table.assign(
        scale=scale,
        clusters=results.n_clusters if used is None else used,
        kendall_tau=getattr(results, "kendall_tau", np.nan),
        aic=results.aic if has_aic else np.nan,
        note=" ".join(caveat.message for caveat in fit.caveats),
    )


def _lines(block: pd.DataFrame) -> list[list[str]]:
    effects = block[_COLUMNS[:3]].to_numpy(dtype=float)
    # A coefficient's limit may be near zero by chance, so its width sets the decimals instead.
    is_bare = (block["scale"] == "coefficient").to_numpy()
    with np.errstate(invalid="ignore"):
        scales = np.where(is_bare, effects[:, 2] - effects[:, 1], np.nan)
    cells = estimate_columns(effects, 3, scales)
    return [
        _cells(model, row, own)
        for ((model, _), row), own in zip(block.iterrows(), cells, strict=True)
    ]


def _cells(model: str, row: pd.Series, effect: list[str]) -> list[str]:
    return [
        f"{model}*" if row["note"] else model,
        _SCALES[row["scale"]],
        *effect,
        format_pvalue(row["pvalue"]),
        str(row["clusters"]),
        "" if np.isnan(row["kendall_tau"]) else f"{row['kendall_tau']:.2f}",
        "" if np.isnan(row["aic"]) else f"{row['aic']:.1f}",
    ]


def _named(results: Iterable[Any]) -> dict[str, Any]:
    if isinstance(results, Mapping):
        return {str(name): result for name, result in results.items()}
    results = list(results)
    return dict(zip(model_names(map(record_of, results)), results, strict=True))


def compare(
    formula: Any,
    data: Any = None,
    subset: Any = None,
    *,
    weights: Any = None,
    weight_type: str | None = None,
    missing: str = "drop",
    alpha: float = 0.05,
    cov_type: str | None = None,
    eval_env: Any = 0,
) -> Comparison:
    """Fit each clustered model that suits the data, and tabulate their estimates.

    Every model has its default options. Their warnings become notes under the table.

    Parameters
    ----------
    formula : str, or list or dict of results
        ``response ~ terms | cluster``; or results that you fitted, a dict's keys naming them.
    data, subset, weights, weight_type, missing, eval_env
        As in a model's ``from_formula``.
    alpha : float
        One minus the coverage of the limits.
    cov_type : str, optional
        The errors of every model, such as "small_sample" with few clusters. A model that lacks
        them is skipped. By default each has its own, and fitted results keep theirs.

    Returns
    -------
    Comparison
        With ``table``, ``results``, ``skipped`` and ``summary()``.

    Examples
    --------
    >>> import clustersurv as cs
    >>> rats = cs.datasets.load("rats").query("sex == 'f'")
    >>> both = cs.compare("time + status ~ rx | litter", rats)
    >>> print(round(both.table.loc[("FrailtyPH", "rx"), "estimate"], 2), list(both.skipped))
    2.48 ['MatchedAFT']
    """
    check_alpha(alpha)
    if not isinstance(formula, str):
        if any(given is not None for given in (data, subset, weights, weight_type)):
            raise TypeError(
                "Give a formula and data, or one list of fitted results: `compare([a, b])`."
            )
        results = _named(formula)
        if not results:
            raise ValueError("There are no results to compare.")
        if cov_type is not None:
            results = {name: fit.get_robustcov_results(cov_type) for name, fit in results.items()}
        return Comparison(results, {}, alpha)

    if cov_type is not None:
        check_choice(
            "cov_type", cov_type, ("nonrobust", "robust", "small_sample", "jackknife", "bootstrap")
        )
    namespace = caller_namespace(eval_env, reference=1)
    arguments = {
        "subset": subset,
        "weights": weights,
        "weight_type": weight_type,
        "missing": missing,
    }
    samples = {True: read_formula(formula, data, namespace, **arguments)}
    if samples[True].rows.groups is None:
        raise FormulaError("compare needs clusters after a bar, as in `time + status ~ x | pair`.")
    results, skipped = {}, {}
    with collect_warnings():
        samples[False] = read_formula(formula, data, namespace, intercept=False, **arguments)
        candidates = {model.__name__: (model, dict[str, Any]()) for model in _CANDIDATES}
        if samples[True].rows.upper is not None:
            candidates["IntervalCox"] = IntervalCox, {}
            candidates["IntervalCox gamma"] = IntervalCox, {"frailty": "gamma"}
        for name, (model, options) in candidates.items():
            if model is BuckleyJames and len(samples[True]) > _MOST_BOOTSTRAPPED_ROWS:
                skipped[name] = "its bootstrap would be slow here. Fit it on its own."
                continue
            try:
                built = default_model(model, samples, **options)
                if cov_type is not None and cov_type not in estimators_of(built):
                    raise DataError(f"it has no cov_type={cov_type!r}.")
                results[name] = built.fit(cov_type=cov_type)
            except (DataError, FormulaError) as error:
                skipped[name] = str(error)
    if not results:
        reasons = " ".join(dict.fromkeys(skipped.values()))
        raise DataError(f"No model suits these data. {reasons}")
    return Comparison(results, skipped, alpha, samples[True].notes())
