"""Plots of the relative likelihood: a curve for one parameter, and contours for two."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ..base.postestimation import profiles
from ..base.postestimation.term_names import shown_names
from ..base.record import FitRecord, record_of
from ..base.requirements import check_share
from ..core.arrays import Array
from ..drawing import canvas

_CUTOFFS = {1: (0.1465, 0.05), 2: (0.75, 0.25, 0.01)}
_POINTS, _RAYS, _RINGS = 81, 72, 8


def _plot_range(fit: FitRecord, index: int, fall: float, profile: bool) -> Array:
    """Return the range over which the log-likelihood decreases by ``fall``, or levels off."""
    ends = np.array(profiles.likelihood_limits(fit, index, fall, profile))
    if np.isnan(ends).any():
        raise ValueError(
            f"The refits along `{fit.names[index]}` do not converge, so there is no range to "
            "draw. Simplify the model, or use `relative_likelihood` at values of your own."
        )
    if np.isinf(ends).all():
        raise ValueError(
            f"The likelihood is nearly flat in `{fit.names[index]}`, so there is no range to "
            "draw. Use `relative_likelihood` at values of your own."
        )
    for side in np.flatnonzero(np.isinf(ends)):
        near_maximum = profiles.likelihood_limits(fit, index, 0.01, profile)[1 - side]
        factor = 0.5 if fit.estimate.diverging[index] else 3.0
        ends[side] = near_maximum + factor * (near_maximum - ends[1 - side])
    if profiles.excludes_zero(fit, index):
        ends[0] = max(ends[0], 1e-3 * fit.params[index])
    return ends


def _draw_curve(fit: FitRecord, index: int, cutoffs: Array, profile: bool, ax: Any) -> Any:
    low, high = _plot_range(fit, index, -np.log(min(cutoffs.min() / 2, 0.005)), profile)
    estimate, curve = fit.params[index], profiles.profile_of(fit, index, profile)
    grid = np.unique(np.append(np.linspace(low, high, _POINTS), np.clip(estimate, low, high)))
    heights = np.empty(len(grid))
    for i in np.argsort(np.abs(grid - estimate)):
        heights[i] = np.exp(-curve.fall(float(grid[i])))
    profiles.warn_of_profile(fit, curve.index, curve.reliable)
    figure, ax = canvas.axes(ax)
    style = canvas.style(len(canvas.curves_on(ax)))
    label = "Profile" if profile else "Others held fixed"
    ax.plot(grid, heights, linewidth=1.6, gid="curve", label=label, **style)
    for number, cutoff in enumerate(cutoffs):
        ends = profiles.likelihood_limits(fit, index, -np.log(cutoff), profile)
        ax.plot(
            np.clip(ends, low, high),
            [cutoff, cutoff],
            linewidth=0.8,
            marker="osD^v"[number % 5],
            markersize=4,
            markevery=[bool(np.isfinite(end)) for end in ends],
            gid="cutoff",
            label=f"At {cutoff:g}: {' to '.join(canvas.interval_figures(*ends))}",
            **style,
        )
    ax.set(
        xlabel=canvas.plain(shown_names(fit.sample, fit.names)[index]),
        ylabel="Relative likelihood",
        ylim=(0, 1.04),
    )
    ax.margins(x=0.01)
    peak_on_right = grid[heights.argmax()] > low + 0.55 * (high - low)
    ax.legend(frameon=False, fontsize="small", loc="upper left" if peak_on_right else "upper right")
    return figure


def _correlation(fit: FitRecord, pair: list[int], profile: bool) -> float:
    covariance = fit.estimate.model_covariance
    scale = np.sqrt(np.diag(covariance))
    if not scale[pair].all():
        return 0.0
    scale = np.where(scale > 0, scale, 1.0)
    matrix = covariance / np.outer(scale, scale)
    (a, b), (_, c) = (matrix if profile else np.linalg.pinv(matrix))[np.ix_(pair, pair)]
    return float(np.clip((b if profile else -b) / np.sqrt(a * c), -0.99999, 0.99999))


def _mesh(fit: FitRecord, pair: list[int], depth: float, profile: bool) -> tuple[Array, Array]:
    """Return points (rays, rings, 2) around the estimate, and sqrt(-log R) at each.

    For the relative likelihood R, that root is nearly linear along a ray, so a few refits
    place a contour well, even in a ridge too narrow for a square grid.
    """
    fall, centre = partial(profiles.pair_fall, fit, pair, profile), fit.params[pair]
    # A slice along one axis does not bound the region, which the profile does.
    low, high = np.transpose([_plot_range(fit, index, 1.2 * depth, True) for index in pair])
    spans = np.array([abs(_plot_range(fit, j, depth, profile) - fit.params[j]).max() for j in pair])
    # Inner contours are small. From a boundary, too, -log R is linear and its root is not.
    rings = np.linspace(0, 1, _RINGS + 1) ** (2 if fit.estimate.boundary[pair].any() else 1.3)
    angles, phase = (
        np.arange(_RAYS) * 2 * np.pi / _RAYS,
        np.arccos(_correlation(fit, pair, profile)),
    )
    points, roots = np.empty((_RAYS, _RINGS + 1, 2)), np.zeros((_RAYS, _RINGS + 1))
    for ray, step in enumerate(spans * np.cos(np.column_stack([angles, angles - phase]))):
        moves = np.abs(step) > 1e-9 * spans
        edge = ((np.where(step > 0, high, low) - centre)[moves] / step[moves]).min()
        radius = min(1.0, edge)
        for _ in range(30):
            found = fall(np.clip(centre + radius * step, low, high))
            if 1.05 * depth < found < 2 * depth or (found <= 1.05 * depth and radius == edge):
                break
            factor = np.sqrt(1.4 * depth / max(found, 1e-9)) if np.isfinite(found) else 0.7
            radius = min(radius * np.clip(factor, 0.5, 2) ** 0.7, edge)
        points[ray] = np.clip(centre + np.outer(radius * rings, step), low, high)
        roots[ray, 1:] = np.sqrt(np.maximum([fall(point) for point in points[ray, 1:]], 0))
    closed = np.append(np.arange(_RAYS), 0)
    return points[closed], roots[closed]


def _draw_contours(fit: FitRecord, pair: list[int], cutoffs: Array, profile: bool, ax: Any) -> Any:
    for index in pair:
        if fit.estimate.diverging[index]:
            raise ValueError(
                f"`{fit.names[index]}` has no finite estimate for contours to surround. Draw it "
                "alone."
            )
    points, roots = _mesh(fit, pair, -np.log(cutoffs.min()), profile)
    figure, ax = canvas.axes(ax, (5.0, 4.4))
    dashes = [canvas.style(number)["linestyle"] for number in range(len(cutoffs))]
    contours = ax.contour(
        *points.transpose(2, 0, 1),
        np.ma.masked_invalid(roots),
        np.sqrt(-np.log(cutoffs)),
        colors=canvas.COLORS[0],
        linestyles=dashes,
        linewidths=1.4,
    )
    ax.plot(*fit.params[pair], "+", color="black", markersize=8, clip_on=False)
    names = shown_names(fit.sample, fit.names)
    ax.set(xlabel=canvas.plain(names[pair[0]]), ylabel=canvas.plain(names[pair[1]]))
    ax.legend(
        contours.legend_elements()[0],
        [f"{cutoff:g}" for cutoff in cutoffs],
        title=f"Relative likelihood, {'profiled' if profile else 'others held fixed'}",
        ncol=min(len(cutoffs), 4),
        frameon=False,
        **canvas.ABOVE,
    )
    return figure


def plot_relative_likelihood(
    result: Any,
    names: str | Sequence[str],
    *,
    ax: Any = None,
    profile: bool = True,
    cutoffs: Any = None,
) -> Any:
    """Draw the likelihood as a share of its maximum, over one parameter or two.

    One parameter gives a curve, with the plausibility interval at each cut-off. Two give
    contours, as in Jagger (1984); a profiled contour at R covers with probability about 1 - R.

    Parameters
    ----------
    result : result of a model's ``fit``
    names : str, or two of them
        The parameters. The first goes on the horizontal axis.
    ax : matplotlib Axes, optional
    profile : bool
        Refit the other parameters at each point: about 700 times for contours. If false they
        stay at their estimates, which understates the uncertainty.
    cutoffs : float or array_like, optional
        For a curve, 0.1465 and 0.05 by default; the first gives the 95% profile interval. For
        contours, 0.75, 0.25 and 0.01.

    Returns
    -------
    matplotlib Figure

    References
    ----------
    - Jagger, C. (1984). Models for Prognostic Variables in Matched Groups with Censored Data. PhD
      thesis, University of Leicester.

    Examples
    --------
    >>> import clustersurv as cs
    >>> leukemia = cs.datasets.load("leukemia")
    >>> res = cs.ParametricPH.from_formula("time + status ~ treat", leukemia).fit()
    >>> figure = cs.graphics.plot_relative_likelihood(res, "treat")
    >>> figure = cs.graphics.plot_relative_likelihood(res, ["treat", "shape"], profile=False)
    >>> import matplotlib.pyplot as plt
    >>> plt.close("all")
    """
    fit = record_of(result)
    indexes = [fit.index(name) for name in ([names] if isinstance(names, str) else names)]
    if len(indexes) not in _CUTOFFS or len(set(indexes)) < len(indexes):
        raise ValueError("`names` must be one parameter, or two different ones.")
    for index in indexes:
        if fit.estimate.fixed[index]:
            raise ValueError(f"`{fit.names[index]}` is fixed in this fit. Choose a free one.")
    if fit.failed:
        raise ValueError("The fit did not converge, so it has no maximum to compare with.")
    levels = np.unique(_CUTOFFS[len(indexes)] if cutoffs is None else cutoffs)[::-1]
    for level in levels.tolist() or [np.nan]:
        check_share("Each cut-off", level)
    fit.warn_if_pseudo_likelihood("The relative likelihood")
    if len(indexes) == 1:
        return _draw_curve(fit, indexes[0], levels, profile, ax)
    return _draw_contours(fit, indexes, levels, profile, ax)
