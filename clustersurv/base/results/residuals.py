"""Residuals of every model."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ...core.arrays import Array, inverse
from ...core.special import log_failure
from ...exceptions import DataWarning, warn
from ..postestimation.partial_likelihood import partial_likelihood_of
from ..postestimation.row_hazards import has_entry_and_effect, row_hazards
from ..requirements import check_choice
from .fitted import Fitted

_BY_ROW = ("martingale", "deviance", "cox_snell", "modified")
_INFLUENCE = ("score", "dfbeta", "dfbetas")
_BY_EVENT = ("schoenfeld", "scaled_schoenfeld")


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
            - "score": each term of the gradient. "dfbeta": about how far the estimates would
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

        References
        ----------
        - Cox, D. R. and Snell, E. J. (1968). A general definition of residuals. Journal of the
          Royal Statistical Society B, 30, 248-275.
        - Kay, R. (1976). Regression Models and the Analysis of Censored Survival Data. PhD thesis,
          University of London.
        - Schoenfeld, D. (1982). Partial residuals for the proportional hazards regression model.
          Biometrika, 69, 239-241.
        - Therneau, T. M., Grambsch, P. M. and Fleming, T. R. (1990). Martingale-based residuals for
          survival models. Biometrika, 77, 147-160.

        Examples
        --------
        >>> import clustersurv as cs
        >>> lung = cs.datasets.load("lung")
        >>> model = cs.CoxPH.from_formula("time + status ~ age + female | inst", lung)
        >>> model.fit(cov_type="small_sample").residuals("dfbeta", by_cluster=True).shape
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
        values = (
            self._modified_residuals() if kind == "modified" else self._by_row(kind, conditional)
        )
        return pd.Series(values, sample.index, name=kind) if sample.labelled else values

    @property
    def resid(self) -> Any:
        """The martingale residuals."""
        return self.residuals()

    def _modified_residuals(self) -> Array:
        raise ValueError("Modified residuals are for ParametricPH with baseline='exponential'.")

    def _cumulative_hazards(self, conditional: bool) -> tuple[Array, Array]:
        """Return H(time) - H(entry), and H(upper) - H(time) for interval-censored rows."""
        model, rows = self.model, self.model._rows_as_modelled()
        if conditional or has_entry_and_effect(self._record):
            return row_hazards(self._record, rows, conditional)
        cumhaz = model._expected_events(self.params)
        return row_hazards(self._record, rows) if cumhaz is None else (cumhaz, np.zeros(len(rows)))

    def _by_row(self, kind: str, conditional: bool) -> Array:
        status = self.model._sample.rows.status
        cumhaz, increment = self._cumulative_hazards(conditional)
        with np.errstate(all="ignore"):
            log_probability, share, _ = log_failure(increment)
            martingale = status * np.where(increment > 0, share, 1.0) - cumhaz
            if kind != "deviance":
                return martingale if kind == "martingale" else status - martingale
            # The saturated log-likelihood: the row's maximum over a factor on its hazard.
            best = np.log1p(increment / cumhaz)
            saturated = np.where(cumhaz > 0, log_failure(best)[0] - best * cumhaz / increment, 0.0)
            event = np.where(increment > 0, saturated - log_probability, -1 - np.log(cumhaz))
            half_deviance = cumhaz + np.where(status, event, 0.0)
        return np.sign(martingale) * np.sqrt(2 * np.maximum(half_deviance, 0))

    def _influence(self, kind: str, by_cluster: bool | None) -> Any:
        model, sample = self.model, self.model._sample
        if by_cluster is None:
            by_cluster = not model._traits().has_row_scores
        if by_cluster:
            if sample.rows.groups is None:
                raise ValueError("by_cluster needs a cluster after the bar of the formula.")
            values, index = model.score_obs(self.params), sample.labels["groups"]
        elif model._traits().has_row_scores:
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
        if not model._traits().has_likelihood:
            covariance = self.cov_params_default
        if kind == "dfbetas":
            variance = np.diag(covariance)
            values = values / np.sqrt(np.where(variance > 0, variance, np.nan))
        return pd.DataFrame(values, index, self._names) if sample.labelled else values

    def _schoenfeld(self, scaled: bool) -> Any:
        likelihood, params = partial_likelihood_of(self._record, "A Schoenfeld residual")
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
        names = [self._names[j] for j in self._record.slopes]
        return pd.DataFrame(values, sample.index[np.sort(events)], names)
