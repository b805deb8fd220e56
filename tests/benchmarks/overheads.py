"""Time a small fit, and the import, against statsmodels.

python tests/benchmarks/overheads.py
"""

import os
import subprocess
import sys
import tempfile
import timeit
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
sys.path.insert(0, str(ROOT))

IMPORTS = """
from time import perf_counter as now
start = now()
import statsmodels.base.model
middle = now()
import clustersurv
print(middle - start, now() - middle)
"""


def small_fit() -> None:
    from statsmodels.duration.hazard_regression import PHReg

    import clustersurv as cs

    rats = cs.datasets.load("rats").query("sex == 'f'")
    fits = {
        "FrailtyPH": lambda: cs.FrailtyPH.from_formula("time + status ~ rx | litter", rats),
        "PHReg": lambda: PHReg.from_formula("time ~ rx", rats, status=rats.status),
    }
    for name, build in fits.items():
        best = min(timeit.repeat(lambda build=build: build().fit().bse, number=1, repeat=200))
        print(f"{name} on the female rats: {1000 * best:.1f} ms")


def import_time() -> None:
    with tempfile.TemporaryDirectory() as cache:
        # The first run writes the byte code that an installed package has.
        env = os.environ | {"PYTHONPYCACHEPREFIX": cache, "PYTHONDONTWRITEBYTECODE": ""}
        command = [sys.executable, "-c", IMPORTS]
        runs = [subprocess.check_output(command, cwd=ROOT, env=env).split() for _ in range(8)]
    theirs, ours = (min(map(float, column)) for column in zip(*runs, strict=True))
    print(f"import statsmodels.base.model: {theirs:.2f} s")
    print(f"import clustersurv after it: {ours:.3f} s, or {ours / theirs:.1%} more")


if __name__ == "__main__":
    small_fit()
    import_time()
