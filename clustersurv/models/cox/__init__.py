"""Models with Cox's partial likelihood."""
