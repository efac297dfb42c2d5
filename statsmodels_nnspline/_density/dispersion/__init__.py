"""Counts whose variance is not their mean.

`weights` turns the variances that the user stated into a dispersion for each bin. `scatter` measures any overdispersion
that is left from the counts themselves, and `heaps` removes the kind that comes from rounding.
"""
