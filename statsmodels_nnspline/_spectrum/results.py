"""The result of a spectrum fit: a smooth density of power, and lines."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .._base import inputs, plots
from .._base.piecewise import prominent
from .._base.results import SplineResults
from .._base.summary import Pairs, Section
from .._base.types import Column, Data, Seed, Values
from .._splines.arrays import TINY, Floats
from . import filters

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .model import NonnegSplineSpectrum

_MOST_LISTED = 6
_HELD = 0.8, 1.25  # of the data's power: outside this range, the summary says so


class NonnegSplineSpectrumResults(SplineResults):
    """The result of `NonnegSplineSpectrum.fit`. The spline is the smooth part of the spectrum, without the lines."""

    model: NonnegSplineSpectrum
    _size_argument = "dof"
    _title = "Nonnegative Spline Spectrum Results"

    @property
    def lines(self) -> pd.DataFrame:
        """The ``frequency`` and ``power`` of each line, in increasing frequency. Amplitude A has power A ** 2 / 2."""
        return pd.DataFrame(self._record.extras["lines"].copy(), columns=["frequency", "power"])

    @property
    def power_share(self) -> float:
        """The power of the fit, lines included, over that of the periodogram."""
        total = self._record.extras["periodogram_power"]
        return self.band_power() / total if total else np.nan

    def psd(self, f: Data) -> Values:
        """The smooth spectral density at the frequencies ``f``; NaN outside the fitted band."""
        points, index = self._points(f, name="f")
        return self._like(self._evaluate(points), index, "psd")

    def band_power(self, low: float | None = None, high: float | None = None) -> float:
        """The exact integral of `psd` from ``low`` to ``high``, plus the lines there; by default the whole band.

        A line on a boundary counts in the band above it, if any. A band that reaches past the fitted one is cut to it.
        """
        axis, (frequency, power) = self.model._axis, self._record.extras["lines"].T
        low = -np.inf if low is None or low == -np.inf else inputs.number(low, "low")
        high = np.inf if high is None or high == np.inf else inputs.number(high, "high")
        if low > high:
            raise ValueError(f"low must not exceed high, but {low:g} > {high:g}")
        if low > axis.high or high < axis.low:
            raise ValueError(
                f"low and high lie outside the fitted band, {axis.low:g} to {axis.high:g}: check their units"
            )
        return self._curve.integral(low, high) + float(
            power[(frequency >= low) & ((frequency < high) | (high >= axis.high))].sum()
        )

    def peaks(self, prominence: float = 2.0) -> pd.DataFrame:
        """The ``frequency``, ``psd`` and ``prominence`` (in dB) of the smooth part's peaks, the highest first.

        A peak lies inside the band, and rises ``prominence`` dB or more above the valleys on both sides.
        """
        f, values = self._curve.turning_points()
        floor = max(values.max() * (1e-30 if self._is_relative else 1e-6), TINY)
        index, rise = prominent(
            _decibels(np.maximum(values, floor)), inputs.number(prominence, "prominence", minimum=0)
        )
        table = pd.DataFrame({"frequency": f[index], "psd": values[index], "prominence": rise})
        return table.sort_values("psd", ascending=False, ignore_index=True)

    def autocovariance(self, lags: Data) -> Values | np.complex128 | NDArray[np.complex128]:
        """The autocovariance at ``lags``, counted in samples, lines included; complex for a two-sided fit.

        The spectrum is nonnegative, so any Toeplitz matrix of these values is positive semidefinite.
        """
        steps, index = self._points(lags, name="lags")
        inputs.require_none(~np.isfinite(steps.ravel()), "lags", "NaN or infinite", "remove them")
        times, (frequency, power) = steps.ravel() / self._rate(), self._record.extras["lines"].T
        values = self._curve.fourier(times) + np.exp(2j * np.pi * np.outer(times, frequency)) @ power
        return self._like(
            (values if self.model._axis.low < 0 else values.real).reshape(steps.shape), index, "autocovariance"
        )

    def simulate(self, size: int, rng: Seed = None) -> NDArray[np.float64] | NDArray[np.complex128]:
        """A Gaussian series with this spectrum, plus its lines at random phases; complex for a two-sided fit.

        ``rng`` is a seed or a ``Generator``. There is no power outside the fitted band.
        """
        size, lines = inputs.integer(size, "size", 1, 10**8), self._record.extras["lines"]
        try:
            generator = rng if isinstance(rng, np.random.RandomState) else np.random.default_rng(rng)
        except (TypeError, ValueError) as error:
            raise ValueError(f"rng must be a seed or a Generator ({error})") from error
        return filters.simulate(self._curve, lines, self._rate(), size, generator)

    def whiten(self, series: Data) -> Column | NDArray[np.complex128]:
        """The series less its mean and these lines, filtered so that this spectrum becomes white of variance 1.

        It must have the fit's sampling rate. The filter shifts no phase, and passes nothing outside the fitted band.
        """
        is_complex = np.iscomplexobj(series)
        parts = (np.real(series), np.imag(series)) if is_complex else (series,)
        vectors = [inputs.finite_vector(part, "series", "whiten each stretch between the gaps") for part in parts]
        values = vectors[0] + 1j * vectors[1] if is_complex else vectors[0]
        if len(values) < 4:
            raise ValueError(f"series has only {len(values)} values: whitening needs at least 4")
        white = filters.whiten(values, self._curve, self._record.extras["lines"], self._rate())
        return pd.Series(white, series.index, name=series.name) if isinstance(series, pd.Series) else white

    def plot(self, ax: Axes | None = None, alpha: float = 0.05, db: bool = False) -> Figure:
        """Draw the periodogram, the spectrum, its ``1 - alpha`` band and the lines, on a log axis or in dB."""
        f, labels = self._plot_grid(), self.model._labels
        band, ax = self._band(f, alpha), plots.axes(ax, labels.x, "spectral density" + (" (dB)" if db else ""))
        floor = max(band["mean"].min(), 0 if self._is_relative else 1e-6 * band["mean"].max(), 1e-300) / 1e3
        top = band["mean_ci_upper"].clip(upper=10 * band["mean"]).max()

        def shown(values: Any) -> Any:
            return _decibels(np.maximum(values, floor / 10)) if db else np.maximum(values, floor / 10)

        if self.model.endog is not None:
            freqs, power, _ = self.model._ordinates
            plots.draw_points(ax, freqs, shown(power), "periodogram")
            top, floor = np.fmax(top, power.max()), max(floor, np.quantile(power, 0.01) / 3)
        plots.draw_curve(ax, f, shown(band), alpha)
        plots.mark_misfits(ax, self._misfit_rows[:, :2])
        for number, frequency in enumerate(self.lines["frequency"]):
            ax.axvline(frequency, color="C3", linestyle=":", linewidth=1, label=None if number else "line")
        ax.set_yscale("linear" if db else "log")
        ax.set_ylim(shown(min(floor, max(band["mean"].min() / 2, floor / 10))), shown(3 * np.fmax(top, 10 * floor)))
        return plots.finish(ax)

    @property
    def _is_relative(self) -> bool:  # type: ignore[override]
        return self.model.loss == "likelihood"

    def _rate(self) -> float:
        if self._record.extras["fs"] is None:
            raise ValueError("this needs the sampling rate, which a sub-band does not tell: pass fs to the model")
        return self._record.extras["fs"]

    def _data_points(self) -> Floats:
        return np.abs(self.model.exog[:, 0]) if self.model._is_folded else self.model.exog[:, 0]

    def _fitted(self) -> Floats:
        return self._evaluate(self._data_points()) / (1 + self.model._is_folded)

    def _noise(self, x: Floats, mean: Floats) -> Floats | float:
        # Least squares gives every ordinate the variance 1; that of a chi-square grows with its mean.
        return self._record.y_scale if self._is_relative else np.abs(mean) * np.sqrt(2 / self._record.extras["dof"])

    def _data_rows(self) -> Pairs:
        axis, extras = self.model._axis, self._record.extras
        return [
            ("Ordinates", str(self.nobs)),
            ("Band", f"{axis.low:.5g} to {axis.high:.5g}"),
            ("Dof per ordinate", f"{extras['dof']:.4g}"),
            ("Variance inflation", f"{extras['inflation']:.2f}"),
            ("Loss", self.model.loss),
            *([("Window", extras["window"])] if "window" in extras else []),
        ]

    def _fit_rows(self) -> Pairs:
        rows = [("Total power", f"{self.band_power():.5g}"), ("Share of power held", f"{self.power_share:.1%}")]
        return [*rows, ("Lines", str(len(self.lines)) if self.model.lines and self._is_relative else "not sought")]

    def _sections(self) -> list[Section]:
        peaks, lines = self.peaks()[:_MOST_LISTED], self.lines.nlargest(_MOST_LISTED, "power")
        peak_rows = [[f"{f:.6g}", _period(f), f"{psd:.5g}", f"{rise:.1f}"] for f, psd, rise in peaks.to_numpy()]
        line_rows = [
            [f"{f:.6g}", _period(f), f"{power:.5g}", f"{power / self.band_power():.1%}"]
            for f, power in lines.to_numpy()
        ]
        sections = [
            ("Peaks", [["Frequency", "Period", "Density", "Prominence (dB)"], *(peak_rows or [["none", "", "", ""]])])
        ]
        if line_rows:
            title = f"Strongest lines (false-alarm rate {self.model.false_alarm:g})"
            sections.append((title, [["Frequency", "Period", "Power", "Share of total"], *line_rows]))
        return sections

    def _doubts(self) -> list[str]:
        extras, doubts = self._record.extras, []
        if extras.get("is_doubtful"):
            doubts.append(
                "power scatters as amplitudes or decibels do, not as power does: if it is one of those, "
                "pass amplitude ** 2 or 10 ** (dB / 10)."
            )
        if "variance" in extras and not _HELD[0] <= (held := self.band_power() / extras["variance"]) <= _HELD[1]:
            doubts.append(
                f"The spectrum holds {held:.0%} of the series' variance, so do not rely on band_power. A trend, a few "
                "slow cycles or a burst can do that: try detrend='linear', a longer record, or window='boxcar'."
            )
        return doubts

    def _notes(self) -> list[str]:
        if not self._is_relative:
            return []
        notes = ["Whittle's likelihood is not convex: the gap bounds its convex model at this stationary point."]
        if "variance" not in self._record.extras and not _HELD[0] < self.power_share < _HELD[1]:
            notes.append(f"The fit holds {self.power_share:.0%} of the periodogram's power: do not rely on band_power.")
        return notes


def _decibels(power: Any) -> Any:
    return 10 * np.log10(power)


def _period(frequency: float) -> str:
    return f"{1 / frequency:.5g}" if frequency else "inf"
