"""The result of `power` and `sample_size`."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...base.report import Grid, Report, Summarised
from .large_sample import LargeSample
from .trial import DESIGNS


@dataclass(frozen=True, repr=False, eq=False)
class Plan(Summarised):
    """A trial and its power. Printing it shows the assumptions too.

    Attributes
    ----------
    n_clusters : int
        The pairs, matched sets or clusters, in both arms together.
    power : float
    power_mcse : float
        The Monte Carlo standard error of a simulated power. Zero for the formula.
    failures : float
        The share of simulated trials with no usable fit, which count as not rejecting. NaN for
        the formula.
    n_subjects, n_events : float
        Their expected numbers.
    hazard_ratio : float
        The assumed effect within a cluster.
    estimand : float
        The hazard ratio that the analysis estimates in a large trial. Only that of ``CoxPH``
        differs from ``hazard_ratio``.
    se : float
        The large-sample standard error of the estimated log hazard ratio.
    df : float
        The degrees of freedom that the formula gives the t test of a cluster-randomised trial.
        Infinite for the other designs, whose test is a z test.
    """

    _limit: LargeSample
    n_clusters: int
    power: float
    power_mcse: float = 0.0
    failures: float = np.nan
    _n_replicates: int = 0

    @property
    def n_subjects(self) -> float:
        return float(self.n_clusters * np.mean(self._limit.trial.sizes))

    @property
    def n_events(self) -> float:
        return float(self.n_clusters * self._limit.events.sum())

    @property
    def hazard_ratio(self) -> float:
        return float(self._limit.trial.hazard_ratio)

    @property
    def estimand(self) -> float:
        return float(np.exp(self._limit.effect))

    @property
    def se(self) -> float:
        return float(np.sqrt(self._limit.variance / self.n_clusters))

    @property
    def df(self) -> float:
        return float(self._limit.df(self.n_clusters))

    def summary(self) -> Report:
        """Return the plan and its assumptions, as printing shows them.

        Returns
        -------
        Summary
            With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.

        Examples
        --------
        >>> import clustersurv as cs
        >>> print(cs.planning.power("paired", 0.6, 120, tau=0.3).summary().title)
        Paired trial
        """
        trial = self._limit.trial
        least, most = min(trial.sizes), max(trial.sizes)
        clusters = f"{self.n_clusters} of size {least}" + (f" to {most}" if most > least else "")
        title, split = DESIGNS[trial.design]
        control, treated = self._limit.events / trial.members
        censored = 1 - self.n_events / self.n_subjects
        source = "noncentral t formula" if trial.small_sample else "large-sample formula"
        if self._n_replicates:
            source = (
                f"Monte Carlo error {self.power_mcse:.3f}; {self._n_replicates} trials, "
                f"{self.failures:.1%} failed"
            )
        tau = trial.theta / (trial.theta + 2)
        analysis = "CoxPH with robust errors" if trial.analysis == "CoxPH" else trial.analysis
        test = "Wald test"
        if trial.small_sample:
            analysis, test = f"{trial.analysis} with cov_type='small_sample'", "t test"
        facts = [
            ("Power", f"{self.power:.3f} ({source})"),
            ("Clusters", f"{clusters}, {split}"),
            ("Expected", f"{self.n_events:.0f} events in {self.n_subjects:.0f} subjects"),
            ("Hazard ratio", f"{self.hazard_ratio:.4g} within a cluster"),
            ("Dependence", f"gamma frailty, theta = {trial.theta:.3g}, Kendall's tau = {tau:.3g}"),
            ("Censored", f"{censored:.1%} ({trial.censoring})" if trial.risk < 1 else "none"),
            ("Events seen", f"in {control:.1%} of controls and {treated:.1%} of the treated"),
            ("Analysis", f"{analysis}, two-sided {test} at {trial.alpha:g}"),
        ]
        if trial.small_sample:
            facts.append(("Degrees of freedom", f"{self.df:.1f}".removesuffix(".0")))
        notes = []
        if trial.analysis == "CoxPH" and trial.theta:
            notes = [f"CoxPH estimates the ratio in the population, here {self.estimand:.3f}."]
        return Report(f"{title} trial", [Grid(facts)], notes)


def large_sample(plan: Plan) -> LargeSample:
    """Return a plan's assumptions and large-sample results, for ``graphics.plot_power``."""
    return plan._limit
