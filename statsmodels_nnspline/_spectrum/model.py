"""`NonnegSplineSpectrum`, the model of a power spectrum from a periodogram, a series or several trials.

The spectrum is a nonnegative spline plus spectral lines. Each constructor reads its input into `SpectrumObservations`,
`problem` has the steps of the fit, and `description` says what it found. docs/spectrum-method.md describes the method.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from .._base import inputs
from .._base.axis import Axis
from .._base.inputs import Data
from .._base.knots import (
    MOST_PIECES_WITH_PILOT,
    axis_covering,
    most_pieces,
    read_degree,
    read_knots,
    require_few_pieces,
)
from .._base.model import LOSSES, SplineModel
from .._base.observations import Labels
from .._estimation.estimate import Request
from .._estimation.pipeline import Fit
from .._splines.arrays import Floats
from . import description, exclusion
from .observations import SpectrumObservations
from .problem import SpectrumSquaresProblem, WhittleProblem
from .reading import bands, periodograms
from .reading import series as of_series
from .record import SpectrumRecord
from .results import NonnegSplineSpectrumResults
from .whittle import FEWEST_ORDINATES


class NonnegSplineSpectrum(SplineModel[SpectrumObservations, NonnegSplineSpectrumResults]):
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
    _observations_class = SpectrumObservations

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
        f, p, checked_dof = periodograms.checked(freqs, power, dof)
        index = inputs.common_index(freqs=freqs, power=power)
        labels = Labels(inputs.name_of(power, "power"), inputs.name_of(freqs, "frequency"), index, index is not None)
        is_folded = periodograms.is_mirrored(f, p)
        in_order = periodograms.in_order(f, p, checked_dof, is_folded).freqs
        checked_knots = read_knots(knots)
        observations = SpectrumObservations(
            labels=labels,
            axis=_band(in_order[0], in_order[-1], checked_knots, np.diff(in_order).max(), labels.x),
            endog=p,
            exog=f[:, None],
            degree=read_degree(degree),
            knots=checked_knots,
            loss=inputs.one_of(loss, "loss", LOSSES),
            dof=checked_dof,
            fs=None if fs is None else inputs.number(fs, "fs", positive=True),
            lines=inputs.flag(lines, "lines"),
            false_alarm=inputs.probability(false_alarm, "false_alarm"),
            exclude=bands.read(exclude, in_order, is_folded),
        )
        _require_consistent(observations)
        super().__init__(observations)

    @classmethod
    def from_series(
        cls,
        series: Data,
        fs: float | str | None = None,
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
        fs : float or "index", optional
            The sampling rate, by default 1. ``"index"`` takes it from an evenly spaced index: in Hz for times, and
            otherwise in samples per unit of the index.
        window : str, tuple, array_like or None, default "auto"
            The taper, as in ``scipy.signal.periodogram``; None means no taper. ``"auto"`` reflects the series at its
            ends, which keeps all its power, and tapers it only at frequencies where the reflected series would leak.
        nfft : int, optional
            The length of the Fourier transform, which is at least 16, and by default that of the series. As in SciPy,
            a shorter one cuts the series, and a longer one pads it with zeros. Zero-padding adds no information, so the
            likelihood ignores it. An ``nfft`` beyond both 32 times the series' length and ``2 ** 24``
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
        read = of_series.read({"series": series}, fs, window, nfft, detrend, missing)
        return cls._from_read(read, inputs.name_of(series, "power"), options)

    @classmethod
    def from_trials(
        cls,
        trials: Data | Iterable[Data],
        fs: float | str | None = None,
        *,
        window: str | tuple[Any, ...] | Data | None = "auto",
        nfft: int | None = None,
        detrend: str | bool | Callable[[Floats], Data] | None = "constant",
        missing: str = "raise",
        **options: Any,
    ) -> Self:
        """Make a model of the one spectrum that several real series share, such as epochs or Markov chains.

        Each trial is detrended on its own, and counts in proportion to its length. A line has the same frequency in
        every trial, but may have any amplitude and phase. A single trial gives the model that `from_series` does.

        Parameters
        ----------
        trials : array_like or list of array_like
            The rows of an array or a DataFrame, or a list of series of any lengths. Each needs at least 16 evenly
            spaced values.
        fs : float or "index", optional
            The sampling rate of all the trials, by default 1. ``"index"`` takes it from the columns of a DataFrame, or
            from the index of each Series.
        window : str, tuple, array_like or None, default "auto"
            The taper of each trial, as in `from_series`. An array needs trials of one length.
        nfft : int, optional
            The length of the Fourier transform, as in `from_series`. Longer trials are cut to it.
        detrend : {"constant", "linear"}, callable or False, default "constant"
            What to remove from each trial, as in `from_series`.
        missing : {"raise", "drop"}, default "raise"
            ``"drop"`` allows gaps. Short ones are filled, and the stretches between long ones count as separate trials.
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
        named = of_series.named_trials(trials)
        if isinstance(trials, pd.DataFrame) and isinstance(fs, str):
            named = {name: pd.Series(row, trials.columns) for name, row in named.items()}
        return cls._from_read(of_series.read(named, fs, window, nfft, detrend, missing), "power", options)

    @classmethod
    def _from_read(cls, read: of_series.Read, name: str, options: dict[str, Any]) -> Self:
        """Make the model of the trials' periodogram, with the trials behind it and a band from zero to Nyquist."""
        if "dof" in options:
            raise ValueError("dof does not apply to a series or to trials, from which it is worked out: leave it out")
        freqs, power, dof = read.periodogram
        model = cls(freqs, power, dof=dof, fs=read.fs, **options)
        given = model._observations
        axis = _band(0, read.fs / 2, given.knots, freqs[1], given.labels.x)
        return model._with(
            replace(given, trials=read.trials, axis=axis, labels=replace(given.labels, y=name), notes=read.notes)
        )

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

    def _problem(self, request: Request) -> WhittleProblem | SpectrumSquaresProblem:
        kind = WhittleProblem if self._observations.loss == "likelihood" else SpectrumSquaresProblem
        may_drop_knots = not isinstance(self._observations.knots, np.ndarray)
        return kind(self._observations, request=request, may_drop_knots=may_drop_knots)

    def _record(self, fit: Fit, shared: dict[str, Any]) -> SpectrumRecord:
        return description.record(self._observations, fit, shared)

    def _notes(self, fit: Fit) -> list[str]:
        return description.notes(self._observations)


