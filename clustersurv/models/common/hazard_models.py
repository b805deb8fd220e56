"""What the models with a parametric baseline hazard share."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np

from ...base.estimate import Caveat, Estimate
from ...base.model import SurvivalModel
from ...base.specification import Specification
from ...base.traits import Ratio
from ...core.arrays import Array
from ...core.parametric.baselines import BASELINES, KNOTTED, Baseline
from ...core.parametric.hazards import ProportionalHazards
from ...formula.sample import Sample
from .knots import check_pieces, check_visits, default_knots, read_knots
from .strata import by_stratum, check_strata

#: Every value of ``baseline=``, for a model's ``_choices``.
BASELINE_CHOICES = (*BASELINES, *KNOTTED)


class BaselineModel(SurvivalModel):
    """A model with the options ``baseline`` and ``knots``, and a baseline for each stratum."""

    @property
    def knots(self) -> Array:
        """The knots of a piecewise or spline baseline, as times. Empty for the others.

        Examples
        --------
        >>> import clustersurv as cs
        >>> leukemia = cs.datasets.load("leukemia")
        >>> formula = "time + status ~ 1"
        >>> cs.ParametricPH.from_formula(formula, leukemia, baseline="piecewise").knots.tolist()
        [5.0, 8.0, 13.0]
        """
        return self._baseline_hazard().knots

    def _fix_knots(self, sample: Sample) -> Sample:
        """Check the strata and ``knots``, and fix the knots."""
        check_strata(sample)
        name, given = self._options["baseline"], self._options["knots"]
        if name not in KNOTTED:
            if given is not None:
                raise ValueError(
                    f"baseline={name!r} has no knots. Leave `knots` out, or use "
                    "baseline='piecewise' or 'spline'."
                )
            return sample
        if given is None:
            knots = default_knots(sample, name)
        else:
            # Options are saved with a result, so they must be plain data that no caller can change.
            knots = self._options["knots"] = read_knots(given, name)
            if name == "piecewise":
                check_pieces(sample, knots)
            if self._options.get("point") is None:
                check_visits(sample, name, knots)
        return replace(sample, model_constants=sample.model_constants | {"knots": list(knots)})

    def _baseline_hazard(self) -> Baseline:
        name = self._options["baseline"]
        if name in KNOTTED:
            return KNOTTED[name](self._sample.model_constants["knots"])
        return BASELINES[name]()

    def _family(self) -> ProportionalHazards:
        return ProportionalHazards(self._baseline_hazard(), self._sample.n_strata)

    def _ancillary(self) -> dict[str, str]:
        baseline, sample = self._baseline_hazard(), self._sample
        knots, meanings = baseline.knots, [""] * len(baseline.names)
        if self._options["baseline"] == "piecewise":
            meanings = [f"{start:g} to {end:g}" for start, end in pairwise(knots)]
            meanings.append(f"after {knots[-1]:g}")
        elif self._options["baseline"] == "spline":
            meanings = [f"at {knot:g}" for knot in knots[1:]]
        texts = [meaning for meaning in meanings for _ in range(sample.n_strata)]
        return dict(zip(by_stratum(baseline.names, sample), texts, strict=True))

    def _facts(self) -> list[tuple[str, str]]:
        knots = ", ".join(f"{knot:g}" for knot in self.knots)
        return ([("Knots", knots)] if knots else []) + super()._facts()

    def _ratios(self) -> dict[str, Ratio]:
        return hazard_model_ratios(self._options["baseline"], self._sample)

    def _amended(self, estimate: Estimate) -> Estimate:
        """Add advice on the knots to a fit that failed in the baseline's parameters."""
        if not any(c.kind == "convergence" and "`baseline[" in c.message for c in estimate.caveats):
            return estimate
        message = (
            f"The {self._options['baseline']} baseline has more knots than these data can support. "
            "Between two of them the hazard may be heading for zero or infinity, or no visit may "
            "tell it from its neighbours. Give fewer `knots`, with events between each two in "
            "every stratum."
        )
        return replace(estimate, caveats=[*estimate.caveats, Caveat("convergence", message)])

    def _embed(self, other: Specification, params: Array, matrix: Array, shift: Array) -> None:
        """Express a Weibull fit as a spline that is linear in log time."""
        sample, theirs = self._sample, list(other._ancillary())
        if self._options["baseline"] != "spline" or other._options.get("baseline") != "weibull":
            return
        y = np.log(sample.model_constants["knots"])
        ours, p = list(self._ancillary()), len(sample.names)
        stratified = "strata" in sample.labels
        levels = np.array(by_stratum(self._baseline_hazard().names, sample))
        for stratum, name in enumerate(by_stratum(("shape",), sample)):
            name = name if name in theirs else "shape"
            if name not in theirs or sample.rows.constant is None:
                return
            j = len(other._sample.names) + theirs.index(name)
            level, slope = np.zeros((2, len(shift)))
            level[:p] = np.eye(p)[stratum] if stratified else sample.rows.constant
            later = [p + ours.index(own) for own in levels[stratum :: sample.n_strata]]
            slope[later] = y[1:] - y[0]
            # The log hazard gains log(shape) + (shape - 1) log t, here linearised at the estimate.
            slope += y[0] * level
            matrix[:, j] += level / params[j] + slope
            shift += level * (np.log(params[j]) - 1) - slope


def hazard_model_ratios(baseline: str, sample: Sample) -> dict[str, Ratio]:
    """A hazard ratio is also a time ratio if the hazard is a power of time, the same for all."""
    ratios = {"hazard": Ratio(1)}
    if baseline == "exponential":
        ratios["time"] = Ratio(-1)
    elif baseline == "weibull" and "strata" not in sample.labels:
        ratios["time"] = Ratio(-1, "shape")
    return ratios
