"""Stepwise selection of whole terms."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..base.estimate import Caveat
from ..base.hypothesis_test import HypothesisTest, format_pvalue
from ..base.model import SurvivalModel
from ..base.postestimation.submodels import Submodels, release_likelihood
from ..base.record import record_of
from ..base.report import Grid, Report, Summarised
from ..base.requirements import check_choice, check_share
from ..base.results.results import SurvivalResults
from ..exceptions import FormulaError, collect_warnings
from ..formula.expressions import caller_namespace
from ..formula.parse import parse
from ..formula.sample import Sample

Term = tuple[str, ...]


@dataclass(frozen=True, repr=False, eq=False)
class Selection(Summarised):
    """The outcome of ``stepwise``. Printing it shows the steps.

    Attributes
    ----------
    selected : list of str
        The terms of the final model, in the formula's order.
    steps : DataFrame
        A row per change: ``action``, ``term``, ``statistic``, ``df``, ``pvalue`` and ``llf``,
        which is NaN for a model without a likelihood.
    candidates : DataFrame
        Every test that was made, with the ``step`` at which it was.
    results : results
        The final fit. Its p-values and limits take no account of the selection.
    """

    selected: list[str]
    steps: pd.DataFrame
    candidates: pd.DataFrame
    results: Any
    _test: str
    _notes: list[str]

    def summary(self) -> Report:
        """Return the steps and their notes, as printing shows them.

        Returns
        -------
        Summary
            With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.

        Examples
        --------
        >>> import clustersurv as cs
        >>> kidney = cs.datasets.load("kidney")
        >>> found = cs.stepwise(cs.CoxPH, "time + status ~ age + female", kidney)
        >>> print(found.summary().title)
        Stepwise selection
        """
        rows = [
            [
                s.term,
                s.action,
                f"{s.statistic:.3f}",
                str(s.df),
                format_pvalue(s.pvalue),
                "" if np.isnan(s.llf) else f"{s.llf:.3f}",
            ]
            for s in self.steps.itertuples()
        ]
        grids = [
            Grid([("Selected", " + ".join(self.selected) or "no term"), ("Tests", self._test)])
        ]
        grids += [Grid(rows, ["", "action", "statistic", "df", "p", "llf"])] if rows else []
        note = "P-values and limits of the final fit take no account of the selection."
        return Report("Stepwise selection", grids, [note, *self._notes])


def _columns(sample: Sample, term: Term) -> list[int]:
    """Find a term's coefficients, for every member or cause if each has its own."""
    columns, name = sample.term_columns(), ":".join(term)
    return [j for prefix in sample.prefixes for j in columns.get(prefix + name, [])]


