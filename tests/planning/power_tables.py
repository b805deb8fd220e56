"""Print the tables of docs/planning.md: `python tests/planning/power_tables.py`."""

import warnings

import clustersurv as cs

WITHIN, BETWEEN = ("FrailtyPH", "MatchedCox", "CoxPH"), ("FrailtyPH", "CoxPH")
PAIRS = {"design": "paired", "tau": 0.3, "censored": 0.4}
SETS = {"design": "matched", "size": 4, "tau": 0.5, "censored": 0.5, "censoring": "uniform"}
CLUSTERS = {"design": "cluster", "size": 10, "tau": 0.1, "censored": 0.5}
# The seed, the design, its analyses, the number of clusters and the hazard ratio.
TRIALS = [
    (0, PAIRS, WITHIN, 120, 0.6),
    (1, SETS, WITHIN, 50, 2.0),
    (3, PAIRS, WITHIN, 34, 0.36),
    (4, PAIRS, WITHIN, 17, 0.22),
    (5, CLUSTERS, BETWEEN, 20, 0.41),
    (6, CLUSTERS, BETWEEN, 12, 0.3),
    (7, CLUSTERS, BETWEEN, 8, 0.2),
    (8, CLUSTERS, BETWEEN, 12, 1.0),
]


def main():
    warnings.simplefilter("ignore", cs.BiasWarning)
    for seed, design, analyses, n_clusters, hazard_ratio in TRIALS:
        trial = design | {"n_clusters": n_clusters, "hazard_ratio": hazard_ratio}
        run = {"seed": seed, "n_replicates": 400 if design is CLUSTERS else 1000}
        cells = dict.fromkeys(WITHIN, "")
        for analysis in analyses:
            formula = cs.planning.power(**trial, analysis=analysis)
            found = cs.planning.power(**trial, analysis=analysis, method="simulation", **run)
            failed = f", {found.failures:.1%} failed" if found.failures else ""
            cells[analysis] = f"{formula.power:.3f} / {found.power:.3f}{failed}"
        row = [design["design"], n_clusters, hazard_ratio, round(formula.n_events), *cells.values()]
        print("|", " | ".join(map(str, row)), "|", flush=True)


if __name__ == "__main__":
    main()
