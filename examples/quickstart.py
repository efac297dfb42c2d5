"""The paper's method on real data, then the untuned defaults. Plots go to ./output."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import statsmodels.api as sm

from statsmodels_nnspline import NonnegSplineDensity, NonnegSplineSpectrum

output = Path("output")
output.mkdir(exist_ok=True)

# Engel's incomes of 235 Belgian working-class households (1857), in bins of 200 francs.
income = sm.datasets.engel.load_pandas().data["income"]
counts, edges = np.histogram(income, np.arange(0, 5001, 200))

print("The paper's method: least squares, with cuts added in CVXPY until the spline is nonnegative at every x.\n")
model = NonnegSplineDensity(counts, edges, loss="squares", knots="data")
ordinary = model.fit(edf=14, method="unconstrained")
print(f"The ordinary smoothing spline falls to {ordinary.min_value:.2g}.\n")
exact = model.fit(edf=14, solver="clarabel", cuts="published", verbose=True)
print("", exact.summary(), "", sep="\n")

figure, (before, after, costs) = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
x = np.linspace(0, 3000, 1201)
for ax, results, title in (
    (before, ordinary, "Before: an ordinary spline"),
    (after, exact, "After: exactly nonnegative"),
):
    curve = results.predict(x)
    ax.stairs(counts / counts.sum() / 200, edges, fill=True, color="0.85")
    ax.axhline(0, color="0.4", linewidth=0.6)
    ax.plot(x, curve)
    ax.fill_between(x, curve, 0, where=curve < 0, color="C3")
    ax.set(title=title, xlabel="household income, francs a year", xlim=(0, 3000), ylim=(-3e-4, 1.4e-3))
before.set_ylabel("density")
costs.semilogy(np.arange(1, len(exact.cost_trajectory) + 1), 1 - exact.cost_trajectory / exact.cost, "o-")
costs.set(title="The cost rises to the optimum", xlabel="round", ylabel="share of the final cost still to go")
costs.locator_params("x", integer=True)
figure.savefig(output / "method.png", dpi=100)

print("The defaults: a likelihood, and nothing to tune.\n")
density = NonnegSplineDensity(counts, edges).fit()
print(density.summary(), end="\n\n")
figure = density.plot()
figure.axes[0].set(title="Household income", xlabel="francs a year")
figure.savefig(output / "density.png")

# Yearly sunspot numbers, 1700 to 2008.
sunspots = sm.datasets.sunspots.load_pandas().data["SUNACTIVITY"]
spectrum = NonnegSplineSpectrum.from_series(sunspots, fs=1.0).fit()
print(spectrum.summary(), end="\n\n")
figure = spectrum.plot()
figure.axes[0].set(title="Sunspots", xlabel="cycles a year")
figure.savefig(output / "spectrum.png")

print(f"Plots are in {output.resolve()}")
