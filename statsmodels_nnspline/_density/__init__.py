"""Densities from histograms, samples, quantiles and censored values.

Each constructor in `model` calls a reader in `reading`, which returns the `observations`. These give a `histogram` on
[0, 1], which holds a table of runs too if rows span several bins: see `censoring`. `problem` has the steps of the fit,
which are in `pilot`, `likelihood_fit` and `check`; `squares` has the paper's problem. `results` presents the fitted
spline, with the help of `inference`.
"""
