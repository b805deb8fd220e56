"""The statsmodels glue that all models share: fitting, results, reports and saving."""
