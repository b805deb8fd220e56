"""The matrix J + H G of Laplace's approximation, as blocks on the diagonal with a dense border.

H is an information matrix and G a prior covariance, which is never inverted. J is the identity,
but for unknowns with a flat prior: there it is zero, and G is one over their own information.
Blocks of equal size are stacked and inverted together, and the border by its Schur complement.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from ...exceptions import DataError
from ..arrays import Array
from .terms import RandomDesign, RandomTerm, connected_levels, members_by_size

#: The numbers that the blocks and the border may hold. A fit takes about 100 bytes for each.
MAX_CELLS = 15_000_000
#: What it costs to hold a number, in multiplications.
_COST_OF_CELL = 100


class Layout:
    """Where each entry of a symmetric matrix lies in a flat array: blocks, corner, then border."""

    def __init__(self, blocks: Array, has_prior: Array) -> None:
        """Take each unknown's block, or -1 for the border."""
        inner = np.flatnonzero(blocks >= 0)
        stacks = (
            [inner[members] for members in members_by_size(blocks[inner])] if len(inner) else []
        )
        self.inner = np.concatenate([inner[:0], *(stack.ravel() for stack in stacks)])
        self.border, self.has_prior = np.flatnonzero(blocks < 0), has_prior
        self.shapes = [stack.shape for stack in stacks]
        self._blocks, self._in_border = blocks, blocks < 0
        # An unknown's place among its kind, the start of its row, and its column in that row.
        self._place, self._row, self._column = np.empty((3, len(blocks)), np.intp)
        self._place[self.inner] = np.arange(len(self.inner))
        start, width = 0, len(self.border)
        for stack in stacks:
            self._row[stack] = start + stack.shape[1] * np.arange(stack.size).reshape(stack.shape)
            self._column[stack] = np.arange(stack.shape[1])
            start += stack.size * stack.shape[1]
        self._place[self.border] = self._column[self.border] = np.arange(width)
        self._row[self.border] = start + width * np.arange(width)
        #: The length of the blocks and the corner, and of the whole.
        self.diagonal_length = start + width * width
        self.length = self.diagonal_length + len(self.inner) * width

    def positions(self, first: Array, second: Array) -> Array:
        """Locate entries. The border is held once, whichever way round they are given."""
        swapped = self._in_border[first] & ~self._in_border[second]
        first, second = np.where(swapped, second, first), np.where(swapped, first, second)
        in_edge = self._in_border[second] & ~self._in_border[first]
        edge_rows = self.diagonal_length + len(self.border) * self._place
        return np.where(in_edge, edge_rows[first], self._row[first]) + self._column[second]

    def holds(self, first: Array, second: Array) -> Array:
        """Mask the entries that have a position. The others lie between two blocks."""
        same_block = self._blocks[first] == self._blocks[second]
        return same_block | self._in_border[first] | self._in_border[second]

    def squares(self, flat: Array) -> list[Array]:
        """View each stack of blocks, and last the corner as a stack of one."""
        views, start = [], 0
        for count, size in [*self.shapes, (1, len(self.border))]:
            views.append(flat[start : start + count * size * size].reshape(count, size, size))
            start += count * size * size
        return views

    def edge(self, flat: Array) -> Array:
        """View the border's entries in the blocks' rows: (inner, border)."""
        return flat[self.diagonal_length :].reshape(len(self.inner), len(self.border))

    def stacked(self, values: Array) -> Iterator[Array]:
        """View an (inner, m) array as (blocks, size, m), stack by stack."""
        start = 0
        for count, size in self.shapes:
            yield values[start : start + count * size].reshape(count, size, values.shape[1])
            start += count * size

    def times(self, stacks: Sequence[Array], values: Array) -> Array:
        """Multiply an (inner, m) array by a block-diagonal matrix."""
        out = np.empty(values.shape)
        for stack, part, to in zip(stacks, self.stacked(values), self.stacked(out), strict=False):
            (np.multiply if stack.shape[1] == 1 else np.matmul)(stack, part, out=to)
        return out


def choose_layout(design: RandomDesign, strata: RandomTerm | None, bins: Array) -> Layout:
    """Put the terms with fewest effects in the border, as many as makes the least work.

    A Cox model adds unknowns with a flat prior: ``bins`` of them for each level of ``strata``.
    """
    ranked = np.argsort([term.size for term in design.terms], kind="stable")
    options = []
    for count in range(len(ranked) + 1):
        inner = [design.terms[j] for j in ranked[count:]]
        blocks = np.full(design.size + bins.sum(), -1)
        if not inner:
            blocks[design.size :] = np.arange(bins.sum())
            options.append(blocks)
            continue
        for extra in [[]] if strata is None or strata.count == 1 else [[], [strata]]:
            blocks, labels = blocks.copy(), connected_levels(inner + extra)
            for j, own in zip(ranked[count:], labels, strict=False):
                blocks[design.slices[j]] = np.repeat(own, design.terms[j].width)
            if extra:
                blocks[design.size :] = np.repeat(labels[-1], bins)
            options.append(blocks)
    cells, work = np.array([_cost(blocks) for blocks in options]).T
    check_cells(cells.min(), design.size)
    best = options[int(np.argmin(np.where(cells > MAX_CELLS, np.inf, work)))]
    return Layout(best, np.arange(len(best)) < design.size)


