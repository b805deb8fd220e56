"""Data on which the weights of Fine and Gray, or of Ghosh and Lin, are undefined, or biased."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import stats

from ...base.estimate import Caveat, Estimate
from ...base.recurrences import first_rows, subjects_of
from ...base.requirements import has_sampling_weights
from ...core.arrays import TIE_TOLERANCE, Array, quadratic_form, whitening
from ...core.cox.partial import PartialLikelihood
from ...core.cox.subdistribution import (
    InfiniteWeightError,
    SubdistributionLikelihood,
    SubdistributionSets,
    exits,
)
from ...core.risk_sets import RiskSets
from ...core.segments import sum_by
from ...core.spells import continued_by_next, meeting_keys
from ...exceptions import DataError, FormulaError
from ...formula.columns.table import listing
from ...formula.sample import Sample
from ...formula.time_terms import terms_of_time

#: Censoring plainly depends on a term if the p-value, times the number of terms, is below the
#: first, and the log hazard ratio for a standard deviation of the term is above the second.
_LEVEL, _LEAST_EFFECT = 1e-3, 0.15
#: It matters if curves for groups of the term move an estimate by this many standard errors.
_LEAST_SHIFT = 0.25
#: A term with more values than this is grouped by its quartiles.
_MOST_LEVELS = 10
#: The test takes some of the clusters, with about this many rows, if there are far more.
_ENOUGH_ROWS = 30_000


def _ending(sample: Sample) -> str:
    """Name the event after which a row stays in the risk sets."""
    return "terminal event" if "terminal" in sample.rows.extras else "competing event"


def refuse_terms_of_time(sample: Sample, who: str) -> None:
    """Refuse a function of time, which would stop at each competing or terminal event."""
    if exits(sample.rows)[0].any() and (terms := terms_of_time(sample)):
        raise FormulaError(
            f"{who} cannot take `{terms[0]}`, which uses `{sample.time_name}`: a row stays at "
            f"risk after a {_ending(sample)}, and the term would not move on with time. Remove it, "
            "and look for a changing effect with test_ph and plot_schoenfeld."
        )


def infinite_weights(sample: Sample, error: InfiniteWeightError) -> DataError:
    """Say in the user's terms where the curve behind the weights reaches zero."""
    groups, entry = sample.labels.get("censoring"), sample.response["entry"]
    where = "" if groups is None else f" in the `censoring` group {listing(groups[[error.group]])}"
    return DataError(
        f"The censoring curve{where} is undefined after {sample.time_name} = {error.time:g}: all "
        "who are at risk have an event then, so survival reaches zero before others enter, and "
        f"earlier {_ending(sample)}s would have infinite weights. Keep the rows that enter later, "
        f"with subset={f'{entry} >= {error.time!r}'!r}" + ", or merge groups" * bool(where) + "."
    )


def weight_caveats(sample: Sample, sets: SubdistributionSets, estimate: Estimate) -> list[Caveat]:
    """Warn of what makes the weights of the competing or terminal events wrong."""
    if sets.curves is None:
        return []
    rows = sample.rows
    is_censored, messages = rows.cause == 0, _exhausted_curves(sample, sets)
    if "terminal" in rows.extras:
        subjects = subjects_of(sample)[0]
        messages += _changing_within_subjects(sample, subjects)
        is_censored = np.zeros(len(rows), dtype=bool)
        is_censored[first_rows(subjects, -rows.time)] = True
        is_censored &= ~rows.extras["terminal"]
    elif rows.entry is not None:
        keys = meeting_keys(rows.groups, rows.entry_times, rows.time)
        starts, ends = np.unique(keys, return_inverse=True)[1].reshape(2, -1)
        messages += _changing_covariates(sample, ends, starts)
        # A row that another continues is not censored.
        is_censored &= np.bincount(starts, minlength=2 * len(rows))[ends] == 0
    found = _predictors_of_censoring(sample, is_censored) if estimate.converged else {}
    shifts = {name: _shift(sample, estimate, values) for name, values in found.items()}
    if names := sorted((n for n in shifts if shifts[n] > _LEAST_SHIFT), key=lambda n: -shifts[n]):
        messages.append(
            f"Censoring depends on {', '.join(f'`{name}`' for name in names)}, which the weights "
            f"of the {_ending(sample)}s ignore. Allowing for it moves an estimate by about "
            f"{shifts[names[0]]:.1f} standard errors. {_remedy(sample, names[0])}"
        )
    return [Caveat("bias", message) for message in messages]


