"""Time clustersurv, and any installed peers, from a data frame to standard errors.

    python tests/benchmarks/run.py [job ...]

Each fit has a single-threaded process to itself, and its time is the best of three runs. Peak
memory comes from one more, untimed, run under tracemalloc: it covers what Python and numpy
allocate during the fit, but neither the input frame nor a compiled library's own allocator.

A peer's time is compared with ours only if the two fits agree. Peers are not dependencies:
install them in a separate environment, with statsmodels, and run this script with its Python.
The exit status is 1 if a fit fails, ours runs out of time, or a peer disagrees.
"""

import argparse
import gc
import importlib
import importlib.metadata
import importlib.util
import json
import os
import platform
import subprocess
import sys
import tempfile
import time
import tracemalloc
from dataclasses import asdict, dataclass, field
from pathlib import Path

# Time this checkout, whatever is installed.
sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

from benchmarks.jobs import JOBS, OURS, Estimates, Job
from benchmarks.workloads import WORKLOADS

RUNS = 3
# Fits agree if estimates, and standard errors, differ by at most this share of a standard error.
TOLERANCE = 0.01
THREAD_POOLS = ["OMP", "OPENBLAS", "MKL", "NUMBA", "NUMEXPR", "RAYON"]
ONE_THREAD = {f"{pool}_NUM_THREADS": "1" for pool in THREAD_POOLS} | {"VECLIB_MAXIMUM_THREADS": "1"}


@dataclass
class Measurement:
    seconds: list[float] = field(default_factory=list)
    estimates: Estimates = field(default_factory=dict)
    peak_bytes: int | None = None
    error: str | None = None


def work(job: Job, library: str, log: Path) -> None:
    """Measure in this process, saving after each run so that a time-out loses only the last."""
    importlib.import_module(library)
    fit, workload = job.fits[library], WORKLOADS[job.workload]
    data = workload.frame()
    result = Measurement()

    def save() -> None:
        draft = log.with_suffix(".draft")
        draft.write_text(json.dumps(asdict(result)))
        draft.replace(log)

    for _ in range(RUNS):
        gc.collect()
        start = time.perf_counter()
        result.estimates = fit(data, workload.covariates)
        result.seconds.append(time.perf_counter() - start)
        save()

    tracemalloc.start()
    fit(data, workload.covariates)
    result.peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    save()


def measure(job: Job, library: str, limit: float) -> Measurement:
    """Measure in a new process, which is stopped after `limit` seconds."""
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder) / "measurement.json"
        command = [sys.executable, __file__, job.name, "--worker", library, str(log)]
        try:
            subprocess.run(
                command, env=os.environ | ONE_THREAD, timeout=limit, capture_output=True, check=True
            )
        except subprocess.CalledProcessError as failure:
            lines = failure.stderr.decode(errors="replace").strip().splitlines()
            return Measurement(error=lines[-1] if lines else f"exit status {failure.returncode}")
        except subprocess.TimeoutExpired:
            pass
        return Measurement(**json.loads(log.read_text())) if log.exists() else Measurement()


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


def show(library: str, result: Measurement, limit: float, *notes: str) -> None:
    if result.error:
        text = f"FAILED: {result.error}"
    elif not result.seconds:
        text = f"no result within {limit:g} s"
    else:
        memory = "?" if result.peak_bytes is None else f"{result.peak_bytes / 1e6:.1f}"
        if len(result.seconds) < RUNS:
            notes = (*notes, f"only {len(result.seconds)} of {RUNS} runs finished")
        text = f"{min(result.seconds):9.4f} s {memory:>8} MB   {'; '.join(notes)}"
    print(f"  {library:<14}{text}".rstrip(), flush=True)


def report(job: Job, limit: float) -> bool:
    """Measure and print one job. Return whether all went well."""
    workload = WORKLOADS[job.workload]
    print(f"\n{job.name}: {workload.rows:,} rows, clusters of {workload.cluster_size}")
    ours = measure(job, OURS, limit)
    sound = bool(ours.seconds)
    notes = []
    if ours.peak_bytes is not None:
        notes.append(f"memory {ours.peak_bytes / workload.design_bytes:.1f}x the design matrix")
    show(OURS, ours, limit, *notes)

    for library in job.peers:
        if importlib.util.find_spec(library) is None:
            print(f"  {library:<14}not installed")
            continue
        peer = measure(job, library, limit)
        notes = []
        if ours.seconds and peer.seconds:
            if difference := disagreement(ours.estimates, peer.estimates):
                notes.append(f"DISAGREES: {difference}")
                sound = False
            else:
                notes.append(f"agrees; takes {min(peer.seconds) / min(ours.seconds):.1f}x our time")
        show(library, peer, limit, *notes)
        sound = sound and not peer.error

    if job.yardstick and ours.seconds:
        base = measure(JOBS[job.yardstick], OURS, limit)
        notes = []
        if base.seconds:
            ratio = min(ours.seconds) / min(base.seconds)
            notes.append(f"we take {ratio:.1f}x the time of {job.yardstick}")
        show("yardstick", base, limit, *notes)
        sound = sound and bool(base.seconds)
    return sound


def environment(jobs: list[Job]) -> str:
    peers = sorted({library for job in jobs for library in job.peers})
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
        "--limit", type=float, default=120, help="seconds for each process (default: %(default)s)"
    )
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
    outcomes = [report(job, args.limit) for job in jobs]
    return 0 if all(outcomes) else 1


if __name__ == "__main__":
    sys.exit(main())
