"""What the models share: Model and Results, input checks, summaries, plots, storage and `fit_many`."""
