"""Quantiles and the Gini index from an income table with an open top bin. The plot goes to ./output."""

from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm

from statsmodels_nnspline import NonnegSplineDensity

# Tabulate Engel's households as a statistical office would, so that the answers can be checked.
income = sm.datasets.engel.load_pandas().data["income"]
table = pd.cut(income, [0, 500, 650, 800, 1000, 1250, 1500, np.inf]).value_counts(sort=False)
print(table, end="\n\n")

results = NonnegSplineDensity.from_histogram(table, mean=income.mean()).fit()
print(results.summary(), end="\n\n")

from_table = [*results.ppf([0.1, 0.5, 0.9]), results.gini()]
differences = np.abs(np.subtract.outer(income.to_numpy(), income.to_numpy()))
from_households = [*income.quantile([0.1, 0.5, 0.9]), differences.mean() / (2 * income.mean())]
print(pd.DataFrame({"table": from_table, "households": from_households}, ["10%", "median", "90%", "Gini"]).round(3))

Path("output").mkdir(exist_ok=True)
results.plot().savefig("output/income.png")
