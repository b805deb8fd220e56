"""What the parametric regressions share: the option of imputing a point for each interval."""

from __future__ import annotations

from dataclasses import replace

from ...base.estimate import Caveat
from ...base.requirements import Accepts
from ...base.traits import ModelTraits
from ...core.rows import Rows
from ..common.points import POINTS, IntervalResults
from ..common.simulable import SimulableModel


class ParametricResults(IntervalResults):
    """Results of a parametric regression that takes intervals."""

    model: ParametricModel

    def _at_points(self, point: str | None) -> ParametricModel:
        return self.model._with_sample(self.model._sample, point=point)


class ParametricModel(SimulableModel):
    """A regression for independent rows under any censoring, with the option ``point``."""

    _accepts = Accepts(
        cluster_role="robust", weights="row", entry=True, intervals=True, strata=True
    )
    _results_class = ParametricResults

    @property
    def _takes_points(self) -> bool:
        return self._options["point"] is not None and self._sample.rows.upper is not None

    def _traits(self) -> ModelTraits:
        if not self._takes_points:
            return super()._traits()
        kind = f"pseudo-likelihood, point={self._options['point']!r}"
        return replace(super()._traits(), likelihood_kind=kind)

    def _at_points(self, rows: Rows) -> Rows:
        fraction = POINTS[self._options["point"]]
        if fraction is None:
            return rows
        return replace(rows, time=rows.point_times(fraction), upper=None)

    def _rows_as_modelled(self) -> Rows:
        return self._at_points(self._sample.rows)

    def _caveats(self) -> list[Caveat]:
        if not self._takes_points:
            return []
        message = (
            f"point={self._options['point']!r} treats {self._sample.rows.bounded.sum()} intervals "
            "as exact times, which biases the estimates. Leave `point` out for the true "
            "likelihood; compare_points() shows the difference."
        )
        return [Caveat("bias", message)]
