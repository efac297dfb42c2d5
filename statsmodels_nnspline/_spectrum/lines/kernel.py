"""Removal of strong lines from an untapered periodogram, whose leakage reaches too far to be masked."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import optimize, special
from scipy.ndimage import gaussian_filter1d, median_filter

from ..._splines.arrays import Floats
from .detection import Line, LineTest, Separated
from .masking import mask_lines

_MOST_FITTED = 12  # lines, each of which costs several nonlinear fits; further ones are masked
_MOST_REFITTED = 3  # of the latest lines, after each new one
_SMOOTHING = 8  # ordinates over which the noise under a skirt is taken as level
_STRONG = 25  # a peak this far above its neighbours has a skirt that shows above the noise
_NEAR, _FAR = 12, 2000  # ordinates on each side for the first fit, and for the refit
_CORE = 1.5  # ordinates on each side that the fit uses up
_WORST_RESIDUAL = 3, 0.01  # of a steady sinusoid: in deviations of the noise, plus a share of the peak


def remove_leakage(power: Floats, first: int, reaches_nyquist: bool, test: LineTest) -> Separated | None:
    """Fit the Dirichlet kernel to the strong lines that it describes, and mask the others; None if it fits none.

    ``first`` is the Fourier index of the first ordinate.
    """
    index = first + np.arange(len(power))
    fit = _KernelFit(np.sqrt(power), index, (2 if reaches_nyquist else 1000) * (index[-1] + 1))
    tested, noise, weights, level = np.zeros(len(power), bool), power, np.ones(len(power)), power
    for _ in range(_MOST_FITTED):
        peaks, backgrounds = test.find(noise, tested)
        if not len(peaks) or noise[peaks[0]] < _STRONG * backgrounds[0]:
            break
        peak = peaks[0]
        tested[max(peak - test.guard, 0) : peak + test.guard + 1] = True
        if test.is_narrow(noise[peak], noise, peak, test.guard + 1) and fit.add(np.sqrt(noise), peak, backgrounds[0]):
            noise, weights, level = _unmixed(fit.moduli, np.abs(fit.field))
    if not fit.lines:
        return None
    cores = np.zeros(len(power), bool)
    for place, _, _ in fit.lines:
        cores |= np.abs(index - place) < _CORE
    # The stand-ins have heavier tails than true ordinates, so the test on them is stricter.
    rest = mask_lines(np.where(cores, level, noise), replace(test, false_alarm=test.false_alarm / 100), cores)
    lines = [Line(float(line[0] - first), fit.area(line, reaches_nyquist)) for line in fit.lines]
    return Separated(noise, weights * rest.weights * ~cores, lines + rest.lines)


class _KernelFit:
    """Lines as (Fourier index, log amplitude, phase), fitted to the moduli of the transform."""

    def __init__(self, moduli: Floats, index: Floats, length: int) -> None:
        self.moduli, self.index, self.length = moduli, index, length
        self.lines: list[Floats] = []
        self.field = np.zeros(len(moduli), complex)

    def add(self, remaining: Floats, peak: int, background: float) -> bool:
        """Fit a line at ``peak``, unless its shape is that of another window or of no steady sinusoid."""
        flat = np.full(len(self.moduli), min(background, 1e-4 * self.moduli[peak] ** 2))
        line, misfit = self._best(_starts(remaining, peak, self.index[0]), self.field, _NEAR, flat)
        if misfit * np.sqrt(flat[0]) > np.dot(_WORST_RESIDUAL, [np.sqrt(background), self.moduli[peak]]):
            return False
        if abs(line[0] - self.index[peak]) > 1:
            return False
        self.lines.append(line)
        self.field += _field(line, self.index, self.length)
        for number in list(range(len(self.lines)))[::-1][:_MOST_REFITTED] * 2:
            self._refit(number)
        return True

    def area(self, line: Floats, reaches_nyquist: bool) -> float:
        """At an end that is not modelled, only what the ordinates hold.

        An odd series has its Nyquist half a step beyond them, and the kernel's other half is the same power again.
        """
        if not reaches_nyquist and line[0] > self.index[-1] - 1:
            return float(np.sum(np.abs(_field(line, self.index, self.length)) ** 2))
        return float(np.exp(2 * line[1]))

    def _refit(self, number: int) -> None:
        """The far skirts, weighted by a robust level of the noise, tell the phase."""
        line = self.lines[number]
        level = median_filter(_unmixed(self.moduli, np.abs(self.field))[2], 101, mode="mirror")
        others = self.field - _field(line, self.index, self.length)
        turns = np.pi / 2 * np.arange(4 if len(self.lines) > 1 else 2)
        self.lines[number] = self._best([line + np.array([0, 0, turn]) for turn in turns], others, _FAR, level)[0]
        self.field = others + _field(self.lines[number], self.index, self.length)

    def _best(self, starts: list[Floats], others: np.ndarray, reach: int, level: Floats) -> tuple[Floats, float]:
        """The best line from several starts, and its worst residual."""
        centre = round(starts[0][0] - self.index[0])
        near = slice(max(centre - reach, 0), centre + reach + 1)

        def residuals(line: Floats) -> Floats:
            leak = np.abs(others[near] + _field(line, self.index[near], self.length)) ** 2 / level[near]
            expected = np.sqrt(leak + 0.5 + (np.pi / 4 - 0.5) / (1 + leak))  # the Rice mean, to about 2%
            return expected - self.moduli[near] / np.sqrt(level[near])

        trials = [optimize.least_squares(residuals, start, method="lm", ftol=1e-5, max_nfev=80) for start in starts]
        best = min(trials, key=lambda trial: trial.cost)
        return best.x, float(np.abs(best.fun).max())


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
    in_phase = (moduli - leak) ** 2
    floor = 1e-24 * float(moduli.max()) ** 2
    level = 2 * gaussian_filter1d(in_phase, _SMOOTHING) + floor
    for _ in range(12):  # the EM algorithm
        coupling = np.minimum(2 * moduli * leak / level, 1e6)
        noise = in_phase + coupling * (1 - special.i1e(coupling) / special.i0e(coupling)) * level
        level = gaussian_filter1d(noise, _SMOOTHING) + floor
    weights = 0.5 + 0.5 * level / (level + 4 * leak**2)
    return np.maximum(level + (noise - level) / weights, 1e-3 * level), weights, level
