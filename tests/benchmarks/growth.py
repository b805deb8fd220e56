"""Show how each model's time and memory grow with the rows, a huge cluster, and many covariates.

python tests/benchmarks/growth.py [model ...]
"""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

from benchmarks.fits import ours
from benchmarks.jobs import NO_BAR, OURS, Job
from benchmarks.measure import measure, work
from benchmarks.workloads import WORKLOADS

LIMIT = 600
_CLUSTERS, _PAIRS = WORKLOADS["frailty_200k"], WORKLOADS["pairs_200k"]
_NO_BOOTSTRAP = {"fit": {"cov_type": "bj"}}
_PLAIN = ["FrailtyPH", "FrailtyCox", "FrailtyAFT", "MatchedCox", "MatchedPH", "CoxPH"]
FITS = {
    **{name: ours(name) for name in [*_PLAIN, "ParametricPH", "ParametricAFT", "SurvivalGEE"]},
    "LogisticExponential": ours("LogisticExponential", width=0.1),
    "BuckleyJames": ours("BuckleyJames", NO_BAR, **_NO_BOOTSTRAP),
    "MatchedAFT": ours("MatchedAFT"),
    "BivariateAFT": ours("BivariateAFT", member="x0"),
    "BivariateBuckleyJames": ours("BivariateBuckleyJames", member="x0", **_NO_BOOTSTRAP),
}


def jobs_of(model: str) -> dict[str, Job]:
    is_paired = model == "MatchedAFT" or model.startswith("Bivariate")
    usual = _PAIRS if is_paired else _CLUSTERS
    workloads = {
        "usual": usual,
        "tenfold": replace(usual, rows=10 * usual.rows),
        "wide": replace(usual, n_covariates=100),
    }
    if not is_paired:
        workloads["huge cluster"] = replace(usual, largest_cluster=50_000)
    if model in ("FrailtyPH", "CoxPH"):
        workloads["ten million"] = replace(usual, rows=10_000_000)
    return {kind: Job(f"{model}:{kind}", data, FITS[model]) for kind, data in workloads.items()}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", metavar="model", help=", ".join(FITS))
    parser.add_argument("--worker", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.worker:
        model, kind = args.models[0].split(":")
        work(jobs_of(model)[kind], OURS, Path(args.worker[1]))
        return 0
    failed = False
    for model in args.models or FITS:
        print(model)
        usual = None
        for kind, job in jobs_of(model).items():
            found = measure(job, OURS, LIMIT, __file__)
            if found.peak_bytes is None:
                print(f"  {kind:<13} FAILED: {found.error or 'out of time'}")
                failed = True
                continue
            usual, seconds, peak = usual or found, found.median, found.peak_bytes
            print(
                f"  {kind:<13}{seconds:8.2f} s ({seconds / usual.median:5.1f}x)"
                f"{peak / 1e6:8.0f} MB ({peak / usual.peak_bytes:4.1f}x)"
                f"{peak / job.workload.design_bytes:6.1f} design matrices",
                flush=True,
            )
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
