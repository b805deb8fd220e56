"""Giving each member of a pair its own coefficients."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...base.estimate import Caveat
from ...core.arrays import Array
from ...core.least_squares.bennett_covariance import is_indefinite
from ...core.rows import Rows
from ...exceptions import DataError
from ...formula.new_data import copies_by_member
from ...formula.pairs import pairs_with_roles
from ...formula.rank import check_with_constant
from ...formula.sample import Sample


def with_member_coefficients(sample: Sample, who: str) -> Sample:
    """Check the pairs and each member's design, and lay the two designs side by side."""
    sample = pairs_with_roles(sample, who)
    member = sample.rows.extras["member"]
    constants: list[Array] = []
    for code, label in enumerate(sample.labels["member"]):
        own = replace(sample, rows=sample.rows.take(np.flatnonzero(member == code)))
        if not own.rows.status.any():
            raise DataError(f"The member {label!r} has no events, so {who} cannot fit it.")
        try:
            constants.append(check_with_constant(own).rows.constant)
        except DataError as error:
            raise DataError(
                f"Each member has its own coefficients. For {label!r}: {error}"
            ) from None
    if any(constant is None for constant in constants):
        raise DataError(f"{who} needs an intercept: drop `0 +`, or add a column of ones.")
    exog = copies_by_member(sample.rows.exog, member)
    return replace(
        sample.with_rows(exog=exog, constant=np.concatenate(constants)),
        names=[f"{label}:{name}" for label in sample.labels["member"] for name in sample.names],
        by_member=True,
    )


def _member_designs(sample: Sample) -> tuple[Array, Array]:
    one, other = sample.rows.members()
    return np.split(one.exog, 2)[0], np.split(other.exog, 2)[1]


def unshared_columns(sample: Sample) -> list[str]:
    """Name the columns of the design in which the members of some pair differ."""
    first, second = _member_designs(sample)
    differs = np.abs(first - second).max(axis=1) > 1e-12 * np.abs(first).max(axis=1)
    return [sample.input_names[j] for j in np.flatnonzero(differs)]


def shared_design(sample: Sample, what: str, remedy: str) -> Array:
    """Return the design of the pairs, or refuse if their members differ in it."""
    if unshared := unshared_columns(sample):
        raise DataError(
            f"{what} needs covariates that both members of a pair share, and they differ in "
            f"{', '.join(f'`{name}`' for name in unshared)}. Use {remedy}."
        )
    return _member_designs(sample)[0]


def bennett_caveats(matrix: Array, rows: Rows, fault: str) -> list[Caveat]:
    """Warn of Bennett's covariance under censoring: that it is indefinite, or else of ``fault``."""
    if np.isfinite(matrix).all() and is_indefinite(matrix):
        fault = "is indefinite here: it gives some contrasts a negative variance"
    message = f"Bennett's covariance {fault}. Use cov_type='bootstrap'."
    return [] if rows.status.all() else [Caveat("bias", message)]
