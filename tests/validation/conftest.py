from pathlib import Path


def pytest_ignore_collect(collection_path: Path) -> bool | None:
    """Keep doctest collection away from the simulation scripts."""
    if collection_path.suffix == ".py" and not collection_path.name.startswith("test_"):
        return True
    return None
