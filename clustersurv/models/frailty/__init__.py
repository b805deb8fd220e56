"""Models with a random effect shared within clusters."""
