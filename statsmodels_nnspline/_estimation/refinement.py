"""Local corrections to a curve that fails its check.

The check only finds the places. Loosening a penalty until it passes stops far short of the truth, so a *patch* is a
smooth shift of the curve, zero outside a run of cells, whose extent, size and smoothness all maximise the marginal
likelihood.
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

_LEAST_GAIN = 5.0  # in the log marginal likelihood: less would patch noise, more would miss faint peaks
_GROUPS_PER_WINDOW = 8  # cells are pooled into groups this much finer than the window that failed
_MOST_GROUPS = 4096  # on each side of that window: the time of a trial grows in proportion
_NARROW_MARGIN, _WIDE_MARGIN = 4, 64  # the most for a lone peak, in its lengths; the first for a comb, in the window's
_TALL = 40.0  # a gain from which a peak's neighbours, even at half its height, would fail the check themselves
_BESIDE = 3  # a bump's background reaches this many of its lengths out
_NARROW = 0.2  # of the cells, for a bump with its background: a wider one is the proposal's business
_RINGING = 0.3  # of the worst misfit's excess: a smaller one may be the proposal ringing beside it
_MOST_TRIES = 60  # windows in one round
_STILL_FAILING = 3.0  # the excess that a window must keep, after the patches before it, to get its own
_LOG_RANGES = -2, 5  # in groups: shorter is white noise, and longer loses the precision to rounding
_NODES_PER_EDF = 4  # enough to interpolate a patch; more would copy the jitter of a sample's spacings
_NODES_PER_TERM = 3  # a shift is then correlated with others over about one degree of freedom


@dataclass(frozen=True, eq=False)
class Patch:
    """A shift and its standard error at increasing ``nodes``, smooth between them, and zero beyond."""

    nodes: Floats
    shift: Floats
    error: Floats
    edf: float

    def __call__(self, x: Floats) -> Floats:
        return np.nan_to_num(self._spline(x))

    @cached_property
    def _spline(self) -> PchipInterpolator:
        return PchipInterpolator(self.nodes, self.shift, extrapolate=False)  # which never overshoots


@dataclass(frozen=True)
class Correction:
    """A sum of patches."""

    patches: tuple[Patch, ...] = ()

    def __call__(self, x: Floats) -> Floats:
        return sum((patch(x) for patch in self.patches), np.zeros(np.shape(x)))

    def __bool__(self) -> bool:
        return bool(self.patches)

    def root(self, x: Floats) -> Rows:
        """Of the covariance of the shifts at ``x``: each blends two of a row of independent terms along the nodes."""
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
        """The sum of the patches' largest shifts."""
        return sum(float(np.abs(patch.shift).max()) for patch in self.patches)

    @property
    def extents(self) -> Floats:
        """Rows of the first and last x of each run of overlapping patches."""
        rows: list[list[float]] = []
        for low, high in sorted(patch.nodes[[0, -1]].clip(0, 1).tolist() for patch in self.patches):
            if rows and low <= rows[-1][1]:
                rows[-1][1] = max(rows[-1][1], high)
            else:
                rows.append([low, high])
        return np.reshape(rows, (-1, 2))


NO_CORRECTION = Correction()


def narrow_bumps(cell_sums: RatioResiduals) -> Correction:
    """Flat steps that stand for the narrow misfits: each rises by as much as its stretch does above those beside it."""
    found, count, steps = stretches(failing_windows(cell_sums)), len(cell_sums.seen), []
    sums = running_sums(cell_sums.seen, cell_sums.size)
    found, taken = (
        found.take(np.abs(found.excess) >= _RINGING * np.abs(found.excess).max(initial=0)),
        np.zeros(count, bool),
    )
    for index in np.argsort(-np.abs(found.excess))[:_MOST_TRIES]:
        start, stop = found.start[index], found.stop[index]
        margins = (stop - start) * np.array([-_BESIDE, -1, 1, _BESIDE])  # a peak's flanks count as part of it
        before, low, high, after = np.clip(np.array([start, start, stop, stop]) + margins, 0, count)
        if after - before > _NARROW * count or taken[low:high].any():
            continue
        inside, taken[before:after] = sums[:, high] - sums[:, low], True
        rise = cell_sums.best_shift(*inside) - cell_sums.best_shift(*(sums[:, after] - sums[:, before] - inside))
        ends = np.array([cell_sums.left[low], cell_sums.right[high - 1]]) + np.array([-1e-12, 1e-12])
        steps.append(Patch(ends, np.full(2, rise), np.zeros(2), 0.0))
    return Correction(tuple(steps))


