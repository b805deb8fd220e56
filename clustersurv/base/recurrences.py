"""Reading start-stop rows as subjects' recurrences and deaths."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.spells import spell_problems
from ..exceptions import DataError, DataWarning, FormulaError, warn
from ..formula.causes import cause_code
from ..formula.columns.table import listing
from ..formula.sample import Sample

_DEFAULT_TERMINAL = 2


def as_list(values: Any) -> list[Any]:
    """Read an option that is one value, several, or None for none."""
    if values is None:
        return []
    return list(values) if pd.api.types.is_list_like(values) else [values]


def with_recurrences(sample: Sample, event: Any, terminal: Any, who: str) -> Sample:
    """Check the histories of a sample that was read with causes.

    Its status becomes the recurrences, and ``rows.extras["terminal"]`` marks the deaths. A row can
    be both. The subject is ``rows.extras["subject"]`` if there is one, and else the cluster.
    ``model_constants`` gains the numbers of ``subjects``, ``deaths`` and ``gaps``.
    """
    rows, name = sample.rows, sample.response.get("status", "the response")
    if rows.cause is None or rows.groups is None:
        raise FormulaError(
            f"{who} needs each subject's rows and what ended them, as in "
            "`Surv(start, stop, cause) ~ x | id`."
        )
    labels = sample.labels["cause"]
    events = [cause_code(labels, value, name) for value in as_list(event)]
    if not events:
        raise ValueError("`event` must give the value of the cause that is counted.")
    # Data without deaths need no option, but a value that the user gave must occur.
    is_absent = (
        as_list(terminal) == [_DEFAULT_TERMINAL] and _DEFAULT_TERMINAL not in labels.tolist()
    )
    deaths = [] if is_absent else [cause_code(labels, value, name) for value in as_list(terminal)]
    if others := sorted(set(range(len(labels))) - {code - 1 for code in events + deaths}):
        message = (
            f"{listing(labels[others])} in `{name}` is in neither `event` nor `terminal`, so it "
            "only ends a row, as censoring does. If it means death, put it in `terminal=`."
        )
        warn(message, DataWarning)
        sample = replace(sample, caveats=[*sample.caveats, message])
    dies, (subjects, ids) = np.isin(rows.cause, deaths), subjects_of(sample)
    problems = spell_problems(subjects, rows.entry_times, rows.time, dies)
    hint = ". If the bar names centres, give `subject=`" * (who != "JointFrailty")
    twice = np.flatnonzero(np.bincount(subjects, dies) > 1)
    _refuse(ids, twice, "more than one terminal event" + hint)
    _refuse(
        ids,
        subjects[problems.overlap],
        "rows that overlap. Each row must start where the one before stops, or later, in "
        "`Surv(start, stop, cause)`" + hint,
    )
    _refuse(ids, subjects[problems.after_terminal], "rows after a terminal event")
    counts = {"subjects": len(ids), "deaths": int(dies.sum()), "gaps": int(problems.gap.sum())}
    sample = sample.with_rows(
        status=np.isin(rows.cause, events), extras=rows.extras | {"terminal": dies}
    )
    return replace(sample, model_constants=sample.model_constants | counts)


def subjects_of(sample: Sample) -> tuple[Array, pd.Index]:
    """Return each row's subject, and the labels. Those of `subject` may repeat across clusters."""
    rows = sample.rows
    if "subject" not in rows.extras:
        return rows.clusters, sample.labels["groups"]
    own, labels = rows.extras["subject"], sample.labels["subject"]
    keys, codes = np.unique(rows.clusters.astype(np.int64) * len(labels) + own, return_inverse=True)
    return codes, labels[keys % len(labels)]


def first_rows(subjects: Array, start: Array) -> Array:
    """Return the first row of each subject, given the rows' subjects and times of entry."""
    earliest = np.full(subjects.max() + 1, np.inf)
    np.minimum.at(earliest, subjects, start)
    rows, first = np.flatnonzero(start == earliest[subjects]), np.empty(len(earliest), np.intp)
    first[subjects[rows]] = rows
    return first


def _refuse(ids: pd.Index, subjects: Array, what: str) -> None:
    if len(subjects):
        raise DataError(
            f"The subjects {listing(ids[np.unique(subjects)])} have {what}. `cs.check_spells` "
            "lists the rows."
        )


def history_facts(sample: Sample) -> list[tuple[str, str]]:
    """Describe what ``with_recurrences`` counted, for a summary."""
    counts = sample.model_constants
    gaps = [("Gaps", f"{counts['gaps']} between a subject's rows: time not at risk")]
    return [
        ("Deaths", f"{counts['deaths']} of {counts['subjects']} subjects"),
        *gaps * (counts["gaps"] > 0),
    ]
