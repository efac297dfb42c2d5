"""The annual cycle of Pacific sea temperatures as spectral lines, and what is left. The plot goes to ./output."""

from pathlib import Path

import statsmodels.api as sm

from statsmodels_nnspline import NonnegSplineSpectrum

monthly = sm.datasets.elnino.load_pandas().data.drop(columns="YEAR").to_numpy().ravel()
results = NonnegSplineSpectrum.from_series(monthly, fs=12, detrend="linear").fit()
print(results.summary(), end="\n\n")

print(f"variance in periods of 2 to 7 years: {results.band_power(1 / 7, 1 / 2):.2f} of {results.band_power():.2f}")
print(f"correlation at 6 and 12 months: {(results.autocovariance([6, 12]) / results.autocovariance(0)).round(2)}")

Path("output").mkdir(exist_ok=True)
figure = results.plot(db=True)
figure.axes[0].set(title="Sea surface temperature", xlabel="cycles a year")
figure.savefig("output/el_nino.png")
