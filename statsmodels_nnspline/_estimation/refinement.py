"""Refinement: local corrections to a pilot that misses narrow features of the data.

A *patch* multiplies the curve by ``exp(shift)``, where the shift is smooth, and zero outside a run of cells. The shift
has a Gaussian process prior (`Matern`), and is estimated by its posterior mode. The patch's extent, and the prior's
standard deviation and range, maximise the marginal likelihood. The *gain* of a patch is the log of the ratio of that
marginal likelihood to the likelihood without the patch.

The failing windows of the check only show where to try a patch. They do not set its size, because a penalty that is
lightened just until the check passes leaves a peak far short of its true height.

`pipeline.run` first calls `narrow_bumps`, to make a pilot that the narrow misfits do not distort, and then
`find_patches`.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.interpolate import PchipInterpolator

from .._splines.arrays import Floats, Ints, running_sums
from .._splines.banded import Factor, Rows
from .check import RatioResiduals, Windows, failing_windows, stretches
from .newton import backtrack

# The least gain in log marginal likelihood for a patch. Less would patch noise, and more would miss faint peaks.
_LEAST_GAIN = 5.0
# The most windows that one round tries to patch, and the most stretches that it tries as bumps.
_MOST_TRIES = 60
# A window gets a patch of its own only if its absolute z-score is still above this after the earlier patches.
_STILL_FAILING = 3.0

# The cells are pooled into groups, of which the failing window holds about this many.
_GROUPS_PER_WINDOW = 8
# The most groups on each side of the failing window. The time of a trial grows in proportion to their number.
_MOST_GROUPS = 4096
# The widest margin on each side of the patch for a lone peak, in lengths of that peak.
_NARROW_MARGIN = 4
# The first margin that is tried for a comb of peaks, in lengths of the failing window.
_WIDE_MARGIN = 64
# A peak with this gain is so tall that its neighbours in a comb, even at half its height, would fail the check
# themselves. No wide patch is then tried.
_TALL_PEAK_GAIN = 40.0
# The bounds on the log of the prior's range, in groups. A shorter range is white noise, and a longer one loses the
# precision matrix to rounding.
_LOG_RANGES = -2, 5

# A patch keeps this many nodes for each degree of freedom, which is enough to interpolate it. More would copy the
# random variation of a sample's spacings.
_NODES_PER_EDF = 4
# The errors of the patches have one independent term for this many nodes, so that they are correlated over about one
# degree of freedom.
_NODES_PER_TERM = 3

# A bump's background reaches this many lengths of its stretch beyond each end of the stretch.
_BACKGROUND_LENGTHS = 3
# A bump and its background may cover at most this share of the cells. A wider feature is left to the pilot.
_WIDEST_BUMP_SHARE = 0.2
# A bump needs at least this share of the worst misfit's z-score. A smaller misfit may only be the pilot's oscillation
# beside the worst one.
_LEAST_EXCESS_SHARE = 0.3


@dataclass(frozen=True, eq=False)
class Patch:
    """A local shift of the log of the curve, given with its standard ``error`` at increasing ``nodes``.

    Calling a patch evaluates the shift, which is interpolated smoothly between the nodes and is zero beyond them.
    """

    nodes: Floats
    shift: Floats
    error: Floats
    edf: float

    def __call__(self, x: Floats) -> Floats:
        return np.nan_to_num(self._spline(x))

    @cached_property
    def _spline(self) -> PchipInterpolator:
        return PchipInterpolator(self.nodes, self.shift, extrapolate=False)  # PCHIP never overshoots the nodes.


@dataclass(frozen=True)
class Correction:
    """A sum of patches. Calling it evaluates the total shift, and it is false if there are no patches."""

    patches: tuple[Patch, ...] = ()

    def __call__(self, x: Floats) -> Floats:
        return sum((patch(x) for patch in self.patches), np.zeros(np.shape(x)))

    def __bool__(self) -> bool:
        return bool(self.patches)

    def root(self, x: Floats) -> Rows:
        """Return a banded root of an approximate covariance of the shifts at ``x``.

        Independent standard normal terms ``z`` are spaced along the nodes. Between terms ``k`` and ``k + 1``, the error
        of the shift is ``error * (cos(angle) * z[k] + sin(angle) * z[k + 1])``, where the angle rises smoothly from 0
        to ``pi / 2``. The variance is thus ``error^2`` everywhere. Where patches overlap, the largest error is used.
        """
        errors = np.max([np.interp(x, patch.nodes, patch.error, left=0, right=0) for patch in self.patches], axis=0)
        nodes = self.nodes
        term, share = np.divmod(np.interp(x, nodes, np.arange(len(nodes))) / _NODES_PER_TERM, 1)
        angle = np.pi / 2 * share**2 * (3 - 2 * share)
        blend = np.column_stack([np.cos(angle), np.sin(angle)])
        return Rows(term.astype(np.intp), errors[:, None] * blend, int(term.max()) + 2)

    @property
    def nodes(self) -> Floats:
        return np.unique(np.concatenate([np.zeros(0), *(patch.nodes for patch in self.patches)]))

    @property
    def edf(self) -> float:
        return sum(patch.edf for patch in self.patches)

    @property
    def height(self) -> float:
        """The sum over the patches of each one's largest absolute shift."""
        return sum(float(np.abs(patch.shift).max()) for patch in self.patches)

    @property
    def extents(self) -> Floats:
        """An array with a row for each run of overlapping patches, which holds the run's first and last x."""
        rows: list[list[float]] = []
        for low, high in sorted(patch.nodes[[0, -1]].clip(0, 1).tolist() for patch in self.patches):
            if rows and low <= rows[-1][1]:
                rows[-1][1] = max(rows[-1][1], high)
            else:
                rows.append([low, high])
        return np.reshape(rows, (-1, 2))


