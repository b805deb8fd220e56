"""What all models share, on top of statsmodels: fitting, results, reports and saving."""
