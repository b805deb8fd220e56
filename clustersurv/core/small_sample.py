"""Bell and McCaffrey's bias-reduced sandwich, with Satterthwaite's degrees of freedom.

It needs each cluster's dfbeta and its share J of the information. With W such that the matrices
L = W J W' sum to the identity, L plays the part of a linear model's leverage, and a dfbeta is
multiplied by (I - L)^(-1/2) in those coordinates.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ..exceptions import DataError
from .arrays import Array, chunks, inverse, quadratic_form, unit_diagonal
from .segments import sum_by, varies_within

#: An eigenvalue of L this close to 1 is a direction that the cluster alone determines.
LONE = 1e-6
#: Among more clusters than this, one whose L has a norm below ``_SMALL`` takes I + L / 2.
_MANY, _SMALL = 5000, 2e-3
#: Numbers in the clusters' matrices, of eight bytes each.
MAX_CELLS = 60_000_000
#: The work is the units times the cube of the levels. Beyond this, all strata have one level. That
#: understates the leverage within small strata, which matters only among few units.
_MOST_WORK_FOR_FEW, _MOST_WORK, _FEW = 2e9, 3e7, 50


def effective_count(sizes: Array) -> float:
    """Return the number of equal clusters that would estimate a mean as well: Kish's formula."""
    return float(sizes.sum() ** 2 / (sizes @ sizes))


def check_three_clusters(count: int, cov_type: str) -> None:
    """Refuse clusters too few to show how they vary."""
    if count < 3:
        raise DataError(
            f"cov_type={cov_type!r} needs at least three clusters, and there "
            f"{'is one' if count == 1 else 'are two'}: too few to measure the variation between "
            "them. If the terms vary within clusters, put the clusters in `strata()` instead."
        )


def shared_levels(strata: Array, units: Array, count: int) -> Array:
    """Number, by their codes, the strata in which two or more units have rows. Others get -1."""
    is_shared = varies_within(strata, units)
    numbers = np.cumsum(is_shared) - 1
    if count * float(is_shared.sum()) ** 3 > (_MOST_WORK_FOR_FEW if count < _FEW else _MOST_WORK):
        numbers[:] = 0
    return np.where(is_shared, numbers, -1)[: np.flatnonzero(is_shared).max(initial=-1) + 1]


def empty_matrices(size: int, count: int) -> Array:
    """Return zeros of shape (size, size, count), or refuse if they would be too many."""
    if size * size * count > MAX_CELLS:
        raise DataError(
            f"cov_type='small_sample' would hold a matrix of {size} x {size} for each of "
            f"{count:,} units, and the limit is {MAX_CELLS:,} numbers. With so many units, use "
            "cov_type='robust'."
        )
    return np.zeros((size, size, count))


@dataclass(frozen=True)
class Satterthwaite:
    """What gives the degrees of freedom of any linear hypothesis, without the rows.

    They depend on the clusters through sums of squares of three stacks of (m, m) matrices. A long
    stack is replaced by a shorter one with the same sums.
    """

    whitening: Array  # (m, parameters): a hypothesis in the coordinates of L
    level_whitening: Array  # (m, strata + 1): the same for each stratum's level; zero for none
    total: Array  # the sum of ``own``: the identity, but for directions that one cluster determines
    own: Array  # L
    cross: Array  # L (I - L)^(-1/2)
    squares: Array  # the square of that

    def df(self, rows: Array, strata: Array | None = None) -> Array:
        """Return the degrees of freedom of each row, a combination of the parameters.

        With ``strata``, each also has the level of its baseline, as a predicted curve does. The
        value is NaN where one cluster alone determines a part of the combination.
        """
        u = self.whitening @ rows.T
        if strata is not None:
            u = u + self.level_whitening[:, np.minimum(strata, self.level_whitening.shape[1] - 1)]
        m, spread = len(u), np.empty(len(rows))
        for some in chunks(len(rows), m * max(m, len(self.own)), 1 << 20):
            part = u[:, some]
            outer = (part[:, None] * part).reshape(m * m, -1)
            own, squares = (s.reshape(len(s), m * m) @ outer for s in (self.own, self.squares))
            z = np.moveaxis(self.cross @ part, -1, 0)
            z = z if z.shape[1] > m else z.swapaxes(1, 2)  # either product has the same norm
            pairs = np.sum((z.swapaxes(1, 2) @ z) ** 2, axis=(1, 2))
            spread[some] = np.sum(own**2, axis=0) + pairs - np.sum(squares**2, axis=0)
        mean = np.sum(u * (self.total @ u), axis=0)
        with np.errstate(all="ignore"):
            return np.where(mean > (1 - 1e-4) * np.sum(u * u, axis=0), mean**2 / spread, np.nan)

    def joint_df(self, rows: Array) -> float:
        """Return the degrees of freedom of the Wishart that matches the rows' covariance."""
        u, q = np.linalg.qr(self.whitening @ rows.T)[0], len(rows)
        if u.shape[1] < q or np.linalg.eigvalsh(u.T @ self.total @ u)[0] < 1 - 1e-4:
            return np.nan

        def same_cluster(stack: Array) -> float:
            blocks = u.T @ stack @ u
            return np.sum(blocks**2) + np.sum(np.trace(blocks, axis1=1, axis2=2) ** 2)

        z = (self.cross @ u).reshape(len(self.cross), -1)
        s = (z.T @ z).reshape(*u.shape, *u.shape)
        pairs = np.sum(s * s) + np.sum(s * s.transpose(0, 3, 2, 1))
        return q * (q + 1) / (same_cluster(self.own) + pairs - same_cluster(self.squares))