NO_CORRECTION = Correction()


def narrow_bumps(residuals: RatioResiduals) -> Correction:
    """Return a flat patch for each narrow misfit, to be divided out of the data before the pilot is made again.

    A bump covers a failing stretch, and one more length on each side for the flanks of the peak. Its height is the log
    ratio of the data to the curve there, less the same log ratio in the background on both sides.
    """
    found = stretches(failing_windows(residuals))
    count = len(residuals.seen)
    bumps = []
    sums = running_sums(residuals.seen, residuals.size)
    found = found.take(np.abs(found.excess) >= _LEAST_EXCESS_SHARE * np.abs(found.excess).max(initial=0))
    taken = np.zeros(count, bool)
    for index in np.argsort(-np.abs(found.excess))[:_MOST_TRIES]:
        start, stop = found.start[index], found.stop[index]
        margins = (stop - start) * np.array([-_BACKGROUND_LENGTHS, -1, 1, _BACKGROUND_LENGTHS])
        # The bump covers the cells low:high, and its background the rest of before:after.
        before, low, high, after = np.clip(np.array([start, start, stop, stop]) + margins, 0, count)
        if after - before > _WIDEST_BUMP_SHARE * count or taken[low:high].any():
            continue
        taken[before:after] = True
        inside = sums[:, high] - sums[:, low]
        rise = residuals.best_shift(*inside) - residuals.best_shift(*(sums[:, after] - sums[:, before] - inside))
        ends = np.array([residuals.left[low], residuals.right[high - 1]]) + np.array([-1e-12, 1e-12])
        bumps.append(Patch(ends, np.full(2, rise), np.zeros(2), 0.0))
    return Correction(tuple(bumps))


