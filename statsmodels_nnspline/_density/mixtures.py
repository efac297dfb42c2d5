"""Mixtures of normals fitted to a histogram, as candidates for a density's pilot."""

from __future__ import annotations

import numpy as np

from .._estimation.pilots import Candidate, descend, exponential, fit_parametric
from .._splines.arrays import Floats
from .counts import TRACE, BinnedCounts

_MOST_NORMALS = 3


def normal_mixtures(data: BinnedCounts, start: Floats) -> dict[str, Candidate]:
    """Grown one normal at a time. The parameters are rows of log weights, means and log deviations."""
    x, narrowest = data.nodes, np.log(np.diff(data.edges).min() / 3)

    def parts(parameters: Floats) -> tuple[Floats, Floats, Floats]:
        log_weight, mean, log_sd = parameters.reshape(3, -1)
        log_sd = np.minimum(np.maximum(log_sd, narrowest), 1)
        z = (x[:, None] - mean) / np.exp(log_sd)
        return exponential(log_weight - log_sd - z * z / 2)[0] / np.sqrt(2 * np.pi), z, np.exp(log_sd)

    def curve(parameters: Floats) -> tuple[Floats, Floats]:
        densities, z, sd = parts(parameters)
        return densities.sum(axis=1), np.concatenate([densities, densities * z / sd, densities * (z * z - 1)], axis=1)

    def prior(parameters: Floats) -> Floats:
        precisions = np.full_like(parameters, 0.1).reshape(3, -1)
        precisions[1] *= np.exp(-2 * parameters.reshape(3, -1)[2].clip(narrowest, 1))
        return precisions.ravel()

    def fit(parameters: Floats) -> Candidate:
        return fit_parametric(data, curve, parameters, prior(parameters), steps=12)

    mass = start * data.weights / (start @ data.weights)
    fits = [fit(np.array([0, mass @ x, np.log(mass @ (x - mass @ x) ** 2 + 1e-20) / 2]))]
    while len(fits) < min(_MOST_NORMALS, len(data.counts) // 3):
        table, by_part = fits[-1].parameters.reshape(3, -1), data.to_counts @ parts(fits[-1].parameters)[0]
        expected = by_part.sum(axis=1) + TRACE
        if len(fits) > 1 and fits[-1].score > fits[-2].score + 2:
            break
        misfit = (data.counts - expected) / np.sqrt(expected + 1)
        # Either split the normal that fits worst, or add one where the most counts are missing.
        worst, peak = np.argmax(misfit**2 / expected @ by_part), misfit.argmax()
        halves = (
            table[:, [worst]] + [[-0.7], [0], [-0.3]] + np.outer([0, 0.6, 0], [-1, 1]) * np.exp(min(table[2, worst], 1))
        )
        missing = max(data.counts[peak] - expected[peak], 1) / data.counts.sum()
        added = [np.log(2 * missing), data.edges[peak : peak + 2].mean(), np.log(np.diff(data.edges)[peak])]
        starts = np.column_stack([np.delete(table, worst, axis=1), halves]), np.column_stack([table, added])
        trials = [descend(data, curve, table.ravel(), prior(table.ravel()), steps=2) for table in starts]
        fits.append(fit(min(trials, key=lambda trial: trial[0])[1]))
    return {f"{count} normal{'s' * (count > 1)}": fit for count, fit in enumerate(fits, 1)}