@dataclass(frozen=True)
class ClusterInformation:
    """Each cluster's share of the information on k parameters, and then on any levels.

    A level is the height of a stratum's baseline hazard, which stands for a linear model's
    intercept.
    """

    matrices: Array  # (k + levels, k + levels, clusters), symmetric
    level_scores: Array | None = None  # (levels, clusters)
    levels: Array = field(default_factory=lambda: np.zeros(0, np.intp))  # by stratum; -1 for none

    @classmethod
    def proportional(cls, information: Array, sizes: Array) -> ClusterInformation:
        """Share out a total in proportion to the clusters' sizes."""
        return cls(information[:, :, None] * (sizes / sizes.sum()))

    @property
    def size(self) -> int:
        """The number k of parameters."""
        return len(self.matrices) - (0 if self.level_scores is None else len(self.level_scores))

    @property
    def pools_strata(self) -> bool:
        """Whether several strata were given one level, to bound the work."""
        return bool((self.levels == 0).sum() > 1)

    def by_unit(self, groups: Array | None) -> ClusterInformation:
        """Sum within coarser groups of the clusters."""
        if groups is None:
            return self
        m, scores = len(self.matrices), self.level_scores
        matrices = sum_by(groups, self.matrices.reshape(m * m, -1)).reshape(m, m, -1)
        return ClusterInformation(
            matrices, None if scores is None else sum_by(groups, scores), self.levels
        )

    def with_dependence(self, indices: list[int]) -> ClusterInformation:
        """Give every cluster the same share of the dependence parameters, in place."""
        for index in indices:
            self.matrices[index] = self.matrices[:, index] = 0.0
            self.matrices[index, index] = 1.0
        return self

    def along(self, basis: Array) -> ClusterInformation:
        """Restrict the parameters to ``basis @ z``. The levels stay."""
        if np.array_equal(basis, np.eye(self.size)):
            return self
        (k, free), extra = basis.shape, len(self.matrices) - self.size
        whole = np.zeros((free + extra, k + extra))
        whole[:free, :k], whole[free:, k:] = basis.T, np.eye(extra)
        return replace(self, matrices=_transformed(whole, self.matrices))

    def adjust(self, dfbeta: Array, report: Array | None = None) -> tuple[Array, Satterthwaite]:
        """Return the bias-reduced dfbeta, (k, clusters), and the degrees of freedom.

        ``report`` is a linear map to other parameters, for which both are then given.
        """
        k, (m, _, count) = self.size, self.matrices.shape
        check_three_clusters(count, "small_sample")
        total, influence = self.matrices.sum(axis=2), dfbeta
        if self.level_scores is not None and m > k:
            of_levels = inverse(total[k:, k:]) @ (self.level_scores - total[k:, :k] @ dfbeta)
            influence = np.vstack([dfbeta, of_levels])
        first = _whitening(total)
        leverage = _transformed(first, self.matrices)
        is_small = (count > _MANY) & (np.einsum("abg,abg->g", leverage, leverage) < _SMALL**2)
        exact = np.flatnonzero(~is_small)

        values, vectors = np.linalg.eigh(np.moveaxis(leverage[:, :, exact], -1, 0))
        clipped = _with_eigenvalues(vectors, np.maximum(values, 0))
        leverage[:, :, exact] = 0.0
        rest = leverage.sum(axis=2)
        second = _whitening(clipped.sum(axis=0) + rest)
        values, vectors = np.linalg.eigh(second @ clipped @ second.T)
        factors = (values < 1 - LONE) / np.sqrt(np.maximum(1 - values, LONE))

        whitened = np.linalg.solve(first.T, np.eye(m)) @ influence
        whitened += np.einsum("abg,bg->ag", leverage, whitened) / 2
        own = np.linalg.solve(second.T, whitened[:, exact]).T[:, :, None]
        whitened[:, exact] = second.T @ (_with_eigenvalues(vectors, factors) @ own)[:, :, 0].T

        kept, scaled = values * (factors > 0), values * factors
        stacks = [_with_eigenvalues(vectors, v) for v in (kept, scaled, scaled**2)]
        kept_total = stacks[0].sum(axis=0) + second @ rest @ second.T
        if is_small.any():
            small = second @ _shortened(np.moveaxis(leverage, -1, 0)) @ second.T
            stacks[:2] = [np.concatenate([stack, small]) for stack in stacks[:2]]
        whitening, report = second @ first, np.eye(k) if report is None else report
        of_strata = np.hstack([whitening[:, k:], np.zeros((m, 1))])[:, np.append(self.levels, -1)]
        df = Satterthwaite(
            whitening[:, :k] @ report.T, of_strata, kept_total, *map(_shortened, stacks)
        )
        return report @ first.T[:k] @ whitened, df

    def score_test(
        self, scores: Array, tested: Array, information: Array | None = None
    ) -> tuple[float, float]:
        """Test ``tested @ step = 0`` for one Newton step from a null fit with these ``scores``.

        Return Wald's statistic and its joint degrees of freedom. Give ``information`` if the
        clusters' matrices do not sum to it, as with a dependence parameter.
        """
        k, total = self.size, self.matrices.sum(axis=2)
        information = total[:k, :k] if information is None else information
        step = inverse(information) @ scores.sum(axis=1)
        whole = np.append(step, -inverse(total[k:, k:]) @ total[k:, :k] @ step)
        explained = np.einsum("abg,b->ag", self.matrices, whole)
        residuals = scores - explained[:k]
        residuals -= residuals.mean(axis=1, keepdims=True)
        moved = self
        if self.level_scores is not None:
            moved = replace(self, level_scores=self.level_scores - explained[k:])
        dfbeta, df = moved.adjust(inverse(information) @ residuals)
        wald, rank = quadratic_form(tested @ step, tested @ dfbeta @ dfbeta.T @ tested.T)
        return (wald if rank == len(tested) else np.nan), df.joint_df(tested)