class _Search:
    """Fits sets of terms on the rows of the largest model, each set once."""

    def __init__(self, submodels: Submodels[SurvivalModel], fit_kwds: Mapping[str, Any]) -> None:
        self.submodels, self.fit_kwds = submodels, fit_kwds
        self.parsed = parse(str(submodels.sample.formula))
        self.scope = [term for term in self.parsed.terms if _columns(submodels.sample, term)]
        self.cov_type = fit_kwds.get("cov_type") or submodels.default_cov_type
        self.by_wald = self.cov_type != "nonrobust"
        self._fits: dict[frozenset[Term], SurvivalResults] = {}
        self.failed: set[str] = set()
        self.untested: set[str] = set()
        self.separations: list[Caveat] = []

    def formula(self, terms: frozenset[Term]) -> str:
        # A term that the sets absorb has no column, but decides how its interactions are coded.
        written = [
            term
            for term in self.parsed.terms
            if term in terms or (term not in self.scope and any(set(term) < set(t) for t in terms))
        ]
        return self.parsed.with_terms(written)

    def fit(self, terms: frozenset[Term]) -> SurvivalResults:
        if terms not in self._fits:
            with collect_warnings():
                self._fits[terms] = self.submodels.model(self.formula(terms)).fit(**self.fit_kwds)
            release_likelihood(record_of(self._fits[terms]))
        return self._fits[terms]

    def test(self, smaller: frozenset[Term], term: Term) -> HypothesisTest:
        large = self.fit(smaller | {term})
        if not large.converged:
            self.failed.add(":".join(term))
            self.separations += [d for d in record_of(large).caveats if d.kind == "separation"]
        if self.by_wald:
            columns = _columns(record_of(large).sample, term)
            with collect_warnings():  # separation is reported once, at the end
                wald = large.wald_test(np.eye(len(large.params))[columns])
            if np.isnan(wald.pvalue):
                self.untested.add(":".join(term))
                return HypothesisTest(0.0, 1.0, wald.df, "Wald")
            return HypothesisTest(wald.statistic, wald.pvalue, wald.df, "Wald")
        small = self.fit(smaller)
        if self.submodels.traits.is_penalised:
            test = large.compare_lr_test(small)
            release_likelihood(record_of(large))
            return test
        df = len(large.params) - len(small.params)
        return HypothesisTest.chi2(max(2 * (large.llf - small.llf), 0.0), df, "LR")

    def candidates(self, current: frozenset[Term], action: str) -> list[Term]:
        """List the terms that can enter or leave without an interaction losing a part."""
        if action == "add":
            absent = [term for term in self.scope if term not in current]
            return [t for t in absent if not any(set(part) < set(t) for part in absent)]
        present = [term for term in self.scope if term in current]
        return [t for t in present if not any(set(t) < set(whole) for whole in present)]

    def run(
        self,
        current: frozenset[Term],
        kept: frozenset[Term],
        actions: tuple[str, ...],
        alpha: float,
    ) -> tuple[frozenset[Term], list[Any], list[Any]]:
        """Step until no action applies. Return the terms, the steps taken and all the tests."""
        visited: set[frozenset[Term]] = set()
        taken: list[Any] = []
        tried: list[Any] = []
        while current not in visited:
            visited.add(current)
            for action in actions:
                free = [term for term in self.candidates(current, action) if term not in kept]
                tests = {term: self.test(current - {term}, term) for term in free}
                rows = {
                    t: (action, ":".join(t), x.statistic, x.df, x.pvalue) for t, x in tests.items()
                }
                tried += [(len(taken) + 1, *row) for row in rows.values()]
                ranks = {term: (test.pvalue, -test.statistic) for term, test in tests.items()}
                best = (min if action == "add" else max)(ranks, key=ranks.__getitem__, default=None)
                if best is not None and (tests[best].pvalue < alpha) == (action == "add"):
                    current = current ^ {best}
                    llf = self.fit(current).llf if self.submodels.traits.has_likelihood else np.nan
                    taken.append((*rows[best], llf))
                    break
        return current, taken, tried

    def check_intercept(self, kept: frozenset[Term]) -> None:
        """Refuse to test a term that replaces the intercept: it would always be chosen."""
        if self.parsed.intercept or self.submodels.sample.rows.constant is None:
            return
        if not self.submodels.has_constant(self.formula(kept)):
            raise FormulaError(
                "The formula has no intercept, so a term takes its place, and a test of that term "
                "would be a test of the overall level. Drop `0 +`, or name the term in `keep`."
            )

    def caveats(self, final: frozenset[Term]) -> list[Caveat]:
        """Return the warnings about the search. The final fit gives its own warnings."""
        caveats = list(dict.fromkeys(self.separations))
        caveats = [own for own in caveats if own not in record_of(self.fit(final)).caveats]
        if self.failed:
            message = (
                f"Fits that tested {', '.join(sorted(self.failed))} did not converge, or had an "
                "infinite estimate, so the selection may be wrong."
            )
            caveats.append(Caveat("convergence", message))
        if self.untested:
            message = (
                f"Some tests of {', '.join(sorted(self.untested))} had no p-value, as when there "
                "are too few clusters for a term, and were counted as not significant."
            )
            caveats.append(Caveat("bias", message))
        if not self.by_wald and self.submodels.is_pseudo_likelihood:
            message = (
                "With cov_type='nonrobust' the terms are tested by likelihood ratio, which treats "
                "the rows as independent and unweighted by design, and may select too many. Leave "
                "`cov_type` out for robust Wald tests."
            )
            caveats.append(Caveat("bias", message))
        return caveats


