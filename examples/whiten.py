"""Whiten the weekly CO2 record from Mauna Loa, with its gaps. The plot goes to ./output."""

from pathlib import Path

import matplotlib.pyplot as plt
import statsmodels.api as sm

from statsmodels_nnspline import NonnegSplineSpectrum

# Weekly changes, since the level has a trend that no stationary spectrum describes.
changes = sm.datasets.co2.load_pandas().data["co2"].diff().rename("weekly change in CO2")
results = NonnegSplineSpectrum.from_series(changes, fs=365.25 / 7, missing="drop").fit()
print(results.summary())

intact = changes["1986":]
white = results.whiten(intact)
print(f"\nAutocorrelation at a year: {intact.autocorr(52):.2f} before, {white.autocorr(52):.2f} after.")

figure, (spectrum, before, after) = plt.subplots(3, figsize=(8, 8), layout="constrained")
results.plot(spectrum)
spectrum.set(xlabel="cycles a year")
before.plot(intact, linewidth=0.7)
before.set(ylabel="change, ppm a week")
after.plot(white, linewidth=0.7)
after.set(ylabel="whitened")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/whiten.png")