def find_patches(residuals: RatioResiduals) -> tuple[Patch, ...]:
    """Try a patch at each window that fails the lenient test, and return the patches that gain enough.

    Short windows go first, since a fine patch can also mend a broad misfit, whereas a coarse one hides detail. Each
    patch is applied to the residuals before the next window is tried.
    """
    failing = failing_windows(residuals, is_lenient=True)
    patches = []
    waiting = failing.take(np.lexsort((-np.abs(failing.excess), failing.stop - failing.start)))
    sums = running_sums(residuals.seen, residuals.size)
    for _ in range(_MOST_TRIES):
        excess = residuals.excess(*(sums[:, waiting.stop] - sums[:, waiting.start]))
        waiting = waiting._replace(excess=excess).take(np.abs(excess) > _STILL_FAILING)
        if not waiting.number:
            break
        start, stop = int(waiting.start[0]), int(waiting.stop[0])
        if found := _PatchSearch(residuals, start, stop).best_patch(stretches(waiting)):
            patch, shift = found
            patches.append(patch)
            residuals = residuals.shifted(shift)
            sums = running_sums(residuals.seen, residuals.size)
        # Drop the window that was tried, and any that lie inside it.
        waiting = waiting.take((waiting.start < start) | (waiting.stop > stop))
    return tuple(patches)


class _Trial(NamedTuple):
    """The posterior mode of the shift, for one extent and one prior."""

    gain: float  # The gain in log marginal likelihood over no patch.
    low: int  # The first group of the patch.
    high: int  # One past its last group.
    log_params: Floats  # The logs of the prior's standard deviation, and of its range in groups.
    shift: Floats  # The shift in every group, which is zero outside low:high.
    factor: Factor | None = None  # The Cholesky factor of the posterior precision.


