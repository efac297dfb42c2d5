"""Removal of strong lines from an untapered periodogram, whose leakage reaches too far to be masked."""

from __future__ import annotations

import numpy as np
from scipy import optimize, special
from scipy.ndimage import gaussian_filter1d

from .._splines.arrays import TINY, Floats
from .lines import Line, LineTest, Separated, mask_lines

_MOST_FITTED = 12
_STRONG = 25  # a peak this far above its neighbours has a skirt that shows above the noise
_NEAR, _FAR = 12, 400


def remove_leakage(power: Floats, first: int, reaches_nyquist: bool, test: LineTest) -> Separated:
    """Fit the Dirichlet kernel to the strong lines that it describes, and mask the others.

    ``first`` is the Fourier index of the first ordinate.
    """
    index = first + np.arange(len(power))
    length, moduli = (2 if reaches_nyquist else 1000) * (index[-1] + 1), np.sqrt(power)
    fitted: list[Floats] = []
    excluded, field = np.zeros(len(power), bool), np.zeros(len(power), complex)
    noise, weights, level = power, np.ones(len(power)), power

    def refit(start: Floats, others: np.ndarray, reach: int, spread: Floats) -> optimize.OptimizeResult:
        near = slice(max(round(start[0]) - first - reach, 0), round(start[0]) - first + reach + 1)
        return optimize.least_squares(
            lambda line: (np.abs(others[near] + _field(line, index[near], length)) - moduli[near]) / spread[near],
            start,
            method="lm",
            max_nfev=200,
        )

    for _ in range(_MOST_FITTED):
        peaks, backgrounds = test.find(noise, excluded)
        if not len(peaks) or noise[peaks[0]] < _STRONG * backgrounds[0]:
            break
        peak = peaks[0]
        excluded[max(peak - test.guard, 0) : peak + test.guard + 1] = True
        if not test.is_narrow(noise[peak], noise, peak, test.guard + 1):
            continue
        flat = np.full(len(power), moduli[peak])
        trials = [refit(start, field, _NEAR, flat) for start in _starts(np.sqrt(noise), peak, first)]
        best = min(trials, key=lambda trial: trial.cost)
        misfit = np.abs(best.fun) * moduli[peak]
        if misfit.max() > 3 * np.sqrt(backgrounds[0]) + 0.01 * moduli[peak] or abs(best.x[0] - index[peak]) > 1:
            continue  # some other window, or not a steady sinusoid
        fitted.append(best.x)
        field = field + _field(best.x, index, length)
        for _ in range(2):  # the far skirts, weighted by the noise, tell the phases
            noise, weights, level = _unmixed(moduli, np.abs(field))
            for number in sorted({0, max(len(fitted) - 2, 0), len(fitted) - 1}, reverse=True):
                others = field - _field(fitted[number], index, length)
                turns = np.pi / 2 * np.arange(4 if number == len(fitted) - 1 else 1)
                trials = [refit(fitted[number] + [0, 0, turn], others, _FAR, np.sqrt(level)) for turn in turns]
                fitted[number] = min(trials, key=lambda trial: trial.cost).x
                field = others + _field(fitted[number], index, length)
        noise, weights, level = _unmixed(moduli, np.abs(field))
    cores = np.zeros(len(power), bool)
    for line in fitted:
        cores |= np.abs(index - line[0]) < 1.5
    rest = mask_lines(np.where(cores, level, noise), test, cores)
    lines = [Line(float(line[0] - first), float(np.exp(2 * line[1]))) for line in fitted]
    return Separated(noise, weights * rest.weights * ~cores, lines + rest.lines)


def _field(line: Floats, index: Floats, length: int) -> np.ndarray:
    """The transform of a real sinusoid, up to a phase common to all: its own kernel and its mirror image's."""
    place, log_amplitude, phase = line
    turn = np.exp(1j * phase)

    def kernel(offset: Floats) -> Floats:
        return np.sinc(offset) / np.sinc(offset / length)

    return np.exp(min(log_amplitude, 200)) * (turn * kernel(index - place) + kernel(index + place) / turn)


def _starts(moduli: Floats, peak: int, first: int) -> list[Floats]:
    """The ratio of the peak to a neighbour gives the offset between them."""
    starts = []
    for side in -1, 1:
        neighbour = moduli[min(peak + side, len(moduli) - 1)]
        offset = side * neighbour / (neighbour + moduli[peak])
        starts += [
            np.array([first + peak + offset, np.log(moduli[peak] / np.sinc(offset)), phase]) for phase in (0.4, 1.2)
        ]
    return starts


def _unmixed(moduli: Floats, leak: Floats) -> tuple[Floats, Floats, Floats]:
    """Stand-ins for the ordinates of the noise alone, their weights, and their local level.

    A modulus is Rice distributed about the leak. Under a strong leak it still shows the noise in phase with it,
    which is half of the information.
    """
    noise = (moduli - leak) ** 2
    level = gaussian_filter1d(noise, 5) + TINY
    for _ in range(8):
        coupling = np.minimum(2 * moduli * leak / level, 1e6)
        out_of_phase = coupling * (1 - special.i1e(coupling) / special.i0e(coupling)) * level
        noise = (moduli - leak) ** 2 + out_of_phase
        level = gaussian_filter1d(noise, 5) + TINY
    weights = 0.5 + 0.5 * level / (level + 4 * leak**2)
    return np.maximum(level + (noise - level) / weights, 1e-3 * level), weights, level
