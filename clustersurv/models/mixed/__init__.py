"""Models with random slopes, several levels or related effects."""
