"""The statsmodels models and results."""