def _band(low: float, high: float, knots: Any, widest_gap: float, name: str) -> Axis:
    """Return the fitted band. Knots may reach beyond ``low`` and ``high`` by no more than a gap between ordinates."""
    axis = axis_covering(low, high, knots, name)
    if max(low - axis.low, axis.high - high) > 1.01 * widest_gap:
        raise ValueError(f"knots must end where the frequencies do, at {low:g} and {high:g}: beyond is no power")
    return axis


def _require_consistent(data: SpectrumObservations) -> None:
    """Refuse arguments that are valid one by one, but that contradict each other or leave nothing to fit."""
    if data.fs and (span := np.ptp(data.exog)) > data.fs:
        raise ValueError(f"fs={data.fs:g} is less than the span of freqs, {span:g}: check their units")
    is_likelihood = data.loss == "likelihood"
    most = MOST_PIECES_WITH_PILOT if is_likelihood else most_pieces(data.degree, len(data.endog))
    require_few_pieces(data.knots, data.data_knots, most)
    is_missing = np.isnan(data.endog) & ~exclusion.within(data.x, data.bands)
    inputs.require_none(is_missing, "power", "NaN or missing", "drop those frequencies, or name their band in exclude")
    left = data.ordinates.power[~exclusion.within(data.ordinates.freqs, data.bands)]
    if len(left) < FEWEST_ORDINATES + 2:
        raise ValueError(f"exclude leaves only {len(left)} ordinates outside its bands: narrow them")
    if is_likelihood and not left.any():
        where = " outside the bands of exclude" if data.exclude else ""
        raise ValueError(f"power is all zero{where}: there is no spectrum to estimate")


def _is_proportional(first: Floats, second: Floats) -> bool:
    return np.allclose(first * np.abs(second).max(), second * np.abs(first).max(), rtol=1e-6, atol=0)
