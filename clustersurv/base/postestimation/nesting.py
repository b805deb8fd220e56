"""Showing that one fit is a special case of another, before a test compares them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ...core.arrays import Array
from ..record import FitRecord
from ..saving.names import CacheKey


class Restriction(NamedTuple):
    """A smaller model, seen in the parameters of the larger one."""

    params: Array
    directions: Array  # (k, free): the ways in which the smaller model can move


def fingerprint(fit: FitRecord) -> list[float]:
    """Sum up the response in a way that ignores the order of the rows."""

    def compute() -> list[float]:
        rows = fit.require_data().rows
        time, weights = rows.point_times(), rows.case_weights
        entry = np.zeros(len(rows)) if rows.entry is None else rows.entry
        parts = [rows.status, rows.exact, time - entry, time * rows.status, time**0.5 - entry**0.5]
        return [float(weights @ part) for part in parts]

    return fit.cached(CacheKey.FINGERPRINT, compute)


def same_response(first: FitRecord, second: FitRecord) -> bool:
    """Say whether two fits saw the same events and the same time at risk."""
    return bool(np.allclose(fingerprint(first), fingerprint(second), rtol=1e-11, atol=0))


def free_directions(fit: FitRecord) -> Array:
    """Return a basis of the parameter changes that the fit's constraints allow."""
    rows = fit.estimate.constraints[0]
    return linalg.null_space(rows) if len(rows) else np.eye(len(fit.params))


def restriction(full: FitRecord, restricted: FitRecord) -> Restriction:
    """Place the restricted fit in the full model, or explain why it has no place there."""
    if not same_response(full, restricted):
        raise ValueError(
            f"The two fits use different rows ({full.counts[0]} and {restricted.counts[0]}), "
            "times or weights. Fit both to the rows that are complete for the larger model."
        )
    if restricted.estimate.n_free >= full.estimate.n_free:
        raise ValueError(
            "The restricted fit must have fewer free parameters. Call this on the larger fit, "
            "and compare other models by AIC."
        )
    kinds = full.traits.likelihood_kind, restricted.traits.likelihood_kind
    embedding = _embedding(full, restricted) if kinds[0] == kinds[1] else None
    if embedding is not None:
        matrix, shift = embedding
        params = matrix @ restricted.params + shift
        if _agrees(full, restricted, params):
            placed = Restriction(params, matrix @ free_directions(restricted))
            return _refitted(full, placed) if full.traits.is_penalised else placed
    raise ValueError(
        "The restricted fit is not a special case of this one: their likelihoods differ (in "
        "terms, clusters, strata, ties or distribution). Compare full likelihoods by AIC."
    )


def _refitted(full: FitRecord, placed: Restriction) -> Restriction:
    """Maximise again within the smaller model, but with the larger one's penalty."""
    space = full.model._likelihood.space
    free = space.inverse @ placed.directions
    rows = space.inverse
    if free.size:
        rows = linalg.null_space((free / np.abs(free).max(axis=0)).T).T @ rows
    optimum = full.refit((rows, rows @ placed.params), "the smaller model")
    return placed._replace(params=space.report(optimum.params))


def _agrees(full: FitRecord, restricted: FitRecord, params: Array) -> bool:
    """Check the placing by the likelihood itself, which catches any difference of form."""
    rows, values = full.estimate.constraints
    if not np.allclose(rows @ params, values):
        return False
    if len(full.sample) == 0:
        return _structure(full) == _structure(restricted)
    ours = full.model.loglike(params) - full.model._penalty(params)
    theirs = restricted.estimate.llf - restricted.estimate.details.get("penalty", 0.0)
    return bool(abs(ours - theirs) < 1e-6 + 1e-10 * abs(full.estimate.llf) + full.traits.llf_error)


def _structure(fit: FitRecord) -> tuple[object, ...]:
    model = fit.model
    labels = {part: labels.tolist() for part, labels in model._sample.labels.items()}
    offsets = [e.code for e in model._sample.design.offsets] if model._sample.design else []
    return type(model), repr(model._options), labels, offsets


def _embedding(full: FitRecord, restricted: FitRecord) -> tuple[Array, Array] | None:
    """Return M and c such that the full model's parameters are ``M @ restricted + c``."""
    p, p0 = full.n_coefficients, restricted.n_coefficients
    matrix = np.zeros((len(full.params), len(restricted.params)))
    shift = np.zeros(len(full.params))
    large, small = full.sample, restricted.sample
    if len(large) and large.parts is None and np.array_equal(large.rows.time, small.rows.time):
        offsets = [
            np.zeros(len(large)) if s.rows.offset is None else s.rows.offset for s in (small, large)
        ]
        targets = np.vstack([small.rows.exog, offsets[0] - offsets[1]])
        scale = np.abs(large.rows.exog).max(axis=1)
        columns = large.rows.exog / scale[:, None]
        if not full.model._accepts.intercept:
            columns = np.vstack([columns, np.ones(len(large))])
        solution = np.linalg.lstsq(columns.T, targets.T, rcond=None)[0][: len(scale)]
        solution[np.abs(solution) < 1e-11 * np.abs(targets).max(axis=1)] = 0.0
        solution /= scale[:, None]
        copies = len(large.prefixes) if large.by_cause else 1
        if p0 != copies * len(small.names):
            return None
        matrix[:p, :p0] = np.kron(np.eye(copies), solution[:, :-1])
        shift[:p] = np.tile(solution[:, -1], copies)
    elif set(small.coefficient_names) <= set(names := large.coefficient_names):
        matrix[[names.index(name) for name in small.coefficient_names], np.arange(p0)] = 1.0
    else:
        return None
    theirs = list(restricted.model._ancillary())
    for j, name in enumerate(full.model._ancillary(), start=p):
        common = _without_stratum(name, theirs)
        if name in theirs or common in theirs:
            matrix[j, p0 + theirs.index(name if name in theirs else common)] = 1.0
        else:
            shift[j] = full.model._nested_values().get(common, 0.0)
    full.model._embed(restricted.model, restricted.params, matrix, shift)
    return matrix, shift


def _without_stratum(name: str, others: list[str]) -> str:
    """Name the parameter of which this is one stratum's copy. It may have brackets of its own."""
    return next((other for other in others if name.startswith(other + "[")), name.split("[")[0])