def find_patches(cell_sums: RatioResiduals) -> tuple[Patch, ...]:
    """Short windows go first, since a fine patch can also mend a broad misfit, and a coarse one hides detail."""
    failing = failing_windows(cell_sums, is_lenient=True)
    patches, waiting = [], failing.take(np.lexsort((-np.abs(failing.excess), failing.stop - failing.start)))
    sums = running_sums(cell_sums.seen, cell_sums.size)
    for _ in range(_MOST_TRIES):
        excess = cell_sums.excess(*(sums[:, waiting.stop] - sums[:, waiting.start]))
        waiting = waiting._replace(excess=excess).take(np.abs(excess) > _STILL_FAILING)
        if not waiting.number:
            break
        start, stop = int(waiting.start[0]), int(waiting.stop[0])
        if found := _Site(cell_sums, start, stop).best_patch(stretches(waiting)):
            patches.append(found[0])
            cell_sums = cell_sums.shifted(found[1])
            sums = running_sums(cell_sums.seen, cell_sums.size)
        waiting = waiting.take((waiting.start < start) | (waiting.stop > stop))
    return tuple(patches)


class _Trial(NamedTuple):
    gain: float
    low: int  # the first group, and
    high: int  # one past the last
    hyper: Floats  # the logs of the prior's deviation, and of its range in groups
    shift: Floats  # for every group
    factor: Factor | None = None  # of the posterior precision


