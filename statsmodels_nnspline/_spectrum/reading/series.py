"""Reading of the user's series or trials into `Trials`. A series is a single trial."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._base import inputs
from ..._splines.arrays import EPS, Floats, Mask
from ..series.average import Average
from ..series.batches import AUTOMATIC, Batch, runs
from ..series.trials import Trials
from . import index
from .gaps import fill_gaps
from .periodograms import Periodogram

# An nfft is refused if it exceeds both this length, and this multiple of the series' length.
_LONGEST_TRANSFORM = 2**24
_MOST_PADDING = 32
_SHORTEST_SERIES = 16  # A series needs this many values that are not missing.


class Read(NamedTuple):
    """The trials, with their sampling rate, their periodogram in the user's units, and notes on how they were read."""

    trials: Trials
    fs: float
    periodogram: Periodogram
    notes: tuple[str, ...]


class _Trial(NamedTuple):
    """One trial with its short gaps filled."""

    name: str
    values: Floats
    intact: Mask
    is_seen: Mask


def named_trials(trials: Any) -> dict[str, Any]:
    """Return each of the user's ``trials`` under the name that an error would give it."""
    if isinstance(trials, str | Mapping) or not np.iterable(trials):
        raise ValueError(f"trials must be the rows of an array or a list of series, not a {type(trials).__name__}")
    rows = list(np.asarray(trials) if isinstance(trials, pd.DataFrame | np.matrix) else trials)
    if not rows:
        raise ValueError("trials is empty")
    if not all(hasattr(row, "__len__") for row in rows):
        raise ValueError("trials must hold one series in each row: for a single series, use from_series")
    if isinstance(rows[0], tuple) and any(np.ndim(each) for each in rows[0]):
        raise ValueError("trials[0] is not one series of numbers: for a groupby, pass [group for _, group in grouped]")
    if sign := index.sign_of_trials_in_columns(trials):
        inputs.warn(
            f"trials was read as {len(rows)} trials of {len(rows[0])} values, one in each row, but {sign}. If each "
            "column is a trial, pass trials.T; if not, pass trials.to_numpy()."
        )
    return {f"trials[{number}]": row for number, row in enumerate(rows)}


def read(named: dict[str, Any], fs: Any, window: Any, nfft: Any, detrend: Any, missing: Any) -> Read:
    """Validate the ``named`` series, fill their short gaps, detrend them, and take their periodogram.

    The other arguments are those of `from_series`. As in SciPy, an ``nfft`` that is shorter than a series cuts it.
    """
    drops_missing = inputs.one_of(missing, "missing", ("raise", "drop", "none")) == "drop"
    nfft = None if nfft is None else inputs.integer(nfft, "nfft", _SHORTEST_SERIES)
    rate, steps, notes = _sampling(list(named.values()), fs, drops_missing)
    given = [_trial(*each, own, nfft, drops_missing) for each, own in zip(named.items(), steps, strict=True)]
    # In several trials, each stretch between long gaps is a trial of its own.
    parts = given if len(given) == 1 else [part for trial in given for part in _stretches(trial)]
    if not parts:
        raise ValueError(f"trials has no stretch of {_SHORTEST_SERIES} values between its gaps: use longer trials")
    if not all(trial.is_seen.all() for trial in given):
        used = sum(np.sum(part.is_seen & part.intact) for part in parts)
        total = sum(len(trial.values) for trial in given)
        notes.append(f"The series has gaps: {used} of its {total} values were used.")
    trials = _batched(parts, detrend, window)
    if nfft and nfft > (longest := max(_LONGEST_TRANSFORM, _MOST_PADDING * trials.longest)):
        raise ValueError(f"nfft={nfft:,} is over the limit of {longest:,}: leave it out, since psd takes any frequency")
    with np.errstate(all="ignore"):
        return Read(trials, rate, _periodogram(trials, nfft or trials.longest, rate), tuple(notes))


def _sampling(given: list[Any], fs: Any, drops_missing: bool) -> tuple[float, list[Floats | None], list[str]]:
    """Return the sampling rate, the steps of each index that skips rows, and any note on the rate."""
    if isinstance(fs, str):
        inputs.one_of(fs, "fs, unless it is a number,", ("index",))
        samplings = [index.sampling_from_index(series, drops_missing) for series in given]
        rate = samplings[0].rate
        if not np.allclose([each.rate for each in samplings], rate, rtol=1e-3, atol=0):
            raise ValueError("fs='index' found different sampling rates in the trials: resample them to one")
        unit = ", so frequencies are in Hz" if samplings[0].is_in_hertz else ""
        steps = [each.steps if each.steps.max() > 1 else None for each in samplings]
        return rate, steps, [f"fs={rate:.6g} was read from the index{unit}."]
    steps = [
        index.steps_with_gaps(each.index) if isinstance(each, pd.Series | pd.DataFrame) else None for each in given
    ]
    if fs is not None:
        return inputs.number(fs, "fs", positive=True), steps, []
    note = "The index was ignored, so frequencies are in cycles per sample: fs='index' would use it."
    return 1.0, steps, [note] if index.index_suggests_rate(given[0]) else []


