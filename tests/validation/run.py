"""Run the simulations of docs/validation.md, and rewrite its tables.

    python tests/validation/run.py [section ...] [--replicates N] [--jobs N]

The figures depend on the number of replicates, but not on the number of jobs.
"""

import argparse
import sys
import time
from pathlib import Path

TESTS = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(TESTS))

from validation import (  # noqa: E402
    absolute_effects,
    bennett,
    cluster_counts,
    error_rates,
    few_clusters,
    hasan,
    intervals,
    jagger,
    mixed_effects,
    page,
    peng,
    recurrent,
)
from validation.harness import Runner  # noqa: E402

SECTIONS = {
    "counts": cluster_counts.QUICK,
    "counts-slow": cluster_counts.SLOW,
    "jagger-3": jagger.CHAPTER_3,
    "jagger-5": jagger.CHAPTER_5,
    "peng": peng.SECTION,
    "hasan": hasan.SECTION,
    "bennett": bennett.SECTION,
    "coverage": error_rates.ANALYTIC,
    "covariances": error_rates.OTHER_COVARIANCES,
    "uncensored": error_rates.UNCENSORED,
    "competing": error_rates.COMPETING,
    "mixed-centres": mixed_effects.CENTRES,
    "mixed-twins": mixed_effects.TWINS,
    "recurrent": recurrent.SECTION,
    "intervals": intervals.COEFFICIENTS,
    "interval-curves": intervals.CURVES,
    "frailty-cox": error_rates.FRAILTY_COX,
    "frailty-laws": error_rates.OTHER_LAWS,
    "bootstrap": error_rates.BOOTSTRAPPED,
    "dependence": error_rates.DEPENDENCE,
    "few-cox": few_clusters.COX,
    "few-models": few_clusters.MODELS,
    "few-slow": few_clusters.SLOW,
    "few-competing": few_clusters.COMPETING,
    "few-procedures": few_clusters.PROCEDURES,
    "absolute": absolute_effects.MANY_CLUSTERS,
    "absolute-few": absolute_effects.FEW_CLUSTERS,
}
PAGE = TESTS.parent / "docs" / "validation.md"


def render(section, runner):
    rows = []
    for case in section.cases:
        for row in section.measure(case, runner):
            print(*row.values(), sep=" | ", flush=True)
            rows.append(row)
    return f"\n{page.table(rows)}\n\n{runner.replicates:,} replicates.\n"


def parse(arguments):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; by default all")
    parser.add_argument("--replicates", type=int, help="in place of each section's own number")
    parser.add_argument("--jobs", type=int, default=1, help="worker processes; -1 for every core")
    parser.add_argument("--page", type=Path, default=PAGE, help="the file to rewrite")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.sections if name not in SECTIONS]:
        parser.error(f"no section {', '.join(unknown)}; choose from {', '.join(SECTIONS)}")
    if options.replicates is not None and options.replicates < 2:
        parser.error("--replicates must be 2 or more")
    return options


def main(arguments=None):
    options = parse(arguments)
    names = options.sections or list(SECTIONS)
    for name in names:  # a missing marker should not cost a run
        page.fill(options.page.read_text("utf-8"), name, "")
    for name in names:
        print(f"== {name}", flush=True)
        began, section = time.monotonic(), SECTIONS[name]
        content = render(section, Runner(options.replicates or section.replicates, options.jobs))
        options.page.write_text(page.fill(options.page.read_text("utf-8"), name, content), "utf-8")
        print(f"Written, after {time.monotonic() - began:.0f} s.", flush=True)


if __name__ == "__main__":
    main()