def stepwise(
    model_class: type[SurvivalModel],
    formula: str,
    data: Any,
    direction: str = "both",
    alpha: float = 0.05,
    *,
    keep: Sequence[str] = (),
    subset: Any = None,
    weights: Any = None,
    weight_type: str | None = None,
    missing: str = "drop",
    eval_env: Any = 0,
    fit_kwds: Mapping[str, Any] | None = None,
    **options: Any,
) -> Selection:
    """Choose among the terms of a formula, one whole term at a time.

    Every fit uses the rows that are complete for the whole formula. An interaction enters only
    after its parts, and leaves before them. Tests are by likelihood ratio if ``cov_type`` is
    "nonrobust", and otherwise by Wald. In a bivariate model a term is tested in both members at
    once, and in ``CauseSpecificCox`` for all causes at once.

    Parameters
    ----------
    model_class : class
        Such as ``CoxPH``.
    formula, data, subset, weights, weight_type, missing, eval_env, **options
        As in ``from_formula``, for the largest model. Strata and offsets always stay.
    direction : {"both", "forward", "backward"}
        "forward" adds the most significant term while there is one. "backward" starts from all
        and drops the least significant. "both" goes forward, dropping terms no longer significant.
    alpha : float
        The level at which a term enters, and above which it leaves.
    keep : list of str
        Terms that are always in, with their parts.
    fit_kwds : dict, optional
        Arguments of ``fit``.

    Returns
    -------
    Selection
        With ``selected``, ``steps``, ``candidates``, ``results`` and ``summary()``.

    Examples
    --------
    >>> import clustersurv as cs
    >>> cirrhosis = cs.datasets.load("cirrhosis")
    >>> formula = "time + status ~ age + ascites + activity + y1 + y2 + y3 + y4"
    >>> cs.stepwise(cs.CoxPH, formula, cirrhosis).selected
    ['age', 'ascites', 'y4']
    """
    check_choice("direction", direction, ("both", "forward", "backward"))
    check_share("alpha", alpha)
    if not (isinstance(model_class, type) and issubclass(model_class, SurvivalModel)):
        raise TypeError("The first argument must be a model class, such as clustersurv.CoxPH.")
    namespace = caller_namespace(eval_env, reference=1)
    reading: dict[str, Any] = {"weights": weights, "weight_type": weight_type, "missing": missing}
    full = model_class.from_formula(formula, data, subset, eval_env=namespace, **reading, **options)
    submodels = Submodels(full, data, namespace, weights, options)
    search = _Search(submodels, fit_kwds or {})
    kept = _kept_terms(search.scope, [keep] if isinstance(keep, str) else keep)
    search.check_intercept(kept)
    current = frozenset(search.scope) if direction == "backward" else kept
    actions = {"both": ("drop", "add"), "forward": ("add",), "backward": ("drop",)}[direction]
    current, taken, tried = search.run(current, kept, actions, alpha)
    caveats = search.caveats(current)
    for caveat in caveats:
        caveat.issue()
    columns = ["action", "term", "statistic", "df", "pvalue", "llf"]
    return Selection(
        [":".join(term) for term in search.scope if term in current],
        pd.DataFrame(taken, pd.RangeIndex(1, len(taken) + 1, name="step"), columns),
        pd.DataFrame(tried, columns=["step", *columns[:-1]]),
        submodels.model(search.formula(current)).fit(**search.fit_kwds),
        f"{search.cov_type} Wald" if search.by_wald else "likelihood ratio",
        submodels.sample.notes() + [caveat.message for caveat in caveats],
    )


def _kept_terms(scope: list[Term], keep: Sequence[str]) -> frozenset[Term]:
    wanted = [set(term) for name in keep for term in parse(f"t ~ {name}").terms]
    for factors in wanted:
        if not any(factors == set(term) for term in scope):
            raise FormulaError(f"`keep` has `{':'.join(factors)}`, which is not in the formula.")
    return frozenset(term for term in scope if any(set(term) <= factors for factors in wanted))
