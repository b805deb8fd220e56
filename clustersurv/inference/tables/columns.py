"""The numbers and the notes of one model's column of a table."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...base.postestimation.nesting import fingerprint
from ...base.postestimation.profiles import shown_by_profile
from ...base.postestimation.ratios import main_ratio, ratio_caveats
from ...base.postestimation.term_lines import (
    Line,
    dependence_parameters,
    fit_terms,
    marginal_terms,
    random_slopes,
    term_lines,
)
from ...base.postestimation.term_names import shown_names
from ...base.record import FitRecord
from ...base.report import number
from ...base.results.summary import events_text
from ...exceptions import DataError, collect_warnings
from ..imputation import Pooled
from ..shown_effects import RATIOS, caveats_of, fits_of, ratio_kind, records_of, slope_effects

_COMPARED = {"within clusters": " within clusters", "within strata": " within strata"}


class Entry(NamedTuple):
    """A line with its estimate, limits and p-value, or with the reason that it has none."""

    line: Line
    numbers: tuple[float, ...] = (np.nan,) * 4
    remark: str = ""


@dataclass(frozen=True)
class Column:
    """What a table shows of one model."""

    entries: list[Entry]
    symbol: str
    meaning: str
    is_ratio: bool
    facts: str
    cautions: list[str]


def _joint_pvalue(result: Any, fit: FitRecord, line: Line) -> float:
    free = [j for j in line.coefficients if not fit.estimate.fixed[j]]
    if not free or fit.estimate.diverging[free].any():
        return np.nan
    return float(result.wald_test(np.eye(len(fit.params))[free]).pvalue)


def _entries(result: Any, alpha: float) -> tuple[list[Entry], list[str]]:
    """Return the entries of a result, and all that was or would be warned of."""
    fits = records_of(result)
    fit, kind = fits[0], main_ratio(fits[0])
    lines = term_lines(fit)
    if len(fits) > 1:
        counts = np.mean([[(c.n, c.events) for c in term_lines(f)] for f in fits], axis=0)
        lines = [replace(c, n=n, events=d) for c, (n, d) in zip(lines, counts, strict=True)]
    caveats = caveats_of(result)
    entries, failed = [], any(own.failed for own in fits)
    with collect_warnings() as warned:
        effects = {} if failed else dict(zip(fit.slopes, slope_effects(result, alpha), strict=True))
        for line in lines:
            if not line.coefficients:
                entry = Entry(line, (float(kind is not None), *[np.nan] * 3), "Reference")
            elif failed:
                entry = Entry(line, remark="did not converge")
            elif line.is_spline:
                entry = Entry(line, (*[np.nan] * 3, _joint_pvalue(result, fit, line)))
            else:
                (j,) = line.coefficients
                entry = Entry(line, tuple(effects[j]), "fixed" * bool(fit.estimate.fixed[j]))
            entries.append(entry)
        if kind is not None and not failed:
            caveats += ratio_caveats(fit, kind, alpha)
    lost = [
        f"Some levels of {line.variables[0]} are absorbed, so a level that shares no stratum or "
        "set with the reference is compared with one of those instead."
        for line in lines
        if line.has_lost_levels
    ]
    return entries, [caveat.message for caveat in caveats] + [str(w) for w in warned] + lost


def _facts(result: Any) -> str:
    """Describe the data, the covariance and the dependence within clusters."""
    fits = records_of(result)
    fit, sample = fits[0], fits[0].sample
    rows = f"{fit.counts[0]} rows" + f" ({sample.dropped_text})" * bool(sample.dropped)
    events = events_text(fits_of(result)[0])
    # Most models give a number and then its parts; others say themselves what they count.
    counts = [rows, re.sub(r"^(\d+)(?=$| \(| of )", r"\1 events", events)]
    if sample.parts is not None:
        counts.append(f"{sample.model_constants['deaths']} terminal events")
    groupings = sample.groupings
    if not groupings and "groups" in sample.labels:
        groupings = {sample.cluster_name: sample.labels["groups"]}
    counts += [f"{len(labels)} clusters by {name}" for name, labels in groupings.items()]
    if fit.clusters_used is not None:
        counts[-1] += f" ({fit.clusters_used} informative)"
    if "strata" in sample.labels:
        counts.append(f"{sample.n_strata} strata by {', '.join(sample.labels['strata'].names)}")
    facts = ["; ".join([type(fit.model).__name__, *counts])]
    if sample.rows.weights is not None:
        facts.append("Estimates are weighted, and counts are not")
    facts.append(f"Covariance: {fit.covariance.description}" + ", with t limits" * fit.use_t)
    if isinstance(result, Pooled):
        facts.append(f"Pooled over {len(fits)} imputations, whose counts by level are averaged")
    elif shown_by_profile(fit).any():
        facts.append("Limits come from the penalised profile likelihood; p-values are Wald's")
    if not any(own.failed for own in fits):
        params = np.asarray(result.params) if isinstance(result, Pooled) else fit.shown_params
        names = shown_names(sample, fit.names)
        dependence = [
            f"{names[j]}{f' ({meaning})' * bool(meaning)} {number(params[j], 3) or 'undefined'}"
            for j, meaning in dependence_parameters(fit).items()
        ]
        facts += [f"Dependence: {', '.join(dependence)}"] * bool(dependence)
    if absorbed := [name for name in sample.absorbed if name != "Intercept"]:
        names = shown_names(sample, absorbed)
        facts.append(f"Absorbed by the baseline, strata or sets, and left out: {', '.join(names)}")
    if fit.estimate.constraints[0][:, fit.slopes].any():
        facts.append("The coefficients are constrained")
    return ". ".join(facts) + "."


def _scale(fit: FitRecord) -> tuple[str, str]:
    if (kind := ratio_kind(fit)) is None:
        return "Coef.", "coefficient"
    symbol, meaning = RATIOS[kind]
    if fit.sample.by_cause and not fit.traits.is_subdistribution:
        meaning = f"cause-specific {meaning}"
    return symbol, meaning + _COMPARED.get(fit.contrast_level, "")


def column_of(result: Any, alpha: float) -> Column:
    """Tabulate a fit, or fits pooled over imputations."""
    fit = records_of(result)[0]
    entries, cautions = _entries(result, alpha)
    is_ratio = main_ratio(fit) is not None
    return Column(entries, *_scale(fit), is_ratio, _facts(result), list(dict.fromkeys(cautions)))


def _refitted(result: Any, terms: frozenset[str]) -> Any:
    """Fit only these terms: in each imputation, if the result was pooled."""
    fits = [fit_terms(fit, terms) for fit in records_of(result)]
    return Pooled(fits, result._df_complete) if isinstance(result, Pooled) else fits[0]


def univariable_column(result: Any, source: str, alpha: float) -> Column:
    """Tabulate each term of a fit from a model of its own."""
    fit = records_of(result)[0]
    fit.require_data()
    lines = term_lines(fit)
    needed = {line.term: marginal_terms(fit, line.term) for line in lines}
    found: dict[tuple[Any, ...], Entry] = {}
    cautions: dict[str, list[str]] = {}
    for terms in dict.fromkeys(needed.values()):
        served = [term for term, own in needed.items() if own == terms]
        try:
            with collect_warnings():
                entries, messages = _entries(_refitted(result, terms), alpha)
        except DataError as error:
            entries, messages = [], [str(error)]
        found |= {_place(e.line): e for e in entries if e.line.term in served}
        for message in dict.fromkeys(messages):
            cautions.setdefault(message, []).extend(served)
    entries = [found.get(_place(line), Entry(line, remark="no estimate")) for line in lines]
    facts = f"each term alone, on the rows and with the options of {source}."
    if any(len(own - {"Intercept", *random_slopes(fit)}) > 1 for own in needed.values()):
        facts += " An interaction or a power keeps the other terms of its variables."
    if slopes := random_slopes(fit):
        facts += f" Every model keeps {', '.join(slopes)}, whose effect is random."
    messages = [
        message if len(terms) == len(needed) else f"For {', '.join(terms)}: {message}"
        for message, terms in cautions.items()
    ]
    return Column(entries, *_scale(fit), main_ratio(fit) is not None, facts, messages)


def _place(line: Line) -> tuple[Any, ...]:
    return line.part, line.term, line.variables, line.levels


def same_rows(first: FitRecord, second: FitRecord) -> bool:
    """Say whether two fits used the same rows, as far as what they keep can tell."""
    one, other = first.sample, second.sample
    if first.counts[0] != second.counts[0]:
        return False
    # Two outcomes of the same rows have different times, so only one outcome's are compared.
    same_times = one.time_name == other.time_name
    if len(one) and len(other):
        if not (one.index.isin(other.index).all() and other.index.isin(one.index).all()):
            return False
        return not same_times or np.array_equal(np.sort(one.rows.time), np.sort(other.rows.time))
    if not same_times or one.rows.weights is not None or other.rows.weights is not None:
        return True
    times_at_risk = [fingerprint(fit)[2] for fit in (first, second)]
    return bool(np.isclose(times_at_risk[0], times_at_risk[1], rtol=1e-11, atol=0))
