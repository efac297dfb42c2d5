"""Mixtures of normals fitted to a histogram, as candidates for a density's pilot.

The parameters are a table with a column for each normal, and rows of log weights, means and log deviations.
"""

from __future__ import annotations

import numpy as np

from .._estimation.candidates import Candidate, descend, fit_parametric
from .._estimation.families import safe_exp
from .._splines.arrays import Floats
from .counts import TRACE, BinnedCounts

_MOST_NORMALS = 3  # more modes than that are left to the splines
_NARROWEST = 1 / 3  # of the narrowest bin: the counts cannot tell a smaller deviation
_WEAK_PRIOR = 0.1  # a precision, in units of 1 for logs and of the normal's deviation for its mean
_HOPELESS = 2.0  # if a normal worsens the score by more than this, no further one is tried
_TRIAL_STEPS = 4  # to tell the better of two starts
_SPLIT = np.array([[-0.7, -0.7], [-0.6, 0.6], [-0.3, -0.3]])  # halves with about the whole's weight and variance


def normal_mixtures(data: BinnedCounts) -> dict[str, Candidate]:
    """Grown one normal at a time, for as long as the bins outnumber the parameters."""
    most = min(_MOST_NORMALS, (len(data.counts) - 1) // 3)
    if not most:
        return {}
    mixture, mass = _Mixture(data), data.start * data.weights / (data.start @ data.weights)
    mean = mass @ data.nodes
    fits = [mixture.fit(np.array([0, mean, np.log(mass @ (data.nodes - mean) ** 2) / 2]))]
    while len(fits) < most:
        if len(fits) > 1 and fits[-1].score > fits[-2].score + _HOPELESS:
            break
        fits.append(mixture.fit(mixture.grown(fits[-1].parameters)))
    return {f"{count} normal{'s' * (count > 1)}": fit for count, fit in enumerate(fits, 1)}


class _Mixture:
    def __init__(self, data: BinnedCounts) -> None:
        self.data, self.log_sd_range = data, (np.log(_NARROWEST * np.diff(data.edges).min()), 1.0)

    def fit(self, start: Floats) -> Candidate:
        return fit_parametric(self.data, self._curve, start, self._prior(start))

    def grown(self, parameters: Floats) -> Floats:
        """With one more normal: either the one that fits worst is split, or one is added where counts are missing."""
        data, table = self.data, parameters.reshape(3, -1)
        by_normal = data.to_counts @ self._normals(parameters)[0]
        expected = by_normal.sum(axis=1) + TRACE
        misfit = (data.counts - expected) / np.sqrt(expected + 1)
        worst, peak = np.argmax(misfit**2 / expected @ by_normal), misfit.argmax()
        halves = table[:, [worst]] + _SPLIT * [[1], [np.exp(min(table[2, worst], 1))], [1]]
        missing = max(data.counts[peak] - expected[peak], 1) / data.counts.sum()
        added = [np.log(2 * missing), data.edges[peak : peak + 2].mean(), np.log(np.diff(data.edges)[peak])]
        starts = np.column_stack([np.delete(table, worst, axis=1), halves]), np.column_stack([table, added])
        trials = [descend(data, self._curve, start.ravel(), self._prior(start), _TRIAL_STEPS) for start in starts]
        return min(trials, key=lambda trial: trial[1])[0]

    def _normals(self, parameters: Floats) -> tuple[Floats, Floats, Floats]:
        """Their weighted densities and z-scores at the nodes, and their deviations."""
        log_weight, mean, log_sd = parameters.reshape(3, -1)
        log_sd = np.minimum(np.maximum(log_sd, self.log_sd_range[0]), self.log_sd_range[1])
        z = (self.data.nodes[:, None] - mean) / np.exp(log_sd)
        return safe_exp(log_weight - log_sd - z * z / 2) / np.sqrt(2 * np.pi), z, np.exp(log_sd)

    def _curve(self, parameters: Floats) -> tuple[Floats, Floats]:
        densities, z, sd = self._normals(parameters)
        return densities.sum(axis=1), np.concatenate([densities, densities * z / sd, densities * (z * z - 1)], axis=1)

    def _prior(self, parameters: Floats) -> Floats:
        precisions = np.full(parameters.size, _WEAK_PRIOR).reshape(3, -1)
        precisions[1] *= np.exp(-2 * parameters.reshape(3, -1)[2].clip(*self.log_sd_range))
        return precisions.ravel()
