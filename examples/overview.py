"""The README's picture: one fit of each kind. It goes to ./output."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import statsmodels.api as sm
from scipy.interpolate import make_smoothing_spline

from statsmodels_nnspline import NonnegSpline, NonnegSplineDensity, NonnegSplineSpectrum

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")

x, y = np.arange(12), np.array([0, 0, 0.2, 5, 7, 0.3, 0, 0, 0.1, 3, 0.2, 0])
grid = np.linspace(0, 11, 500)
left.axhline(0, color="0.6", linewidth=0.6)
left.plot(grid, make_smoothing_spline(x, y, lam=0.004)(grid), "C3--", linewidth=1, label="ordinary spline")
left.plot(grid, NonnegSpline(y, x).fit(lam=0.004).predict(grid), label="nonnegative spline")
left.plot(x, y, "k.")
left.set(title="Points", xlabel="x", ylabel="y")
left.legend()

income = sm.datasets.engel.load_pandas().data["income"]
NonnegSplineDensity(*np.histogram(income, np.arange(0, 5001, 200))).fit().plot(middle)
middle.set(title="Histogram: household income", xlabel="francs a year", xlim=(0, 3000))

NonnegSplineSpectrum.from_series(sm.datasets.sunspots.load_pandas().data["SUNACTIVITY"]).fit().plot(right)
right.set(title="Periodogram: sunspots", xlabel="cycles a year")

Path("output").mkdir(exist_ok=True)
figure.savefig("output/overview.png", dpi=100)