def _whitening(total: Array) -> Array:
    """Return W such that W total W' is the identity."""
    scaled, scale = unit_diagonal(total)
    values, vectors = np.linalg.eigh(np.nan_to_num(scaled))
    if not (np.isfinite(total).all() and values.min(initial=1.0) > 1e-13):
        raise DataError(
            "cov_type='small_sample' needs information on every parameter, and this fit has none "
            "on some. Simplify the model."
        )
    return (vectors / np.sqrt(values)).T / scale


def _transformed(matrix: Array, stack: Array) -> Array:
    """Return A J A' for each J of a stack (m, m, clusters)."""
    m, _, count = stack.shape
    return matrix @ (matrix @ stack.reshape(m, m * count)).reshape(len(matrix), m, count)


def _with_eigenvalues(vectors: Array, values: Array) -> Array:
    return (vectors * values[:, None, :]) @ vectors.swapaxes(1, 2)


def _shortened(stack: Array) -> Array:
    """Return at most m**2 matrices whose entries have the same sums of products as the stack's."""
    count, m, _ = stack.shape
    if count <= 4 * m * m:
        return stack
    flat = stack.reshape(count, m * m)
    values, vectors = np.linalg.eigh(flat.T @ flat)
    kept = values > 1e-15 * values.max(initial=0.0)
    return (vectors[:, kept] * np.sqrt(values[kept])).T.reshape(int(kept.sum()), m, m)
