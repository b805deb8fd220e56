"""The two parts of a joint model: their rows, their columns and their curves."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...base.model import SurvivalModel
from ...base.traits import ClusterEffect, SurvivalCurves
from ...core.arrays import Array
from ...core.cox.baseline import StepBaseline
from ...core.cox.frailty_curves import frailty_baseline
from ...core.effects import EffectDistribution
from ...core.frailty.distributions import FRAILTIES
from ...core.joint.cox import JointPartial
from ...core.joint.integral import JointEffects, JointIntegral
from ...core.joint.likelihood import JointLikelihood
from ...core.parametric.baselines import Weibull
from ...core.parametric.hazards import ProportionalHazards
from ...core.rows import Rows
from ...core.sampling.times import LogFrailty
from ...formula.new_data import NewData
from ..frailty.frailty_cox_results import frailty_curves

PARTS = EVENT, TERMINAL = "event", "terminal"


@dataclass(frozen=True)
class JointEffect(ClusterEffect):
    """A frailty u on the recurrences, and u**alpha on death. Its parameters are the last two."""

    is_frailty = True
    name: str  # the key in FRAILTIES

    def prior(self, params: Array) -> JointEffects:
        density, none = FRAILTIES[self.name]().density, np.zeros((2, 0))
        assert density is not None
        return JointIntegral(density, none, none, params[-2], params[-1]).prior()

    def sampler(self, params: Array) -> LogFrailty:
        return LogFrailty(self.name, float(params[-2]))


class JointModel(SurvivalModel):
    """A model whose sample has ``parts``, and the columns of both in its design."""

    _likelihood: JointLikelihood

    @property
    def _is_cox(self) -> bool:
        return bool(self._options["baseline"] == "cox")

    def _cluster_effect(self) -> JointEffect:
        return JointEffect(False, self._options["frailty"])

    def _positions(self, part: str) -> Array:
        """Find a part's parameters."""
        assert self._sample.parts is not None
        first, second = map(len, self._sample.parts.values())
        return np.arange(first) if part == EVENT else first + np.arange(second)

    @property
    def _intercepts(self) -> list[int]:
        return [] if self._is_cox else [int(self._positions(part)[0]) for part in PARTS]

    @property
    def _slopes(self) -> list[int]:
        columns = np.flatnonzero(self._sample.coefficient_columns >= 0).tolist()
        return [j for j in columns if j not in self._intercepts]

    def _part_rows(self, rows: Rows, part: str) -> Rows:
        """Return the rows with one part's columns, and its events as the status."""
        columns = self._sample.coefficient_columns[self._positions(part)]
        exog = rows.exog[columns[columns >= 0]]
        status = rows.status if part == EVENT else rows.extras["terminal"]
        constant = None if self._is_cox else np.eye(len(exog))[0]
        return replace(rows, exog=exog, status=status, constant=constant, cause=None, extras={})

    def _part_data(self, new: NewData, part: str) -> NewData:
        """Give new rows a column for every coefficient, which is zero unless it is this part's."""
        columns, own = self._sample.coefficient_columns, self._positions(part)
        exog, own = np.zeros((len(columns), new.exog.shape[1])), own[columns[own] >= 0]
        exog[own] = new.exog[columns[own]]
        path = new.path and replace(new.path, cells=self._part_data(new.path.cells, part))
        return replace(new, exog=exog, path=path)

    def _family(self) -> ProportionalHazards:
        return ProportionalHazards(Weibull())

    def _family_params(self, params: Array) -> Array:
        return params[-3:-2]

    def _baselines(self, params: Array) -> list[StepBaseline]:
        """Return each part's baseline, with a centre for every coefficient."""
        likelihood, found = self._likelihood, []
        assert isinstance(likelihood, JointPartial)
        working = likelihood.space.working(params)
        for jumps, own in zip(likelihood.solved(working).parts, likelihood.slices, strict=True):
            baseline = frailty_baseline(jumps, working[own])
            centres = np.zeros((len(params) - 2, baseline.centres.shape[1]))
            centres[own] = baseline.centres
            found.append(replace(baseline, centres=centres))
        return found

    def _part_curves(
        self,
        params: Array,
        new: NewData,
        effects: EffectDistribution | None,
        part: str,
        baselines: list[StepBaseline] | None = None,
    ) -> SurvivalCurves:
        """Return one part's curves, for rows that have its columns. Only death's take effects."""
        if self._is_cox:
            baseline = (baselines or self._baselines(params))[PARTS.index(part)]
            return frailty_curves(params, new, effects, baseline)
        with_own_shape = params.copy()
        with_own_shape[-3] = params[self._positions(part)[-1]]
        return super()._curves(with_own_shape, new, effects)

    def _curves(
        self, params: Array, new: NewData, effects: EffectDistribution | None
    ) -> SurvivalCurves:
        return self._part_curves(params, self._part_data(new, TERMINAL), effects, TERMINAL)
