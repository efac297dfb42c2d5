"""Medians and Gini indexes from income tables, against the published ones.

python -m benchmarks.counties TABLE.csv

The table has a row for each county: counts in columns ``from_<lower edge>``, then ``mean``, ``median`` and ``gini``.
The R package binsmooth ships such figures from the American Community Survey; they are not part of this project.
"""

import sys

import numpy as np
import pandas as pd

from statsmodels_nnspline import NonnegSplineDensity, fit_many

if __name__ == "__main__":
    table = pd.read_csv(sys.argv[1])
    counts = table.filter(like="from_")
    edges = [float(name.removeprefix("from_")) for name in counts] + [np.inf]
    models = [
        NonnegSplineDensity(row, edges, mean=mean) for row, mean in zip(counts.to_numpy(), table["mean"], strict=True)
    ]
    fits = fit_many(models, n_jobs=-1)
    print(f"{sum(fit.converged for fit in fits)} of {len(fits)} converged")
    for name, estimates in ("median", [fit.median() for fit in fits]), ("gini", [fit.gini() for fit in fits]):
        print(f"{name}: RMS relative error {np.sqrt(np.mean((estimates / table[name] - 1) ** 2)):.3%}")
