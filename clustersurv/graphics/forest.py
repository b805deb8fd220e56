"""The forest plot of one model's effects, or of several models' side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..base.postestimation.term_names import spline_coefficients
from ..base.record import record_of
from ..base.requirements import check_choice
from ..drawing import canvas
from ..drawing.forest import axis_range, draw_interval, interval_text
from ..inference.comparison import Comparison, alpha_of, compare, shown_term
from ..inference.imputation import Pooled
from ..inference.shown_effects import caveats_of, fits_of, slope_effects

_ENDS = ["estimate", "lower", "upper"]
_STYLES = {"hazard": (0, "s"), "time": (1, "o"), "odds": (2, "D"), "coefficient": (0, "s")}
_STYLES["subdistribution"] = (3, "^")
_STYLES["mean"] = (4, "v")


def _comparison(results: Any, alpha: float | None) -> Comparison:
    if isinstance(results, Comparison):
        return results if alpha is None else compare(results.results, alpha=alpha)
    if not isinstance(results, Mapping | list | tuple):
        results = [results]
    alpha = 0.05 if alpha is None else alpha
    given = list(results.values() if isinstance(results, Mapping) else results)
    firsts = [fits_of(own)[0] for own in given]
    named = dict(zip(results, firsts, strict=True)) if isinstance(results, Mapping) else firsts
    comparison = compare(named, alpha=alpha)
    # A first imputation gives the terms and their scale, and the pooled numbers replace its own.
    table = comparison.table
    for name, own in zip(comparison.results, given, strict=True):
        if isinstance(own, Pooled) and record_of(own.fits[0]).slopes:
            rows = table.index.get_level_values("model") == name
            table.loc[rows, _ENDS] = slope_effects(own, alpha)[:, :3]
            table.loc[rows, "note"] = " ".join(caveat.message for caveat in caveats_of(own))
    return comparison


def _effects(comparison: Comparison, terms: Sequence[str] | str | None) -> pd.DataFrame:
    """Return the rows to draw, in order: by term, and within it by scale."""
    fits = {name: record_of(result) for name, result in comparison.results.items()}
    table = comparison.table.reset_index()
    table = table[[bool(fits[name].slopes) for name in table["model"]]]
    splines = {
        (name, fit.names[j]) for name, fit in fits.items() for j in spline_coefficients(fit.sample)
    }
    is_spline = np.array(
        [key in splines for key in zip(table["model"], table["term"], strict=True)], dtype=bool
    )
    is_spline &= (table["scale"] != "coefficient").to_numpy()
    left_out, table = set(table["term"][is_spline]), table[~is_spline]
    known = list(table["term"].unique())
    wanted = known if terms is None else [terms] if isinstance(terms, str) else list(terms)
    if left_out and (not known or any(term in left_out - set(known) for term in wanted)):
        raise ValueError(
            "A spline's columns have no ratios. Draw its curve with `graphics.plot_effect`."
        )
    if not (wanted and known):
        raise ValueError("There is no effect to draw. Give a model with a covariate.")
    for term in wanted:
        check_choice("Each of `terms`", term, known)
    scales = table["scale"].unique()
    table = pd.concat(
        table[(table["term"] == term) & (table["scale"] == scale)]
        for term in dict.fromkeys(wanted)
        for scale in scales
    )
    units = {
        (type(fits[name].model), fits[name].link) if scale == "coefficient" else "ratio"
        for name, scale in zip(table["model"], table["scale"], strict=True)
    }
    if len(units) > 1:
        bare = ", ".join(table["model"][table["scale"] == "coefficient"].unique())
        raise ValueError(
            f"The effects of {bare} are coefficients in their own units, not ratios, so they "
            "cannot share an axis with other kinds of model. Draw them on separate axes."
        )
    if not table["scale"].str.contains("within").any():
        table["scale"] = table["scale"].str.removesuffix(" overall")
    table["failed"] = [fits[name].failed for name in table["model"]]
    table.loc[table["failed"], _ENDS] = np.nan
    table["lacks_splines"] = bool(left_out) and terms is None
    return table


def _draw_effect(ax: Any, row: Any, y: float) -> None:
    number, marker = _STYLES[row.scale.split()[0]]
    draw_interval(ax, (row.estimate, row.lower, row.upper), y, canvas.COLORS[number], marker)


def _effect_text(row: Any) -> str:
    return "did not converge" if row.failed else interval_text((row.estimate, row.lower, row.upper))


def _axis_label(table: pd.DataFrame) -> str:
    scales = table["scale"].unique()
    kinds = {scale.split()[0] for scale in scales}
    lines = [scales[0].capitalize() if len(scales) == 1 else "Ratio"]
    if "time" in kinds and len(kinds) > 1:
        lines.append("Earlier events: time ratio below 1, others above")
    if (table["note"] != "").any():
        lines.append("* The fit has a warning: see its summary")
    if table["lacks_splines"].any():
        lines.append("Splines are not shown")
    return "\n".join(lines)


def plot_forest(
    results: Any,
    terms: Sequence[str] | str | None = None,
    *,
    ax: Any = None,
    alpha: float | None = None,
) -> Any:
    """Draw each covariate's effect with its confidence interval, for one model or several.

    The effects are those of ``compare``: hazard, time or odds ratios on a logarithmic axis, or
    coefficients where a model has no ratio. Ratios of different kinds go under separate
    headings. An infinite estimate has no marker, and an interval without an end has an arrow. A
    star marks a fit that gave a warning, and one that did not converge is not drawn. A spline's
    columns have no ratios and are left out: ``plot_effect`` draws its curve.

    Parameters
    ----------
    results : result of ``fit``, list or dict of them, or result of ``compare``
        A dict's keys name the models. Pooled imputations also do.
    terms : str or list of str, optional
        The coefficients to draw, in order. By default all but the intercepts.
    ax : matplotlib Axes, optional
        Where to draw. A figure made with ``layout="constrained"`` leaves room for the numbers.
    alpha : float, optional
        One minus the coverage: by default a comparison's own, or else 0.05.

    Returns
    -------
    matplotlib Figure

    Examples
    --------
    >>> import clustersurv as cs
    >>> rats = cs.datasets.load("rats").query("sex == 'f'")
    >>> figure = cs.graphics.plot_forest(cs.compare("time + status ~ rx | litter", rats))
    >>> import matplotlib.pyplot as plt
    >>> plt.close(figure)
    """
    comparison = _comparison(results, alpha)
    table = _effects(comparison, terms)
    several, mixed = len(comparison.results) > 1, table["scale"].nunique() > 1
    lines: list[tuple[str, Any]] = []  # a heading has no row
    for (term, scale), block in table.groupby(["term", "scale"], sort=False):
        term = shown_term(comparison, term)
        if several:
            lines.append((f"{term}: {scale}" if mixed else term, None))
        for row in block.itertuples():
            lines.append(((row.model if several else term) + "*" * bool(row.note), row))
    xlabel = _axis_label(table)
    width = 4.9 + 0.075 * max(len(label) for label, _ in lines)
    figure, ax = canvas.axes(ax, (width, 0.95 + 0.25 * len(lines) + 0.17 * xlabel.count("\n")))
    ratios = table["scale"].iloc[0] != "coefficient"
    low, high = axis_range(table[_ENDS].to_numpy(), ratios)
    ax.set(xscale="log" if ratios else "linear", xlim=(low, high), xlabel=xlabel)
    if ratios:
        canvas.label_log_axis(ax.xaxis)
    ax.axvline(float(ratios), **canvas.REFERENCE)

    def write(text: str, y: float, **options: Any) -> None:
        place = {"xycoords": ax.get_yaxis_transform(), "textcoords": "offset points"}
        ax.annotate(text, (1, y), (10, 0), va="center", annotation_clip=False, **place, **options)

    write(canvas.plain(f"Estimate ({100 * (1 - alpha_of(comparison)):g}% CI)"), -1, weight="bold")
    ax.set_yticks(range(len(lines)), [canvas.plain(label) for label, _ in lines])
    for y, (tick, (_, row)) in enumerate(zip(ax.get_yticklabels(), lines, strict=True)):
        tick.set_weight("bold" if row is None else "normal")
        if row is not None:
            _draw_effect(ax, row, y)
            write(_effect_text(row), y)
    ax.set_ylim(len(lines) - 0.4, -1.2)
    ax.tick_params(axis="y", length=0, pad=8)
    ax.spines[["left", "top", "right"]].set_visible(False)
    return figure
