import gc
import os

from hypothesis import HealthCheck, settings

# Workers inherit this. Threads in each would only compete, on matrices so small.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    # Otherwise each full garbage collection walks through every module and test case again.
    gc.freeze()
    gc.set_threshold(20_000)
