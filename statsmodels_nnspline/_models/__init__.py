"""The statsmodels models and results: input checks, units, summaries, plots and storage."""
