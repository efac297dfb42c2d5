"""What the three models share: their base classes, input checks, summaries, plots, saving and `fit_many`."""
