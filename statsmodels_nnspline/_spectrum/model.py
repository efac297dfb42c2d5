"""`NonnegSplineSpectrum`, the model of a power spectrum from a periodogram, a series or several trials.

The spectrum is a nonnegative spline plus spectral lines. This file reads the arguments, converts between the user's
units and the fit's, and describes the fit for its result. `separation` removes the lines, and `problem` has the steps
of the fit. docs/spectrum-method.md describes the method.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from .._base import inputs
from .._base.observations import Labels
from .._base.inputs import Data
from .._base.model import LOSSES, SplineModel
from .._base.record import Record, Units
from .._estimation.check import Check
from .._estimation.estimate import Request
from .._estimation.least_squares import Points
from .._estimation.pipeline import Fit
from .._splines.arrays import Floats, Mask
from .._splines.knots import distinct
from .._splines.space import SplineSpace
from . import exclusion, separation
from .check import GivenOrdinates
from .frequencies import covered_band
from .lines.detection import MOST_LINES, line_errors
from .noise import note_on_dof
from .problem import SpectrumSquaresProblem, WhittleProblem
from .reading import bands, periodograms
from .reading import series as records
from .record import SpectrumData, SpectrumRecord
from .results import NonnegSplineSpectrumResults
from .tapers import Blend, TaperedSeries, blend_name, blended_periodogram
from .trials import Average, Trials

# The default sampling rate is a float object of its own, so that `is` can tell it from a 1.0 that the user passed.
_DEFAULT_RATE = float("1")


class NonnegSplineSpectrum(SplineModel[Any, NonnegSplineSpectrumResults]):
    """A smooth power spectral density from a periodogram: nonnegative at every frequency.

    Parameters
    ----------
    freqs, power : array_like
        The frequencies and the ordinates, as from ``scipy.signal.periodogram`` or ``welch``: power per unit of
        frequency, not dB. Any order, spacing or sub-band will do. A two-sided spectrum is folded if it is symmetric.
    dof : float or array_like, default 2
        Degrees of freedom of each ordinate: 2 for a periodogram, and at most twice the number of segments or tapers
        for an average. A single value is checked against the scatter of the data, and replaced if they contradict it.
    fs : float, optional
        The sampling rate, which sets the Nyquist frequency and the unit of lags. By default the highest frequency is
        taken as Nyquist.
    loss : {"likelihood", "squares"}, default "likelihood"
        Whittle's likelihood, or least squares on the ordinates as they are, as in Arai and Kitahara's paper.
    lines : bool, default True
        Whether to detect spectral lines and keep them out of the smooth part. Ignored under least squares.
    false_alarm : float, default 0.01
        The probability that the test finds a line, at any frequency, in noise that has a smooth spectrum.
    exclude : list of (low, high), optional
        Bands to leave out of the fit and its check, such as a notch filter's with its skirt. The curve bridges them,
        with wider intervals, and no line is reported in them. A limit of None is the end of the frequencies.
        ``power`` may be NaN in a band.
    degree : int, default 4
        The degree of the polynomial pieces, from 3 to 10.
    knots : {"auto", "data"}, int or array_like, default "auto"
        ``"auto"`` lets the fit place the knots, and ``"data"`` puts one on every distinct frequency. A count includes
        both ends, and an array must end where the frequencies do. Whittle's likelihood allows at most 10,000 pieces.

    Examples
    --------
    White noise of variance 1, sampled at the rate 1, has the one-sided density 2 at every frequency.

    >>> import numpy as np
    >>> from scipy import signal
    >>> from statsmodels_nnspline import NonnegSplineSpectrum
    >>> freqs, power = signal.periodogram(np.random.default_rng(0).normal(size=2000))
    >>> res = NonnegSplineSpectrum(freqs, power).fit()
    >>> print(f"{res.psd(0.25):.1f}")
    2.0
    """

    _results_class = NonnegSplineSpectrumResults
    _record_class = SpectrumRecord
    _settings = ("degree", "knots", "fs", "loss", "lines", "false_alarm", "exclude", "_notes")
    _data_attributes = ("dof", "series", "_trials")
    _cached_data = ("_ordinates", "_series_ordinates", "_blend", "_trial_ordinates", "_trial_average", "_is_excluded")
    exclude: bands.Bands = ()  # Older saved files lack this setting.
    _notes: tuple[str, ...] = ()  # These notes tell the summary how the data were read.

    def __init__(
        self,
        freqs: Data,
        power: Data,
        *,
        dof: Data = 2,
        fs: float | None = None,
        loss: str = "likelihood",
        lines: bool = True,
        false_alarm: float = 0.01,
        exclude: Sequence[tuple[float | None, float | None]] | Floats | None = None,
        degree: int = 4,
        knots: Data = "auto",
    ) -> None:
        f, p, self.dof = periodograms.checked(freqs, power, dof)
        index = inputs.common_index(freqs=freqs, power=power)
        self.loss, self.lines = inputs.one_of(loss, "loss", LOSSES), inputs.flag(lines, "lines")
        self.false_alarm = inputs.probability(false_alarm, "false_alarm")
        self.fs = None if fs is None else inputs.number(fs, "fs", positive=True)
        if self.fs and np.ptp(f) > self.fs:
            raise ValueError(f"fs={self.fs:g} is less than the span of freqs, {np.ptp(f):g}: check their units")
        self.series: dict[str, Any] | None = None
        self._trials: dict[str, Any] | None = None  # It holds the normalised `batches` of `Trials`, and their `scale`.
        labels = Labels(inputs.name_of(power, "power"), inputs.name_of(freqs, "frequency"), index, index is not None)
        super().__init__(p, f, labels, degree, knots)
        if self.loss == "likelihood" and not p.any():
            raise ValueError("power is all zero: there is no spectrum to estimate")
        self._set_band(*self._ordinates[0][[0, -1]])
        self.exclude = bands.read(exclude, self._ordinates[0], self._is_folded)
        is_excluded = exclusion.within(np.abs(f) if self._is_folded else f, self._bands)
        cure = "drop those frequencies, or name their band in exclude"
        inputs.require_none(np.isnan(p) & ~is_excluded, "power", "NaN or missing", cure)
        left = self._ordinates[1][~exclusion.within(self._ordinates[0], self._bands)]
        if len(left) < separation.FEWEST_ORDINATES + 2:
            raise ValueError(f"exclude leaves only {len(left)} ordinates outside its bands: narrow them")
        if self.loss == "likelihood" and not left.any():
            raise ValueError("power is all zero outside the bands of exclude: there is no spectrum to estimate")

    @classmethod
    def from_series(
        cls,
        series: Data,
        fs: float | str = _DEFAULT_RATE,
        window: str | tuple[Any, ...] | Data | None = "auto",
        nfft: int | None = None,
        detrend: str | bool | Callable[[Floats], Data] | None = "constant",
        *,
        missing: str = "raise",
        **options: Any,
    ) -> Self:
        """Make a model from an evenly sampled real series.

        Parameters
        ----------
        series : array_like
            The series, of at least 16 values.
        fs : float or "index", default 1.0
            The sampling rate. ``"index"`` takes it from an evenly spaced index: in Hz for times, and otherwise
            in samples per unit of the index.
        window : str, tuple, array_like or None, default "auto"
            The taper, as in ``scipy.signal.periodogram``; None means no taper. ``"auto"`` reflects the series at its
            ends, which keeps all its power, and tapers it only at frequencies where the reflected series would leak.
        nfft : int, optional
            The length of the Fourier transform, which is at least 16, and by default that of the series. As in SciPy,
            a shorter one cuts the series, and a longer one pads it with zeros. Zero-padding adds no information, so the
            fit ignores it under ``window="auto"``. An ``nfft`` beyond both 32 times the series' length and ``2 ** 24``
            is refused.
        detrend : {"constant", "linear"}, callable or False, default "constant"
            What to remove first, as in ``scipy.signal.periodogram``: the mean, a straight line or nothing. A function
            takes the series and returns it detrended.
        missing : {"raise", "drop"}, default "raise"
            ``"drop"`` allows gaps, which are NaN values or rows that the index skips.
        **options
            Further arguments for `NonnegSplineSpectrum`, except ``dof``.

        Returns
        -------
        NonnegSplineSpectrum
            The model, not yet fitted.

        Examples
        --------
        A hum at 50 Hz in white noise is found as a spectral line.

        >>> import numpy as np
        >>> from statsmodels_nnspline import NonnegSplineSpectrum
        >>> hum = 4 * np.sin(2 * np.pi * 50 * np.arange(2000) / 1000)
        >>> series = hum + np.random.default_rng(0).normal(size=2000)
        >>> res = NonnegSplineSpectrum.from_series(series, fs=1000).fit()
        >>> res.lines["frequency"].round().tolist()
        [50.0]
        """
        if "dof" in options:
            raise ValueError("dof does not apply to from_series, which makes a single periodogram: leave it out")
        drops_missing = inputs.one_of(missing, "missing", ("raise", "drop", "none")) == "drop"
        nfft, notes = None if nfft is None else inputs.integer(nfft, "nfft", 16), []
        if isinstance(fs, str):
            inputs.one_of(fs, "fs, unless it is a number,", ("index",))
            sampling = records.sampling_from_index(series, drops_missing)
            rate, is_in_hertz = sampling.rate, sampling.is_in_hertz
            notes.append(f"fs={rate:.6g} was read from the index" + ", so frequencies are in Hz" * is_in_hertz + ".")
        else:
            sampling, rate = None, inputs.number(fs, "fs", positive=True)
            if fs is _DEFAULT_RATE and records.index_suggests_rate(series):
                notes.append("The index was ignored, so frequencies are in cycles per sample: fs='index' would use it.")
        with np.errstate(all="ignore"):
            # `tapered` is the detrended series, which gets its taper below. `length` includes any zero-padding.
            tapered, usable = records.read(series, detrend, nfft, drops_missing, sampling), None
            length = tapered.length
            tapered = replace(tapered, length=min(length, records.MOST_PADDING * len(tapered.values)))
            if isinstance(window, str) and window == "auto":
                false_alarm = inputs.probability(options.get("false_alarm", 0.01), "false_alarm")
                line_false_alarm = false_alarm if options.get("lines", True) else 0
                unpadded = replace(tapered, length=len(tapered.values))  # Padding would only blur the lowest ordinates.
                # The lines are found and subtracted here, since the choice of taper depends on what they leave.
                # `usable` has the lines, and the ordinates without them. `normalized` is the whole series, lines
                # included, under the chosen taper. The model keeps that taper with the values in the user's units.
                normalized, usable = separation.under_lightest_taper(unpadded.normalized(), line_false_alarm)
                tapered = replace(normalized, values=tapered.values)
            else:
                tapered = records.under_window(tapered, window)
        # The model's `endog` is the periodogram with all the padding that was asked for, even if the fit uses less.
        # Unlike `usable`, `blend` still holds the lines, since `endog` and the check must see the data as given.
        padded = replace(tapered, length=length)
        blend = blended_periodogram(padded.normalized()) if tapered.is_automatic else None
        power = (blend.power * np.abs(padded.values).max() ** 2 if blend else padded.periodogram(padded.values)) / rate
        model = cls(np.arange(len(power)) / length * rate, power, fs=rate, **options)
        model.series = {field.name: getattr(tapered, field.name) for field in fields(tapered)}
        # Two cached properties may have been computed above already, and are filled in to save the work.
        if blend and length == len(tapered.values):
            model._blend = blend
        if usable is not None and model.loss == "likelihood":
            model._series_ordinates = usable
        if tapered.intact is not None or tapered.observed < 1:
            count = len(tapered.values) if tapered.intact is None else tapered.intact.sum()
            notes.append(
                f"The series has gaps: {round(tapered.observed * count)} of its {len(tapered.values)} values were used."
            )
        model._notes = tuple(notes)
        model._rename(inputs.name_of(series, "power"))
        model._set_band(0, rate / 2)
        return model

    @classmethod
    def from_trials(cls, trials: Data | Iterable[Data], fs: float = 1.0, **options: Any) -> Self:
        """Make a model of the one spectrum that several real series share, such as epochs or Markov chains.

        Each trial loses its own mean, and counts in proportion to its length. A line has the same frequency in every
        trial, but may have any amplitude and phase. A single trial gives the model that `from_series` does.

        Parameters
        ----------
        trials : array_like or list of array_like
            The rows of an array or a DataFrame, or a list of series of any lengths. Each needs at least 16 evenly
            spaced values, with none missing.
        fs : float, default 1.0
            The sampling rate of all the trials.
        **options
            Further arguments for `NonnegSplineSpectrum`, except ``dof``.

        Returns
        -------
        NonnegSplineSpectrum
            The model, not yet fitted.

        Examples
        --------
        Twenty trials of white noise with variance 4:

        >>> import numpy as np
        >>> from statsmodels_nnspline import NonnegSplineSpectrum
        >>> trials = np.random.default_rng(0).normal(scale=2, size=(20, 256))
        >>> res = NonnegSplineSpectrum.from_trials(trials, fs=128).fit()
        >>> print(f"{res.band_power():.1f}")
        4.0
        """
        for name in sorted(options.keys() & {"dof", "window", "nfft", "detrend", "missing"}):
            raise ValueError(
                f"{name} does not apply to from_trials, which removes each trial's mean and chooses the tapers: "
                "leave it out"
            )
        rate = inputs.number(fs, "fs", positive=True)
        batches, share_in_means = records.read_trials(trials)
        if sign := records.sign_of_trials_in_columns(trials):
            inputs.warn(
                f"trials was read as {len(batches[0])} trials of {batches[0].shape[1]} values, one in each row, but "
                f"{sign}. If each column is a trial, pass trials.T; if not, pass trials.to_numpy()."
            )
        if len(batches) == len(batches[0]) == 1:
            return cls.from_series(batches[0][0], rate, **options)
        scale = max(float(np.abs(batch).max()) for batch in batches)
        if not 1e-70 < scale < 1e70:
            raise ValueError(f"trials are of size {scale:g}, too extreme for their power: rescale them")
        normalized = Trials([batch / scale for batch in batches])
        with np.errstate(all="ignore"):
            average = normalized.average(exclusion.NO_BANDS)
        # Nyquist is halved, as in SciPy. The ordinates at the two ends have no shapes, and take their neighbours' dof.
        freqs, is_used = normalized.freqs, average.shapes > 0
        power = average.power * np.where(freqs == 0.5, 0.5, 1) * (scale**2 / rate)
        dof = np.interp(freqs, freqs[is_used], average.dof[is_used])
        model = cls(freqs * rate, power, dof=dof, fs=rate, **options)
        model._trials = {"batches": normalized.batches, "scale": scale, "share_in_means": share_in_means}
        if not model.exclude:
            model._trial_average = average
        model._set_band(0, rate / 2)
        return model

    @classmethod
    def _from_columns(
        cls, y: pd.Series | pd.DataFrame, x: pd.Series, frame: pd.DataFrame, subset: Any, options: dict[str, Any]
    ) -> Self:
        """Make a model from a formula's columns. The frequencies must be a column of the data, or a multiple of one."""
        if isinstance(y, pd.DataFrame):
            raise ValueError("formula must have one variable on each side, as in 'power ~ frequency'")
        frequencies = inputs.as_vector(x, "freqs")
        columns = (inputs.as_vector(column, "data") for _, column in frame.loc[x.index].select_dtypes("number").items())
        if x.name not in frame and not any(_is_proportional(frequencies, column) for column in columns):
            raise ValueError(
                "formula may rescale a column of frequencies but not warp it: power is per unit of frequency"
            )
        return cls(x, y, **options)

    def _set_band(self, low: float, high: float) -> None:
        """Set the fitted band, and refuse knots that reach beyond it by more than the widest gap between ordinates."""
        self._set_domain(low, high, MAX_PIECES_WITH_PILOT if self.loss == "likelihood" else None)
        if max(low - self._axis.low, self._axis.high - high) > 1.01 * np.diff(self._ordinates[0]).max():
            raise ValueError(f"knots must end where the frequencies do, at {low:g} and {high:g}: beyond is no power")

    @cached_property
    def _is_folded(self) -> bool:
        return bool(self.exog.min() < 0) and periodograms.is_mirrored(self.exog[:, 0], self.endog)

    @cached_property
    def _ordinates(self) -> tuple[Floats, Floats, Floats]:
        """The frequencies, power and dof, in order of frequency. A symmetric spectrum is folded to one side.

        Power that is NaN, which only an excluded band may hold, becomes zero.
        """
        freqs, power, dof = self.exog[:, 0], np.nan_to_num(self.endog), np.broadcast_to(self.dof, self.endog.shape)
        if self._is_folded:
            freqs, power, dof = periodograms.folded(freqs, power, dof)
        order = np.argsort(freqs, kind="stable")
        return freqs[order], power[order], dof[order]

    @cached_property
    def _series_ordinates(self) -> separation.WhittleData:
        """The usable ordinates and the lines of the normalised series. `from_series` may have filled this cache."""
        assert self.series
        return separation.from_series(TaperedSeries(**self.series).normalized(), self._line_false_alarm)

    @cached_property
    def _blend(self) -> Blend:
        """The blended periodogram of the normalised series, for the check. `from_series` may have filled this cache."""
        assert self.series
        series = TaperedSeries(**self.series)
        return blended_periodogram(replace(series, length=len(series.values)).normalized())

    @cached_property
    def _trial_ordinates(self) -> separation.WhittleData:
        """The usable ordinates and the lines of the normalised trials."""
        return self._separate_trials(may_taper=True)

    def _separate_trials(self, may_taper: bool) -> separation.WhittleData:
        assert self._trials
        assert self.fs
        trials = Trials(self._trials["batches"])
        return separation.from_trials(trials, self._bands / self.fs, self._line_false_alarm, may_taper)

    @cached_property
    def _trial_average(self) -> Average:
        """The average of the normalised trials as given, for the check. `from_trials` may have filled this cache."""
        assert self._trials
        assert self.fs
        return Trials(self._trials["batches"]).average(self._bands / self.fs)

    @property
    def _bands(self) -> Floats:
        """The excluded bands, with a row for each, cut off at the ends of the axis."""
        return np.reshape(self.exclude, (-1, 2)).clip(self._axis.low, self._axis.high)

    @cached_property
    def _is_excluded(self) -> Mask:
        """Which of the `_ordinates` lie in an excluded band or, where the taper is known, within its reach of one."""
        freqs = self._ordinates[0]
        if not self.exclude:
            return np.zeros(len(freqs), bool)
        margins: Floats | float = 0.0
        if self.fs and (self.series or self._trials):
            count = len(self.series["values"]) if self.series else self._trial_average.trials.longest
            inflation = (self._blend if self.series else self._trial_average).inflation
            steps = np.interp(freqs * count / self.fs, np.arange(len(inflation)), inflation)
            margins = exclusion.MAIN_LOBE * steps * self.fs / count
        is_excluded = exclusion.within(freqs, self._bands, margins)
        if np.sum(~is_excluded) < separation.FEWEST_ORDINATES:
            raise ValueError(f"exclude leaves only {np.sum(~is_excluded)} ordinates clear of its bands: narrow them")
        return is_excluded

    def _data_knots(self) -> Floats:
        return distinct(self._ordinates[0])[0]

    def _units(self) -> Units:
        power = self._ordinates[1][~self._is_excluded] if self.exclude else self.endog
        level = float(power.mean()) or 1.0
        if not 1e-140 < level < 1e140:
            raise ValueError(f"power is of size {level:g}, too extreme for its square: rescale it")
        if self.loss == "likelihood":
            return Units(level)
        return Units(float(power.max()) or 1.0, float(power.max() or 1.0) ** 2, self._axis.length**3)

    def _problem(self, request: Request) -> WhittleProblem | SpectrumSquaresProblem:
        data, axis, may_drop_knots = self._given_ordinates(), self._axis, self._may_drop_knots
        if self.loss == "likelihood":
            return WhittleProblem(
                data, axis, self._whittle_data, self._bands, request=request, may_drop_knots=may_drop_knots
            )
        freqs, power, _ = (each[~self._is_excluded] for each in self._ordinates)
        points = Points.pooled(axis.to_unit(freqs), power / self._units().y, np.ones(len(freqs)))
        return SpectrumSquaresProblem(data, points, request=request, may_drop_knots=may_drop_knots)

    def _record_parts(self, fit: Fit, units: Units) -> tuple[float, list[str], dict[str, Any]]:
        (freqs, power, dof), axis, level, estimate = self._ordinates, self._axis, units.y, fit.estimate
        notes = ["The two-sided spectrum was symmetric, and was folded to one side."] if self._is_folded else []
        notes += self._notes
        # In a one-sided spectrum the ordinate at zero frequency may hold the mean, so the total power leaves it out.
        widths = np.gradient(freqs) * ((freqs != 0) | (freqs[0] < 0)) * ~self._is_excluded
        widths[1] *= 1.5 if self._trials else 1  # The first ordinate of trials stands for the frequencies below it too.
        nobs = int(np.sum(~self._is_excluded))
        own_fields: dict[str, Any] = {
            "periodogram_power": float(power @ widths),
            "dof": float(np.median(dof)),
            "inflation": 1.0,
            "excluded": self._bands,
            "covered": covered_band(freqs, self.fs),
            "uncounted": exclusion.cells_of(freqs, self._is_excluded),
        }
        own_fields |= {"fs": self._sampling_rate(freqs), "lines": np.zeros((0, 2)), "line_errors": np.zeros((0, 2))}
        if self.series:
            tapered = TaperedSeries(**self.series)
            own_fields |= {"window": tapered.window, "variance": tapered.variance, "trend": tapered.trend}
            own_fields["trend_share"] = tapered.trend_share
        if self._trials:
            trials = Trials(self._trials["batches"])
            own_fields["trials"] = trials.count, trials.batches[0].shape[1], trials.longest
            own_fields["variance"] = (trials.variance + trials.variance_between_short_ones) * self._trials["scale"] ** 2
            own_fields["trend_share"] = trials.trend_share
            own_fields["share_in_means"] = self._trials.get("share_in_means", 0.0)
        used = fit.problem.usable.freqs if isinstance(fit.problem, WhittleProblem) else freqs[~self._is_excluded]
        own_fields["excluded_ends"] = exclusion.end_bands(self._bands, used, axis.low, axis.high)
        if not isinstance(fit.problem, WhittleProblem):
            return nobs, notes, own_fields

        usable = fit.problem.usable
        own_fields["is_plain"] = fit.problem.is_plain
        if len(usable.excluded_lines):
            # Such a line may leak far beyond its band, so the power is that of the periodogram without it.
            remainder = np.interp(freqs, usable.freqs, usable.power) @ widths
            is_counted = ~exclusion.within(usable.lines[:, 0], own_fields["uncounted"])
            own_fields["periodogram_power"] = level * float(remainder + usable.lines[is_counted, 1].sum())
        if usable.taper_shares:
            own_fields["window"] = blend_name(usable.taper_shares)
        if usable.dof_by_width:
            notes.append(
                "power scatters less where freqs lie further apart, as after rebinning, so the degrees of freedom were "
                f"taken to run from {2 * usable.shapes.min():.3g} to {2 * usable.shapes.max():.3g}. If you know them, "
                "pass dof as an array."
            )
        elif usable.scatter.dof:
            notes.append(note_on_dof(usable.scatter.dof, float(dof[0])))
        if len(usable.lines) >= MOST_LINES:
            notes.append(f"The search stopped at its limit of {MOST_LINES:,} lines: any others are in the smooth part.")
        if not self.lines and len(kept := separation.lines_left_in(usable, float(dof.min()), self.false_alarm)):
            notes.append(
                f"The peak at {kept[0]:.6g} looks like a line, and lines=False keeps lines in the curve. The flanks "
                "of a line are too steep for the curve to follow: do not rely on the curve beside them."
            )
        own_fields["is_doubtful"] = usable.is_doubtful
        own_fields |= {"dof": usable.scatter.dof or own_fields["dof"], "inflation": usable.scatter.inflation}
        if usable.dof_by_width:
            own_fields["dof"] = float(np.median(2 * usable.shapes))
        own_fields["lines"] = fit.problem.lines(estimate) * [1, level]
        own_fields["line_bands"] = usable.masks[:, :2]
        if usable.line_errors is not None:
            return nobs, notes, own_fields | {"line_errors": usable.line_errors * [1, level]}
        # The standard errors of the lines depend on the smooth spectrum beneath them. Lines that were fitted to a
        # series are not limited by the spacing of the ordinates.
        (places, powers), spacings = own_fields["lines"].T, np.gradient(usable.freqs)
        backgrounds = level * estimate.space.evaluate(estimate.solution.coef, axis.to_unit(places).clip(0, 1))
        bandwidth, spacing = np.median(spacings / usable.shapes), 0.0 if self.series else np.median(spacings)
        own_fields["line_errors"] = line_errors(powers, np.abs(backgrounds), bandwidth, spacing)
        return nobs, notes, own_fields

    def _whittle_data(self, is_plain: bool) -> separation.WhittleData:
        """Return the ordinates for the likelihood and the lines, with the user's frequencies and normalised power.

        The plain fit uses no automatic taper against leakage, and does not pool close ordinates.
        """
        level, false_alarm_rate = self._units().y, self._line_false_alarm
        if self._trials and self.fs:
            usable = self._separate_trials(may_taper=False) if is_plain else self._trial_ordinates
            return usable.scaled(self._trials["scale"] ** 2 / level, self.fs).without(self._bands)
        if not (self.series and self.fs):
            freqs, power, dof = self._ordinates
            # Without fs, all the frequencies must tell where Nyquist is, and not only those that are left.
            is_from_zero = 0 <= self._axis.low < 2.5 * (freqs[1] - freqs[0])
            fs = self.fs or (2 * self._axis.high if self.exclude and is_from_zero else None)
            return separation.from_ordinates_outside(
                self._bands, freqs, power / level, dof, false_alarm_rate, fs, may_pool=not is_plain
            )
        usable = self._series_ordinates
        if is_plain:
            usable = separation.from_series(
                TaperedSeries(**self.series).normalized(), false_alarm_rate, may_taper=False
            )
        # An independent ordinate spans the spacing of the ordinates times their inflation, which the shapes hold.
        series = TaperedSeries(**self.series)
        resolution = self.fs / series.length * series.observed / usable.shapes
        usable = usable.scaled(np.abs(self.series["values"]).max() ** 2 / level, self.fs)
        return usable.without(self._bands, exclusion.MAIN_LOBE * resolution)

    def _given_ordinates(self) -> GivenOrdinates:
        """Return the ordinates for the check, on the unit axis and with normalised power."""
        axis, level, origin = self._axis, self._units().y, -self._axis.low / self._axis.length
        if self._trials and self.fs:
            data = GivenOrdinates.of_trials(self._trial_average, level * self.fs / self._trials["scale"] ** 2)
        elif self.series and self.fs and self.loss == "likelihood":
            data = GivenOrdinates.of_series(TaperedSeries(**self.series), self._blend, level * self.fs)
            margins = exclusion.MAIN_LOBE * self._blend.inflation * data.freqs[1]
            data = replace(data, is_excluded=exclusion.within(data.freqs, 2 * self._bands / self.fs, margins))
        else:
            freqs, power, dof = self._ordinates
            return GivenOrdinates(axis.to_unit(freqs), power / level, dof, origin, is_excluded=self._is_excluded)
        return replace(data, freqs=axis.to_unit(data.freqs * self.fs / 2), origin=origin)

    def _data_for_results(self, **shared: Any) -> SpectrumData:
        return SpectrumData(
            **shared,
            loss=self.loss,
            seeks_lines=bool(self._line_false_alarm),
            is_folded=self.endog is not None and self._is_folded,
            ordinates=lambda: self._ordinates,
            separate=self._whittle_data,
        )

    def _check_saved(self, space: SplineSpace, record: Record) -> Check | None:
        assert isinstance(record, SpectrumRecord)
        frequencies, powers = record.lines.T
        lines = np.column_stack([self._axis.to_unit(frequencies), powers / record.y_scale / self._axis.length])
        return self._given_ordinates().check(space, record.coef, lines)

    @property
    def _line_false_alarm(self) -> float:
        """The false-alarm rate of the test for lines, or 0 if no lines are sought."""
        return self.false_alarm if self.lines and self.loss == "likelihood" else 0.0

    def _sampling_rate(self, freqs: Floats) -> float | None:
        """Return ``fs``, or else the rate implied by frequencies that start near or below zero, or else None."""
        given = self.exog[:, 0]
        if self.fs or freqs[0] > 0.1 * freqs[-1]:
            return self.fs
        return float(np.ptp(given) * len(given) / (len(given) - 1) if given.min() < 0 else 2 * freqs[-1])


def _is_proportional(first: Floats, second: Floats) -> bool:
    return np.allclose(first * np.abs(second).max(), second * np.abs(first).max(), rtol=1e-6, atol=0)
