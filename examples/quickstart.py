"""A density from a real histogram and the sunspot spectrum. Plots go to ./output."""

from pathlib import Path

import numpy as np
import statsmodels.api as sm

from statsmodels_nnspline import NonnegSplineDensity, NonnegSplineSpectrum

output = Path("output")
output.mkdir(exist_ok=True)

# Engel's incomes of 235 Belgian working-class households (1857), in bins of 200 francs.
income = sm.datasets.engel.load_pandas().data["income"]
density = NonnegSplineDensity(*np.histogram(income, np.arange(0, 5001, 200))).fit()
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
