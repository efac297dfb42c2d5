"""The points as given, for the check of a fit."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special
from scipy.ndimage import convolve1d

from .._estimation.check import LEVEL
from .._estimation.comparison import Comparison, Counts, Normals
from .._estimation.estimate import Estimate
from .._estimation.patches import Correction
from .._estimation.refinement import Evidence, run_sums
from .._splines import knots
from .._splines.arrays import TINY, Floats, Ints
from .._splines.space import SplineSpace
from .correlation import long_run_factor
from .observations import Observations
from .outliers import SUSPECT, lone_jumps

_NEIGHBOURS = 20  # on each side, that give the local noise: fewer follow it more closely, and test more weakly
_DOF_PER_DIFFERENCE = 0.5  # second differences overlap, so each is worth about half an independent residual
_NEGLIGIBLE = 1e-4  # of the range of y: an error that no one would call a misfit, however clean the data
_ON_THE_FLOOR = 0.05  # of the residual: a curve that is held at zero still bounces a little
_OUTLYING = 3.0  # standard deviations beyond both neighbours


@dataclass(frozen=True, eq=False)
class PointEvidence(Evidence):
    """Rows in increasing x. The rows at one x make a cell."""

    x: Floats
    y: Floats
    weights: Floats

    @classmethod
    def of(cls, x: Floats, y: Floats, weights: Floats) -> PointEvidence:
        order = np.argsort(x, kind="stable")
        return cls(x[order], y[order], weights[order])

    def compare(self, space: SplineSpace, coef: Floats) -> tuple[Comparison, float]:
        residuals = self.y - space.evaluate(coef, self.x)
        negligible = _NEGLIGIBLE * float(np.ptp(self.y)) + 1e-9
        variances, dof = _noise(residuals, self.weights)
        is_free = np.abs(self.y - residuals) > _ON_THE_FLOOR * np.abs(residuals)  # data below zero are no wave of noise
        variances = variances * long_run_factor((residuals * np.sqrt(self.weights / (variances + TINY)))[is_free])
        precisions = self.weights / (variances + (negligible / 100) ** 2 * self.weights)
        places, firsts = knots.distinct(self.x)
        seen, size = np.add.reduceat(precisions * residuals, firsts), np.add.reduceat(precisions, firsts)
        return Normals(places, places, seen, size, dof, negligible), 1.0

    def structure(self, space: SplineSpace, coef: Floats) -> Comparison:
        """A lone outlier is no peak: it counts as lying no further out than its neighbours and the noise allow."""
        comparison = self.compare(space, coef)[0]
        residuals, slack = comparison.seen / comparison.size, _OUTLYING / np.sqrt(comparison.size)
        padded = np.pad(residuals, 1)
        lowest, highest = np.minimum(padded[:-2], padded[2:]), np.maximum(padded[:-2], padded[2:])
        is_lone = np.diff(knots.distinct(self.x)[1], append=len(self.x)) == 1
        is_lone &= (residuals > np.maximum(2 * highest, 0) + slack) | (residuals < np.minimum(2 * lowest, 0) - slack)
        # The fit takes them for noise, and so must this: otherwise their pull on it would pass for structure.
        size = 1 / (1 / comparison.size + np.mean(is_lone * residuals**2))
        return replace(comparison, seen=np.where(is_lone, (lowest + highest) / 2, residuals) * size, size=size)

    def levels(self, space: SplineSpace, coef: Floats, start: Ints, stop: Ints) -> tuple[Floats, Floats]:
        firsts = np.append(knots.distinct(self.x)[1], len(self.x))
        total, observed, fitted = (
            run_sums(self.weights * values, firsts[start], firsts[stop])
            for values in (1, self.y, space.evaluate(coef, self.x))
        )
        return observed / total, fitted / total


@dataclass(frozen=True, eq=False)
class FamilyEvidence(Evidence):
    """Rows as counts of the same mean and variance, with tails that hold for every family."""

    observations: Observations

    def compare(self, space: SplineSpace, coef: Floats) -> tuple[Comparison, float]:
        rows, mean = self.observations, self._mean(space, coef)
        if rows.family.ceiling is None:
            return self._as_counts(rows.y, mean, mean), 1.0
        trials = rows.weights / self._dispersion(mean)
        per_trial = rows.y - mean, rows.family.variance(mean), mean, 1 - mean
        places, (seen, size, successes, failures) = self._by_cell(*(trials * each for each in per_trial))
        return _Successes(places, places, seen, size, np.inf, _NEGLIGIBLE, successes, failures), 1.0

    def structure(self, space: SplineSpace, coef: Floats) -> Comparison:
        """Of the rarer outcome, if there are two. A lone outlier is no peak."""
        rows, mean = self.observations, self._mean(space, coef)
        is_outlier = lone_jumps(rows.residuals(mean), np.ones(len(mean)), SUSPECT, np.sqrt(self._dispersion(mean)))
        return self._as_counts(self._rarer(np.where(is_outlier, mean, rows.y)), self._rarer(mean), mean)

    def levels(self, space: SplineSpace, coef: Floats, start: Ints, stop: Ints) -> tuple[Floats, Floats]:
        rows = self.observations
        return PointEvidence(rows.x, rows.y / rows.unit, rows.weights).levels(space, coef, start, stop)

    def without(self, bumps: Correction) -> Observations:
        rows = self.observations
        calm = np.minimum(self._rarer(rows.y) * np.exp(-bumps(rows.x)), rows.family.ceiling or np.inf)
        return replace(rows, y=self._rarer(calm))

    def on_pilot_scale(self, correction: Correction, base: Estimate) -> Correction:
        """Patches are shifts in the log of the rarer outcome, from the ``base`` fit."""
        rows, patches = self.observations, []
        if rows.family.ceiling is None:
            return correction
        for patch in correction.patches:
            before = rows.inside(base.space.evaluate(base.proposal, patch.nodes.clip(0, 1)))
            after = self._rarer(np.minimum(self._rarer(before) * np.exp(patch.shift), 1 - rows.resolution))
            patches.append(replace(patch, shift=rows.family.to_scale(after) - rows.family.to_scale(before)))
        return Correction(tuple(patches))

    @property
    def _counts_failures(self) -> bool:
        return self.observations.family.ceiling is not None and self.observations.level > 0.5

    def _rarer(self, shares: Floats) -> Floats:
        return 1 - shares if self._counts_failures else shares

    def _mean(self, space: SplineSpace, coef: Floats) -> Floats:
        return self.observations.inside(self.observations.unit * space.evaluate(coef, self.observations.x))

    def _as_counts(self, seen: Floats, expected: Floats, mean: Floats) -> Counts:
        rows, dispersion = self.observations, self._dispersion(mean)
        worth = rows.weights / dispersion * (1 if rows.family.ceiling else mean / rows.family.variance(mean))
        places, (seen, size) = self._by_cell(worth * seen, worth * expected)
        return _Events(places, places, seen, size, is_poisson=rows.family.is_convex and dispersion == 1)

    def _by_cell(self, *columns: Floats) -> tuple[Floats, Floats]:
        places, firsts = knots.distinct(self.observations.x)
        return places, np.add.reduceat(columns, firsts, axis=1)

    def _dispersion(self, mean: Floats) -> float:
        """From the steps between neighbouring residuals, which a smooth misfit hardly moves; erring high if unsure."""
        rows = self.observations
        residuals = np.sqrt(rows.precisions(mean)) * (rows.y - mean)
        steps = np.diff(residuals) * np.sqrt(long_run_factor(residuals))
        dof = max(_DOF_PER_DIFFERENCE * (rows.informative(mean) - 1), 1.0)
        dispersion = rows.judged(float(steps @ steps) / 2 * _DOF_PER_DIFFERENCE, dof)
        if dispersion == 1:
            return 1.0
        return dispersion * dof / special.chdtri(dof, 1 - LEVEL) + 1e-12 * rows.cost_unit


@dataclass(frozen=True, eq=False)
class _Events(Counts):
    """With a free total. Of the families with this mean and variance, Poisson's tail is the heaviest below, and the
    gamma's above.
    """

    is_poisson: bool = False

    def tail(self, seen: Floats, size: Floats, starts: Ints, stops: Ints) -> Floats:
        above = special.gammainc(seen + 1e-9, size) if self.is_poisson else special.gammaincc(size, seen)
        return np.where(seen > size, above, special.gammaincc(seen + 1, size))


@dataclass(frozen=True, eq=False)
class _Successes(Normals):
    """``seen`` is the excess of successes and ``size`` its variance."""

    successes: Floats  # expected in each cell
    failures: Floats

    def tail(self, seen: Floats, size: Floats, starts: Ints, stops: Ints) -> Floats:
        """The lesser of two bounds. Trials of unequal chances scatter less than a binomial at their mean chance
        (Hoeffding 1956); Bennett's inequality is the sharper where those chances differ much.
        """
        successes, failures = (run_sums(each, starts, stops) for each in (self.successes, self.failures))
        expected, others = np.where(seen > 0, successes, failures), np.where(seen > 0, failures, successes)
        excess = np.abs(seen)
        binomial = special.betainc(
            expected + excess, np.maximum(others - excess, 0) + 1, expected / (expected + others)
        )
        return np.minimum(binomial, np.exp(-special.kl_div(size + excess, size)))


def _noise(residuals: Floats, weights: Floats) -> tuple[Floats, float]:
    """The variance of each row at weight 1, and the degrees of freedom of that estimate.

    It comes from second differences, which a smooth misfit hardly moves. It is one number, unless it clearly varies.
    """
    if len(residuals) < 5:  # too few to tell: take it to be as large as y can be
        return np.full(len(residuals), 1.0), 1.0
    squares = np.pad(np.diff(residuals, 2) ** 2 / np.convolve(1 / weights, [1, 4, 1], "valid"), 1, mode="edge")
    around = np.abs(np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1)) > 1  # without its own, so that no outlier hides itself
    total, count = (convolve1d(values, 1.0 * around, mode="constant") for values in (squares, np.ones(len(squares))))
    local, local_dof = total / np.maximum(count, 1), _DOF_PER_DIFFERENCE * min(around.sum(), len(squares) - 2)
    overall, dof = float(np.median(local)), _DOF_PER_DIFFERENCE * (len(local) - 2)
    if local.max() <= overall * special.chdtri(local_dof, LEVEL / len(local)) / local_dof:
        return np.full(len(local), overall), max(dof, 1.0)
    return np.maximum(local, overall), max(local_dof, 1.0)