def _trial(name: str, series: Any, steps: Floats | None, nfft: int | None, drops_missing: bool) -> _Trial:
    """Validate one series, and fill its short gaps. Any ``steps`` say where its index skips rows."""
    if np.iscomplexobj(series):
        raise ValueError(f"{name} is complex: pass its two-sided scipy.signal.periodogram to NonnegSplineSpectrum")
    values = inputs.as_vector(series, name)
    inputs.require_none(np.isinf(values[:nfft]), name, "infinite", "replace them with NaN, and pass missing='drop'")
    if steps is not None:
        if not drops_missing:
            raise ValueError(
                f"{name} has gaps in its index, the widest after {series.index[steps.argmax()]}: pass missing='drop', "
                "or its to_numpy() if the values are evenly spaced after all"
            )
        values = index.on_grid(values, steps)
    values = values[:nfft]
    is_seen = ~np.isnan(values)
    if not drops_missing:
        inputs.require_none(~is_seen, name, "NaN or missing", "pass missing='drop', or cut the trial at its gaps")
    if is_seen.sum() < _SHORTEST_SERIES:
        raise ValueError(
            f"{name} has only {is_seen.sum()} values, and a spectrum needs at least {_SHORTEST_SERIES}: use more, or "
            "transpose an array whose trials are its columns"
        )
    if not np.ptp(values[is_seen]):
        raise ValueError(f"{name} is constant, so it has no spectrum: leave it out")
    values, intact = (values, is_seen) if is_seen.all() else fill_gaps(values)
    return _Trial(name, values, intact, is_seen)


def _stretches(trial: _Trial) -> list[_Trial]:
    """Return the stretches between a trial's long gaps, except those that are too short for a spectrum."""
    if trial.intact.all():
        return [trial]
    spans = [slice(start, stop) for start, stop in runs(trial.intact) if stop - start >= _SHORTEST_SERIES]
    return [_Trial(trial.name, trial.values[span], trial.intact[span], trial.is_seen[span]) for span in spans]


def _batched(trials: list[_Trial], detrend: Any, window: Any) -> Trials:
    """Detrend and taper the trials, in a batch for each length, and scale them to a largest absolute value of 1.

    The trials are sorted, so that their order does not even affect the rounding.
    """
    by_length: dict[int, list[_Trial]] = {}
    for trial in sorted(trials, key=lambda trial: (len(trial.values), trial.values.tobytes())):
        by_length.setdefault(len(trial.values), []).append(trial)
    batches = [_under_window(_detrended(group, detrend), window) for group in by_length.values()]
    scale = max(float(np.abs(batch.values).max()) for batch in batches)
    if not 1e-150 < scale < 1e150:
        raise ValueError(f"{trials[0].name} is of size {scale:g}, too extreme for its power: rescale it")
    share_in_means = 0.0
    if len(trials) > 1 and batches[0].trend:
        rows = [trial.values / scale for trial in trials]
        means = np.repeat([row.mean() for row in rows], [len(row) for row in rows])
        share_in_means = float(means.var() / np.concatenate(rows).var())
    return Trials([replace(batch, values=batch.values / scale) for batch in batches], scale, share_in_means)


def _detrended(trials: list[_Trial], detrend: Any) -> Batch:
    """Return trials of one length as a batch, without their trends."""
    values = np.array([trial.values for trial in trials])
    intact = trials[0].intact
    observed = float(np.mean([trial.is_seen[intact] for trial in trials]))
    trend = ""
    if detrend is not False and detrend is not None and not callable(detrend):
        trend = inputs.one_of(detrend, "detrend, unless False or a function,", ("constant", "linear"))
    batch = Batch(values, intact, 1.0 * intact, trend, observed)
    detrended = batch.detrend(
        np.array([_by_function(trial, detrend) for trial in trials]) if callable(detrend) else values
    )
    is_constant = np.ptp(detrended[:, intact], axis=1) <= 16 * EPS * np.abs(values).max(axis=1)
    if is_constant.any():
        raise ValueError(f"{trials[is_constant.argmax()].name} is constant once detrended, so it has no spectrum")
    return replace(batch, values=detrended)


def _by_function(trial: _Trial, detrend: Any) -> Floats:
    """Apply the user's own ``detrend`` function, which sees the long gaps filled with the mean."""
    filled = np.where(trial.intact, trial.values, trial.values[trial.is_seen & trial.intact].mean())
    detrended = inputs.finite_vector(detrend(filled), "the output of detrend")
    inputs.require_same_length(series=filled, detrend=detrended)
    return detrended


def _under_window(batch: Batch, window: Any) -> Batch:
    """Return the batch tapered by the user's ``window``, which is "auto", an array or a window of SciPy's.

    As in SciPy, a number is the parameter of a Kaiser window. None means no taper.
    """
    window = "boxcar" if window is None else window
    if isinstance(window, str) and window == AUTOMATIC:
        return batch
    if isinstance(window, str | tuple) or np.ndim(window) == 0:
        words = window if isinstance(window, tuple) else [window] if isinstance(window, str) else ["kaiser", window]
        try:
            return replace(batch.under(window, is_symmetric=False), window=" ".join(map(str, words)))
        except (ValueError, TypeError) as error:
            raise ValueError(f"window {window!r} is unknown to scipy.signal.get_window ({error})") from error
    taper = inputs.finite_vector(window, "window")
    if len(taper) != batch.length or taper @ batch.intact <= 0:
        raise ValueError(f"window must have the series' length, {batch.length}, and a positive sum")
    return replace(batch, taper=taper * batch.intact, window="given")


def _periodogram(trials: Trials, nfft: int, rate: float) -> Periodogram:
    """Return the trials' average periodogram for a transform of length ``nfft``, scaled as in SciPy."""
    average = Average(trials, np.zeros((0, 2)))
    freqs = np.arange(nfft // 2 + 1) / nfft
    if trials.window != AUTOMATIC and len(trials.batches) == 1:
        power = trials.batches[0].periodogram(nfft)
    else:
        power = np.interp(freqs, trials.freqs, average.power)
    power[(freqs == 0) | (freqs == 0.5)] /= 2
    # The ordinates at the two ends have no dof of their own, and take their neighbours'.
    is_used = average.shapes > 0
    dof = np.interp(freqs, trials.freqs[is_used], average.dof[is_used])
    return Periodogram(freqs * rate, power * (trials.scale**2 / rate), dof)
