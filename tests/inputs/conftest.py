import pytest

from clustersurv.inference import comparison


@pytest.fixture(autouse=True)
def _compare_without_bootstrap(monkeypatch):
    """Have `compare` skip Buckley-James, whose bootstrap would take most of this suite's time."""
    monkeypatch.setattr(comparison, "_MOST_BOOTSTRAPPED_ROWS", 0)
