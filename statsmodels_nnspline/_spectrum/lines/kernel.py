"""Removal of strong lines from an untapered periodogram, where their leakage reaches too far to be masked.

Without a taper, the Fourier transform of a sinusoid is a Dirichlet kernel. The square root of an ordinate is the
modulus of the lines' kernels plus complex normal noise, so it has a Rice distribution. Each line's frequency, amplitude
and phase are fitted to these moduli by least squares, and the EM algorithm then estimates the power of the noise alone
at each ordinate.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import optimize, special
from scipy.ndimage import gaussian_filter1d, median_filter

from ..._splines.arrays import Floats
from .detection import Line, LineTest, Separated
from .masking import mask_lines

# At most this many peaks are tried, since each costs several nonlinear fits. Further lines are masked.
_MOST_FITTED = 12
# After each new line, this many of the latest lines are fitted again.
_MOST_REFITTED = 3
# The noise under a skirt is taken as level over a Gaussian kernel with this standard deviation, in ordinates.
_SMOOTHING = 8
# A peak is fitted only if it is this many times its background, in which case its skirt shows above the noise.
_STRONG = 25
# The first fit of a line uses this many ordinates on each side.
_NEAR = 12
# A refit uses this many ordinates on each side.
_FAR = 2000
# The fit uses up the ordinates within this many steps of a line, so they get no weight.
_CORE = 1.5
# For a steady sinusoid, no residual exceeds this many standard deviations of the noise plus this share of the peak's
# modulus.
_WORST_RESIDUAL = 3, 0.01


def remove_leakage(power: Floats, first: int, reaches_nyquist: bool, test: LineTest) -> Separated | None:
    """Unmix the strong lines that the Dirichlet kernel fits, and mask the other lines. Return None if it fits none.

    ``first`` is the Fourier index of the first ordinate.
    """
    index = first + np.arange(len(power))
    # If the band stops short of Nyquist, the length of the series is unknown, and is taken to be very large.
    fit = _KernelFit(np.sqrt(power), index, (2 if reaches_nyquist else 1000) * (index[-1] + 1))
    tested = np.zeros(len(power), bool)
    noise = power
    weights = np.ones(len(power))
    level = power
    for _ in range(_MOST_FITTED):
        peaks, backgrounds = test.find(noise, tested)
        if not len(peaks) or noise[peaks[0]] < _STRONG * backgrounds[0]:
            break
        peak = peaks[0]
        tested[max(peak - test.guard, 0) : peak + test.guard + 1] = True
        if test.is_narrow(noise[peak], noise, peak, test.guard + 1) and fit.add(np.sqrt(noise), peak, backgrounds[0]):
            noise, weights, level = _unmixed(fit.moduli, np.abs(fit.transform))
    if not fit.lines:
        return None
    cores = np.zeros(len(power), bool)
    for place, _, _ in fit.lines:
        cores |= np.abs(index - place) < _CORE
    # The estimated noise ordinates have heavier tails than true ordinates, so they get a stricter test.
    rest = mask_lines(np.where(cores, level, noise), replace(test, false_alarm=test.false_alarm / 100), cores)
    lines = [Line(float(line[0] - first), fit.area(line, reaches_nyquist)) for line in fit.lines]
    return Separated(noise, weights * rest.weights * ~cores, lines + rest.lines)


class _KernelFit:
    """A fit of sinusoids to the ``moduli`` of the transform of ``length`` values, at the Fourier indices ``index``.

    Each of the `lines` is an array of a fractional Fourier index, a log amplitude and a phase. `transform` is the sum
    of their complex transforms.
    """

    def __init__(self, moduli: Floats, index: Floats, length: int) -> None:
        self.moduli = moduli
        self.index = index
        self.length = length
        self.lines: list[Floats] = []
        self.transform = np.zeros(len(moduli), complex)

    def add(self, remaining: Floats, peak: int, background: float) -> bool:
        """Try to fit a new line at ``peak``, starting from the moduli ``remaining``, and return whether it was kept.

        It is rejected if the kernel fits badly, as under a taper or for an unsteady sinusoid, or if the fitted line
        lies more than one ordinate from the peak.
        """
        flat = np.full(len(self.moduli), min(background, 1e-4 * self.moduli[peak] ** 2))
        line, misfit = self._best(_starts(remaining, peak, self.index[0]), self.transform, _NEAR, flat)
        if misfit * np.sqrt(flat[0]) > np.dot(_WORST_RESIDUAL, [np.sqrt(background), self.moduli[peak]]):
            return False
        if abs(line[0] - self.index[peak]) > 1:
            return False
        self.lines.append(line)
        self.transform += _line_transform(line, self.index, self.length)
        for number in list(range(len(self.lines)))[::-1][:_MOST_REFITTED] * 2:
            self._refit(number)
        return True

    def area(self, line: Floats, reaches_nyquist: bool) -> float:
        """Return the area of a line, which is its squared amplitude.

        For a line at the top of a band that is not known to reach Nyquist, count only what the ordinates hold. A series
        of odd length has its Nyquist half a step beyond them, and the other half of the kernel would count the same
        power a second time.
        """
        if not reaches_nyquist and line[0] > self.index[-1] - 1:
            return float(np.sum(np.abs(_line_transform(line, self.index, self.length)) ** 2))
        return float(np.exp(2 * line[1]))

    def _refit(self, number: int) -> None:
        """Fit one line again, with the others fixed and from several phases.

        The phase shows in the far skirts, so this fit covers many ordinates, weighted by a robust level of the noise.
        """
        line = self.lines[number]
        level = median_filter(_unmixed(self.moduli, np.abs(self.transform))[2], 101, mode="mirror")
        others = self.transform - _line_transform(line, self.index, self.length)
        turns = np.pi / 2 * np.arange(4 if len(self.lines) > 1 else 2)
        self.lines[number] = self._best([line + np.array([0, 0, turn]) for turn in turns], others, _FAR, level)[0]
        self.transform = others + _line_transform(self.lines[number], self.index, self.length)

    def _best(self, starts: list[Floats], others: np.ndarray, reach: int, level: Floats) -> tuple[Floats, float]:
        """Fit one line from each of the ``starts``. Return the best fit, and its largest absolute residual.

        ``others`` is the transform of the other lines. The fit covers ``reach`` ordinates on each side, and its
        residuals are in units of the square root of the noise ``level``.
        """
        centre = round(starts[0][0] - self.index[0])
        near = slice(max(centre - reach, 0), centre + reach + 1)

        def residuals(line: Floats) -> Floats:
            leak = np.abs(others[near] + _line_transform(line, self.index[near], self.length)) ** 2 / level[near]
            # This formula gives the mean of the Rice distribution to about 2%.
            expected = np.sqrt(leak + 0.5 + (np.pi / 4 - 0.5) / (1 + leak))
            return expected - self.moduli[near] / np.sqrt(level[near])

        trials = [optimize.least_squares(residuals, start, method="lm", ftol=1e-5, max_nfev=80) for start in starts]
        best = min(trials, key=lambda trial: trial.cost)
        return best.x, float(np.abs(best.fun).max())


def _line_transform(line: Floats, index: Floats, length: int) -> np.ndarray:
    """Return the transform of a real sinusoid at the Fourier indices ``index``, up to a phase that all lines share.

    It is the sum of two Dirichlet kernels, one at the line's frequency and one at minus that frequency.
    """
    place, log_amplitude, phase = line
    turn = np.exp(1j * phase)

    def kernel(offset: Floats) -> Floats:
        return np.sinc(offset) / np.sinc(offset / length)

    return np.exp(min(log_amplitude, 200)) * (turn * kernel(index - place) + kernel(index + place) / turn)


def _starts(moduli: Floats, peak: int, first: int) -> list[Floats]:
    """Return starting values for a line at ``peak``: on either side of it, and with two phases.

    Under the kernel, the line's offset towards a neighbour is about ``neighbour / (neighbour + peak)`` in moduli.
    """
    starts = []
    for side in -1, 1:
        neighbour = moduli[min(peak + side, len(moduli) - 1)]
        offset = side * neighbour / (neighbour + moduli[peak])
        starts += [
            np.array([first + peak + offset, np.log(moduli[peak] / np.sinc(offset)), phase]) for phase in (0.4, 1.2)
        ]
    return starts


def _unmixed(moduli: Floats, leak: Floats) -> tuple[Floats, Floats, Floats]:
    """Estimate the ordinates that the noise alone would have. Return them, their weights and their local level.

    ``leak`` is the modulus of the lines' transform, about which each of the ``moduli`` has a Rice distribution. Under
    strong leakage a modulus still shows the component of the noise that is in phase with the leakage. That is half of
    the information, so the weights fall from 1 to 1/2.
    """
    in_phase = (moduli - leak) ** 2
    floor = 1e-24 * float(moduli.max()) ** 2
    level = 2 * gaussian_filter1d(in_phase, _SMOOTHING) + floor
    # The EM algorithm alternates between the expected power of the noise, given the modulus, and its local mean.
    for _ in range(12):
        coupling = np.minimum(2 * moduli * leak / level, 1e6)
        noise = in_phase + coupling * (1 - special.i1e(coupling) / special.i0e(coupling)) * level
        level = gaussian_filter1d(noise, _SMOOTHING) + floor
    weights = 0.5 + 0.5 * level / (level + 4 * leak**2)
    # A conditional expectation is shrunk towards the level, so its deviation is scaled back up by the weight.
    return np.maximum(level + (noise - level) / weights, 1e-3 * level), weights, level
