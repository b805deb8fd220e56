"""The effect of one column along its range."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..base.postestimation.effects import (
    NoCurveError,
    difference_at,
    numeric_values,
    read_kind,
    read_parts,
    scale_name,
)
from ..base.record import record_of
from ..drawing import canvas
from ..exceptions import DataError
from ..formula.columns.values import label_text
from ..formula.settings import covariate, design_of, fitted_columns
from ..inference.imputation import Pooled

_POINTS, _MOST_TICKS = 200, 1000


def plot_effect(
    results: Any,
    column: str,
    reference: float | None = None,
    *,
    at: Mapping[str, Any] | None = None,
    kind: str | None = None,
    cause: Any = None,
    member: Any = None,
    data: Any = None,
    ax: Any = None,
    alpha: float = 0.05,
) -> Any:
    """Draw the ratio of each value of a column against a reference value.

    The curve is the results' ``contrast``, with pointwise limits. A rug marks the values in the
    data, and the legend gives ``test_linearity`` if the terms allow it. A column that enters as a
    factor, or has two values, is drawn as points.

    Parameters
    ----------
    results : result of ``fit`` or of ``pool_imputations``
    column : str
        A column of numbers that the formula's terms use.
    reference : float, optional
        Where the ratio is one. By default the median of the rows, or the lowest of the points.
    at : dict, optional
        A value for each other column with which it interacts. Draw on the same axes to compare.
    kind, cause, member
        As in ``contrast``. By default each cause or member has a curve.
    data : DataFrame, optional
        The rows for the range and the rug. A result that was loaded needs them.
    ax : matplotlib Axes, optional
    alpha : float
        One minus the coverage of the band.

    Returns
    -------
    matplotlib Figure

    Examples
    --------
    >>> import clustersurv as cs
    >>> eyes = cs.datasets.load("retinopathy")
    >>> formula = "time + status ~ trt + cr(age, df=3, constraints='center') | id"
    >>> figure = cs.graphics.plot_effect(cs.CoxPH.from_formula(formula, eyes).fit(), "age", 20)
    >>> import matplotlib.pyplot as plt
    >>> plt.close(figure)
    """
    fit = record_of(results.fits[0] if isinstance(results, Pooled) else results)
    kind, parts = read_kind(fit, kind), read_parts(fit, cause, member)
    column = covariate(design_of(fit.sample), column)
    given = fitted_columns(fit.sample, [column], data, "plot_effect")[column].dropna()
    x = numeric_values(given, column, "plot_effect")
    seen, first = np.unique(x, return_index=True)
    if len(seen) < 2:
        raise DataError(f"{column!r} needs two values or more in `data`.")
    if reference is not None and (np.ndim(reference) or not np.isfinite(reference)):
        raise ValueError(f"`reference` must be one finite number, not {reference!r}.")
    has_levels = any(
        len(factor.levels or ()) >= len(seen) and factor.expression.columns == [column]
        for factor in design_of(fit.sample).factors.values()
    )
    if is_discrete := has_levels or len(seen) == 2:
        grid, values = seen, given.iloc[first].tolist()
        reference = values[0] if reference is None else reference
    else:
        reference = float(np.median(x)) if reference is None else reference
        values = grid = np.union1d(np.linspace(seen[0], seen[-1], _POINTS), [reference])
    difference_at(fit, {column: values}, {column: reference}, at)  # its refusals speak of `at`
    a, b = ({**(at or {}), column: value} for value in (values, reference))
    curves = []
    for part in parts:
        role = "member" if fit.sample.by_member else "cause"
        own = {role: part.label}
        words = [f"{role} {label_text(part.label)}"] * (part.label is not None)
        words += [f"{name} = {value}" for name, value in (at or {}).items()]
        try:
            test = results.test_linearity(column, data=data, **own)
            words.append(f"non-linearity: {test.line()}")
        except NoCurveError:
            pass
        curves.append((", ".join(words), results.contrast(a, b, alpha, kind=kind, **own)))

    figure, ax = canvas.axes(ax)
    for label, curve in curves:
        style = canvas.style(len(canvas.curves_on(ax)))
        estimate, lower, upper = curve.to_numpy().T[:3]
        if is_discrete:
            style |= {"linestyle": "none", "marker": "s"}
            ax.vlines(grid, lower, upper, color=style["color"], gid="band")
        else:
            ax.fill_between(grid, lower, upper, color=style["color"], alpha=0.18, lw=0, gid="band")
        ax.plot(grid, estimate, gid="curve", label=label or None, **style)
    ticks = seen[np.linspace(0, len(seen) - 1, min(len(seen), _MOST_TICKS)).astype(int)]
    rug = {"color": canvas.GREY, "markeredgewidth": 0.6, "transform": ax.get_xaxis_transform()}
    ax.plot(ticks, np.full(len(ticks), 0.015), "|", gid="rug", **rug)
    ylabel = f"{scale_name(fit, kind)} against {column} = {reference:g}"
    ax.set(xlabel=canvas.plain(column), ylabel=canvas.plain(ylabel))
    if is_discrete and len(seen) <= canvas.MOST_CURVES:
        ax.set_xticks(seen)
    ax.axhline(float(kind != "linear"), **canvas.REFERENCE)
    if kind != "linear":
        ax.set_yscale("log")
        canvas.label_log_axis(ax.yaxis)
        (low, high), marks = ax.get_ylim(), ax.get_yticks()
        if low < 0.9 and not ((low <= marks) & (marks < 1)).any():
            # Evenly spaced ticks can leave the ratios below one without a scale.
            ax.set_yticks([np.ceil(10 * low) / 10, *marks[(low <= marks) & (marks <= high)]])
    # Matplotlib calls an unlabelled line "_child0".
    named = [line for line in canvas.curves_on(ax) if not line.get_label().startswith("_child")]
    if named:
        canvas.legend(ax, named, [line.get_label() for line in named], **canvas.ABOVE)
    return figure
