"""Checks and parameters that several families of models share."""
