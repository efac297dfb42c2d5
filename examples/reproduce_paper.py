"""Tables 1 to 3 and figures 1 to 4 of Arai and Kitahara, from their recipe with our seed. Figures go to ./output."""

import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from statsmodels_nnspline import NonnegSpline

SEED, LAM = 0, 1 / 250
METHODS = {"QP": "sufficient", "LRSQP": "lrsqp", "CP": "cutting-plane"}


def data(n):
    """Absolute standard normals at 0, 1, ..., n, with two in every five divided by 100."""
    x, y = np.arange(n + 1), np.abs(np.random.default_rng(SEED).standard_normal(n + 1))
    return x, np.where(np.isin(x % 5, (2, 3)), y / 100, y)


def fit(n, degree, tol=0, **options):
    """The published loop on an interior-point solver, and the seconds that it takes."""
    x, y = data(n)
    start = time.perf_counter()
    results = NonnegSpline(y, x, degree=degree, knots="data").fit(
        LAM, solver="banded", cuts="published", tol=tol, **options
    )
    return results, time.perf_counter() - start


def show(title, table, digits):
    print(f"\n{title}\n{table.to_string(float_format=f'{{:.{digits}f}}'.format)}")


def draw(number, title, curves, low=0, high=10):
    figure, ax = plt.subplots(figsize=(6, 3.7), layout="constrained")
    (x, y), grid = data(10), np.linspace(low, high, 1000)
    for (label, results), style in zip(curves.items(), ["-", "-", "--", ":"], strict=False):
        ax.plot(grid, results.predict(grid), style, label=label)
    shown = (x >= low) & (x <= high)
    ax.plot(x[shown], y[shown], "k.")
    ax.axhline(0, color="0.6", linewidth=0.6)
    ax.set(title=f"Figure {number}: {title}", xlabel="x")
    ax.legend()
    figure.savefig(f"output/paper_figure_{number}.png")


Path("output").mkdir(exist_ok=True)
runs = pd.DataFrame(
    {
        (f"d={degree}", label): {n: fit(n, degree, method=method) for n in (5, 10, 50, 100)}
        for degree in (3, 4)
        for label, method in METHODS.items()
    }
).rename_axis("n")
show("Table 1: cost", runs.map(lambda run: run[0].cost), 7)
show("Table 2: seconds", runs.map(lambda run: run[1]), 4)

by_degree = {degree: fit(10, degree, roots="numeric") for degree in range(3, 11)}
table = pd.DataFrame({degree: {"cost": run[0].cost, "seconds": run[1]} for degree, run in by_degree.items()})
show("Table 3: by degree, with numeric roots", table, 7)

print("\nA positive tol, for n=100 and d=4: the lift cancels what is left")
exact = runs.loc[100, ("d=4", "CP")][0].cost
for tol in 0, 1e-8, 1e-6, 1e-4, 1e-2:
    results, seconds = fit(100, 4, tol)
    print(
        f"tol {tol:5.0e}  rounds {len(results.cost_trajectory):2}  seconds {seconds:.3f}  "
        f"cost above exact {results.cost / exact - 1:7.1e}  minimum {results.min_value:.1e}"
    )

curves = {degree: {label: runs.loc[10, (f"d={degree}", label)][0] for label in METHODS} for degree in (3, 4)}
draw(1, "degree 3", curves[3])
draw(2, "degree 4", curves[4])
draw(3, "degree 4, magnified", curves[4], 7, 8)
draw(4, "by degree", {f"d={degree}": by_degree[degree][0] for degree in (3, 4, 5, 6)})
