"""The ordinates as given, for the check of a fit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._estimation.comparison import Comparison, Gammas
from .._estimation.refinement import Evidence, run_sums
from .._splines.arrays import Floats, Ints
from .._splines.space import SplineSpace
from .ordinates import Ordinates

_BLOCK = 4  # ordinates: most windows correlate no more than these, and few peaks are narrower
_FEWEST_BLOCKS = 8
_MEDIAN_SQUARE = float(special.chdtri(1, 0.5))
_MEDIAN_ERROR = 2.8  # the relative standard error of a variance from n second differences' median, times root n


@dataclass(frozen=True)
class OrdinateEvidence(Evidence):
    data: Ordinates

    def compare(self, space: SplineSpace, coef: Floats) -> tuple[Comparison, float]:
        data = self.data
        ratios = data.power / np.maximum(space.evaluate(coef, data.nodes), 1e-12 * data.power)
        plain = Gammas(data.nodes, data.nodes, data.shapes * ratios, data.shapes)
        dispersion = _dispersion(plain)
        return Gammas(data.nodes, data.nodes, plain.seen / dispersion, plain.size / dispersion), dispersion

    def levels(self, space: SplineSpace, coef: Floats, start: Ints, stop: Ints) -> tuple[Floats, Floats]:
        fitted = space.evaluate(coef, self.data.nodes)
        return run_sums(self.data.power, start, stop) / (stop - start), run_sums(fitted, start, stop) / (stop - start)


def _dispersion(comparison: Gammas) -> float:
    """From second differences of the logs of blocks, which a smooth misfit hardly moves; 1 unless clearly more."""
    firsts = np.arange(0, len(comparison.seen), _BLOCK)
    if len(firsts) < _FEWEST_BLOCKS:
        return 1.0
    seen, size = np.add.reduceat(comparison.seen, firsts), np.add.reduceat(comparison.size, firsts)
    variances = np.convolve(special.polygamma(1, size), [1, 4, 1], "valid")
    estimate = float(np.median(np.diff(np.log(seen / size), 2) ** 2 / variances)) / _MEDIAN_SQUARE
    return estimate if estimate > 1 + 2 * _MEDIAN_ERROR / np.sqrt(len(firsts)) else 1.0
