"""Removal of the spectral lines that several trials share, such as mains hum.

A line has one frequency, but its own amplitude and phase in each trial. Lines are sought among trials of similar
lengths, in the mean of their periodograms under Hann's taper. They are then fitted to all the trials by least squares,
with that taper as the weights.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from ..._splines.arrays import TINY, Floats
from ..trials import Trials
from .detection import MOST_LINES, LineTest, line_errors

# Under Hann's taper, this many Fourier steps make one independent ordinate, and a line's noise has this bandwidth.
_INFLATION, _NOISE_BANDWIDTH = 35 / 18, 1.5
# The search makes at most this many passes. A strong line can hide a weaker one until it is subtracted.
_PASSES = 4
# A subtracted tone takes a part of the noise within this many Fourier steps.
_HOLE = 1.5
# Two tones are resolved if they lie this many Fourier steps apart, where their main lobes no longer overlap.
_RESOLVED = 4
# A peak is judged at these distances, in Fourier steps, on each side: at its shoulder, and then beyond it.
_BESIDE = np.outer([-1, 1], [2, 4, 5, 6])
# A Gaussian peak whose standard deviation is one Fourier step has this share of its height at the shoulders.
_SHOULDER_SHARE = 0.22
# The test against such a peak has this significance level.
_SHOULDER_LEVEL = 0.01


class _Tone(NamedTuple):
    """A sinusoid that was fitted to every trial."""

    frequency: float
    amplitudes: list[Floats]  # Each batch has a row for each trial, with the coefficients of the cosine and the sine.


def subtract_shared_lines(trials: Trials, bands: Floats, false_alarm: float) -> tuple[Floats, Floats, Trials]:
    """Return the lines as rows of frequency and power, their standard errors, and the trials without them.

    What lies in the excluded ``bands`` does not count towards the degrees of freedom of the test.
    """
    searched = _most_sensitive(trials)
    found, backgrounds = _search(searched, bands, false_alarm)
    rest, tones, shortest = trials, {}, searched.batches[0].shape[1]
    for number, frequency in enumerate(found):
        tones[number] = _tone_at(rest, frequency)[1]
        rest = _plus(rest, tones[number], -1)

    # Each tone was fitted while the later ones were still there, so all are fitted once more.
    lines, errors = np.zeros((2, len(found), 2))
    share = trials.effective_share(bands) if len(found) else 1.0
    for row, number in enumerate(np.argsort(found)):
        frequency, background = found[number], backgrounds[number]
        rest = _plus(_without_drift(rest, frequency, background), tones[number], 1)
        # A trial that cannot tell the tone from its own mean, from Nyquist or from another tone may give it any
        # amplitude. It loses the tone like the rest, but has no say in the frequency or the power.
        clearance = np.abs(np.r_[0, 0.5, np.delete(found, number)] - frequency).min()
        resolving = rest.of_lengths(min(shortest, _RESOLVED / (clearance + TINY)))
        tone = _best_tone(resolving, frequency, 1 / searched.typical_length / 4)
        rest = _plus(rest, _tone_at(rest, tone.frequency)[1], -1)

        # The noise within the taper's bandwidth adds to the power that is fitted to each trial.
        bandwidth = _NOISE_BANDWIDTH * resolving.count / resolving.samples
        lines[row] = tone.frequency, max(_mean_power(resolving, tone) - background * bandwidth, 0)
        step = 1 / resolving.typical_length
        errors[row] = line_errors(lines[row, 1:], background, _NOISE_BANDWIDTH * step, 0.0)[0]
        errors[row] /= np.sqrt(resolving.samples * step * share)

    # Fitting the tones in turn leaves a part of any two that a trial does not resolve, so it gets a joint fit.
    resolved = min(shortest, _RESOLVED / (np.diff(lines[:, 0]).min(initial=np.inf) + TINY))
    pairs = zip(trials.batches, rest.batches, strict=True)
    rest = Trials([_without_all(given, lines[:, 0]) if given.shape[1] < resolved else left for given, left in pairs])
    return lines, errors, rest


def _most_sensitive(trials: Trials) -> Trials:
    """Return the trials, with lengths within a factor of two, among which a weak line would stand out most.

    The test needs periodograms of about one resolution. In a mean with many short trials, the chance peaks of a long
    one would pass for lines. A line's height grows with the length n, and the noise falls with the square root of the
    number of trials, so the squared ratio of the two is in proportion to ``sum(n^2)``.
    """
    counts, lengths = np.array([batch.shape for batch in trials.batches], float).T
    sums = np.append(0, np.cumsum(counts * lengths**2))
    longest = lengths[np.argmax(sums[1:] - sums[np.searchsorted(lengths, lengths / 2)])]
    return trials.of_lengths(longest / 2, longest)


def _search(trials: Trials, bands: Floats, false_alarm: float) -> tuple[Floats, Floats]:
    """Return the frequencies of the lines in trials of similar lengths, as they were found, and the noise at each."""
    freqs, step = trials.freqs[:-1], 1 / trials.typical_length
    count = trials.samples * step * trials.effective_share(bands)
    test = LineTest(2 * count, _INFLATION * trials.longest * step, false_alarm)

    def ordinates(each: Trials, tones: list[_Tone]) -> Floats:
        """Return the mean periodogram, bridged where the means and the ``tones`` took the noise with them."""
        power = each.mean_periodogram("hann", freqs) + TINY
        places = np.array([0, *(tone.frequency for tone in tones)])
        is_clear = np.abs(freqs[:, None] - places).min(axis=1) > _HOLE * step
        return np.interp(freqs, freqs[is_clear], power[is_clear]) if is_clear.any() else power

    tones: list[_Tone] = []
    rest, power, tested = trials, ordinates(trials, []), np.zeros(len(freqs), bool)
    for _ in range(_PASSES if false_alarm else 0):
        known = len(tones)
        for peak in test.find(power, tested)[0][: MOST_LINES - known]:
            tested[max(peak - test.guard, 0) : peak + test.guard + 1] = True
            tone = _best_tone(rest, freqs[peak], step)
            without = _plus(rest, tone, -1)
            residual = ordinates(without, [*tones, tone])
            # A line leaves nothing beside it once it is subtracted, whereas a resonance leaves its flanks.
            if test.is_alone(power[peak], residual, peak) and _is_narrower_than_a_peak(
                power[peak], np.interp(tone.frequency + step * _BESIDE, freqs, residual), test.dof
            ):
                tones, rest, power = [*tones, tone], without, residual
        if len(tones) == known:
            break

    places = np.array([tone.frequency for tone in tones])
    return places, np.array([np.interp(place + step * _BESIDE, freqs, power).mean() for place in places])


def _is_narrower_than_a_peak(height: float, beside: Floats, dof: float) -> bool:
    """Whether the shoulders are significantly lower than those of the narrowest peak that the trials resolve.

    ``beside`` holds the ordinates at `_BESIDE`, each with ``dof`` degrees of freedom. Averaging makes even a low peak
    significant, long before its shoulders are. So a peak is a line only on evidence that it lacks them.
    """
    shoulders, level = beside[:, 0].mean(), np.sqrt(beside[:, 1:].mean(axis=1).prod())
    of_peak = level + _SHOULDER_SHARE * (height - level)
    return bool(special.fdtr(2 * dof, 4 * dof, shoulders / of_peak) < _SHOULDER_LEVEL)


def _best_tone(trials: Trials, near: float, reach: float) -> _Tone:
    """Fit a tone at the frequency within ``reach`` of ``near`` that leaves the least weighted sum of squares."""
    # The two waves vanish at zero frequency and Nyquist, so the search stays clear of both.
    bounds = max(-1, -0.5 * near / reach), min(1, 0.5 * (0.5 - near) / reach)
    best = optimize.minimize_scalar(
        lambda offset: -_tone_at(trials, near + offset * reach)[0], bounds=bounds, options={"xatol": 1e-7}
    )
    return _tone_at(trials, near + best.x * reach)[1]


def _tone_at(trials: Trials, frequency: float) -> tuple[float, _Tone]:
    """Fit a tone of this frequency to each trial. Return the weighted sum of squares that it explains, and the tone."""
    explained, amplitudes = 0.0, []
    for batch in trials.batches:
        taper, waves = _hann(batch.shape[1]), _waves(frequency, batch.shape[1])
        waves -= (waves @ taper / taper.sum())[:, None]  # Each trial has its own constant too.
        # About the middle of a symmetric taper the cosine and the sine are orthogonal.
        products = batch @ (waves * taper).T
        amplitudes.append(products / (waves**2 @ taper + TINY))
        explained += float(np.sum(products * amplitudes[-1]))
    return explained, _Tone(frequency, amplitudes)


def _without_drift(trials: Trials, frequency: float, background: float) -> Trials:
    """Remove what a subtracted tone leaves behind if its frequency varies a little, as that of the mains does.

    To first order this is time multiplied by the two waves. Their coefficients are shrunk by the share of their mean
    square that noise of the density ``background`` explains, so that a steady tone takes little more noise with it.
    """
    batches = []
    for batch in trials.batches:
        count = batch.shape[1]
        taper, waves = _hann(count), _waves(frequency, count) * np.linspace(-1, 1, count)
        waves -= (waves @ taper / taper.sum())[:, None]
        filters = waves * taper / (waves**2 @ taper)[:, None]
        slopes, by_noise = batch @ filters.T, len(batch) * background / 2 * np.sum(filters**2)
        drift = max(1 - by_noise / (np.sum(slopes**2) + TINY), 0) * slopes @ waves
        batches.append(batch - drift + drift.mean(axis=1, keepdims=True))
    return Trials(batches)


def _without_all(batch: Floats, frequencies: Floats) -> Floats:
    """Subtract tones of these frequencies from each trial, by one weighted least-squares fit."""
    count = batch.shape[1]
    waves, root = np.vstack([np.ones(count), *(_waves(each, count) for each in frequencies)]), np.sqrt(_hann(count))
    rest = batch - np.linalg.lstsq((waves * root).T, (batch * root).T, rcond=None)[0].T @ waves
    return rest - rest.mean(axis=1, keepdims=True)


def _plus(trials: Trials, tone: _Tone, sign: int) -> Trials:
    """Add the tone to the trials, or subtract it if ``sign`` is -1. Their means stay at zero."""
    batches = []
    for batch, amplitudes in zip(trials.batches, tone.amplitudes, strict=True):
        waves = _waves(tone.frequency, batch.shape[1])
        batches.append(batch + sign * amplitudes @ (waves - waves.mean(axis=1, keepdims=True)))
    return Trials(batches)


def _mean_power(trials: Trials, tone: _Tone) -> float:
    """Return the mean over all samples of half the tone's squared amplitude."""
    pairs = zip(trials.batches, tone.amplitudes, strict=True)
    return sum(batch.shape[1] * float(np.sum(amplitudes**2)) for batch, amplitudes in pairs) / (2 * trials.samples)


def _waves(frequency: float, length: int) -> Floats:
    """Return a row for the cosine and one for the sine, with time measured from the middle of the trial."""
    angles = 2 * np.pi * frequency * (np.arange(length) - (length - 1) / 2)
    return np.array([np.cos(angles), np.sin(angles)])


def _hann(length: int) -> Floats:
    """Return the symmetric Hann taper. SciPy's takes too long to make for every step of the search."""
    return np.sin(np.pi * (np.arange(length) + 0.5) / length) ** 2
