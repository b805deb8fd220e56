"""What the sections share: seeded studies, and rows of text to report."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import clustersurv as cs


@dataclass(frozen=True)
class Runner:
    """Runs studies of one size. A study's seed is a checksum of its label, so none is chosen."""

    replicates: int
    jobs: int = 1

    def study(self, label, generate, models, truth=None):
        seed = zlib.crc32(label.encode())
        return cs.simulate.study(
            generate, models, truth, self.replicates, seed=seed, n_jobs=self.jobs, progress=False
        )

    def scaled(self, factor):
        return replace(self, replicates=max(round(factor * self.replicates), 2))


@dataclass(frozen=True)
class Section:
    """One table. ``measure(case, runner)`` yields its rows, as dicts from heading to text."""

    cases: Sequence
    measure: Callable
    replicates: int = 1000


def fitter(model_class, formula, fit_options=None, **options):
    """Return a function that fits one model to a data set."""
    return lambda data: model_class.from_formula(formula, data, **options).fit(
        **(fit_options or {})
    )


def draws(study, model, parameter, column="estimate"):
    """Return one value from each fit that succeeded, indexed by replicate."""
    rows = study.replicates.set_index("replicate")
    return rows.loc[(rows.model == model) & (rows.parameter == parameter), column]


def failures(study, model=None):
    """Count the fits, of one model or of all, that raised an error or did not converge."""
    failed = study.replicates[study.replicates.failure != ""]
    return len(failed) if model is None else int((failed.model == model).sum())


def beside(printed, ours, digits):
    """Set a thesis's figure, with its digits as printed, before ours."""
    return f"{printed} / {ours:.{digits}f}"