class _PatchSearch:
    """The search for the best patch around one failing window, which holds the cells ``start:stop``.

    The cells around the window are pooled into groups. ``limits`` holds the cell indexes that bound the groups, and
    ``seen`` and ``size`` their sums. The window itself covers the groups ``low:high``.
    """

    def __init__(self, residuals: RatioResiduals, start: int, stop: int) -> None:
        self.residuals = residuals
        count = len(residuals.seen)
        self.window_count = count / (stop - start)  # So many windows of this length fit side by side.
        step = max((stop - start) // _GROUPS_PER_WINDOW, 1)
        limits = np.arange(start - _MOST_GROUPS * step, stop + _MOST_GROUPS * step, step)
        self.limits: Ints = np.unique(limits.clip(0, count))
        self.seen, self.size = (
            np.add.reduceat(values[: self.limits[-1]], self.limits[:-1]) for values in (residuals.seen, residuals.size)
        )
        self.low, self.high = (int(place) for place in np.searchsorted(self.limits, [start, stop]))

    def best_patch(self, misfits: Windows) -> tuple[Patch, Floats] | None:
        """Return the best patch and its shift at every cell, or None if it gains too little.

        A tall peak gets a narrow patch, which fits none of the noise beside it. A faint peak may belong to a comb, most
        of whose peaks fail no test, so a wide patch is tried too. ``misfits`` holds the stretches that still fail.
        """
        # The peak's length is that of the stretches which overlap the window, in lengths of the window.
        overlaps = (misfits.stop > self.limits[self.low]) & (misfits.start < self.limits[self.high])
        peak_length = int(
            np.sum((misfits.stop - misfits.start)[overlaps]) // (self.limits[self.high] - self.limits[self.low])
        )
        best = self._best_extent(1, _NARROW_MARGIN * max(peak_length, 1))
        if best.gain < _TALL_PEAK_GAIN:
            best = max(best, self._best_extent(_WIDE_MARGIN, _MOST_GROUPS), key=_gain)
        # Under pure noise, the largest gain among many windows is nearly the log of their number.
        if not best.gain > max(_LEAST_GAIN, np.log(self.window_count)):
            return None
        by_cell = np.repeat(best.shift, np.diff(self.limits))
        return self._patch(best), np.pad(by_cell, (self.limits[0], len(self.residuals.seen) - self.limits[-1]))

    def _best_extent(self, first_margin: int, widest_margin: int) -> _Trial:
        """Maximise the gain over the patch's extent and over its prior, by turns.

        The patch covers the window and a margin on each side. Both margins start at ``first_margin``, and each is then
        chosen from 1, 2, 4, ... up to ``widest_margin``. All are in lengths of the window.
        """
        low, high = self.low, self.high
        count = len(self.seen)
        margins = (high - low) * 2 ** np.arange(widest_margin.bit_length())
        first = (high - low) * first_margin
        lows, highs = np.unique(np.maximum(low - margins, 0)), np.unique(np.minimum(high + margins, count))
        deviation = abs(self.residuals.best_shift(self.seen[low:high].sum(), self.size[low:high].sum()))
        log_params = np.log([deviation, (high - low) / 2])
        best = self._best_prior(self._trial(max(low - first, 0), min(high + first, count), log_params, np.zeros(count)))
        for _ in range(3):
            last = best
            best = max((self._trial(each, best.high, best.log_params, best.shift) for each in lows), key=_gain)
            best = max((self._trial(best.low, each, best.log_params, best.shift) for each in highs), key=_gain)
            if (best.low, best.high) == (last.low, last.high):
                break
            best = self._best_prior(best)
        return best

    def _best_prior(self, start: _Trial) -> _Trial:
        """Maximise the gain over the prior's standard deviation and range by Nelder-Mead, at a fixed extent."""
        best = start
        longest = min(np.log((start.high - start.low) / 4), _LOG_RANGES[1])

        def loss(log_params: Floats) -> float:
            nonlocal best
            # The range is capped at a quarter of the extent. A range beyond the extent would fit as well, but would
            # keep the extent from growing.
            clipped = np.array([log_params[0], np.clip(log_params[1], _LOG_RANGES[0], longest)])
            trial = self._trial(start.low, start.high, clipped, best.shift)
            best = max(best, trial, key=_gain)
            return -trial.gain

        simplex = start.log_params + np.array([[0, 0], [0.7, 0], [0, 0.7]])
        options = {"initial_simplex": simplex, "xatol": 0.1, "fatol": 0.1, "maxfev": 60}
        optimize.minimize(loss, start.log_params, method="Nelder-Mead", options=options)
        return best

    def _trial(self, low: int, high: int, log_params: Floats, start: Floats) -> _Trial:
        """Find the posterior mode of the shift in the groups ``low:high``, by Newton's method from ``start``.

        With the cost as half the deviance plus ``shift' Q shift / 2``, for the prior precision ``Q``, Laplace's
        approximation of the gain is ``cost(0) - cost(mode) - (log det(Q + curvature) - log det(Q)) / 2``.
        """
        seen = self.seen[low:high]
        size = self.size[low:high]
        shift = start[low:high]
        prior = Matern(high - low, np.exp(log_params[0]), np.exp(log_params[1]), self._free_ends(low, high))

        def cost_and_derivatives(shift: Floats) -> tuple[float, tuple[Floats, Floats]]:
            cost, slope, curvature = self.residuals.under_shift(seen, size, shift)
            prior_slope = prior.pull(shift)
            return float(cost.sum() + shift @ prior_slope / 2), (slope + prior_slope, curvature)

        unshifted = cost_and_derivatives(0 * shift)[0]
        cost, (gradient, curvature) = cost_and_derivatives(shift)
        for _ in range(50):
            factor = prior.posterior(curvature)
            if factor is None:
                return _Trial(-1e300, low, high, log_params, start)
            step = -factor.solve(gradient)
            if -step @ gradient < 0.01 or not (accepted := backtrack(cost_and_derivatives, shift, step, cost)):
                break
            shift, cost, (gradient, curvature) = accepted
        assert factor is not None
        gain = unshifted - cost - (factor.log_determinant() - prior.log_determinant) / 2
        return _Trial(gain, low, high, log_params.copy(), np.pad(shift, (low, len(self.seen) - high)), factor)

    def _free_ends(self, low: int, high: int) -> tuple[bool, bool]:
        """Whether each end of the patch is also an end of the data. At any other end the shift must fall to zero."""
        return bool(self.limits[low] == 0), bool(self.limits[high] == len(self.residuals.seen))

    def _patch(self, trial: _Trial) -> Patch:
        """Turn a trial into a `Patch`, whose nodes are the centres of some of its groups."""
        assert trial.factor is not None
        residuals = self.residuals
        groups = slice(trial.low, trial.high)
        shift = trial.shift[groups]
        variance = trial.factor.inverse_band()[:, 0]
        centres = (residuals.left[self.limits[:-1]] + residuals.right[self.limits[1:] - 1]) / 2
        # A group's leverage is its posterior variance times its curvature, and the leverages sum to the edf. Nodes are
        # spaced evenly in cumulative leverage, with a few more spread over the whole patch.
        cumulative_edf = np.cumsum(variance * residuals.under_shift(self.seen[groups], self.size[groups], shift)[2])
        marks = np.floor(_NODES_PER_EDF * cumulative_edf + np.linspace(0, _NODES_PER_EDF, len(cumulative_edf)))
        kept = np.union1d(np.flatnonzero(np.diff(marks, prepend=-1)), [len(shift) - 1])
        edf = float(cumulative_edf[-1])
        # One more node is added on each side. It takes the shift to zero in the next group or, at a free end, holds it
        # level to a point outside [0, 1].
        before, after = np.r_[-1, centres, 2][[trial.low, trial.high + 1]]
        is_free = np.array(self._free_ends(trial.low, trial.high))
        nodes = np.r_[before, centres[groups][kept], after]
        shift, error = (
            np.insert(v[kept], [0, len(kept)], np.where(is_free, v[[0, -1]], 0)) for v in (shift, np.sqrt(variance))
        )
        return Patch(nodes, shift, error, edf)


def _gain(trial: _Trial) -> float:
    return trial.gain


class Matern:
    """A discrete Matern prior, of smoothness 3/2, for ``count`` evenly spaced values.

    Its precision matrix is ``R R``, where ``R`` is a multiple of ``I - reach^2 D`` and ``D`` takes second differences.
    ``deviation`` is the standard deviation of a value far from the ends, and ``reach`` the range of the correlation, in
    steps. The value beyond a free end is taken to equal the last one, and that beyond any other end is held at zero.
    """

    def __init__(self, count: int, deviation: float, reach: float, free_ends: tuple[bool, bool]) -> None:
        # This multiple gives an infinite sequence exactly the standard deviation `deviation`.
        unit = np.sqrt((1 + 2 * reach**2) / (1 + 4 * reach**2) ** 1.5) / deviation
        off_diagonal = -unit * reach**2
        diagonal = np.full(count, unit * (1 + 2 * reach**2))
        diagonal[0] += off_diagonal if free_ends[0] else 0
        diagonal[-1] += off_diagonal if free_ends[1] else 0
        factor = Factor.cholesky(np.column_stack([diagonal, np.full(count, off_diagonal)]))
        assert factor is not None  # R is diagonally dominant, and so positive definite.
        self._factor = factor
        self.log_determinant = 2 * factor.log_determinant()

        # The columns hold the diagonal of R R and its first two off-diagonals.
        self.band = np.zeros((count, 3))
        self.band[:, 0] = diagonal**2
        self.band[1:, 0] += off_diagonal**2
        self.band[:-1, 0] += off_diagonal**2
        self.band[:-1, 1] = off_diagonal * (diagonal[:-1] + diagonal[1:])
        self.band[:-2, 2] = off_diagonal**2

    def pull(self, values: Floats) -> Floats:
        """Multiply the ``values`` by the precision matrix."""
        return self._factor.times(self._factor.times(values))

    def posterior(self, curvature: Floats) -> Factor | None:
        """Return the Cholesky factor of the precision plus ``diag(curvature)``, or None if it cannot be factored."""
        band = self.band.copy()
        band[:, 0] += curvature
        return Factor.cholesky(band, overwrite=True)
