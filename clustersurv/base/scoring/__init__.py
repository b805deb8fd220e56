"""A fit's predictions beside the outcomes, for its own rows, new ones, or held-out folds."""
