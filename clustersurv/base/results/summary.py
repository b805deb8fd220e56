"""What a summary says."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ...core.arrays import Array
from ...exceptions import collect_warnings
from ..covariance import find_estimator
from ..covariance.units import SOME_CLUSTERS, describe_count
from ..hypothesis_test import format_pvalue
from ..postestimation.null_models import no_effects, overall_lr_test
from ..postestimation.profiles import profile_caveats, profile_limits, shown_by_profile
from ..postestimation.ratios import main_ratio, ratio_caveats, ratio_table
from ..postestimation.term_names import shown_names, spline_coefficients
from ..report import FrameSummary, Grid, Report, estimate_columns, limit_names
from ..saving.names import CacheKey
from .fitted import Fitted

_BAR_MEANINGS = {
    "matched": "each is a matched set whose own effect cancels",
    "random": "each has a random effect, shared by its members",
    "series": "each is a series, weighted by a working correlation",
    "pair": "each is a pair whose members have their own coefficients",
    "robust": "the units of the robust errors",
}
_COMPARED = {
    "within clusters": "members of the same cluster",
    "within strata": "rows of the same stratum",
}


class Summaries(Fitted):
    """The printed account of a fit."""

    def summary(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Report:
        """Describe the model, the data, the estimates and any warnings, in 80 columns.

        Parameters
        ----------
        yname, xname, title : optional
            Other names for the response, for all the parameters, and for the table.
        alpha : float
            One minus the coverage of the limits.

        Returns
        -------
        Summary
            Print it, or use ``as_html``, ``as_latex`` or ``as_csv``.

        Examples
        --------
        >>> import clustersurv as cs
        >>> rats = cs.datasets.load("rats").query("sex == 'f'")
        >>> res = cs.FrailtyPH.from_formula("time + status ~ rx | litter", rats).fit()
        >>> "0.9075" in res.summary().as_text()
        True
        """
        names = self._shown_names(xname)
        limits, profiled = self._shown_limits(alpha)
        others = [j for j in range(len(names)) if j not in self._record.slopes]
        tables = [Grid(self._facts(yname))]
        if self._record.slopes:
            tables.append(self._effects_grid(names, limits, alpha))
        if others:
            tables.append(self._others_grid(others, names, limits, alpha))
        if tests := self._tests() + self._dependence_lines(alpha):
            tables.append(Grid(tests))
        return Report(title or self.model._title(), tables, self._notes(limits, profiled, alpha))

    def summary2(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str | None = None,
    ) -> FrameSummary:
        """Summarise as ``summary`` does, but with data frames in ``tables``.

        Parameters
        ----------
        yname, xname, title, alpha
            As in ``summary``.
        float_format : str, optional
            How the table of estimates is written, such as ``"%.2f"``. By default each column has
            one number of decimals.

        Returns
        -------
        Summary
            The second of its ``tables`` has the estimates.

        Examples
        --------
        >>> import clustersurv as cs
        >>> veteran = cs.datasets.load("veteran")
        >>> res = cs.CoxPH.from_formula("time + status ~ treat + karno", veteran).fit()
        >>> list(res.summary2().tables[1].index)
        ['treat', 'karno']
        """
        limits, profiled = self._shown_limits(alpha)
        names = self._shown_names(xname)
        z, positive = "t" if self.use_t else "z", self._estimate.positive
        columns = {
            "Coef.": self._record.shown_params,
            "Std.Err.": self.bse,
            z: np.where(positive, np.nan, self.tvalues),
            **({"df": self.df_inference} if self._record.has_own_df else {}),
            f"P>|{z}|": np.where(positive, np.nan, self.pvalues),
            **dict(zip(limit_names(alpha), limits.T, strict=True)),
        }
        summary = FrameSummary()
        summary.add_title(title or self.model._title())
        lines = self._facts(yname) + self._tests() + self._dependence_lines(alpha)
        summary.add_df(pd.DataFrame(lines), index=False, header=False)
        summary.add_df(
            pd.DataFrame(columns, index=self._names if xname is None else names),
            float_format=float_format,
        )
        summary.settings[-1]["labels"] = dict(zip(summary.tables[-1].index, names, strict=True))
        for note in self._notes(limits, profiled, alpha):
            summary.add_text(note)
        return summary

    def _shown_names(self, xname: list[str] | None) -> list[str]:
        if xname is not None and len(xname) != len(self._names):
            raise ValueError(f"xname must name all of {', '.join(self._names)}.")
        return shown_names(self.model._sample, self._names) if xname is None else [*map(str, xname)]

    def _shown_limits(self, alpha: float) -> tuple[Array, list[int]]:
        """Return Wald limits, but profile ones where those are undefined or far too wide."""
        fit, estimate = self._record, self._estimate
        limits = self.conf_int(alpha)
        profiled = (estimate.boundary | (estimate.diverging != 0)) & fit.traits.has_likelihood
        if self.converged and fit.traits.has_likelihood and not fit.is_pseudo_likelihood:
            skewed = estimate.positive & (self.bse > 1.5 * self.params) | shown_by_profile(fit)
            for j in np.flatnonzero(skewed).tolist():
                limits[j] = profile_limits(fit, j, alpha)
            profiled = profiled | skewed
        return limits, np.flatnonzero(profiled).tolist()

    def _facts(self, yname: str | None) -> list[tuple[str, str]]:
        fit, model, sample = self._record, self.model, self.model._sample
        facts = [("Model", type(model).__name__)]
        if sample.formula is not None:
            facts.append(("Formula", " ".join(sample.formula.split())))
        if yname is not None or sample.formula is None:
            facts.append(("Response", yname or sample.time_name))
        facts.append(("Rows", f"{self.nobs} ({sample.dropped_text})"))
        facts.append(("Events", fit.cached(CacheKey.EVENTS_TEXT, self._describe_events)))
        if sample.rows.entry is not None:
            facts.append(("Entry", f"each row is at risk only after {sample.response['entry']}"))
        if "groups" in sample.labels:
            meaning = _BAR_MEANINGS[fit.cluster_role]
            if fit.cluster_role == "robust" and model._contrast_level == "overall":
                meaning += "; effects are population-averaged"
            facts.append(("Clusters", f"{self.n_clusters} by {sample.cluster_name}: {meaning}"))
        if fit.clusters_used is not None:
            facts.append(("Informative", f"{fit.clusters_used} of the {self.n_clusters} sets"))
        if "strata" in sample.labels:
            strata = sample.labels["strata"]
            facts.append(("Strata", f"{len(strata)} by {', '.join(strata.names)}"))
        facts += fit.cached(CacheKey.FACTS, model._facts) + self._findings()
        if sample.rows.weights is not None:
            facts.append(("Weights", fit.weights_text))
        if sample.in_days:
            facts.append(("Time unit", "days"))
        if sample.absorbed:
            absorbed = ", ".join(shown_names(sample, sample.absorbed))
            facts.append(("Absorbed", f"{absorbed} (not estimable; left out)"))
        if fit.is_constrained:
            facts.append(("Constraints", str(len(self.params) - self._estimate.n_free)))
        facts.append(("Covariance", f"{self.cov_type}: {self._covariance.description}"))
        if fit.traits.has_likelihood:
            kind = fit.traits.likelihood_kind
            llf = f"{self.llf:.4f}"
            if not (fit.traits.is_penalised or fit.has_sampling_weights):
                llf += f" (AIC {self.aic:.2f}, BIC {self.bic:.2f})"
            facts.append(("Log-likelihood", llf if kind == "log-likelihood" else f"{llf}; {kind}"))
        if not self.converged:
            facts.append(("Converged", "no; see the warning below"))
        return facts

    def _findings(self) -> list[tuple[str, str]]:
        """Add lines about the fit itself to the head of the summary."""
        return []

    def _dependence_lines(self, alpha: float) -> list[tuple[str, str]]:
        """Add the strength of dependence under the tests."""
        return []

    def _describe_events(self) -> str:
        rows = self.model._sample.rows
        if rows.upper is None:
            return str(self.n_events)
        left = int((rows.bounded & (rows.time == (0 if rows.entry is None else rows.entry))).sum())
        exact = int(rows.exact.sum())
        return (
            f"{self.n_events} ({exact} exact, {left} left-censored, "
            f"{self.n_events - exact - left} in intervals)"
        )

    def _estimate_cells(self, shown: list[int], limits: Array) -> list[list[str]]:
        """Write these parameters' estimates, errors and any limits, to the same decimals."""
        table = np.column_stack([self._record.shown_params, self.bse, limits])[shown]
        cells = estimate_columns(table, se=self.bse[shown])
        for j, row in zip(shown, cells, strict=True):
            row[1] = "fixed" if self._estimate.fixed[j] else row[1]
        return cells

    def _df_cells(self) -> list[list[str]]:
        """Return each parameter's cell in the column of degrees of freedom, if there is one."""
        cells = ["" if np.isnan(df) else f"{df:.1f}" for df in self.df_inference]
        return [[cell] * self._record.has_own_df for cell in cells]

    def _few_clusters_note(self) -> list[str]:
        count = self._covariance.units or SOME_CLUSTERS
        effective = self._covariance.effective_units or count
        is_warned = any("small_sample" in caveat.message for caveat in self._covariance.caveats)
        if effective >= SOME_CLUSTERS - 1e-6 or is_warned or not self._record.traits.has_scores:
            return []
        if not find_estimator(self.model, self.cov_type).needs_many_clusters:
            return []
        units = describe_count(count, effective, "units")
        return [f"With {units}, {self.cov_type} errors run small: try cov_type='small_sample'."]

    def _effects_grid(self, names: list[str], limits: Array, alpha: float) -> Grid:
        z = "t" if self.use_t else "z"
        header = ["", "coef", "std err", z, *["df"] * self._record.has_own_df, f"P>|{z}|"]
        slopes = self._record.slopes
        kind = main_ratio(self._record)
        cells = self._estimate_cells(slopes, limits if kind is None else limits[:, :0])
        if kind is not None:
            hazard = "SHR" if self._record.traits.is_subdistribution else "haz ratio"
            header.append(hazard if kind == "hazard" else f"{kind} ratio")
            ratios = ratio_table(self._record, kind, alpha).to_numpy()[:, :3]
            is_spline = np.isin(slopes, spline_coefficients(self.model._sample))[:, None]
            ends = estimate_columns(np.where(is_spline, np.nan, ratios), 3)
            cells = [own + more for own, more in zip(cells, ends, strict=True)]
        tvalues, pvalues, df = self.tvalues, self.pvalues, self._df_cells()
        rows = [
            [
                names[j],
                *row[:2],
                "" if np.isnan(tvalues[j]) else f"{tvalues[j]:.2f}",
                *df[j],
                format_pvalue(pvalues[j]),
                *row[2:],
            ]
            for j, row in zip(slopes, cells, strict=True)
        ]
        header += limit_names(alpha)
        if kind is not None and is_spline.all():
            return Grid([row[:-3] for row in rows], header[:-3])
        return Grid(rows, header)

    def _others_grid(
        self, others: list[int], names: list[str], limits: Array, alpha: float
    ) -> Grid:
        meanings = [""] * self._record.n_coefficients + list(self.model._ancillary().values())
        header, df = (
            ["", "estimate", "std err", *["df"] * self._record.has_own_df],
            self._df_cells(),
        )
        rows = [
            [
                f"{names[j]} ({meanings[j]})" if meanings[j] else names[j],
                *row[:2],
                *df[j],
                *row[2:],
            ]
            for j, row in zip(others, self._estimate_cells(others, limits), strict=True)
        ]
        return Grid(rows, [*header, *limit_names(alpha)])

    def _tests(self) -> list[tuple[str, str]]:
        """List the tests under the tables."""
        if self._record.failed or self.df_model == 0 or self._record.is_constrained:
            return []
        if self._record.is_model_based and not self._record.is_pseudo_likelihood:
            test = overall_lr_test(self._record)
            return [("No covariate effect", f"likelihood ratio {test.line()}")]
        if not self.converged:
            return []
        with collect_warnings() as reasons:
            wald = self._record.joint_test(no_effects(self._record), 0.0, "Wald")
        return [("No covariate effect", str(reasons[0]) if reasons else f"Wald {wald.line()}")]

    def _notes(self, limits: Array, profiled: list[int], alpha: float) -> list[str]:
        notes = []
        if self._record.slopes and self.model._ratios() and self.model._contrast_level in _COMPARED:
            notes.append(f"Ratios compare {_COMPARED[self.model._contrast_level]}.")
        if self.model._ratios() and spline_coefficients(self.model._sample):
            notes.append(
                "A spline's columns have no ratios. wald_test_terms() tests them together."
            )
        wald, bounds = ~(self._estimate.fixed | self._estimate.boundary), self._estimate.bounds
        wald[profiled] = False
        if (self._estimate.positive & wald).any():
            notes.append("Limits of positive parameters are Wald limits on the log scale.")
        if any(wald[j] for j, _, _ in self._estimate.correlations):
            notes.append("Those of correlations use Fisher's z.")
        if bounds is not None and wald[bounds.index]:
            how = "are cut to" if bounds.upper_attained else "use the logit scale, to stay in"
            notes.append(f"Limits of {self._names[bounds.index]} {how} {bounds}.")
        if profiled and not self._record.failed:
            names = ", ".join(shown_names(self.model._sample, [self._names[j] for j in profiled]))
            notes.append(f"Limits of {names} come from the profile likelihood.")
        if np.isnan(limits[profiled]).any():
            notes.append("A blank limit could not be found.")
        if shown_by_profile(self._record).any():
            notes.append("It is penalised. The table's p-values are Wald's, and may disagree.")
        notes += self._few_clusters_note()
        notes = [" ".join(notes)] if notes else []
        caveats = self._record.caveats + profile_caveats(self._record, profiled, alpha)
        if kind := main_ratio(self._record):
            caveats += ratio_caveats(self._record, kind, alpha)
        return notes + [f"Warning: {caveat.message}" for caveat in caveats]


def events_text(results: Any) -> str:
    """Count a fit's events as its summary does, for ``table``."""
    own = getattr(results, "_results", results)
    return own._record.cached(CacheKey.EVENTS_TEXT, own._describe_events)
