"""What a model tells the shared code about itself."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

from ..core.arrays import Array
from ..core.effects import EffectDistribution
from ..core.frailty.truncation import EntryHistory
from ..core.sampling.times import EffectSampler


@dataclass(frozen=True)
class ModelTraits:
    """Facts about a model under its options, from its ``_traits()``."""

    #: If false, the model solves estimating equations: in ``_solve``, unless ``has_objective``.
    has_likelihood: bool = True
    #: Whether those equations are the gradient of a kernel, whose value is no likelihood.
    has_objective: bool = False
    #: What ``llf`` is. Only fits of the same kind can be compared.
    likelihood_kind: str = "log-likelihood"
    #: Whether the likelihood has a penalty that changes with the number of coefficients.
    is_penalised: bool = False
    #: Whether ``score_obs`` gives each cluster's term, as a sandwich needs.
    has_scores: bool = True
    #: Whether those terms are sums over rows.
    has_row_scores: bool = False
    #: 1 if a larger linear predictor means an earlier event, and -1 if a later one.
    risk_sign: int = 1
    #: Whether a time can be negative.
    allows_negative_times: bool = False
    #: Whether intervals were checked to leave the order within clusters known.
    orders_intervals: bool = False
    #: Whether rows stay at risk after a competing event, so that curves are incidences.
    is_subdistribution: bool = False
    #: Whether its curves are mean numbers of recurrent events.
    has_mean_count: bool = False
    #: Whether the rows divide into independent clusters, which crossed random effects prevent.
    has_independent_clusters: bool = True
    #: A bound on the error of an approximate ``llf``.
    llf_error: float = 0.0

    @property
    def few_clusters_type(self) -> str | None:
        """The ``cov_type`` to advise when clusters are few, if the model has one."""
        if not self.has_independent_clusters:
            return None
        return "small_sample" if self.has_scores else "jackknife"

    @property
    def has_kernel(self) -> bool:
        """Whether the estimate maximises the model's ``_kernel``."""
        return self.has_likelihood or self.has_objective


class Ratio(NamedTuple):
    """How a coefficient gives the log of a ratio: ``sign * coefficient / divisor``."""

    sign: int
    divisor: str | None = None  # the name of an ancillary parameter


class SurvivalCurves(Protocol):
    """A curve for each row. Methods take cells: row numbers, and a time or probability for each."""

    @property
    def far_rows(self) -> Array:
        """Mask of the rows whose linear predictor is too large for floating point."""

    def cumhaz(self, rows: Array, times: Array) -> Array:
        """Return minus the log of the survival probability."""

    def hazard(self, rows: Array, times: Array) -> Array:
        """Return the hazard among those still at risk."""

    def quantile(self, rows: Array, probabilities: Array) -> Array:
        """Return the time by which this share has had the event."""

    def rmst(self, rows: Array, times: Array) -> Array:
        """Return the area under the survival curve from zero."""


@dataclass(frozen=True)
class ClusterEffect(ABC):
    """A model's random effects, from its ``_cluster_effect()``. ``params`` are as reported."""

    #: Whether the effect w acts as a frailty exp(w), and not as a shift of log time.
    is_frailty: ClassVar[bool]
    #: Whether a cluster is sampled only if all its members survive to their entries.
    conditions_on_entry: bool

    @abstractmethod
    def prior(self, params: Array) -> EffectDistribution:
        """Return the distribution of a new cluster's effect."""

    @abstractmethod
    def sampler(self, params: Array) -> EffectSampler:
        """Return what draws new effects."""


@dataclass(frozen=True)
class SharedEffect(ClusterEffect):
    """One effect for each cluster, which all its members have."""

    #: The ancillary parameter at whose zero the members are independent.
    parameter: ClassVar[str]

    @abstractmethod
    def given_history(
        self, params: Array, history: EntryHistory, curves: SurvivalCurves
    ) -> EffectDistribution:
        """Return its distribution after each history, given the rows' curves at an effect of 0."""

    @abstractmethod
    def shifted_cumhaz(
        self, curves: SurvivalCurves, rows: Array, times: Array, shift: Array | float
    ) -> Array:
        """Return the cumulative hazard of those curves at the effect ``shift``."""

    @abstractmethod
    def kendall_tau(self, params: Array) -> float:
        """Return Kendall's tau between two members' times."""
