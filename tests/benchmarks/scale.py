"""Measure every public call at its usual size and at ten times that, in three shapes of data.

    python tests/benchmarks/scale.py [text ...] [--rows N]

Only the calls that contain one of the texts are run. Each is run once for its processor time and
once for its memory, in a forked process, so this needs Linux or macOS. The exit status is 1 if a
call runs out of time, or raises anything but a refusal.
"""

import argparse
import multiprocessing
import os
import sys
import time
import tracemalloc
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

from benchmarks.calls import CALLS, SHAPES, Inputs

LIMIT = 60
# Ten times the rows may take this many times as long. Shorter times than the last are noise.
MOST_TIME, MOST_MEMORY, LEAST_SECONDS = 15, 11, 0.25


def _child(inputs, call, trace, pipe):
    warnings.simplefilter("ignore")
    sys.stderr = open(os.devnull, "w")  # noqa: SIM115
    try:
        if trace:
            tracemalloc.start()
        began = time.process_time()
        inputs.run(call)
        pipe.send(tracemalloc.get_traced_memory()[1] if trace else time.process_time() - began)
    except ValueError as error:
        pipe.send(f"refused after {time.process_time() - began:.1f} s: {error}")
    except Exception as error:
        pipe.send(f"FAILED: {error!r}")


def _forked(inputs, call, trace):
    ours, theirs = multiprocessing.Pipe()
    child = multiprocessing.get_context("fork").Process(
        target=_child, args=(inputs, call, trace, theirs)
    )
    child.start()
    found = ours.recv() if ours.poll(LIMIT) else f"FAILED: no result within {LIMIT} s"
    child.kill()
    child.join()
    return found


def measure(inputs, call):
    """Return the seconds and the peak bytes, or the text of an error."""
    try:
        inputs.prepare(call)
    except ValueError as error:
        return f"its input is refused: {error}"
    seconds = _forked(inputs, call, trace=False)
    peak = seconds if isinstance(seconds, str) else _forked(inputs, call, trace=True)
    return peak if isinstance(peak, str) else (seconds, peak)


def describe(usual, tenfold):
    if isinstance(usual, str):
        return usual[:150]
    text = f"{usual[0]:6.2f} s {usual[1] / 1e6:5.0f} MB; tenfold"
    if isinstance(tenfold, str):
        return f"{text} {tenfold[:150]}"
    longer, larger = tenfold[0] / usual[0], tenfold[1] / usual[1]
    grows = (longer > MOST_TIME and tenfold[0] > LEAST_SECONDS) or larger > MOST_MEMORY
    text += f" {tenfold[0]:6.2f} s ({longer:4.1f}x) {tenfold[1] / 1e6:5.0f} MB ({larger:4.1f}x)"
    return text + " GROWS" * grows


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("texts", nargs="*", metavar="text")
    parser.add_argument("--rows", type=int, default=6_000, help="the usual size (%(default)s)")
    parser.add_argument("--shape", choices=SHAPES, action="append", help="by default all")
    args, failed = parser.parse_args(), False
    calls = [call for call in CALLS if any(text in call for text in args.texts or [""])]
    for shape in args.shape or SHAPES:
        print(f"== {shape}")
        sizes = [Inputs(shape, rows) for rows in (args.rows, 10 * args.rows)]
        for call in calls:
            usual = measure(sizes[0], call)
            line = describe(usual, usual if isinstance(usual, str) else measure(sizes[1], call))
            print(f"{call}\n    {line}", flush=True)
            failed |= "FAILED" in line
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
