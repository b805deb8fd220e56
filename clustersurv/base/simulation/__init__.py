"""New responses drawn from a fit."""
