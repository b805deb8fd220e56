"""What the models with Cox's partial likelihood share."""

from __future__ import annotations

from dataclasses import replace
from typing import ClassVar

import numpy as np

from ...base.estimate import Caveat, Estimate
from ...base.model import SurvivalModel
from ...base.traits import ModelTraits, Ratio
from ...core.arrays import Array, inverse
from ...core.cox.exact_ties import EXACT_TIES
from ...core.cox.firth import FirthLikelihood
from ...core.cox.partial import TIES, PartialLikelihood
from ...core.optimise.constraints import Subspace
from ...core.optimise.newton import Optimum, maximise
from ...core.parametric.links import LOG
from ...core.risk_sets import RiskSets
from ...core.rows import Rows
from ...exceptions import DataError
from ...formula.sample import Sample

# In standard errors. The penalty moves a group with two events about this far.
_LARGE_SHIFT = 0.3


class PartialModel(SurvivalModel):
    """A model whose baseline hazard is left unspecified."""

    _choices: ClassVar = {"ties": TIES, "firth": (False, True)}
    _likelihood: PartialLikelihood
    _sorted: tuple[object, RiskSets] | None = None

    @property
    def _is_firth(self) -> bool:
        return self._options["firth"]

    @property
    def _ties(self) -> str:
        return self._options["ties"]

    @property
    def _allows_firth(self) -> bool:
        return self._ties not in EXACT_TIES and self._link == LOG

    def _traits(self) -> ModelTraits:
        kind = "partial likelihood" + ", penalised (Firth)" * self._is_firth
        return replace(super()._traits(), likelihood_kind=kind, is_penalised=self._is_firth)

    def _separation_remedy(self) -> str:
        if self._is_firth:
            return "With Firth's penalty the cause is nearly collinear terms: remove one of them."
        if self._allows_firth:
            return "firth=True gives a finite estimate. " + super()._separation_remedy()
        return "Merge levels or remove the term."

    def _ranked(self, rows: Rows) -> Rows:
        """Return the rows with the times and strata that define the risk sets."""
        return rows

    def _risk_sets(self, rows: Rows) -> RiskSets:
        # The rank check and the kernel both need them, and sorting is much of a fit's time.
        if self._sorted is None or self._sorted[0] is not rows.time:
            self._sorted = rows.time, RiskSets.of(self._ranked(rows))
        return self._sorted[1]

    def _kernel(self, rows: Rows) -> PartialLikelihood:
        return self._build(FirthLikelihood if self._is_firth else PartialLikelihood, rows)

    def _build(self, kind: type[PartialLikelihood], rows: Rows) -> PartialLikelihood:
        return kind(self._ranked(rows), self._risk_sets(rows), self._ties, self._link)

    def _partial_likelihood(self, rows: Rows) -> PartialLikelihood:
        if self._is_firth:
            return self._build(PartialLikelihood, self._sample.rows)
        return self._likelihood

    def _penalty(self, params: Array) -> float:
        kernel = self._likelihood
        if not isinstance(kernel, FirthLikelihood):
            return 0.0
        return self.loglike(params) - kernel.unpenalised(kernel.space.working(params)).value

    def _highest_peak(
        self, found: Optimum, subspace: Subspace, maxiter: int, tol: float
    ) -> Optimum:
        if not self._is_firth or not self._likelihood.has_outlier:
            return found
        # The penalty adds a local maximum, where one outlier gives most of the information.
        plain = maximise(self._partial_likelihood(self._sample.rows), None, subspace, maxiter, tol)
        if plain.outcome != "converged":
            return found
        other = maximise(self._likelihood, plain.params, subspace, maxiter, tol)
        return other if other.value > found.value + 1e-6 else found

    def _amended(self, estimate: Estimate) -> Estimate:
        kernel = self._likelihood
        if not isinstance(kernel, FirthLikelihood):
            return estimate
        # The covariance is the inverse of the unpenalised information.
        with np.errstate(all="ignore"):
            unpenalised = kernel.unpenalised(kernel.space.working(estimate.params))
        basis = self._subspace(estimate.constraints).basis
        jacobian = kernel.space.matrix @ basis * ~estimate.fixed[:, None]
        covariance = jacobian @ inverse(-basis.T @ unpenalised.hessian @ basis) @ jacobian.T
        return replace(
            estimate,
            model_covariance=(covariance + covariance.T) / 2,
            details={"penalty": estimate.llf - unpenalised.value},
        )

    def _robust_caveats(self, estimate: Estimate, cov_type: str) -> list[Caveat]:
        if not self._is_firth:
            return []
        shift = self._influence(estimate).sum(axis=1)
        held = shift**2 > _LARGE_SHIFT**2 * np.diag(estimate.model_covariance)
        if not held.any():
            return []
        names = ", ".join(f"`{self.exog_names[j]}`" for j in np.flatnonzero(held))
        message = (
            f"The estimate of {names} rests largely on Firth's penalty, so errors with "
            f"cov_type={cov_type!r} can be far too small. Compare them with cov_type='nonrobust'."
        )
        return [Caveat("bias", message)]

    def _check_firth(self) -> None:
        if self._is_firth and not self._allows_firth:
            raise ValueError("firth=True needs ties='efron' or 'breslow', and the log link.")

    def _ratios(self) -> dict[str, Ratio]:
        return {"hazard": Ratio(1)} if self._link == LOG else {}

    def _facts(self) -> list[tuple[str, str]]:
        return [("Ties", self._ties)]

    def _at_risk(self, sample: Sample) -> Array:
        """Mask the rows that are in some risk set."""
        if sample.rows.weights is not None and self._ties in EXACT_TIES:
            raise DataError(f"ties={self._ties!r} cannot use weights. Use 'efron' or 'breslow'.")
        sets = self._risk_sets(sample.rows)
        return sets.scatter(np.ones(len(sets.order)), len(sample)) > 0

    def _one_risk_set_suffices(self, rows: Rows) -> bool:
        """Say whether a single event has ample information, which saves a pass over large data."""
        is_plain = rows.offset is None and self._link == LOG and self._ties not in EXACT_TIES
        weights, ranges = rows.case_weights, np.ptp(rows.exog, axis=1)
        if len(rows) < 10_000 or not is_plain or not ranges.all():
            return False
        covariance = self._risk_sets(rows).middle_covariance(rows.exog, weights)
        least = np.linalg.eigvalsh(covariance / np.outer(ranges, ranges))[0]
        return bool(least * weights.min() > 1e-11 * weights @ rows.status)

    def _check_information(self, sample: Sample) -> Sample:
        """Refuse a column that varies within strata but within no risk set, as time itself does."""
        if sample.names and (sample.rows.entry is not None or self._ties in EXACT_TIES):
            if self._one_risk_set_suffices(sample.rows):
                return sample
            kernel = self._kernel(sample.rows)
            information = kernel.at(kernel.start()).information()
            values, vectors = np.linalg.eigh(information)
            if values[0] < 1e-13 * sample.rows.case_weights @ sample.rows.status:
                involved = np.flatnonzero(np.abs(vectors[:, 0]) > 0.01)
                names = ", ".join(f"`{sample.names[j]}`" for j in involved)
                raise DataError(
                    f"The risk sets hold no information on {names}. A function of time alone is "
                    "part of the baseline hazard: keep its interactions, and drop its main effect."
                )
        return sample
