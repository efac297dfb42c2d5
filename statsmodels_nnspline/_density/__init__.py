"""Densities from histograms and samples.

`model` reads the user's input, with the help of `reading`, into a `histogram` on [0, 1]. `problem` holds the steps of
the fit, which draw on `pilot`, `constraints` and `check`. `results` presents the fitted spline as a `distribution`,
with `intervals`.
"""
