"""The models: each names its options and parameters, and picks a kernel."""
