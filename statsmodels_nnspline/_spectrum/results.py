"""The result of a spectrum fit, which has two parts: a smooth spectral density, and spectral lines."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import signal

from .._base import inputs
from .._base.inputs import Column, Data, Seed, Values
from .._base.observations import labelled
from .._base.piecewise import half_height_widths, prominent
from .._base.prediction import Prediction, on_log_scale
from .._base.reporting.plots import Limits, Style
from .._base.reporting.report import Estimates, ModelReport
from .._base.reporting.summary import Pairs
from .._base.results import SplineResults
from .._base.results.draws import lognormal_change
from .._splines.arrays import TINY, Floats
from . import exclusion, moments, plot, time_domain
from .observations import SpectrumObservations
from .record import SpectrumRecord

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The summary lists at most this many peaks, lines and excluded bands.
_MOST_PEAKS = 4
_MOST_LINES = 6
_MOST_BANDS = 6
# A peak is listed only if its height times its width exceeds this share of the total power.
_LEAST_PEAK_SHARE = 1e-7
# The summary has a note if the variance of the total power is more than this multiple of a Gaussian series'.
_NOTABLY_BURSTY = 3.0
# The fit warns if a straight line explains more than this share of the variance, as for about 1 random walk in 100.
_MOST_TREND_SHARE = 0.95
# The fit warns if the trials' means, which are removed, held more than this share of the variance.
_MOST_SHARE_IN_MEANS = 0.5
# The summary has a warning or a note if the ratio of the fit's power to the data's lies outside this range.
_POWER_RATIOS = 0.8, 1.25


class NonnegSplineSpectrumResults(SplineResults[SpectrumObservations, SpectrumRecord]):
    """The result of `NonnegSplineSpectrum.fit`. The spline is the smooth part of the spectrum, without the lines."""

    @property
    def lines(self) -> pd.DataFrame:
        """The ``frequency`` and ``power`` of each spectral line, in order of frequency.

        A sinusoid of amplitude A has the power ``A ** 2 / 2``.
        """
        return pd.DataFrame(self._record.lines.copy(), columns=["frequency", "power"])

    @property
    def power_share(self) -> float:
        """The total power of the fit, lines included, divided by the total power of the periodogram.

        Excluded bands count in neither.
        """
        axis = self._data.axis
        total = self._record.periodogram_power
        counted = np.concatenate([[-np.inf], self._record.uncounted.ravel(), [np.inf]]).reshape(-1, 2)
        fitted = sum(self._power(low, high) for low, high in counted if low < axis.high and high > axis.low)
        return fitted / total if total else np.nan

    def psd(self, f: Data) -> Values:
        """Evaluate the smooth part of the power spectral density, which leaves out the `lines`.

        Parameters
        ----------
        f : float or array_like
            The frequencies.

        Returns
        -------
        float, ndarray or Series
            The power per unit of frequency at each, or NaN outside the fitted band.
        """
        points, index = self._data.read_x(f, name="f")
        return labelled(self._evaluate(points), index, "psd")

    def band_power(self, low: float | None = None, high: float | None = None) -> float:
        """Return the power in a band of frequencies.

        A line on the boundary between two bands counts in the upper one, and a line at the top of the fitted band
        counts in the band that ends there. In an excluded band, the curve that bridges it counts. There is a warning if
        most of the power may come from an excluded band at an end of the frequencies. For a confidence interval, use
        `get_prediction` with ``which="integral"``.

        Parameters
        ----------
        low, high : float, optional
            The limits of the band. The default is the whole fitted band. Limits beyond it are moved to its ends, with
            a warning unless it is known to end at zero frequency or at Nyquist.

        Returns
        -------
        float
            The exact integral of `psd` from ``low`` to ``high``, plus the power of the lines in that band.

        Examples
        --------
        A sinusoid of amplitude 4 has the power 8. The noise has the power 1, spread evenly up to 500 Hz.

        >>> import numpy as np
        >>> from statsmodels_nnspline import NonnegSplineSpectrum
        >>> hum = 4 * np.sin(2 * np.pi * 50 * np.arange(2000) / 1000)
        >>> series = hum + np.random.default_rng(0).normal(size=2000)
        >>> res = NonnegSplineSpectrum.from_series(series, fs=1000).fit()
        >>> print(f"{res.band_power(40, 60):.0f} {res.band_power(250, 500):.1f}")
        8 0.5
        """
        self._warn_of_ends("The power", 0, low, high)
        self._warn_if_cropped(low, high)
        return self._power(low, high)

    def moment(self, k: float, low: float | None = None, high: float | None = None) -> float:
        """Return a spectral moment. For an interval, compute the moment of each of the `draws`.

        Parameters
        ----------
        k : float
            The order, from -20 to 20, which may be fractional. At -1 or below, the moment is finite only over a band
            that leaves out zero frequency.
        low, high : float, optional
            The limits of the band, as in `band_power`, which is the moment of order 0.

        Returns
        -------
        float
            The exact integral of ``f ** k * psd(f)`` over the band, plus ``f ** k`` times the power of each line in it.
        """
        if abs(k := inputs.number(k, "k")) > moments.HIGHEST_ORDER:
            raise ValueError(f"k must lie between -{moments.HIGHEST_ORDER} and {moments.HIGHEST_ORDER}, not {k:g}")
        limits = low, high
        low, high, lines = self._band(low, high)
        if k <= -1 and low <= 0 <= high:
            raise ValueError(
                f"the moment of order k={k:g} is infinite over a band that includes zero frequency: pass a low above "
                "0, such as the lowest frequency that the instrument records"
            )
        if low < 0 and not k.is_integer():
            raise ValueError(f"k={k:g} is not whole, so negative frequencies have no such power: pass low=0")
        if k < 0 and not lines[:, 0].all():
            raise ValueError(f"the moment of order k={k:g} is infinite for the line at zero: pass a low above 0")
        self._warn_of_ends("The moment", k, low, high)
        self._warn_if_cropped(*limits)
        return moments.moment(self._curve, k, low, high) + float(lines[:, 0] ** k @ lines[:, 1])

    def exponent(self, low: float, high: float) -> float:
        """Return the exponent b of the power law ``1 / f ** b`` that is nearest to `psd` over a band.

        Lines do not count, but the peaks of `psd` do. For an interval, compute the exponent of each of the `draws`.

        Parameters
        ----------
        low, high : float
            The limits of the band, which must be positive and lie within the fitted band.

        Returns
        -------
        float
            Minus the least-squares slope of ``log(psd)`` on ``log(f)``, with equal weight for every octave. It is 0 for
            white noise, 1 for pink noise and 2 for a random walk.
        """
        low, high = inputs.number(low, "low", positive=True), inputs.number(high, "high", positive=True)
        if low >= high:
            raise ValueError(f"low must be below high, but {low:g} >= {high:g}")
        axis = self._data.axis
        if np.isnan(self._evaluate(np.array([low, high]))).any():
            raise ValueError(f"low and high must lie in the fitted band, {axis.low:g} to {axis.high:g}")
        if np.isnan(exponent := moments.exponent(self._curve, low, high)):
            raise ValueError("psd reaches zero between low and high, so it has no log: fit with loss='likelihood'")
        ends = self._record.excluded_ends
        if np.diff(ends.clip(low, high)).any():
            inputs.warn(
                f"low and high reach into an excluded end of the frequencies ({_listed(ends)}), where the curve is "
                "extrapolated and its slope means nothing: keep them outside it."
            )
        return exponent

    def peaks(self, prominence: float = 2.0) -> pd.DataFrame:
        """Find the peaks of the smooth part that lie inside the fitted band. For sinusoids, see `lines`.

        A peak is left out if its height times its width is over 70 dB below the total power, lines included. Detail so
        faint is nearly always leakage or rounding.

        Parameters
        ----------
        prominence : float, default 2.0
            The least height of a peak above the valleys on both sides, in dB.

        Returns
        -------
        DataFrame
            The ``frequency``, ``psd``, ``prominence`` (in dB) and ``width`` of each peak, the highest first. The width
            is the full width at half the peak's height above its higher valley, in the unit of frequency.
        """
        least_prominence = inputs.number(prominence, "prominence", minimum=0)
        f = np.union1d(self._curve.turning_points()[0], self._curve.grid())
        values = self._curve(f)
        values = np.maximum(values, max(values.max() * (1e-30 if self._is_relative else 1e-6), TINY))
        index, rise = prominent(_decibels(values), least_prominence)
        width = half_height_widths(f, values, index, values[index] * 10 ** (-rise / 10))
        table = pd.DataFrame({"frequency": f[index], "psd": values[index], "prominence": rise, "width": width})
        matters = values[index] * width > _LEAST_PEAK_SHARE * self._power(None, None)
        return table[matters].sort_values("psd", ascending=False, ignore_index=True)

    def autocovariance(self, lags: Data) -> Values | np.complex128 | NDArray[np.complex128]:
        """Return the autocovariance that the spectrum implies, including its lines.

        The spectrum is nonnegative, so the Toeplitz matrix of the autocovariances at lags 0, 1, 2, ... is positive
        semidefinite.

        Parameters
        ----------
        lags : float or array_like
            The lags, counted in samples.

        Returns
        -------
        float, ndarray or Series
            The autocovariance at each lag. It is complex for a two-sided fit.
        """
        steps, index = self._data.read_x(lags, name="lags")
        inputs.require_none(~np.isfinite(steps.ravel()), "lags", "NaN or infinite", "remove them")
        lines = self._record.lines
        pieces = len(self._record.breaks) - 1
        if steps.size > (most := time_domain.MOST_TERMS // (pieces + len(lines))):
            raise ValueError(
                f"lags has {steps.size:,} values, over this fit's limit of {most:,}: ask for them in parts"
            )
        self._warn_of_ends("The autocovariance", 0, None, None)
        values = time_domain.fourier(self._curve, lines, steps.ravel() / self._rate())
        return labelled(
            (values if self._data.axis.low < 0 else values.real).reshape(steps.shape), index, "autocovariance"
        )

    def simulate(self, size: int, rng: Seed = None) -> NDArray[np.float64] | NDArray[np.complex128]:
        """Simulate a Gaussian series with this spectrum, plus the lines at random phases.

        Parameters
        ----------
        size : int
            The number of samples, from 1 to ``10 ** 8``.
        rng : int, SeedSequence, Generator or RandomState, optional
            A seed, or a source of random numbers. By default the seed is fresh. NumPy's global state is not used.

        Returns
        -------
        ndarray
            The series, at the fit's sampling rate. It has no power outside the fitted band, and is complex for a
            two-sided fit.
        """
        size = inputs.integer(size, "size", 1, 10**8)
        lines = self._record.lines
        return time_domain.simulate(self._curve, lines, self._rate(), size, inputs.generator(rng))

    def whiten(self, series: Data) -> Column | NDArray[np.complex128]:
        """Remove the mean and the fitted lines from a series, and filter it by the inverse square root of the spectrum.

        A series with the fitted spectrum becomes white noise of variance 1. The filter shifts no phase, and passes
        nothing outside the fitted band. If the model had ``detrend="linear"``, a linear trend is removed too; a
        ``detrend`` function of your own is not applied.

        Parameters
        ----------
        series : array_like
            At least 4 real or complex values, with none missing. They must have the fit's sampling rate.

        Returns
        -------
        ndarray or Series
            The filtered series, of the same length. It is complex if ``series`` is, or if the fit is two-sided.
        """
        is_complex = np.iscomplexobj(series)
        parts = (np.real(series), np.imag(series)) if is_complex else (series,)
        vectors = [inputs.finite_vector(part, "series", "whiten each stretch between the gaps") for part in parts]
        values = vectors[0] + 1j * vectors[1] if is_complex else vectors[0]
        if len(values) < 4:
            raise ValueError(f"series has only {len(values)} values: whitening needs at least 4")
        if self._record.trend == "linear":
            values = signal.detrend(values)
        white = time_domain.whiten(values, self._curve, self._record.lines, self._record.line_bands, self._rate())
        return pd.Series(white, series.index, name=series.name) if isinstance(series, pd.Series) else white

    def plot(
        self,
        ax: Axes | None = None,
        alpha: float = 0.05,
        db: bool = False,
        *,
        logx: bool | None = None,
        logy: bool | None = None,
        xlim: Limits | None = None,
        ylim: Limits | None = None,
        **line: Any,
    ) -> Figure:
        """Plot the spectrum over its periodogram, with a stem for each line and any excluded bands shaded.

        The confidence band and any misfits are drawn too. This needs Matplotlib.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default on a new figure. Axes that already hold a plot keep their scales, their direction
            and any dates of pandas, and their limits only grow. So do axes that share an axis with another plot.
        alpha : float, default 0.05
            The significance level. The default gives a 95% pointwise confidence band.
        db : bool, default False
            Whether to draw the density in decibels.
        logx, logy : bool, optional
            Whether each axis is logarithmic. By default that is chosen from the fit.
        xlim, ylim : (low, high), optional
            The limits of each axis. By default they are chosen from the fit.
        **line
            Matplotlib's options for the curve, such as ``color`` and ``label``.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that holds the plot.

        Examples
        --------
        >>> import matplotlib.pyplot as plt
        >>> import numpy as np
        >>> from statsmodels_nnspline import NonnegSplineSpectrum
        >>> hum = 4 * np.sin(2 * np.pi * 50 * np.arange(2000) / 1000)
        >>> series = hum + np.random.default_rng(0).normal(size=2000)
        >>> res = NonnegSplineSpectrum.from_series(series, fs=1000).fit()
        >>> fig = res.plot(db=True, xlim=(0, 100))
        >>> plt.close(fig)
        """
        style = Style(alpha, logx, logy, xlim, ylim, line)
        return plot.plot(self._plotted(), self._record, ax, style, db)

    def _band(self, low: float | None, high: float | None) -> tuple[float, float, Floats]:
        """Validate the limits of a band. Return them, moved into the fitted band, and the lines that count in it."""
        axis = self._data.axis
        lines = self._record.lines
        low = -np.inf if low is None or low == -np.inf else inputs.number(low, "low")
        high = np.inf if high is None or high == np.inf else inputs.number(high, "high")
        if low > high:
            raise ValueError(f"low must not exceed high, but {low:g} > {high:g}")
        if low > axis.high or high < axis.low:
            raise ValueError(
                f"low and high lie outside the fitted band, {axis.low:g} to {axis.high:g}: check their units"
            )
        is_within = (lines[:, 0] >= low) & ((lines[:, 0] < high) | (high >= axis.high))
        return max(low, axis.low), min(high, axis.high), lines[is_within]

    def _power(self, low: float | None, high: float | None) -> float:
        low, high, lines = self._band(low, high)
        return self._curve.integral(low, high) + float(lines[:, 1].sum())

    def _rests_on_ends(self, k: float, low: float | None, high: float | None) -> bool:
        """Whether most of the moment of order ``k`` may come from excluded bands at the ends of the frequencies."""
        low, high, lines = self._band(low, high)
        return exclusion.share_in_ends(self._curve, lines, self._record.excluded_ends, k, low, high) > 0.5

    def _about_ends(self, subject: str) -> str:
        return (
            f"{subject} may come mostly from an excluded end of the frequencies ({_listed(self._record.excluded_ends)})"
            ", where the curve is extrapolated. It could be far off, even beyond its interval: rely only on a band "
            "outside that end."
        )

    def _warn_of_ends(self, subject: str, k: float, low: float | None, high: float | None) -> None:
        if self._rests_on_ends(k, low, high):
            inputs.warn(self._about_ends(subject))

    def _warn_if_cropped(self, *limits: float | None) -> None:
        """Warn of a finite limit that may take in frequencies which the signal has, but the fit lacks."""
        lowest, highest = self._record.covered
        if any(limit is not None and np.isfinite(limit) and not lowest <= limit <= highest for limit in limits):
            inputs.warn(
                f"The band reaches beyond the fitted frequencies, {self._data.axis.low:g} to {self._data.axis.high:g}, "
                "and any power out there is not counted: keep its limits within them, or fit a wider spectrum."
            )

    def _plot_residuals(self, ax: Axes | None) -> Figure:
        freqs, power, _ = self._fitted_ordinates()
        given_freqs, _, given_dof = self._data.ordinates
        dof = np.interp(freqs, given_freqs, given_dof) if np.ptp(given_dof) else self._record.dof
        if self._is_relative and self._data.whittle_data.marginal_dof is not None:
            dof = self._data.whittle_data.marginal_dof
        ratios = power / np.maximum(self._evaluate(freqs), TINY)
        return plot.plot_residuals(self._plotted(), self._record.excluded, ax, freqs, ratios, np.asarray(dof))

    def _fitted_ordinates(self) -> tuple[Floats, Floats, Floats]:
        """Return the frequencies, the power and the gamma shapes (half the effective dof) that the fit used."""
        if not self._is_relative:
            freqs, power, dof = self._data.ordinates
            kept = ~exclusion.within(freqs, self._record.uncounted)
            return freqs[kept], power[kept], dof[kept] / 2
        usable = self._data.whittle_data
        return usable.freqs, usable.power * self._record.y_scale, usable.shapes

    def _compute_measures(self) -> dict[str, float]:
        """Return Whittle's log-likelihood of the ordinates that the fit used, without its constant."""
        freqs, power, shapes = self._fitted_ordinates()
        fitted = self._evaluate(freqs)
        return {"llf": -float(shapes @ (np.log(fitted) + power / fitted)) if fitted.min() > 0 else -np.inf}

    def _integrals(self, edges: Floats) -> Prediction:
        self._warn_if_cropped(*edges)
        if len(self._record.excluded_ends):
            limits = np.unique(edges[~np.isnan(edges)].clip(self._data.axis.low, self._data.axis.high))
            if any(self._rests_on_ends(0, low, high) for low, high in pairwise(limits)):
                inputs.warn(self._about_ends("An integral"))
        return self._powers(edges)

    def _powers(self, edges: Floats) -> Prediction:
        """Return the power between successive ``edges``, with standard errors. Lines count as in `band_power`."""
        axis = self._data.axis
        frequency, power = self._record.lines.T
        smooth, se = self._functionals.integrals(edges[:-1], edges[1:])
        band = np.searchsorted(np.where(edges < axis.high, edges, np.inf), frequency, "right")
        of_lines, variances = (
            np.bincount(band, each, len(edges) + 1)[1:-1] for each in (power, self._line_errors[:, 1] ** 2)
        )
        is_outside = (edges[:-1] > axis.high) | (edges[1:] < axis.low)
        total, se = (np.where(is_outside, np.nan, each) for each in (smooth + of_lines, np.sqrt(se**2 + variances)))
        return Prediction(total, se, None, partial(on_log_scale, total, se))

    @property
    def _line_errors(self) -> Floats:
        """The standard errors of the lines' frequencies and powers, or NaN if a saved file lacks them."""
        return np.nan * self._record.lines if self._record.line_errors is None else self._record.line_errors

    def _with_drawn_parts(
        self, record: SpectrumRecord, rng: np.random.Generator | np.random.RandomState
    ) -> SpectrumRecord:
        """Return the record with its lines drawn at random: normal in frequency, and lognormal in power.

        A draw does not repeat the result's warnings about excluded ends, which would come once for every draw.
        """
        frequency, power = record.lines.T
        errors = self._line_errors
        axis = self._data.axis
        scores = rng.standard_normal(errors.T.shape)
        frequency = np.clip(frequency + errors[:, 0] * scores[0], axis.low, axis.high)
        lines = np.column_stack([frequency, power * (1 + lognormal_change(errors[:, 1] / (power + TINY), scores[1]))])
        return replace(record, lines=lines[np.argsort(frequency)], excluded_ends=exclusion.NO_BANDS)

    @property
    def _is_relative(self) -> bool:
        return self._data.loss == "likelihood"

    def _rate(self) -> float:
        if self._record.fs is None:
            raise ValueError("this needs the sampling rate, which a sub-band does not tell: pass fs to the model")
        return self._record.fs

    def _fitted(self) -> Floats:
        # Folding doubled the power, so the fitted values are halved to match the two-sided data.
        return self._evaluate(self._data.x) / (1 + self._data.is_folded)

    def _noise(self, x: Floats, mean: Floats) -> Floats | float:
        # Least squares takes every ordinate to have the variance 1, but the true standard deviation of an ordinate is
        # its mean times sqrt(2 / dof).
        return self._record.y_scale if self._is_relative else np.abs(mean) * np.sqrt(2 / self._record.dof)

    def _data_rows(self) -> Pairs:
        axis = self._data.axis
        record = self._record
        trials = []
        if record.trials:
            count, shortest, longest = record.trials
            lengths = f"{shortest} to {longest}" if longest > shortest else shortest
            trials = [("Trials", f"{count} of {lengths} values")]
        return [
            *trials,
            ("Ordinates", str(self.nobs)),
            ("Band", f"{axis.low:.5g} to {axis.high:.5g}"),
            ("Dof per ordinate", f"{record.dof:.4g}"),
            ("Ordinates per indep. one", f"{record.inflation:.2f}"),
            ("Loss", str(self._data.loss)),
            *([("Window", record.window)] if record.window else []),
            ("Lines", str(len(self.lines)) if self._data.line_false_alarm else "not sought"),
        ]

    def _report(self) -> ModelReport:
        return ModelReport(
            title="Nonnegative Spline Spectrum Results",
            data_rows=self._data_rows(),
            estimates=self._estimates(),
            fit_rows=[("Fitted / observed power", f"{self.power_share:.1%}")],
            notes=self._notes(),
            cures=[],
            size_argument="dof",
            is_convex=not self._is_relative,
        )

    def _estimates(self) -> Estimates:
        """Return the summary's estimates: the total power, the highest peaks and the strongest lines."""
        rows: Estimates = [(["Total power"], self._powers(np.array([-np.inf, np.inf])))]
        for number, f in enumerate(self.peaks()["frequency"].to_numpy()[:_MOST_PEAKS, None], 1):
            rows.append(([f"Peak {number}: frequency (period {_period(f[0])})"], self._peak_locations(f)))
            rows.append(([f"Peak {number}: density"], self._pointwise(f)))
        strongest = np.argsort(-self.lines["power"].to_numpy(), kind="stable")[:_MOST_LINES]
        frequency, power = self._record.lines[strongest].T
        se = self._line_errors[strongest, 1]
        names = [f"Line at {f:.6g} (period {_period(f)}): power" for f in frequency]
        return [*rows, (names, Prediction(power, se, None, partial(on_log_scale, power, se)))]

    def _warnings(self) -> list[str]:
        record = self._record
        warnings = []
        if record.is_doubtful:
            warnings.append(
                "power scatters as amplitudes or decibels do, not as power does: if it is one of those, "
                "pass amplitude ** 2 or 10 ** (dB / 10)."
            )
        if record.share_in_means > _MOST_SHARE_IN_MEANS:
            warnings.append(
                f"The trials' means held {record.share_in_means:.0%} of the variance, which the spectrum lacks because "
                "they were removed. If they are offsets, subtract them first. If not, as when a Markov chain is stuck, "
                "the trials are too short to show the slowest variation."
            )
        if record.trend_share > _MOST_TREND_SHARE:
            cure = "pass detrend='linear'" + (" to apply scipy.signal.detrend to each trial" if record.trials else "")
            warnings.append(
                f"A straight line explains {record.trend_share:.1%} of the series' variance, so its spectrum mostly "
                f"describes that trend: {cure}, or fit the differences."
            )
        elif (
            record.variance is not None
            and not len(record.excluded)
            and not _POWER_RATIOS[0] <= (ratio := self.band_power() / record.variance) <= _POWER_RATIOS[1]
        ):
            whose = "series'"
            cures = "detrend='linear', a longer record, or window='auto'"
            if record.trials:
                whose = "trials'"
                cures = "longer trials, or their differences"
            warnings.append(
                f"The spectrum holds {ratio:.0%} of the {whose} variance, so do not rely on band_power. A trend, a few "
                f"slow cycles or a burst can do that: try {cures}."
            )
        return warnings

    def _notes(self) -> list[str]:
        record = self._record
        notes = []
        if len(record.excluded):
            bands = record.excluded[:_MOST_BANDS]
            more = f" and {len(record.excluded) - len(bands)} more" if len(record.excluded) > len(bands) else ""
            notes.append(
                f"Excluded from the fit and the check: {_listed(bands)}{more}. The curve there is only a bridge, "
                "which the total power includes."
            )
        if self._rests_on_ends(0, None, None):
            notes.append(self._about_ends("The total power"))
        if not self._is_relative:
            return notes
        if record.trials:
            notes.append(
                f"The trials resolve nothing finer or slower than {self._rate() / record.trials[2]:.3g}, however many "
                "they are. The intervals allow for the blur that this gives to peaks and slopes."
            )
        if self._record.variance is None:
            notes.append(
                "The intervals assume a Gaussian process. Under heavy tails or bursts, those of a wide band's power "
                "are too narrow: from_series allows for that."
            )
        elif (factor := self._uncertainty.noise.beyond_gaussian) > _NOTABLY_BURSTY:
            subject = "The trials differ in level, or have" if record.trials else "The series has"
            notes.append(
                f"{subject} heavier tails or stronger bursts than a Gaussian process. The intervals allow for "
                f"that, and are up to {np.sqrt(factor):.1f} times as wide."
            )
        if (count := len(self.lines)) > _MOST_LINES:
            notes.append(f"The {_MOST_LINES} strongest of {count} lines are listed: the result's lines has them all.")
        is_judged_by_variance = record.variance is not None and not len(record.excluded)
        if not is_judged_by_variance and not _POWER_RATIOS[0] < self.power_share < _POWER_RATIOS[1]:
            notes.append(f"The fit holds {self.power_share:.0%} of the periodogram's power: do not rely on band_power.")
        return notes


def _decibels(power: Any) -> Any:
    return 10 * np.log10(power)


def _listed(bands: Floats) -> str:
    return ", ".join(f"{low:.5g} to {high:.5g}" for low, high in bands)


def _period(frequency: float) -> str:
    return f"{1 / frequency:.4g}" if frequency else "inf"
