"""Time clustersurv, and any installed peers, from a data frame to standard errors.

    python tests/benchmarks/run.py [job ...]

Each fit has a single-threaded process to itself. Its time is the median of 5 to 21 runs, or of
those that end within the limit. Peak memory comes from one more run under tracemalloc: it covers
what Python and numpy allocate during the fit, but neither the input frame nor a compiled library's
own allocator. For R it is the garbage collector's peak, less what it held before.

A peer's time is compared with ours only if the two fits agree. Peers are not dependencies:
install them in a separate environment, with statsmodels, and run this script with its Python.
The exit status is 1 if a fit fails, ours runs out of time, or a peer disagrees.
"""

import argparse
import importlib.metadata
import platform
import sys
from pathlib import Path

# Time this checkout, whatever is installed.
sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

from benchmarks.fits import Estimates
from benchmarks.jobs import JOBS, OURS, Job
from benchmarks.measure import Measurement, is_installed, measure, work

# Fits agree if estimates, and standard errors, differ by at most this share of a standard error.
TOLERANCE = 0.01


def disagreement(ours: Estimates, theirs: Estimates) -> str | None:
    """Say how a peer's fit differs from ours, or return None if it does not."""
    if not theirs:
        return "no estimates to compare"
    for name, (value, error) in theirs.items():
        if name not in ours:
            return f"we have no parameter {name}"
        our_value, our_error = ours[name]
        allowed = TOLERANCE * our_error
        error = our_error if error is None else error
        # Written so that a NaN on either side counts as a difference.
        if not (abs(value - our_value) <= allowed and abs(error - our_error) <= allowed):
            return f"{name} is {value:.6g} ({error:.4g}), ours {our_value:.6g} ({our_error:.4g})"
    return None


def show(library: str, result: Measurement, limit: float, note: str = "") -> None:
    if result.error:
        text = f"FAILED: {result.error}"
    elif not result.seconds:
        text = f"no result within {limit:g} s"
    else:
        memory = "?" if result.peak_bytes is None else f"{result.peak_bytes / 1e6:.1f}"
        runs = (
            f"({min(result.seconds):.3g} to {max(result.seconds):.3g}, {len(result.seconds)} runs)"
        )
        text = f"{result.median:9.4f} s {runs:<30}{memory:>7} MB   {note}"
    print(f"  {library:<14}{text}".rstrip(), flush=True)


def report(job: Job, limit: float) -> tuple[bool, dict[str, float]]:
    """Measure and print one job. Return whether all went well, and the agreeing peers' ratios."""
    print(f"\n{job.name}: {job.workload.rows:,} rows, clusters of {job.workload.cluster_size}")
    ours = measure(job, OURS, limit, __file__)
    sound, ratios = bool(ours.seconds), {}
    share = (ours.peak_bytes or 0) / job.workload.design_bytes
    show(OURS, ours, limit, f"memory {share:.1f}x the design matrix" if share else "")

    for library in job.peers:
        if not is_installed(job, library):
            print(f"  {library:<14}not installed")
            continue
        peer, note = measure(job, library, limit, __file__), ""
        if ours.seconds and peer.seconds:
            if difference := disagreement(ours.estimates, peer.estimates):
                note, sound = f"DISAGREES: {difference}", False
            else:
                ratios[library] = peer.median / ours.median
                note = f"agrees; takes {ratios[library]:.1f}x our time"
        show(library, peer, limit, note)
        sound = sound and not peer.error

    if job.yardstick and ours.seconds:
        base, note = measure(JOBS[job.yardstick], OURS, limit, __file__), ""
        if base.seconds:
            note = f"we take {ours.median / base.median:.1f}x the time of {job.yardstick}"
        show("yardstick", base, limit, note)
        sound = sound and bool(base.seconds)
    return sound, ratios


def draw(ratios: dict[str, dict[str, float]], path: str) -> None:
    from matplotlib.figure import Figure

    ratios = {job: peers for job, peers in ratios.items() if peers}
    figure = Figure((8, 1.4 + 0.32 * len(ratios)), layout="constrained")
    ax = figure.subplots()
    libraries = sorted({library for peers in ratios.values() for library in peers})
    for library, marker in zip(libraries, "osD^v", strict=False):
        times = [peers.get(library, float("nan")) for peers in ratios.values()]
        label = "survival (Rust)" if library == "survival" else library
        ax.plot(times, list(ratios), marker, label=label, fillstyle="none", markeredgewidth=1.5)
    ax.axvline(1, color="black", linewidth=1)
    ax.set(xscale="log", xlabel="Time taken, as a multiple of clustersurv's")
    ax.xaxis.set_major_formatter("{x:g}")
    ax.invert_yaxis()
    ax.grid(color="0.9")
    figure.legend(loc="outside upper center", ncols=len(libraries), frameon=False)
    figure.savefig(path, dpi=100)


def environment(jobs: list[Job]) -> str:
    peers = sorted({library for job in jobs for library in job.peers} - {"R"})
    parts = [f"{platform.system()} {platform.machine()}", f"Python {platform.python_version()}"]
    for name in dict.fromkeys(["numpy", "scipy", "pandas", "statsmodels", *peers]):
        parts += [f"{name} {d.version}" for d in importlib.metadata.distributions(name=name)][:1]
    return ", ".join(parts)


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("jobs", nargs="*", metavar="job", help=f"default: all of {', '.join(JOBS)}")
    parser.add_argument(
        "--limit", type=float, default=60, help="seconds for each process (default: %(default)s)"
    )
    parser.add_argument("--chart", metavar="FILE", help="draw the ratios, with matplotlib")
    parser.add_argument("--worker", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args(argv)
    if unknown := [name for name in args.jobs if name not in JOBS]:
        parser.error(f"no job is called {unknown[0]!r}; choose from {', '.join(JOBS)}")
    jobs = [JOBS[name] for name in args.jobs or JOBS]

    if args.worker:
        library, log = args.worker
        work(jobs[0], library, Path(log))
        return 0
    print(environment(jobs))
    outcomes = {job.name: report(job, args.limit) for job in jobs}
    if args.chart:
        draw({name: ratios for name, (_, ratios) in outcomes.items()}, args.chart)
    return 0 if all(sound for sound, _ in outcomes.values()) else 1


if __name__ == "__main__":
    sys.exit(main())
