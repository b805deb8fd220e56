"""From a formula and a data frame, or from arrays, to validated rows. Only this knows patsy."""
