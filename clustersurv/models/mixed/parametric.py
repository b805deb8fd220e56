"""What the parametric mixed models share: the choice of an integral."""

from __future__ import annotations

from dataclasses import replace
from numbers import Integral

import numpy as np

from ...base.estimate import Caveat, Estimate
from ...base.requirements import Accepts
from ...core.arrays import Array
from ...core.mixed.loadings import integrable_parts
from ...core.mixed.parametric import ByLaplace, ByQuadrature
from ...core.mixed.quadrature import NODES, TOLERANCE
from ...core.mixed.terms import RandomTerm
from ...core.rows import Rows
from ...exceptions import DataError
from ...formula.sample import Sample
from ..frailty.truncation import ParametricFrailty
from .base import MixedModel
from .results import MixedResults
from .structure import Structure

_QUADRATURE_TAKES = (
    "one grouping with up to three effects, two nested intercepts, or families of up to three"
)


class ParametricMixedModel(MixedModel, ParametricFrailty):
    """A mixed model with a ``_family``, and the options ``truncation`` and ``nodes``."""

    _accepts = Accepts(
        cluster_role="random",
        weights="cluster",
        entry=True,
        intervals=True,
        strata=True,
        random_terms=True,
    )
    _results_class = MixedResults

    def _with_structure(self, sample: Sample) -> Sample:
        self._check_truncation(sample)
        sample, nodes = super()._with_structure(sample), self._options["nodes"]
        is_count = isinstance(nodes, Integral) and not isinstance(nodes, bool)
        if nodes is not None and not (is_count and (nodes == 1 or NODES[0] <= nodes <= NODES[-1])):
            raise ValueError(
                f"nodes must be 1 for Laplace's approximation, or a whole number from {NODES[0]} "
                f"to {NODES[-1]}, not {nodes!r}."
            )
        structure = Structure.of(sample, self._options["relatedness"])
        can_integrate = integrable_parts(structure.terms(sample.rows)) is not None
        can_integrate &= structure.is_clustered
        if not can_integrate and nodes not in (None, 1):
            raise ValueError(f"Quadrature takes {_QUADRATURE_TAKES}. Leave `nodes` out.")
        if sample.rows.weights is not None and (nodes == 1 or not can_integrate):
            raise DataError(
                "Laplace's approximation cannot use weights. Quadrature can, for "
                f"{_QUADRATURE_TAKES}."
            )
        return replace(
            sample, model_constants=sample.model_constants | {"integrable": can_integrate}
        )

    @property
    def _is_laplace(self) -> bool:
        return self._options["nodes"] == 1 or not self._sample.model_constants["integrable"]

    def _resolution(self, params: Array) -> float:
        return self._family().resolution(self._family_params(params))

    def _kernel(self, rows: Rows) -> ByLaplace | ByQuadrature:
        parts = rows, self._family(), self._structure.terms(rows), self._conditions_on_entry(rows)
        return (
            ByLaplace(*parts) if self._is_laplace else ByQuadrature(*parts, self._options["nodes"])
        )

    def _exact_model(self, terms: list[RandomTerm]) -> str:
        return "leave `nodes` out"

    def _integration(self, estimate: Estimate) -> tuple[str, list[Caveat]]:
        kernel = self._likelihood
        if not isinstance(kernel, ByQuadrature):
            return "Laplace's approximation", []
        if kernel.is_single:
            return "adaptive quadrature (trapezoid rule)", []
        if not np.isfinite(estimate.llf):
            return "adaptive Gauss-Hermite quadrature", []
        params = kernel.space.working(estimate.params)
        with np.errstate(all="ignore"):
            rules = kernel.rules(params[: kernel.n_fixed], kernel.factors(params))
        nodes, change = max(rule.nodes for rule in rules), max(rule.change for rule in rules)
        message = (
            f"The quadrature has not settled: the step to {nodes} nodes for each effect moved "
            f"the log-likelihood by {change:.2g}. The estimates may be off, most of all a large "
            "`sd`. Simplify the random terms."
        )
        caveats = [Caveat("bias", message)] if change > 10 * TOLERANCE else []
        return f"adaptive Gauss-Hermite quadrature, {nodes} nodes for each effect", caveats
