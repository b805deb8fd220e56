"""Random draws of survival and censoring times."""
