"""Intervals for parameters and for ratios, and the shape of the likelihood."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from ...core.arrays import Array
from ...core.optimise.likelihood import Bounds
from ...core.optimise.profile import MAX_EVALUATIONS, Profile
from ..estimate import Caveat
from ..requirements import check_alpha, check_choice, check_share
from ..saving.names import CacheKey
from .fitted import Fitted

# Evaluations of the likelihood for a profile limit that stands in for a Wald one, and for each
# further one after a failure. An infinite coefficient's limit takes up to 200 on ordinary data.
_BUDGET, _BUDGET_AFTER_FAILURE = 400, 60
_LARGEST_LOG = 700.0  # beyond it, exp overflows


def _within(bounds: Bounds, limits: Array, centre: float, margin: Array) -> Array:
    """Cut Wald limits at ends that can be attained, or else redo them on the logit scale."""
    if bounds.upper_attained:
        return np.clip(limits, bounds.lower, bounds.upper)
    width = bounds.upper - bounds.lower
    share = (centre - bounds.lower) / width
    line = special.logit(share) + margin / (width * share * (1 - share))
    return bounds.lower + width * special.expit(line)


class Intervals(Fitted):
    """Wald, profile and plausibility intervals."""

    def conf_int(self, alpha: float = 0.05, method: str = "wald") -> Array:
        """Return confidence limits for the parameters.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        method : {"wald", "profile", "percentile"}
            Wald limits of positive parameters are symmetric on the log scale, and no limit leaves
            a parameter's range. A parameter at an end of its range, or without a finite estimate,
            has no Wald limits and gets profile ones: NaN if the fit did not converge, or if a short
            search does not find them. "profile" searches for longer.
            "percentile" takes quantiles of the estimates of a bootstrap fit.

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
            self._warn_if_pseudo_likelihood("A profile interval")
            limits = [self._profile_limits(j, alpha, True) for j in range(len(self.params))]
            return np.array(limits).reshape(-1, 2)
        margin = np.outer(self.bse, [-1, 1]) * self._critical_value(alpha)
        centre = self.params[:, None]
        with np.errstate(all="ignore"):
            logged = (self._estimate.positive & ~self._estimate.fixed)[:, None]
            wald = np.where(logged, centre * np.exp(margin / centre), centre + margin)
            bounds = self._estimate.bounds
            if bounds is not None and not self._estimate.fixed[bounds.index]:
                j = bounds.index
                wald[j] = _within(bounds, wald[j], self.params[j], margin[j])
        for j in np.flatnonzero(self._estimate.boundary | (self._estimate.diverging != 0)).tolist():
            wald[j] = self._profile_limits(j, alpha)
        return wald

    @property
    def _shown_by_profile(self) -> Array:
        """Mask the penalised estimates: near separation their Wald limits cover poorly."""
        trusted = self.converged and self.cov_type == "nonrobust"
        usable = self.model._is_penalised and trusted and not self._is_pseudo_likelihood
        return ~self._estimate.fixed & usable

    def _profile(self, index: int, refit: bool = True) -> Profile:
        estimate = self._estimate
        subspace = self.model._subspace(estimate.constraints)
        return Profile(
            self.model._likelihood, subspace, self.params, estimate.model_covariance, index, refit
        )

    def _limits(self, index: int, fall: float, refit: bool = True) -> tuple[float, float]:
        limits, reliable = self._search_limits(index, fall, refit, MAX_EVALUATIONS)
        self._warn_of_profile(index, reliable)
        return limits

    def _search_limits(
        self, index: int, fall: float, refit: bool, budget: int
    ) -> tuple[tuple[float, float], bool]:
        """Return the limits, and whether the refits along the way converged."""
        if self._estimate.fixed[index]:
            return (float(self.params[index]), float(self.params[index])), True
        profile, heading = self._profile(index, refit), self._estimate.diverging[index]
        lower, upper = (
            side * np.inf if side == heading else profile.limit(fall, side, bool(heading), budget)
            for side in (-1, 1)
        )
        return (lower, upper), profile.reliable

    def _warn_if_unreliable(self, profile: Profile) -> None:
        self._warn_of_profile(profile.index, profile.reliable)

    def _warn_of_profile(self, index: int, reliable: bool) -> None:
        if not reliable or (self._failed and not self._estimate.fixed[index]):
            self._profile_caveat(index).issue()

    def _profile_caveat(self, index: int) -> Caveat:
        name = self._names[index]
        return Caveat("convergence", f"A fit along the profile of `{name}` did not converge.")

    def _profile_caveats(self, indices: list[int], alpha: float) -> list[Caveat]:
        """Repeat the warnings that came with the stored limits of these parameters."""
        keys = {j: CacheKey.PROFILE_UNRELIABLE.format(index=j, alpha=float(alpha)) for j in indices}
        return [self._profile_caveat(j) for j in indices if self._cache.get(keys[j])]

    def _profile_limits(self, index: int, alpha: float, asked: bool = False) -> tuple[float, float]:
        """Find and keep profile limits. Unless the user ``asked`` for them, the search is short."""
        key = CacheKey.PROFILE_LIMITS.format(index=index, alpha=float(alpha))
        unreliable = CacheKey.PROFILE_UNRELIABLE.format(index=index, alpha=float(alpha))
        if key in self._cache and not (asked and self._cache.get(unreliable)):
            return self._cache[key]
        can_refit = len(self.model._sample) and self.model._has_likelihood
        if not can_refit or (self._failed and not asked):
            # Only the side that needs no refit is known.
            value, bounds = float(self.params[index]), self._estimate.bounds
            if self._estimate.boundary[index]:
                on_top = bounds is not None and (bounds.index, bounds.upper) == (index, value)
                return (np.nan, value) if on_top else (value, np.nan)
            heading = self._estimate.diverging[index]
            return -np.inf if heading < 0 else np.nan, np.inf if heading > 0 else np.nan
        # With fewer events than parameters, the refits run off to infinity one after another.
        hopeless = not self.converged and self.n_events < self._estimate.n_free
        hopeless |= CacheKey.PROFILE_FAILED in self._cache
        budget = _BUDGET_AFTER_FAILURE if hopeless else _BUDGET
        fall = stats.chi2.isf(alpha, 1) / 2
        limits, reliable = self._search_limits(
            index, fall, True, MAX_EVALUATIONS if asked else budget
        )
        self._warn_of_profile(index, reliable)
        self._cache |= {key: limits, unreliable: not reliable}
        if np.isnan(limits).any():
            self._cache[CacheKey.PROFILE_FAILED] = True
        return limits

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
        """
        index = self._index(name)
        if self._estimate.fixed[index]:
            raise ValueError(f"`{name}` is fixed in this fit.")
        self._warn_if_pseudo_likelihood("The relative likelihood")
        curve = self._profile(index, profile)
        grid = np.atleast_1d(np.asarray(values, dtype=float))
        if not np.isfinite(grid).all():
            raise ValueError("`values` holds an infinite or missing number. Give finite values.")
        falls = np.empty(len(grid))
        # Working outwards from the estimate starts each refit close to its answer.
        for i in np.argsort(np.abs(grid - self.params[index])):
            falls[i] = curve.fall(float(grid[i]))
        self._warn_if_unreliable(curve)
        return pd.Series(np.exp(-falls), pd.Index(grid, name=name), name="relative_likelihood")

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
        self._warn_if_pseudo_likelihood("A plausibility interval")
        return self._limits(self._index(name), -np.log(cutoff), profile)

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
        """
        return self._checked_ratios("time", alpha)

    def _ratio_factors(self, kind: str) -> tuple[Array, Array]:
        """Return what turns each slope into a log ratio, and the gradients of those logs."""
        ratios = self.model._ratios()
        if kind not in ratios:
            other = "".join(f" It has {name}_ratios()." for name in ratios)
            raise ValueError(
                f"In this model a covariate does not multiply the {kind} by a constant, so there "
                f"is no {kind} ratio.{other}"
            )
        sign, divisor = ratios[kind]
        slopes = self._slopes
        index = None if divisor is None else self._ancillary_index(divisor)
        factor = sign / (1.0 if index is None else self.params[index])
        gradient = factor * np.eye(len(self.params))[slopes]
        if index is not None:
            gradient[:, index] = -factor * self.params[slopes] / self.params[index]
        return np.full(len(slopes), factor), gradient

    def _checked_ratios(self, kind: str, alpha: float) -> pd.DataFrame:
        for caveat in self._ratio_caveats(kind, alpha):
            caveat.issue()
        return self._ratio_table(kind, alpha)

    def _ratio_caveats(self, kind: str, alpha: float) -> list[Caveat]:
        """Name the finite coefficients whose ratios or limits overflow."""
        sizes = abs(self._log_ratios(kind, alpha)[0])
        sizes = np.max(sizes, axis=1, where=np.isfinite(sizes), initial=0.0)
        lost = (sizes > _LARGEST_LOG) & (self._estimate.diverging[self._slopes] == 0)
        if self._failed or not lost.any():
            return []
        names = ", ".join(f"`{self._names[self._slopes[row]]}`" for row in np.flatnonzero(lost))
        message = (
            f"The ratio for one unit of {names}, or a limit of it, is out of range and shows as 0 "
            f"or inf. Multiply the covariate by {10 ** np.ceil(np.log10(sizes[lost].max())):g}, or "
            "read the coefficient."
        )
        return [Caveat("data", message)]

    def _ratio_table(self, kind: str, alpha: float) -> pd.DataFrame:
        logs, z = self._log_ratios(kind, alpha)
        with np.errstate(all="ignore"):
            table = np.column_stack([np.exp(logs), self._pvalue(z)])
        names = [self._names[j] for j in self._slopes]
        return pd.DataFrame(table, index=names, columns=["estimate", "lower", "upper", "pvalue"])

    def _log_ratios(self, kind: str, alpha: float) -> tuple[Array, Array]:
        """Return each slope's log ratio with its two limits, and its Wald statistic."""
        check_alpha(alpha)
        slopes, (factors, gradient) = self._slopes, self._ratio_factors(kind)
        logs = factors * self.params[slopes]
        variance = np.einsum("ij,jk,ik->i", gradient, self.cov_params_default, gradient)
        with np.errstate(all="ignore"):
            se = np.sqrt(variance)
            limits = logs[:, None] + np.outer(se, [-1, 1]) * self._critical_value(alpha)
            z = logs / np.where(self._estimate.fixed[slopes] | (se == 0), np.nan, se)
            for row in np.flatnonzero(self._shown_by_profile[slopes]):
                limits[row] = np.sort(
                    factors[row] * np.array(self._profile_limits(slopes[row], alpha))
                )
            for row in np.flatnonzero(self._estimate.diverging[slopes]):
                factor = factors[row]
                limits[row] = np.sort(factor * np.array(self._profile_limits(slopes[row], alpha)))
                logs[row], z[row] = factor * self._estimate.diverging[slopes[row]] * np.inf, np.nan
        return np.column_stack([logs, limits]), z
