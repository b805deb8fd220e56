"""The likelihood of cause-specific hazards, which is a product over the causes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import linalg

from ..arrays import Array
from ..cox.partial import PartialLikelihood
from ..cox.ph_test import TimeTrendScores
from ..optimise.likelihood import Evaluation, Likelihood, ParameterSpace
from ..small_sample import ClusterInformation, empty_matrices


def _block_diagonal(blocks: Sequence[Array]) -> Array:
    size = sum(map(len, blocks))
    return linalg.block_diag(*blocks) if size else np.zeros((0, 0))


class CauseLikelihood(Likelihood):
    """The sum of the causes' partial log-likelihoods, each with its own coefficients."""

    has_quick_gradient = True

    def __init__(self, causes: Sequence[PartialLikelihood]) -> None:
        self.causes = causes
        matrix = _block_diagonal([cause.space.matrix for cause in causes])
        self.space = ParameterSpace(matrix, np.zeros(len(matrix), dtype=bool), len(matrix))

    def _each(self, params: Array) -> Iterator[tuple[PartialLikelihood, Array]]:
        return zip(self.causes, np.split(params, len(self.causes)), strict=True)

    def start(self) -> Array:
        return np.zeros(self.space.size)

    def evaluate(self, params: Array) -> Evaluation:
        parts = [cause.evaluate(own) for cause, own in self._each(params)]
        values, gradients, hessians = zip(*parts, strict=True)
        return Evaluation(sum(values), np.concatenate(gradients), _block_diagonal(hessians))

    def gradient(self, params: Array) -> Array:
        return np.concatenate([cause.gradient(own) for cause, own in self._each(params)])

    def scores(self, params: Array) -> Array:
        return np.vstack([cause.scores(own) for cause, own in self._each(params)])

    def row_scores(self, params: Array) -> Array:
        return np.vstack([cause.row_scores(own) for cause, own in self._each(params)])

    def expected_events(self, params: Array) -> Array:
        return np.sum([cause.expected_events(own) for cause, own in self._each(params)], axis=0)

    def cluster_information(self, params: Array, groups: Array | None) -> ClusterInformation:
        parts = [cause.cluster_information(own, groups) for cause, own in self._each(params)]
        return joint_information(parts, int(self.causes[0].rows.stratum_codes.max()) + 1)


def joint_information(parts: Sequence[ClusterInformation], n_strata: int) -> ClusterInformation:
    """Join the causes' blocks. The levels are indexed by cause, and within that by stratum."""
    k = sum(part.size for part in parts)
    scores = [part.level_scores for part in parts if part.level_scores is not None]
    matrices = empty_matrices(sum(len(part.matrices) for part in parts), parts[0].matrices.shape[2])
    levels, first, first_level = np.full((len(parts), n_strata), -1), 0, 0
    for own_levels, part in zip(levels, parts, strict=True):
        n_levels = len(part.matrices) - part.size
        own = np.append(first + np.arange(part.size), k + first_level + np.arange(n_levels))
        matrices[np.ix_(own, own)] = part.matrices
        own_levels[: len(part.levels)] = np.where(part.levels < 0, -1, first_level + part.levels)
        first, first_level = first + part.size, first_level + n_levels
    return ClusterInformation(matrices, np.vstack(scores), levels.ravel())


def joint_trends(parts: Sequence[TimeTrendScores], n_strata: int) -> TimeTrendScores:
    """Join the causes' scores for trends in time, with the coefficients before the trends."""
    count, p = len(parts), len(parts[0].trends)
    order = np.arange(2 * count * p).reshape(count, 2, p).swapaxes(0, 1).ravel()

    def cluster_information(groups: Array | None) -> ClusterInformation:
        joint = joint_information([part.cluster_information(groups) for part in parts], n_strata)
        return joint.along(np.eye(len(order))[:, order])

    return TimeTrendScores(
        np.concatenate([part.gradient for part in parts])[order],
        _block_diagonal([part.information for part in parts])[np.ix_(order, order)],
        lambda: np.vstack([part.scores() for part in parts])[order],
        count * p + np.arange(count * p),
        cluster_information,
    )
