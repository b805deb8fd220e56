"""Intervals for parameters and for ratios, and the shape of the likelihood."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ...core.arrays import Array
from ...core.optimise.likelihood import Bounds
from ..hypothesis_test import critical_value
from ..postestimation.profiles import (
    all_profile_limits,
    likelihood_limits,
    profile_limits,
    profile_of,
    warn_of_profile,
)
from ..postestimation.ratios import ratio_caveats, ratio_table
from ..requirements import check_alpha, check_choice, check_share
from .fitted import Fitted


def _bounded_limits(bounds: Bounds, limits: Array, centre: float, margin: Array) -> Array:
    """Cut Wald limits at ends that can be attained, or else redo them on the logit scale."""
    if bounds.upper_attained:
        return np.clip(limits, bounds.lower, bounds.upper)
    width = bounds.upper - bounds.lower
    share = (centre - bounds.lower) / width
    logits = special.logit(share) + margin / (width * share * (1 - share))
    return bounds.lower + width * special.expit(logits)


class Intervals(Fitted):
    """Wald, profile and plausibility intervals."""

    def conf_int(
        self,
        alpha: float = 0.05,
        method: str = "wald",
        *,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Array:
        """Return confidence limits for the parameters.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        method : {"wald", "profile", "percentile"}
            Wald limits of positive parameters are symmetric on the log scale, those of
            correlations on Fisher's z, and no limit leaves a parameter's range. A parameter at an
            end of its range, or without a finite estimate, has no Wald limits and gets profile
            ones: NaN if the fit did not converge, or if a short search does not find them.
            "profile" searches for longer.
            "percentile" takes quantiles of the estimates of a bootstrap fit.
        n_jobs : int, optional
            Processes that share the searches for profile limits, through joblib. The limits do not
            depend on it.
        progress : bool, optional
            Show their progress. By default it is shown after five seconds.

        Returns
        -------
        DataFrame or ndarray
            Lower and upper limits, a row per parameter.

        Examples
        --------
        >>> import clustersurv as cs
        >>> rats = cs.datasets.load("rats").query("sex == 'f'")
        >>> res = cs.FrailtyPH.from_formula("time + status ~ rx | litter", rats).fit()
        >>> res.conf_int(method="profile").loc["rx"].round(3).tolist()
        [0.274, 1.548]
        """
        check_choice("method", method, ("wald", "profile", "percentile"))
        check_alpha(alpha)
        if method == "percentile":
            return np.quantile(self._replicates(), [alpha / 2, 1 - alpha / 2], axis=0).T
        if method == "profile":
            self.model._require_data()
            self._record.warn_if_pseudo_likelihood("A profile interval")
            return all_profile_limits(self._record, alpha, n_jobs, progress)
        critical = critical_value(alpha, self._df_of_tests)
        margin = np.outer(np.where(self._estimate.fixed, 0.0, self.bse * critical), [-1, 1])
        centre = self.params[:, None]
        with np.errstate(all="ignore"):
            logged = (self._estimate.positive & ~self._estimate.fixed)[:, None]
            wald = np.where(logged, centre * np.exp(margin / centre), centre + margin)
            bounds = self._estimate.bounds
            if bounds is not None and not self._estimate.fixed[bounds.index]:
                j = bounds.index
                wald[j] = _bounded_limits(bounds, wald[j], self.params[j], margin[j])
            for j, _, _ in self._estimate.correlations:
                if margin[j].any():
                    wald[j] = np.tanh(np.arctanh(centre[j]) + margin[j] / (1 - centre[j] ** 2))
        for j in np.flatnonzero(self._estimate.boundary | (self._estimate.diverging != 0)).tolist():
            wald[j] = profile_limits(self._record, j, alpha)
        return wald

    def relative_likelihood(self, name: str, values: Any, profile: bool = True) -> pd.Series:
        """Return the likelihood at values of one parameter, as a share of its maximum.

        Parameters
        ----------
        name : str
            The parameter.
        values : array_like
            Its values.
        profile : bool
            Refit the other parameters at each value. If false they stay at their estimates,
            which understates the uncertainty.

        Returns
        -------
        Series
            Indexed by ``values``.

        Examples
        --------
        >>> import clustersurv as cs
        >>> rats = cs.datasets.load("rats").query("sex == 'f'")
        >>> res = cs.FrailtyPH.from_formula("time + status ~ rx | litter", rats).fit()
        >>> res.relative_likelihood("rx", [0, 0.9]).round(2).tolist()
        [0.02, 1.0]
        """
        index = self._record.index(name)
        if self._estimate.fixed[index]:
            raise ValueError(f"`{name}` is fixed in this fit.")
        self._record.warn_if_pseudo_likelihood("The relative likelihood")
        curve = profile_of(self._record, index, profile)
        grid = np.atleast_1d(np.asarray(values, dtype=float))
        if not np.isfinite(grid).all():
            raise ValueError("`values` holds an infinite or missing number. Give finite values.")
        deficits = np.empty(len(grid))
        # Working outwards from the estimate starts each refit close to its answer.
        for i in np.argsort(np.abs(grid - self.params[index])):
            deficits[i] = curve.fall(float(grid[i]))
        warn_of_profile(self._record, index, curve.reliable)
        return pd.Series(np.exp(-deficits), pd.Index(grid, name=name), name="relative_likelihood")

    def plausibility_interval(
        self, name: str, cutoff: float = 0.1465, profile: bool = True
    ) -> tuple[float, float]:
        """Return the values of a parameter whose relative likelihood is at least ``cutoff``.

        Parameters
        ----------
        name : str
            The parameter.
        cutoff : float
            The default gives the 95% profile interval.
        profile : bool
            As in ``relative_likelihood``. The intervals printed by Jagger (1984) have
            ``cutoff=0.05, profile=False``.

        Returns
        -------
        tuple of float
            The lower and upper limit.

        Examples
        --------
        >>> import clustersurv as cs
        >>> rats = cs.datasets.load("rats").query("sex == 'f'")
        >>> res = cs.FrailtyPH.from_formula("time + status ~ rx | litter", rats).fit()
        >>> [round(limit, 2) for limit in res.plausibility_interval("rx", 0.05, profile=False)]
        [0.27, 1.47]
        """
        check_share("cutoff", cutoff)
        self._record.warn_if_pseudo_likelihood("A plausibility interval")
        return likelihood_limits(self._record, self._record.index(name), -np.log(cutoff), profile)

    def hazard_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the factor by which a unit of each covariate multiplies the hazard.

        In a matched or frailty model this compares members of the same cluster.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the limits, which are symmetric on the log scale. With
            ``firth=True`` and model-based errors they are profile limits instead.

        Returns
        -------
        DataFrame
            ``estimate``, ``lower``, ``upper`` and ``pvalue``, without the intercept.

        Examples
        --------
        >>> import clustersurv as cs
        >>> rats = cs.datasets.load("rats").query("sex == 'f'")
        >>> res = cs.FrailtyPH.from_formula("time + status ~ rx | litter", rats).fit()
        >>> res.hazard_ratios().round(3)
            estimate  lower  upper  pvalue
        rx     2.478  1.318  4.661   0.005
        """
        return self._checked_ratios("hazard", alpha)

    def time_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the factor by which a unit of each covariate multiplies the time to the event.

        With a Weibull hazard it is ``exp(-coefficient / shape)``, and its limits allow for the
        uncertainty in the shape.

        Parameters
        ----------
        alpha : float
            One minus the coverage of the limits, which are symmetric on the log scale.

        Returns
        -------
        DataFrame
            ``estimate``, ``lower``, ``upper`` and ``pvalue``, without the intercept.

        Examples
        --------
        >>> import clustersurv as cs
        >>> rats = cs.datasets.load("rats").query("sex == 'f'")
        >>> res = cs.FrailtyPH.from_formula("time + status ~ rx | litter", rats).fit()
        >>> res.time_ratios().estimate.round(2).tolist()
        [0.79]
        """
        return self._checked_ratios("time", alpha)

    def _checked_ratios(self, kind: str, alpha: float) -> pd.DataFrame:
        for caveat in ratio_caveats(self._record, kind, alpha):
            caveat.issue()
        return ratio_table(self._record, kind, alpha)
