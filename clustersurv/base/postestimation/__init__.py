"""Computations on a ``FitRecord`` that several results methods, plots and procedures share."""