def _exhausted_curves(sample: Sample, sets: SubdistributionSets) -> list[str]:
    """Name the groups whose curve is zero at over a tenth of the events, and at five or more."""
    is_zero = sets.cell_values == 0
    if not is_zero.any():
        return []
    events = sets.ties.sizes[sets.cell_times]
    missed = np.bincount(sets.cell_groups, events * is_zero)
    groups = np.flatnonzero((missed >= 5) & (missed > 0.1 * sets.n_events))
    if len(groups) == 0:
        return []
    curve = "mean" if "terminal" in sample.rows.extras else "incidence"
    time = sets.times[sets.cell_times[is_zero & np.isin(sets.cell_groups, groups)]].min()
    return [
        f"The censoring curve is zero in the `censoring` group{'s' * (len(groups) > 1)} "
        f"{listing(sample.labels['censoring'][groups])}, first at {sample.time_name} = {time:g}, "
        f"while up to {missed.max():.0f} of the {sets.n_events} events still need it. Nobody there "
        f"is followed any more, so the later {curve} rests on the other groups alone. Merge "
        "groups, or censor every row at that time."
    ]


def _changing_within_subjects(sample: Sample, subjects: Array) -> list[str]:
    """Name the terms that differ between a subject's rows."""
    rows = sample.rows
    first = first_rows(subjects, rows.entry_times)[subjects]

    def moves(values: Array | None) -> bool:
        if values is None:
            return False
        return bool(np.abs(values - values[first]).max() > 1e-8 * np.ptp(values))

    terms = sample.term_columns().items()
    names = [f"`{name}`" for name, own in terms if any(moves(rows.exog[j]) for j in own)]
    others = {"the offset": rows.offset, "the stratum": rows.strata}
    others["`censoring`"] = rows.extras.get("censoring")
    names += [name for name, values in others.items() if moves(values)]
    message = (
        f"The value of {', '.join(names)} changes during follow-up. After a terminal event a "
        "subject keeps its last value, so the ratios no longer describe the mean number of events, "
        "and can be badly biased if the change reflects the subject's own state. Use the values at "
        "entry, or CoxPH for the rate among the living."
    )
    return [message] if names else []


def _changing_covariates(sample: Sample, ends: Array, starts: Array) -> list[str]:
    """Name the terms that differ between a row and the one that continues it.

    Subjects are not labelled, and with coarse times one may enter just as another is censored. So
    rows count as joined only if that is common: among neighbours, or for most late entries.
    """
    rows, is_open = sample.rows, np.asarray(sample.rows.cause) == 0
    late = int(np.count_nonzero(rows.entry_times > rows.entry_times.min()))
    values = np.vstack([rows.exog, rows.stratum_codes])
    scale = 1e-8 * np.ptp(values, axis=1, keepdims=True)
    orders = [np.arange(len(rows))]
    orders += [] if rows.groups is None else [np.lexsort((rows.entry_times, rows.groups))]
    changes = []
    for order in orders:
        joined = continued_by_next(starts[order], np.where(is_open, ends, -1)[order], late)
        if len(joined):
            changes.append(values[:, order[joined + 1]] - values[:, order[joined]])
    leaving, entering = (np.bincount(k, minlength=2 * len(rows)) for k in (ends[is_open], starts))
    joins = (leaving == entering) & (entering > 0)
    if entering[joins].sum() >= max(5, 0.5 * late):
        total = sum_by(starts, values, len(joins)) - sum_by(ends, values * is_open, len(joins))
        changes.append(total[:, joins] / entering[joins])
    if not changes:
        return []
    moves = np.max([(np.abs(change) > scale).mean(axis=1) for change in changes], axis=0) > 0.1
    names = [f"`{name}`" for name, own in sample.term_columns().items() if moves[own].any()]
    names += ["the stratum"] * bool(moves[-1])
    message = (
        f"The value of {', '.join(names)} changes during follow-up. After a competing event a row "
        "keeps its last value, so the ratios no longer describe the incidence, and can be badly "
        "biased if the change reflects the subject's own state. Use CauseSpecificCox, or the "
        "values at entry."
    )
    return [message] if names else []


