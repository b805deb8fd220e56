"""Residuals of every model."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...core.arrays import Array, inverse
from ...core.cox.partial import PartialLikelihood
from ...core.effects import EffectDistribution
from ...core.frailty.truncation import EntryHistories, EntryHistory
from ...core.rows import Rows
from ...core.special import log_failure
from ...exceptions import DataError, DataWarning, warn
from ...formula.new_data import NewData
from ..requirements import check_choice
from .fitted import Fitted

_BY_ROW = ("martingale", "deviance", "cox_snell", "modified")
_INFLUENCE = ("score", "dfbeta", "dfbetas")
_BY_EVENT = ("schoenfeld", "scaled_schoenfeld")
#: Residuals under a frailty revisit a cluster's earlier rows at each entry: this bounds the visits.
MAX_PAST_ROWS = 20_000_000


class Residuals(Fitted):
    """Residuals by row, by event and by cluster."""

    def residuals(
        self, kind: str = "martingale", *, by_cluster: bool | None = None, conditional: bool = False
    ) -> Any:
        r"""Return residuals for checking the model.

        Parameters
        ----------
        kind : str
            With R a row's fitted cumulative hazard and d its status:

            - "cox_snell": R, which is a censored unit exponential if the model is right. Where
              the sets' levels cancel, R only shares out each set's events.
            - "martingale": d - R. "deviance": the same, made more nearly symmetric.
            - "modified": Kay's (1976) correction of R for the fitting, in an exponential model
              without censoring.
            - "schoenfeld": at each event, the covariates minus their mean over the risk set.
              "scaled_schoenfeld" estimates the coefficient at that time. As in R, it is scaled
              by the number of events without their weights.
            - "score": the share of the gradient. "dfbeta": about how far the estimates would
              fall without the row or cluster. "dfbetas": that in model-based standard errors.
        by_cluster : bool, optional
            For the last three, sum over each cluster. This is the default, and the only choice,
            where the likelihood is not a sum over rows.
        conditional : bool
            In a frailty model R is by default the population-averaged cumulative hazard. If true,
            it is that at the cluster's estimated effect. With late entry the average is over the
            effects that are likely given what was known as the row came to be at risk: the
            cluster's events and follow-up until then, or under ``truncation="conditional"`` that
            all its members enter.

        Returns
        -------
        Series or DataFrame
            Indexed as the input's rows, its events or its clusters are. Only dfbeta and sums over
            clusters include the weights.

        Notes
        -----
        For a row known to fail in (L, U], R is the mean cumulative hazard at failure given that:
        :math:`H(L) + 1 - D / (e^D - 1)`, with :math:`D = H(U) - H(L)`.

        Examples
        --------
        >>> import clustersurv as cs
        >>> lung = cs.datasets.load("lung")
        >>> res = cs.CoxPH.from_formula("time + status ~ age + female | inst", lung).fit()
        >>> res.residuals("dfbeta", by_cluster=True).shape
        (18, 2)
        """
        check_choice("kind", kind, _BY_ROW + _BY_EVENT + _INFLUENCE)
        sample = self.model._require_data()
        if conditional and kind not in _BY_ROW[:3]:
            raise ValueError(f"kind={kind!r} has no conditional form.")
        if kind in _INFLUENCE:
            return self._influence(kind, by_cluster)
        if by_cluster:
            raise ValueError(f"by_cluster applies to {', '.join(_INFLUENCE)} only.")
        if kind in _BY_EVENT:
            return self._schoenfeld(kind == "scaled_schoenfeld")
        values = self._modified() if kind == "modified" else self._by_row(kind, conditional)
        return pd.Series(values, sample.index, name=kind) if sample.labelled else values

    @property
    def resid(self) -> Any:
        """The martingale residuals."""
        return self.residuals()

    def _modified(self) -> Array:
        raise ValueError("Modified residuals are for ParametricPH with baseline='exponential'.")

    def _cluster_shifts(self) -> Array:
        """Return each row's estimated cluster effect, as a shift of the linear predictor."""
        effects = self._own_effects()
        frailty = self.model._effect_is_frailty
        shifts = np.log(effects.frailty_moments()[0]) if frailty else effects.shift_moments()[0]
        return shifts[self.model._sample.rows.groups]

    def _cumulative_hazards(self, conditional: bool) -> tuple[Array, Array]:
        """Return the hazard that each row outlived, and that of its window if it has one."""
        model, rows = self.model, self.model._rows_as_modelled()
        if conditional or self._enters_under_frailty:
            return self._hazards_of(rows, conditional)
        shared = model._expected_events(self.params)
        return self._hazards_of(rows) if shared is None else (shared, np.zeros(len(rows)))

    @property
    def _enters_under_frailty(self) -> bool:
        return (
            self.model._accepts.cluster_role == "random"
            and self.model._sample.rows.entry is not None
        )

    def _hazards_of(self, rows: Rows, conditional: bool = False) -> tuple[Array, Array]:
        """As ``_cumulative_hazards``, from the fitted curves, for the rows as given or modelled."""
        model = self.model
        new = replace(NewData.of_sample(model._sample), groups=None)
        if conditional:
            new = replace(
                new, offset=self._cluster_shifts() + (0 if new.offset is None else new.offset)
            )
        elif self._enters_under_frailty:
            return self._hazards_since_entry(new)
        curves = model._curves(self.params, new, None if conditional else model._prior(self.params))

        def cumhaz(times: Array | None, mask: Array) -> Array:
            values = np.zeros(len(rows))
            if times is not None:
                some = np.flatnonzero(mask & (times > 0))
                values[some] = curves.cumhaz(some, times[some])
            return values

        everyone = np.ones(len(rows), dtype=bool)
        lower = cumhaz(rows.time, everyone)
        window = np.maximum(cumhaz(rows.upper, rows.bounded) - lower, 0)
        return lower - cumhaz(rows.entry, everyone), window

    def _hazards_since_entry(self, new: NewData) -> tuple[Array, Array]:
        """As ``_cumulative_hazards``, averaged over each row's law of the effect at its entry."""
        model: Any = self.model
        rows = model._sample.rows
        histories = EntryHistories(rows, selected=model._options.get("truncation") == "conditional")
        if histories.length > MAX_PAST_ROWS:
            raise DataError(
                f"Population-averaged residuals would revisit {histories.length:,} earlier rows of "
                f"these clusters, and the most is {MAX_PAST_ROWS:,}. Use conditional=True."
            )
        curves = model._curves(self.params, new, None)

        def cumhaz(some: Array, times: Array, shift: Array | float) -> Array:
            if model._effect_is_frailty:
                return np.where(times > 0, curves.cumhaz(some, times), 0.0) * np.exp(shift)
            return curves.family.curve(times, curves.eta[some] + shift, curves.ancillary, None)[0]

        def posterior(history: EntryHistory) -> EffectDistribution:
            if history.rows.upper is not None or not model._effect_is_frailty:
                return model._grid_posterior(self.params, history, curves.eta[history.source])
            total = cumhaz(history.source, history.rows.time, 0.0)
            if history.rows.entry is not None:
                total -= cumhaz(history.source, history.rows.entry, 0.0)
            events = history.segments.sum(history.rows.status.astype(np.intp))
            return model._distribution.posterior(
                events, history.segments.sum(total), self.params[-1]
            )

        def averaged(effects: EffectDistribution, laws: Array, some: Array, ends: Array) -> Array:
            def gained(cells: Array, shift: Array) -> tuple[Array, Array]:
                own = some[cells]
                gain = cumhaz(own, ends[own], shift) - cumhaz(own, rows.entry[own], shift)
                return gain, gain

            with np.errstate(all="ignore"):
                return effects.average(laws, gained)[0]

        ends = [rows.time] if rows.upper is None else [rows.time, rows.point_times(1.0)]
        prior, everyone = model._prior(self.params), np.arange(len(rows))
        hazards = np.array([averaged(prior, 0 * everyone, everyone, end) for end in ends])
        for history in histories:
            effects = posterior(history)
            hazards[:, history.entering] = [
                averaged(effects, history.history, history.entering, end) for end in ends
            ]
        return hazards[0], np.maximum(hazards[-1] - hazards[0], 0)

    def _by_row(self, kind: str, conditional: bool) -> Array:
        status = self.model._sample.rows.status
        outlived, window = self._cumulative_hazards(conditional)
        with np.errstate(all="ignore"):
            log_chance, share, _ = log_failure(window)
            martingale = status * np.where(window > 0, share, 1.0) - outlived
            if kind != "deviance":
                return martingale if kind == "martingale" else status - martingale
            # The most that the row's likelihood could be, with its hazard scaled freely.
            best = np.log1p(window / outlived)
            top = np.where(outlived > 0, log_failure(best)[0] - best * outlived / window, 0.0)
            event = np.where(window > 0, top - log_chance, -1 - np.log(outlived))
            gap = outlived + np.where(status, event, 0.0)
        return np.sign(martingale) * np.sqrt(2 * np.maximum(gap, 0))

    def _influence(self, kind: str, by_cluster: bool | None) -> Any:
        model, sample = self.model, self.model._sample
        if by_cluster is None:
            by_cluster = not model._has_row_scores
        if by_cluster:
            if sample.rows.groups is None:
                raise ValueError("by_cluster needs a cluster after the bar of the formula.")
            values, index = model.score_obs(self.params), sample.labels["groups"]
        elif model._has_row_scores:
            likelihood = model._likelihood
            scores = likelihood.row_scores(likelihood.space.working(self.params))
            values, index = scores.T @ likelihood.space.inverse, sample.index
            if kind == "score":
                values /= sample.rows.case_weights[:, None]
        else:
            raise ValueError(f"{type(model).__name__} has scores by cluster, not by row.")
        covariance = self._estimate.model_covariance
        if kind != "score":
            values = values @ covariance.T
        if not model._has_likelihood:
            covariance = self.cov_params_default
        if kind == "dfbetas":
            values = values / np.sqrt(
                np.where(np.diag(covariance) > 0, np.diag(covariance), np.nan)
            )
        return pd.DataFrame(values, index, self._names) if sample.labelled else values

    def _partial_view(self, what: str) -> tuple[PartialLikelihood, Array, list[int]]:
        """Return the Cox model with these covariates, our log hazard ratios in it, and columns."""
        ratio = self.model._ratios().get("hazard")
        sample = self.model._require_data()
        if ratio is None or not self._slopes:
            raise ValueError(f"{what} needs a model with hazard ratios, and this one has none.")
        if sample.rows.upper is not None and self.model._accepts.cluster_role != "matched":
            raise ValueError(f"{what} needs the risk set at each event, which intervals hide.")
        if sample.rows.constant is not None and not self.model._intercepts:
            raise ValueError(f"{what} needs reference coding. Remove `0 +` from the formula.")
        divisor = (
            1.0 if ratio.divisor is None else self.params[self._ancillary_index(ratio.divisor)]
        )
        factor = ratio.sign / divisor
        offset = sample.rows.offset
        if self.model._accepts.cluster_role == "random":
            offset = self._cluster_shifts() + (0 if offset is None else offset)
        rows = replace(
            sample.rows,
            exog=sample.rows.exog[self._slopes],
            offset=None if offset is None else factor * offset,
        )
        likelihood = self.model._partial_likelihood(rows)
        return (
            likelihood,
            likelihood.space.working(factor * self.params[self._slopes]),
            self._slopes,
        )

    def _schoenfeld(self, scaled: bool) -> Any:
        likelihood, params, columns = self._partial_view("A Schoenfeld residual")
        sets, space = likelihood.sets, likelihood.space
        with np.errstate(all="ignore"):
            terms = likelihood.at(params)
            values = terms.schoenfeld()
            if scaled:
                values = params[:, None] + sets.n_events * inverse(terms.information()) @ values
        if not np.isfinite(values).all():
            warn(
                "Some Schoenfeld residuals are missing: at these estimates, the risk sets carry "
                "no information on a coefficient. See whether the fit has converged.",
                DataWarning,
            )
        events = sets.order[: sets.n_events]
        values = (values.T @ (space.matrix.T if scaled else space.inverse))[np.argsort(events)]
        sample = self.model._sample
        if not sample.labelled:
            return values
        return pd.DataFrame(
            values, sample.index[np.sort(events)], [self._names[j] for j in columns]
        )
