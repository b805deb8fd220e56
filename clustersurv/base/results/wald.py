"""Wald tests. They replace inherited ones that depend on units or on the formula engine."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import (
    ContrastResults,
    MultiCompResult,
    WaldTestResults,
    t_test_multi,
)

from ...core.arrays import Array, inverse, quadratic_form
from ..estimate import Caveat
from ..hypothesis_test import HypothesisTest
from ..postestimation.effects import combination_variances, wald_table
from ..requirements import check_alpha
from .fitted import Fitted


class WaldTests(Fitted):
    """Tests of linear hypotheses, from the estimates and their covariance."""

    #: Added to the refusal of a hypothesis that has no standard error.
    _boundary_remedy = ""

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test each linear hypothesis on its own, as statsmodels does.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Such as ``"rx = 0"`` or ``"a - b = 0"``; or R, or (R, q), of ``R params = q``.
        cov_p : array_like, optional
            Another covariance of the parameters.
        use_t : bool, optional
            Whether to use the t distribution.

        Returns
        -------
        ContrastResults
            A hypothesis without a standard error, as of a fixed parameter, gets NaN and a
            warning. If there is no other, it is refused.

        Examples
        --------
        >>> import clustersurv as cs
        >>> veteran = cs.datasets.load("veteran")
        >>> res = cs.CoxPH.from_formula("time + status ~ treat + karno", veteran).fit()
        >>> bool(res.t_test("karno = 0").pvalue < 0.001)
        True
        """
        rows, values = self._hypothesis(r_matrix)
        untestable = np.isnan(self._contrast_se(rows, cov_p))
        with np.errstate(invalid="ignore"):
            result = super().t_test((rows, values), cov_p=self._read_cov_p(cov_p), use_t=use_t)
        if self._record.has_own_df and use_t is not False and cov_p is None:
            df = self._record.df_of(rows)
            parts = {"effect": result.effect, "t": result.tvalue, "sd": result.sd}
            result = ContrastResults(df_denom=df if len(df) > 1 else df[0], **parts)
            result.pvalue = np.squeeze(result.pvalue)
        if untestable.any():
            for name in ("statistic", "tvalue", "pvalue", "sd"):
                setattr(result, name, np.where(untestable, np.nan, getattr(result, name)))
        result.df = 1
        return result

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear hypotheses jointly, as statsmodels does.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Such as ``"a = 0, b = 0"``; or R, or (R, q), of ``R params = q``.
        cov_p, invcov, use_f, df_constraints, scalar
            As in statsmodels.

        Returns
        -------
        ContrastResults
            With ``statistic``, ``pvalue`` and ``df``.

        Examples
        --------
        >>> import clustersurv as cs
        >>> kidney = cs.datasets.load("kidney")
        >>> res = cs.FrailtyPH.from_formula("time + status ~ age + female | id", kidney).fit()
        >>> test = res.wald_test("age = 0, female = 0")
        >>> print(round(test.statistic, 1), test.df)
        12.6 2
        """
        rows, values = self._hypothesis(r_matrix)
        if invcov is None:
            # The inherited pseudo-inverse drops a hypothesis whose variance is tiny in its units.
            se = self._contrast_se(rows, cov_p)
            kept = ~np.isnan(se)
            rows, values = rows[kept] / se[kept, None], values[kept] / se[kept]
        if self._record.has_own_df and use_f is not False and cov_p is None and invcov is None:
            test = self._record.joint_test(rows, values, "Wald test")
            statistic = test.statistic if scalar else np.array([[test.statistic]])
            result = ContrastResults(F=statistic, df_num=test.df[0], df_denom=test.df[1])
            result.df = test.df[0]
            return result
        matrix = self._read_cov_p(cov_p)
        result = super().wald_test((rows, values), matrix, invcov, use_f, df_constraints, scalar)
        result.df = int(result.df_denom if result.distribution == "chi2" else result.df_num)
        return result

    def _hypothesis(self, r_matrix: Any) -> tuple[Array, Array]:
        rows, values = self.model._read_constraints(r_matrix)
        infinite = np.flatnonzero(rows.any(axis=0) & (self._estimate.diverging != 0))
        if len(infinite):
            names = ", ".join(f"`{self._names[j]}`" for j in infinite)
            traits, remedy = self._record.traits, "Merge levels or remove the term"
            if traits.has_kernel:
                remedy = f"Use {'compare_lr_test or ' * traits.has_likelihood}score_test"
            message = (
                f"There is no finite estimate of {names}, so this Wald test can miss any effect. "
                f"{remedy}."
            )
            Caveat("separation", message).issue()
        return rows, values

    def _has_zero_variance(self, rows: Array, cov_p: Any = None) -> Array:
        """Mask the combinations of parameters whose variance is zero, but for rounding."""
        lacks = combination_variances(rows, self._read_cov_p(cov_p)) == 0
        known = (self._estimate.fixed | self._estimate.boundary) & (cov_p is None)
        return lacks | ~rows[:, ~known].any(axis=1)

    def _contrast_se(self, rows: Array, cov_p: Any) -> Array:
        """Return each hypothesis' standard error: NaN if it has none, and 1 if that is unknown."""
        lacks = self._has_zero_variance(rows, cov_p)
        cause = "only parameters that are fixed or on their boundary, or has an error of zero"
        if lacks.all():
            raise ValueError(f"This hypothesis concerns {cause}.{self._boundary_remedy}")
        if lacks.any():
            which = ", ".join(str(i + 1) for i in np.flatnonzero(lacks))
            Caveat("boundary", f"Hypothesis {which} is not tested: it concerns {cause}.").issue()
        if cov_p is None and (held := rows[~lacks].any(axis=0) & self._estimate.boundary).any():
            message = (
                f"`{self._names[held.argmax()]}` is on its boundary and has no standard error, so "
                "this test takes it as known, and may be far too optimistic."
            )
            Caveat("boundary", message).issue()
        variance = combination_variances(rows, self._read_cov_p(cov_p))
        return np.where(lacks, np.nan, np.sqrt(np.where(variance > 0, variance, 1.0)))

    def f_test(self, r_matrix: Any, cov_p: Any = None, invcov: Any = None) -> ContrastResults:
        """Test linear hypotheses jointly against the F distribution.

        Parameters
        ----------
        r_matrix, cov_p, invcov
            As in ``wald_test``.

        Returns
        -------
        ContrastResults
            With ``statistic``, ``pvalue``, ``df_num`` and ``df_denom``.

        Examples
        --------
        >>> import clustersurv as cs
        >>> veteran = cs.datasets.load("veteran")
        >>> res = cs.CoxPH.from_formula("time + status ~ treat + karno", veteran).fit()
        >>> res.f_test("treat = 0, karno = 0").df
        2
        """
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: list[tuple[str, Any]] | None = None,
        combine_terms: list[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term of the formula, all its columns at once.

        Parameters
        ----------
        skip_single : bool
            Leave out terms of one column.
        extra_constraints : list of (name, constraints), optional
            Further hypotheses for the table.
        combine_terms : list of str, optional
            For each, also test together all terms whose name contains it.
        scalar : bool
            Accepted for statsmodels' sake; statistics are always scalars.

        Returns
        -------
        WaldTestResults
            Its ``table`` has a row per term.

        Examples
        --------
        >>> import clustersurv as cs
        >>> veteran = cs.datasets.load("veteran")
        >>> res = cs.CoxPH.from_formula("time + status ~ C(celltype) + karno", veteran).fit()
        >>> res.wald_test_terms().table["df_constraint"].to_dict()
        {'C(celltype)': 3, 'karno': 1}
        """
        identity = np.eye(len(self.params))
        fixed = self._estimate.fixed
        terms = {
            name: [j for j in columns if not fixed[j]]
            for name, columns in self.model._sample.term_columns().items()
        }
        tests = [(name, identity[cols]) for name, cols in terms.items() if len(cols) > skip_single]
        for part in combine_terms or []:
            columns = [j for name, cols in terms.items() if part in name for j in cols]
            if not columns:
                raise ValueError(f"No term contains {part!r}. They are {', '.join(terms)}.")
            tests.append((part, identity[columns]))
        tests += extra_constraints or []
        results = [self.wald_test(constraints) for _, constraints in tests]
        table = pd.DataFrame(
            [(float(r.statistic), float(r.pvalue), r.df) for r in results],
            index=[name for name, _ in tests],
            columns=["statistic", "pvalue", "df_constraint"],
        )
        if self.use_t:
            table["df_denom"] = [r.df_denom for r in results]
        result = WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)
        result.pvalue, result.df = result.pvalues, result.df_constraints
        return result

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: list[str] | None = None,
    ) -> MultiCompResult:
        """Compare every two levels of a categorical term.

        Parameters
        ----------
        term_name : str
            The term as written in the formula, such as ``"C(disease)"``.
        method : str or list of str
            The correction, as in statsmodels' ``multipletests``.
        alpha : float
            The level of the corrected tests.
        factor_labels : list of str, optional
            Other names for the levels.

        Returns
        -------
        MultiCompResult
            Its ``result_frame`` has a row per pair.

        Examples
        --------
        >>> import clustersurv as cs
        >>> veteran = cs.datasets.load("veteran")
        >>> res = cs.CoxPH.from_formula("time + status ~ C(celltype) + karno", veteran).fit()
        >>> len(res.t_test_pairwise("C(celltype)").result_frame)
        6
        """
        levels, coding = self._level_coding(term_name)
        if factor_labels is not None and len(factor_labels) != len(levels):
            raise ValueError(f"factor_labels must have {len(levels)} entries.")
        levels = levels if factor_labels is None else factor_labels
        pairs = list(itertools.combinations(range(len(levels)), 2))
        contrasts = np.array([coding[j] - coding[i] for i, j in pairs])
        labels = [f"{levels[j]}-{levels[i]}" for i, j in pairs]
        # Levels that a constraint ties together are no test, and must not count in the correction.
        tested = np.flatnonzero(~np.isnan(self._contrast_se(contrasts, None)))
        frame = t_test_multi(self, contrasts[tested], method=method, alpha=alpha)
        frame = frame.set_axis(tested).reindex(range(len(pairs))).set_axis(labels)
        frame["coef"] = contrasts @ self.params
        for name in frame.filter(like="reject"):
            frame[name] = frame[name].eq(True)
        return MultiCompResult(
            result_frame=frame,
            contrasts=contrasts,
            term=term_name,
            contrast_labels=labels,
            term_encoding_matrix=coding[:, coding.any(axis=0)],
        )

    def pool(self, term: str, alpha: float = 0.05) -> HypothesisTest:
        """Pool a covariate's effects on several occasions, as Wei, Lin and Weissfeld do.

        With C the covariance of the effects b, the pooled estimate is ``1' C^-1 b / 1' C^-1 1``:
        the weighted mean with the least variance.

        Parameters
        ----------
        term : str
            A term with one effect per level, such as ``"x:C(episode)"``, or just ``"x"``.
        alpha : float
            One minus the coverage of the limits.

        Returns
        -------
        HypothesisTest
            The joint Wald test that all the effects are zero. It also has the pooled ``estimate``
            and ``se``, the ``weights``, the test of their ``equality``, and a ``table`` of the
            effects and their pool.

        References
        ----------
        - Wei, L. J., Lin, D. Y. and Weissfeld, L. (1989). Regression analysis of multivariate
          incomplete failure time data by modeling marginal distributions. Journal of the American
          Statistical Association, 84, 1065-1073.

        Examples
        --------
        >>> import clustersurv as cs
        >>> bladder = cs.datasets.load("bladder")
        >>> formula = "time + status ~ thiotepa:C(episode) + strata(episode) | id"
        >>> pooled = cs.CoxPH.from_formula(formula, bladder).fit().pool("thiotepa")
        >>> pooled.df, list(pooled.table.index)[-1]
        (4, 'pooled')
        """
        check_alpha(alpha)
        columns = self._effects_by_level(term)
        effects = self.params[columns]
        covariance = self.cov_params_default[np.ix_(columns, columns)]
        rank = quadratic_form(effects, covariance)[1]
        if rank < len(columns) or self._estimate.diverging[columns].any():
            raise ValueError(f"Some effects of `{term}` are fixed or infinite: nothing is pooled.")
        precision = inverse(covariance).sum(axis=0)
        weights, se = precision / precision.sum(), float(precision.sum() ** -0.5)
        estimate = float(weights @ effects)
        names = [self._names[j] for j in columns]
        fit, each = self._record, np.eye(len(self.params))[columns]
        errors, df = np.append(self.bse[columns], se), fit.df_of(np.vstack([each, weights @ each]))
        table = pd.DataFrame(
            wald_table(np.append(effects, estimate), errors, df, alpha),
            [*names, "pooled"],
            ["estimate", "lower", "upper", "pvalue"],
        )
        table.insert(1, "se", errors)
        test = fit.joint_test(each, 0.0, "Wald test that all the effects are zero")
        test.__dict__.update(
            estimate=estimate,
            se=se,
            weights=pd.Series(weights, names),
            equality=fit.joint_test(
                each[1:] - each[0], 0.0, "Wald test that the effects are equal"
            ),
            table=table,
        )
        return test

    def _effects_by_level(self, wanted: str) -> list[int]:
        """Find a term whose columns are whole effects, one per level, and not differences."""
        sample = self.model._sample
        columns = sample.term_columns()
        found = [
            term.name
            for term in (sample.design.terms if sample.design else [])
            if len(term.factors) > 1
            and (wanted == term.name or wanted in term.factors)
            and any(
                np.array_equal(contrast, np.eye(len(columns.get(term.name, []))))
                for contrast in term.subterms[-1].contrasts.values()
            )
        ]
        if len(found) != 1:
            raise ValueError(
                f"{wanted!r} does not pick out one term with an effect for each level. Write it as "
                f"`x:C(episode)`, without `x` itself. The terms are {', '.join(columns)}."
            )
        return columns[found[0]]

    def _level_coding(self, term_name: str) -> tuple[list[Any], Array]:
        """Return a categorical main effect's levels, and each one's row of the design."""
        sample = self.model._sample
        design = sample.design
        candidates = {
            prefix + term.name: (prefix, term)
            for prefix in sample.prefixes
            for term in (design.terms if design else [])
            if len(term.factors) == 1
            and term.subterms[0].contrasts
            and {prefix + name for name in term.columns} <= set(self._names)
        }
        if design is None or term_name not in candidates:
            raise ValueError(
                f"{term_name!r} is not a categorical main effect of the formula. Those are: "
                f"{', '.join(candidates) or 'none'}."
            )
        prefix, term = candidates[term_name]
        contrast = term.subterms[0].contrasts[term.name]
        coding = np.zeros((len(contrast), len(self.params)))
        coding[:, [self._names.index(prefix + name) for name in term.columns]] = contrast
        return design.factors[term.name].levels or [], coding