def check_cells(cells: float, n_effects: int) -> None:
    """Refuse a factorisation that would take too much memory."""
    if cells > MAX_CELLS:
        raise DataError(
            f"The fit would factorise {cells:,.0f} numbers for these {n_effects:,} effects, and "
            f"the limit is {MAX_CELLS:,}. Large crossed groupings, one very large family and many "
            "strata all add to that. Drop a random term, or fit a part of the data. For one random "
            "intercept, use a frailty model."
        )


def _cost(blocks: Array) -> tuple[float, float]:
    sizes, width = np.bincount(blocks[blocks >= 0]).astype(float), float((blocks < 0).sum())
    cells = sizes @ sizes + (sizes.sum() + width) * width
    products = (
        2 * (sizes**3).sum() + 2 * (sizes @ sizes) * width + (sizes.sum() + 2 * width) * width**2
    )
    return cells, products + _COST_OF_CELL * cells


def _inverted(stack: Array) -> tuple[Array, float]:
    """Return the inverses, and the sum of the log determinants: NaN unless all are positive."""
    if stack.shape[1] == 1:
        return 1 / stack, float(np.log(stack).sum())
    signs, logs = np.linalg.slogdet(stack)
    if not ((signs > 0).all() and np.isfinite(logs).all()):
        return stack * np.nan, np.nan
    return np.linalg.inv(stack), float(logs.sum())


class Factor:
    """The log determinant of J + H G, and the posterior covariance C = G (J + H G)^-1."""

    def __init__(self, layout: Layout, half: Array, prior: Array) -> None:
        """Take G whole, and H before its blocks and corner add their transposes, both flat."""
        self.layout, self._edge = layout, layout.edge(half)
        *self._information, corner = (x + x.swapaxes(1, 2) for x in layout.squares(half))
        *self._priors, self._corner_prior = layout.squares(prior)
        self._inverses, self.log_determinant = [], 0.0
        ones = layout.stacked(layout.has_prior[layout.inner, None])
        for information, covariance, one in zip(self._information, self._priors, ones, strict=True):
            inverse, log = _inverted(information @ covariance + one * np.eye(one.shape[1]))
            self._inverses.append(inverse)
            self.log_determinant += log
        self._reduced = layout.times(self._inverses, self._edge)
        self._response = layout.times(self._priors, self._reduced)
        self._schur = corner - self._edge.T @ self._response
        matrix = self._schur @ self._corner_prior + np.diag(layout.has_prior[layout.border])
        self._corner_inverse, log = _inverted(matrix)
        self.log_determinant += log

    def solve(self, vector: Array) -> Array:
        """Return (J + H G)^-1 times a vector. Its entries past the given ones are zero."""
        layout, whole = self.layout, np.zeros(len(self.layout.has_prior))
        whole[: len(vector)] = vector
        inner = whole[layout.inner]
        border = self._corner_inverse[0] @ (whole[layout.border] - inner @ self._response)
        own = layout.times(self._inverses, inner[:, None])[:, 0]
        whole[layout.inner] = own - self._reduced @ (self._corner_prior[0] @ border)
        whole[layout.border] = border
        return whole[: len(vector)]

    @cached_property
    def gradients(self) -> tuple[Array, Array]:
        """The derivatives of the log determinant by H, which is C, and by G, as flat arrays."""
        layout = self.layout
        by_information, by_prior = np.empty(layout.length), np.empty(layout.diagonal_length)
        *blocks, corner = layout.squares(by_information)
        *prior_blocks, prior_corner = layout.squares(by_prior)
        corner[:] = self._corner_prior @ self._corner_inverse
        prior_corner[:] = self._corner_inverse @ self._schur
        weighted = self._reduced @ -corner[0]
        layout.edge(by_information)[:] = layout.times(self._priors, weighted)
        pairs = zip(layout.stacked(weighted), layout.stacked(self._reduced), strict=True)
        for j, (left, right) in enumerate(pairs):
            shared, prior = left @ right.swapaxes(1, 2), self._priors[j]
            blocks[j][:] = prior @ (self._inverses[j] - shared @ prior)
            prior_blocks[j][:] = self._inverses[j] @ self._information[j] + shared
        return by_information, by_prior