class _Site:
    """The cells about one failing window, in groups."""

    def __init__(self, cell_sums: RatioResiduals, start: int, stop: int) -> None:
        self.cell_sums, count = cell_sums, len(cell_sums.seen)
        self.alike = count / (stop - start)
        step = max((stop - start) // _GROUPS_PER_WINDOW, 1)
        limits = np.arange(start - _MOST_GROUPS * step, stop + _MOST_GROUPS * step, step)
        self.limits: Ints = np.unique(limits.clip(0, count))
        self.seen, self.size = (
            np.add.reduceat(values[: self.limits[-1]], self.limits[:-1]) for values in (cell_sums.seen, cell_sums.size)
        )
        self.low, self.high = (int(place) for place in np.searchsorted(self.limits, [start, stop]))

    def best_patch(self, misfits: Windows) -> tuple[Patch, Floats] | None:
        """The patch and its shift at every cell, if it gains enough.

        A tall peak gets a narrow patch, which lets in no noise beside it. A faint one may belong to a comb, most of
        which fails no test, so a wide patch is tried too.
        """
        own = (misfits.stop > self.limits[self.low]) & (misfits.start < self.limits[self.high])
        own_length = int(
            np.sum((misfits.stop - misfits.start)[own]) // (self.limits[self.high] - self.limits[self.low])
        )
        best = self._grown(1, _NARROW_MARGIN * max(own_length, 1))
        if best.gain < _TALL:
            best = max(best, self._grown(_WIDE_MARGIN, _MOST_GROUPS), key=_gain)
        # The worst of many windows of pure noise gains nearly the log of their number.
        if not best.gain > max(_LEAST_GAIN, np.log(self.alike)):
            return None
        by_cell = np.repeat(best.shift, np.diff(self.limits))
        return self._patch(best), np.pad(by_cell, (self.limits[0], len(self.cell_sums.seen) - self.limits[-1]))

    def _grown(self, first_margin: int, widest_margin: int) -> _Trial:
        """The best extent and prior, by turns. Margins are in lengths of the window, and double."""
        low, high, count = self.low, self.high, len(self.seen)
        margins, first = (high - low) * 2 ** np.arange(widest_margin.bit_length()), (high - low) * first_margin
        lows, highs = np.unique(np.maximum(low - margins, 0)), np.unique(np.minimum(high + margins, count))
        deviation = abs(self.cell_sums.best_shift(self.seen[low:high].sum(), self.size[low:high].sum()))
        hyper = np.log([deviation, (high - low) / 2])
        best = self._tuned(self._trial(max(low - first, 0), min(high + first, count), hyper, np.zeros(count)))
        for _ in range(3):
            last = best
            best = max((self._trial(each, best.high, best.hyper, best.shift) for each in lows), key=_gain)
            best = max((self._trial(best.low, each, best.hyper, best.shift) for each in highs), key=_gain)
            if (best.low, best.high) == (last.low, last.high):
                break
            best = self._tuned(best)
        return best

    def _tuned(self, start: _Trial) -> _Trial:
        best, longest = start, min(np.log((start.high - start.low) / 4), _LOG_RANGES[1])

        def loss(hyper: Floats) -> float:
            nonlocal best
            # A range beyond the extent fits as well, but would not let the extent grow.
            held = np.array([hyper[0], np.clip(hyper[1], _LOG_RANGES[0], longest)])
            trial = self._trial(start.low, start.high, held, best.shift)
            best = max(best, trial, key=_gain)
            return -trial.gain

        simplex = start.hyper + np.array([[0, 0], [0.7, 0], [0, 0.7]])
        options = {"initial_simplex": simplex, "xatol": 0.1, "fatol": 0.1, "maxfev": 60}
        optimize.minimize(loss, start.hyper, method="Nelder-Mead", options=options)
        return best

    def _trial(self, low: int, high: int, hyper: Floats, start: Floats) -> _Trial:
        """Laplace's approximation of the gain, at the shift found by Newton's method."""
        seen, size, shift = self.seen[low:high], self.size[low:high], start[low:high]
        prior = Matern(high - low, np.exp(hyper[0]), np.exp(hyper[1]), self._free_ends(low, high))

        def terms(shift: Floats) -> tuple[float, tuple[Floats, Floats]]:
            cost, slope, curvature = self.cell_sums.under_shift(seen, size, shift)
            pull = prior.pull(shift)
            return float(cost.sum() + shift @ pull / 2), (slope + pull, curvature)

        unshifted, (cost, (gradient, curvature)) = terms(0 * shift)[0], terms(shift)
        for _ in range(50):
            factor = prior.posterior(curvature)
            if factor is None:
                return _Trial(-1e300, low, high, hyper, start)
            step = -factor.solve(gradient)
            if -step @ gradient < 0.01 or not (accepted := backtrack(terms, shift, step, cost)):
                break
            shift, cost, (gradient, curvature) = accepted
        assert factor is not None
        gain = unshifted - cost - (factor.log_determinant() - prior.log_determinant) / 2
        return _Trial(gain, low, high, hyper.copy(), np.pad(shift, (low, len(self.seen) - high)), factor)

    def _free_ends(self, low: int, high: int) -> tuple[bool, bool]:
        """A patch falls to zero at its ends, unless the data end there too."""
        return bool(self.limits[low] == 0), bool(self.limits[high] == len(self.cell_sums.seen))

    def _patch(self, trial: _Trial) -> Patch:
        assert trial.factor is not None
        cell_sums, groups = self.cell_sums, slice(trial.low, trial.high)
        shift, variance = trial.shift[groups], trial.factor.inverse_band()[:, 0]
        centres = (cell_sums.left[self.limits[:-1]] + cell_sums.right[self.limits[1:] - 1]) / 2
        # Nodes go where the degrees of freedom are spent.
        spent = np.cumsum(variance * cell_sums.under_shift(self.seen[groups], self.size[groups], shift)[2])
        marks = np.floor(_NODES_PER_EDF * spent + np.linspace(0, _NODES_PER_EDF, len(spent)))
        kept, edf = np.union1d(np.flatnonzero(np.diff(marks, prepend=-1)), [len(shift) - 1]), float(spent[-1])
        # One more node on each side: zero in the next group, or level out to beyond a free end.
        before, after = np.r_[-1, centres, 2][[trial.low, trial.high + 1]]
        is_free = np.array(self._free_ends(trial.low, trial.high))
        nodes = np.r_[before, centres[groups][kept], after]
        shift, error = (np.insert(v[kept], [0, len(kept)], v[[0, -1]] * is_free) for v in (shift, np.sqrt(variance)))
        return Patch(nodes, shift, error, edf)


def _gain(trial: _Trial) -> float:
    return trial.gain


class Matern:
    """The precision is ``R R``, with ``R`` a multiple of ``I - reach^2 D``, and ``D`` the second differences.

    At an end that is not free, the next value is held at zero.
    """

    def __init__(self, count: int, deviation: float, reach: float, free_ends: tuple[bool, bool]) -> None:
        unit = np.sqrt((1 + 2 * reach**2) / (1 + 4 * reach**2) ** 1.5) / deviation  # exact for an endless run
        self.diagonal, self.beside = np.full(count, unit * (1 + 2 * reach**2)), -unit * reach**2
        self.diagonal[0] += self.beside * free_ends[0]
        self.diagonal[-1] += self.beside * free_ends[1]
        root = Factor.cholesky(np.column_stack([self.diagonal, np.full(count, self.beside)]))
        assert root is not None  # it is diagonally dominant
        self.log_determinant = 2 * root.log_determinant()

        self.band = np.zeros((count, 3))
        self.band[:, 0] = self.diagonal**2
        self.band[1:, 0] += self.beside**2
        self.band[:-1, 0] += self.beside**2
        self.band[:-1, 1] = self.beside * (self.diagonal[:-1] + self.diagonal[1:])
        self.band[:-2, 2] = self.beside**2

    def pull(self, values: Floats) -> Floats:
        """The precision times the values."""
        for _ in range(2):
            values = self.diagonal * values + self.beside * np.convolve(values, [1, 0, 1])[1:-1]
        return values

    def posterior(self, curvature: Floats) -> Factor | None:
        """The factor of the precision plus the curvature of a log-likelihood."""
        band = self.band.copy()
        band[:, 0] += curvature
        return Factor.cholesky(band, overwrite=True)