def _predictors_of_censoring(sample: Sample, is_censored: Array) -> dict[str, Array]:
    """Test each term in a Cox model for censoring, within the censoring groups.

    Return the linear predictor of each term that plainly has an effect.
    """
    rows, terms = sample.rows, sample.term_columns()
    # At a tie, the events leave before the censoring.
    time = np.where(exits(rows)[1], rows.time * (1 - 4 * TIE_TOLERANCE), rows.time)
    rows = replace(
        rows, time=time, status=is_censored, strata=rows.extras.get("censoring"), offset=None
    )
    if len(rows) > 2 * _ENOUGH_ROWS and rows.clusters.max() > 2_000:
        chance = np.random.default_rng(0).random(rows.clusters.max() + 1)
        rows = rows.take(np.flatnonzero(chance[rows.clusters] < _ENOUGH_ROWS / len(rows)))
    if rows.status.sum() < 10 or not terms:
        return {}
    with np.errstate(all="ignore"):
        kernel = PartialLikelihood(rows, RiskSets.of(rows), "breslow")
        _, gradient, hessian = kernel.evaluate(kernel.start())
    total, found, scores = rows.case_weights @ rows.status, {}, None
    for name, columns in terms.items():
        own = np.array([j for j in columns if -hessian[j, j] > 1e-10 * total], dtype=np.intp)
        root = whitening(-hessian[np.ix_(own, own)])
        size, df = np.sum((root @ gradient[own]) ** 2), len(root)
        if not size > _LEAST_EFFECT**2 * total:
            continue
        if scores is None:
            scores = kernel.scores(kernel.start())[:, np.bincount(rows.clusters) > 0]
        count, centred = scores.shape[1], scores[own] - scores[own].mean(axis=1, keepdims=True)
        robust = quadratic_form(gradient[own], centred @ centred.T)[0]
        # A rare level makes the sandwich too small, and clusters the information: ask both.
        statistic = min(robust, size * rows.status.sum() / total) * (count - df) / (count * df)
        if count > df and stats.f.sf(statistic, df, count - df) * len(terms) < _LEVEL:
            step = kernel.space.matrix[np.ix_(own, own)] @ root.T @ root @ gradient[own]
            found[name] = step @ sample.rows.exog[own]
    return found


def _shift(sample: Sample, estimate: Estimate, values: Array) -> float:
    """Return the largest Newton step, in standard errors, with a curve for each group of values."""
    rows, levels = sample.rows, np.unique(values)
    cuts = levels if len(levels) <= _MOST_LEVELS else np.quantile(values, [0.25, 0.5, 0.75])
    groups = np.searchsorted(cuts, values) + _MOST_LEVELS * rows.extras.get("censoring", 0)
    try:
        sets = SubdistributionSets(rows, *exits(rows), groups)
    except DataError:
        return 0.0  # these data cannot have such curves
    kernel, covariance = SubdistributionLikelihood(rows, sets), estimate.model_covariance
    score = kernel.evaluate(kernel.space.working(estimate.params)).gradient @ kernel.space.inverse
    unit = rows.case_weights.mean() if has_sampling_weights(sample) else 1.0
    variance = np.where(estimate.fixed, np.inf, unit * np.diag(covariance))
    return float(np.max(np.abs(covariance @ score) / np.sqrt(variance)))


def _remedy(sample: Sample, term_name: str) -> str:
    general = f"Give `censoring=` groups within which `{term_name}` varies little."
    design, source = sample.design, sample.source
    if design is None or source is None or "censoring" in sample.labels:
        return general
    codes = [code for term in design.terms if term.name == term_name for code in term.factors]
    columns = {name for code in codes for name in design.factors[code].expression.columns}
    if len(columns) != 1 or (name := columns.pop()) not in source.names:
        return general
    column = source.column(name)
    if column.dtype.kind in "iuf" and column.nunique() > _MOST_LEVELS:
        return f"Use censoring=pd.qcut(data[{name!r}], 4, duplicates='drop')."
    return f"Use censoring={name!r}."
