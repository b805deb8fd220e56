"""The assumptions of a trial, checked once."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from scipy import optimize

from ...base.requirements import check_choice, check_share
from ...core.arrays import Array
from ..panels import Panels
from .censoring import PATTERNS

#: Each design's title, and who is treated in it.
DESIGNS = {
    "paired": ("Paired", "one treated in each"),
    "matched": ("Matched", "one treated in each"),
    "multicentre": ("Multi-centre", "half of each treated"),
    "cluster": ("Cluster-randomised", "half of them treated"),
}
ANALYSES = ("FrailtyPH", "MatchedCox", "CoxPH")
#: Here the times already span a hundred orders of magnitude.
_MOST_THETA = 10.0
MOST_RATIO = 1000.0
_LEAST_RISK = 1e-4
_MOST_LOG_TIME = 400.0  # survival is zero at this log time


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def check_number(name: str, value: Any, low: float, high: float, hint: str = "") -> None:
    if not (is_number(value) and low <= value <= high):
        raise ValueError(
            f"{name} must be one number from {low:g} to {high:g}, not {value!r}.{hint}"
        )


@dataclass(frozen=True)
class Trial:
    """Everything but the number of clusters.

    The unit of time gives a control with frailty one the hazard one. Arrays by arm list the
    controls first.
    """

    design: str
    hazard_ratio: float
    sizes: tuple[int, ...]
    theta: float
    #: The share with an observed event: of the controls if ``of_controls``, else of all subjects.
    risk: float
    of_controls: bool
    censoring: str
    alpha: float
    analysis: str
    #: Whether the analysis has ``cov_type="small_sample"``. No plan saved by 0.1.0 does.
    small_sample: bool = False

    def __post_init__(self) -> None:
        check_number("hazard_ratio", self.hazard_ratio, 1 / MOST_RATIO, MOST_RATIO)
        check_choice("censoring", self.censoring, PATTERNS)
        check_share("alpha", self.alpha)
        check_choice("analysis", self.analysis, ANALYSES)
        if self.design == "cluster" and self.analysis == "MatchedCox":
            raise ValueError(
                "MatchedCox compares members of one cluster, and in design='cluster' they all "
                "have the same treatment. Use analysis='FrailtyPH' or 'CoxPH'."
            )
        if self.analysis == "FrailtyPH" and max(self.sizes) == 1:
            raise ValueError(
                "Clusters of one say next to nothing about a frailty. For a trial that randomises "
                "individuals use analysis='CoxPH'."
            )

    @classmethod
    def read(
        cls,
        design: str,
        hazard_ratio: float,
        size: Any,
        theta: Any,
        tau: Any,
        censored: Any,
        control_risk: Any,
        censoring: str,
        alpha: float,
        analysis: Any,
    ) -> Trial:
        check_choice("design", design, DESIGNS)
        return cls(
            design,
            hazard_ratio,
            _read_sizes(design, size),
            _read_dependence(theta, tau),
            _read_risk(censored, control_risk),
            control_risk is not None,
            censoring,
            alpha,
            analysis.__name__ if isinstance(analysis, type) else analysis,
            small_sample=design == "cluster",
        )

    @property
    def log_hazards(self) -> Array:
        return np.log([1.0, self.hazard_ratio])

    @property
    def step(self) -> int:
        """The number of clusters is a multiple of this."""
        return 2 if self.design == "cluster" else 1

    @cached_property
    def kinds(self) -> list[tuple[float, Array]]:
        """Each kind of cluster: its share of the clusters, and its members by arm."""
        sizes, counts = np.unique(self.sizes, return_counts=True)
        shares = zip(counts / counts.sum(), sizes, strict=True)
        if self.design == "cluster":
            return [(p / 2, m * arm) for p, m in shares for arm in np.eye(2, dtype=int)]
        if self.design == "multicentre":
            halves = [(p / 2, np.array([m // 2, m - m // 2])) for p, m in shares]
            return halves + [(p, members[::-1]) for p, members in halves]
        return [(p, np.array([m - 1, 1])) for p, m in shares]

    @property
    def members(self) -> Array:
        """The subjects in an average cluster, by arm."""
        return sum(share * members for share, members in self.kinds)

    def risks(self, log_scale: float) -> Array:
        """Return each arm's share with an observed event, if follow-up has this scale."""
        if log_scale == np.inf:
            return np.ones(2)
        pattern = PATTERNS[self.censoring]
        panels = Panels(-30.0, np.log(pattern.last))
        times = np.append(np.exp(panels.nodes), pattern.last)
        masses = np.append(
            pattern.density(times[:-1]) * panels.weights, pattern.survival(times[-1:])
        )
        cumhaz = np.exp(log_scale + self.log_hazards)[:, None] * times
        marginal = np.log1p(self.theta * cumhaz) / self.theta if self.theta else cumhaz
        return -np.expm1(-marginal) @ masses

    @cached_property
    def log_scale(self) -> float:
        """The log of the scale of follow-up that gives ``risk``. Infinite without censoring."""
        if self.risk > 1 - 1e-9:
            return np.inf
        weights = np.array([1.0, 0.0]) if self.of_controls else self.members / self.members.sum()
        return optimize.brentq(lambda s: weights @ self.risks(s) - self.risk, -30.0, _MOST_LOG_TIME)


def _read_sizes(design: str, size: Any) -> tuple[int, ...]:
    if size is None and design != "paired":
        what = "one treated member and k controls make k + 1" if design == "matched" else "say 20"
        raise ValueError(f"design={design!r} needs `size`, the subjects in a cluster: {what}.")
    sizes = np.atleast_1d(2 if size is None else size)
    least, most = (1, 100_000) if design == "cluster" else (2, 1000)
    if not (
        sizes.ndim == 1
        and sizes.size
        and sizes.dtype.kind in "iuf"
        and ((sizes >= least) & (sizes <= most) & (sizes == np.floor(sizes))).all()
    ):
        raise ValueError(
            f"size must be a whole number from {least} to {most}, or a list of them, not "
            f"{size!r}. It counts every member of a cluster."
        )
    if design == "paired" and (sizes != 2).any():
        raise ValueError("Pairs have size 2. For more controls use design='matched'.")
    return tuple(int(value) for value in sizes)


def _read_dependence(theta: Any, tau: Any) -> float:
    if (theta is None) == (tau is None):
        raise ValueError(
            "Give the dependence within clusters as either `theta`, the variance of the frailty, "
            "or Kendall's `tau`. Zero means none."
        )
    if theta is None:
        check_number("tau", tau, 0, _MOST_THETA / (_MOST_THETA + 2))
        return float(2 * tau / (1 - tau))
    check_number("theta", theta, 0, _MOST_THETA)
    return float(theta)


def _read_risk(censored: Any, control_risk: Any) -> float:
    hint = " It is a share, not a percentage."
    if censored is not None and control_risk is not None:
        raise ValueError("`censored` and `control_risk` each set the follow-up, so give only one.")
    if control_risk is not None:
        check_number("control_risk", control_risk, _LEAST_RISK, 1, hint)
        return float(control_risk)
    if censored is None:
        return 1.0
    check_number("censored", censored, 0, 1 - _LEAST_RISK, hint)
    return 1 - float(censored)
