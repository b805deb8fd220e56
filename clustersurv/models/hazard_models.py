"""What the models with a parametric baseline hazard share."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from ..base.estimate import Doubt, Estimate
from ..base.requirements import check_choice
from ..base.specification import Ratio, Specification
from ..core.arrays import Array
from ..core.baselines import BASELINES, KNOTTED, Baseline
from ..core.hazards import ProportionalHazards
from ..formula.sample import Sample
from .knots import check_pieces, check_visits, default_knots, read_knots
from .strata import by_stratum

#: Every value of ``baseline=``, for a model's ``_choices``.
BASELINE_CHOICES = (*BASELINES, *KNOTTED)


def settle_baseline(sample: Sample, options: dict[str, Any]) -> Sample:
    """Check ``baseline`` and ``knots``, and fix the knots. Call it after ``check_strata``."""
    name, given = options["baseline"], options.get("knots")
    check_choice("baseline", name, BASELINE_CHOICES)
    if name not in KNOTTED:
        if given is not None:
            raise ValueError(
                f"baseline={name!r} has no knots. Leave `knots` out, or use baseline='piecewise' "
                "or 'spline'."
            )
        return sample
    if given is None:
        knots = default_knots(sample, name)
    else:
        # Options are saved with a result, so they must be plain data that the caller cannot change.
        knots = options["knots"] = read_knots(given, name)
        if name == "piecewise":
            check_pieces(sample, knots)
        if options.get("point") is None:
            check_visits(sample, name, knots)
    return replace(sample, settled=sample.settled | {"knots": list(knots)})


def _baseline(sample: Sample, options: dict[str, Any]) -> Baseline:
    name = options["baseline"]
    return KNOTTED[name](sample.settled["knots"]) if name in KNOTTED else BASELINES[name]()


def hazard_family(sample: Sample, options: dict[str, Any]) -> ProportionalHazards:
    """Build the law of one time, with baseline parameters for each stratum."""
    return ProportionalHazards(_baseline(sample, options), sample.n_strata)


def baseline_names(sample: Sample, options: dict[str, Any]) -> dict[str, str]:
    """Name and explain the baseline's parameters."""
    baseline = _baseline(sample, options)
    knots, meanings = baseline.knots, [""] * len(baseline.names)
    if options["baseline"] == "piecewise":
        meanings = [f"{start:g} to {end:g}" for start, end in pairwise(knots)]
        meanings.append(f"after {knots[-1]:g}")
    elif options["baseline"] == "spline":
        meanings = [f"at {knot:g}" for knot in knots[1:]]
    texts = [meaning for meaning in meanings for _ in range(sample.n_strata)]
    return dict(zip(by_stratum(baseline.names, sample), texts, strict=True))


def baseline_facts(sample: Sample, options: dict[str, Any]) -> list[tuple[str, str]]:
    """Show the knots, if there are any, at the head of the summary."""
    if options["baseline"] not in KNOTTED:
        return []
    return [("Knots", ", ".join(f"{knot:g}" for knot in sample.settled["knots"]))]


def with_knot_advice(estimate: Estimate, options: dict[str, Any]) -> Estimate:
    """Explain a fit that failed in the baseline's parameters. For a model's ``_maximum``."""
    failed = any(d.kind == "convergence" and "`baseline[" in d.message for d in estimate.doubts)
    if not failed:
        return estimate
    message = (
        f"The {options['baseline']} baseline has more knots than these data can support. Between "
        "two of them the hazard may be heading for zero or infinity, or no visit may tell it from "
        "its neighbours. Give fewer `knots`, with events between each two in every stratum."
    )
    return replace(estimate, doubts=[*estimate.doubts, Doubt("convergence", message)])


def embed_weibull(
    model: Specification, other: Specification, params: Array, matrix: Array, shift: Array
) -> None:
    """Place a Weibull fit in a spline, which is then a straight line. For a model's ``_embed``."""
    sample, theirs = model._sample, list(other._ancillary())
    if model._options["baseline"] != "spline" or other._options.get("baseline") != "weibull":
        return
    y, ours, p = np.log(sample.settled["knots"]), list(model._ancillary()), len(sample.names)
    stratified = "strata" in sample.labels
    levels = np.array(by_stratum(_baseline(sample, model._options).names, sample))
    for stratum, name in enumerate(by_stratum(("shape",), sample)):
        name = name if name in theirs else "shape"
        if name not in theirs or sample.rows.constant is None:
            return
        j = len(other._sample.names) + theirs.index(name)
        level, tilt = np.zeros((2, len(shift)))
        level[:p] = np.eye(p)[stratum] if stratified else sample.rows.constant
        tilt[[p + ours.index(own) for own in levels[stratum :: sample.n_strata]]] = y[1:] - y[0]
        # The log hazard gains log(shape) + (shape - 1) log t, here linearised at the estimate.
        tilt += y[0] * level
        matrix[:, j] += level / params[j] + tilt
        shift += level * (np.log(params[j]) - 1) - tilt


def hazard_model_ratios(baseline: str, sample: Sample) -> dict[str, Ratio]:
    """A hazard ratio is also a time ratio if the hazard is a power of time, the same for all."""
    ratios = {"hazard": Ratio(1)}
    if baseline == "exponential":
        ratios["time"] = Ratio(-1)
    elif baseline == "weibull" and "strata" not in sample.labels:
        ratios["time"] = Ratio(-1, "shape")
    return ratios
