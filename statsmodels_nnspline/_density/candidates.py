"""The candidates for a density's pilot: splines on several axes and scales, and mixtures of normals."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import fft, special
from scipy.interpolate import CubicSpline, PchipInterpolator

from .._estimation.candidates import (
    LOG,
    MILD,
    SQUARE_ROOT,
    Candidate,
    CandidateData,
    PenaltyAdaptation,
    Scale,
    cubic_basis,
    descend,
    differences,
    fit_parametric,
    fit_penalized,
    log_axis,
)
from .._estimation.families import POISSON, safe_exp
from .._estimation.pilot import Ensemble, RunnersUp
from .._splines import bernstein
from .._splines.arrays import TINY, Floats, Ints
from .._splines.space import locate

TRACE = 1e-9  # expected in every bin, so that a stray count never has likelihood zero
_LOOSENESS_PRICE = 3.0  # per unit of log variance: higher favours stiff candidates, lower ones that swing within bins

_SPANS_PER_BIN = 0.8  # of a candidate's basis. More would let it swing within the bins, and cost time
_FEWEST_SPANS, _MOST_SPANS = 32, 100
_COMMON = 3.0  # the head start of the shapes that real data most often have, where the bins cannot tell them apart
_USED_UP = 0.5  # degrees of freedom per span, from which the basis limits a fit
_LOGNORMAL_OFFSET = 1 / 15  # of the mean's distance from the edge: smaller suits a spike there, larger a slope
_POWER_OFFSET = 1 / 50  # the same for the power of that distance, whose pole lies this far outside
_LARGEST_POWER_OFFSET = 0.002  # as a share of the range

_MOST_NORMALS = 3  # more modes than that are left to the splines
_NARROWEST = 1 / 3  # of the narrowest bin: the counts cannot tell a smaller deviation
_MIXTURE_PRIOR = 0.1  # a precision, in units of 1 for logs and of the normal's deviation for its mean
_HOPELESS = 2.0  # if a normal worsens the score by more than this, no further one is tried
_TRIAL_STEPS = 4  # to tell the better of two starts
_SPLIT = np.array([[-0.7, -0.7], [-0.6, 0.6], [-0.3, -0.3]])  # halves with about the whole's weight and variance

_FEWEST_TABULATED_BINS = 8  # with fewer, roughness cannot be told from the trend
_MOST_TABULATED_BINS = 100  # with more, it is a histogram rather than a table
_TREND_DEGREE = 4
_ROUGH_LEVEL = 0.01  # the chance of taking a random sample for a rough table, and so of reproducing its noise
_EXACT = 1e-3  # of the lam that REML chooses: the effects then take up all that the trend leaves


@dataclass(frozen=True, eq=False)
class BinnedCounts(CandidateData):
    """Counts between edges in [0, 1], seen by a density at Gauss nodes in cells that subdivide the bins."""

    family = POISSON
    has_fixed_information = False

    counts: Floats
    edges: Floats
    cells: Floats
    mean: float | None
    guess: Candidate | None = None  # a first fit, for the others to start from

    @cached_property
    def nodes(self) -> Floats:
        return (self.cells[:-1, None] + np.diff(self.cells)[:, None] * bernstein.gauss_legendre(2)[0]).ravel()

    @cached_property
    def weights(self) -> Floats:
        return np.repeat(np.diff(self.cells) / 2, 2)

    @cached_property
    def owner(self) -> Ints:
        return np.searchsorted(self.edges, self.nodes) - 1

    @cached_property
    def rank(self) -> Floats:
        """The nodes on an axis that gives every bin the same width."""
        return PchipInterpolator(self.edges, np.linspace(0, 1, len(self.edges)))(self.nodes)

    @cached_property
    def heights(self) -> Floats:
        """The histogram at the nodes, with up to half a count added to every bin."""
        padded = self.counts + min(0.5, self.counts.sum() / 20)
        return (padded / np.diff(self.edges) / padded.sum())[self.owner]

    @cached_property
    def from_near_edge(self) -> tuple[Floats, float]:
        """How far the nodes and the mean are from the end of the range that the mean is nearer to."""
        centre = self.mean or float(np.average(self.nodes, weights=self.start * self.weights))
        return (1 - self.nodes, 1 - centre) if centre > 0.5 + 1e-6 else (self.nodes, centre)

    @cached_property
    def to_counts(self) -> Floats:
        return (self.owner == np.arange(len(self.counts))[:, None]) * self.weights * self.counts.sum()

    @cached_property
    def start(self) -> Floats:
        return self.heights if self.guess is None else self.guess.values + 1e-4 * self.heights  # never quite zero

    def interpolant(self, values: Floats) -> Callable[[Floats], Floats]:
        """A density through the values at the nodes, rescaled in any bin where it would miss their mass."""
        root, (places, shares) = CubicSpline(self.nodes, np.sqrt(values)), bernstein.gauss_legendre(4)
        widths = np.diff(self.cells)
        by_cell = root(self.cells[:-1, None] + widths[:, None] * places).clip(0) ** 2 @ shares * widths
        factors = np.bincount(self.owner, self.weights * values) / (np.bincount(self.owner[::2], by_cell) + TINY)
        return lambda x: root(x).clip(0) ** 2 * factors[locate(self.edges, x)[0]]

    def starting_from(self, guess: Candidate) -> BinnedCounts:
        """With what has been worked out about the bins, which does not depend on the guess."""
        started = replace(self, guess=guess)
        vars(started).update({name: getattr(self, name) for name in ("nodes", "weights", "owner", "rank", "to_counts")})
        return started

    def fit(self, basis: Floats, root: Floats, scale: Scale = LOG, lam: float | None = None) -> Candidate:
        """A penalised composite link model (Eilers 2007)."""
        counts_at_nodes = self.start * self.weights * self.counts.sum()
        trust = np.minimum(counts_at_nodes + 1e-3, 10)  # capped, so that the start is smoothed across a bin's edges
        return fit_penalized(self, basis, root, scale, self.start, trust, lam, self.guess.lam if self.guess else 1.0)

    @property
    def observed(self) -> tuple[Floats, float]:
        return self.counts, 1.0

    def expected(self, values: Floats) -> Floats:
        return self.to_counts @ values + TRACE

    def standardized(self, expected: Floats, jacobian: Floats) -> Floats:
        return self.to_counts @ jacobian / np.sqrt(expected)[:, None]

    def score(self, values: Floats, root: Floats, edf: float) -> float:
        """Each bin predicted from the others, plus a price for each degree of freedom and for a loose curve.

        Counts cannot see what a curve does inside a bin; the last term can.
        """
        leverages = np.sum(self.linearize(values, root)[0] ** 2, axis=1)
        rest = np.maximum(1 - leverages, 1e-7)
        deviances = self.deviances(self.expected(values))
        variance = self.weights @ (np.einsum("ij,ij->i", root, root) / self.heights)  # on the scale of a count
        left_out = np.sum(deviances / rest - np.log(rest))
        return float(left_out + edf + _LOOSENESS_PRICE * np.log(variance + 1e-300))


def linear(data: BinnedCounts) -> Floats:
    return data.nodes


def by_bin(data: BinnedCounts) -> Floats:
    return data.rank


def mildly_logged(data: BinnedCounts) -> Floats:
    return log_axis(*data.from_near_edge)


def logged(data: BinnedCounts) -> Floats:
    distance, centre = data.from_near_edge
    return log_axis(distance, _LOGNORMAL_OFFSET * centre)


def power_of_distance(data: BinnedCounts) -> Floats:
    distance, centre = data.from_near_edge
    return np.log(distance + min(_POWER_OFFSET * centre, _LARGEST_POWER_OFFSET))[:, None]


def first_harmonic(data: BinnedCounts) -> Floats:
    return np.column_stack([np.cos(2 * np.pi * data.nodes), np.sin(2 * np.pi * data.nodes)])


class DensitySpline(NamedTuple):
    axis: Callable[[BinnedCounts], Floats]  # the nodes' places on it
    scale: Scale
    order: int  # of the penalised differences: heavy smoothing leaves a polynomial of one degree less
    free_terms: Callable[[BinnedCounts], Floats] | None = None  # unpenalised columns
    adaptation: PenaltyAdaptation | None = None
    head_start: float = 0.0  # taken off its score
    is_periodic: bool = False


# Each is named after the family that it tends to under heavy smoothing, or after its axis or scale.
SPLINES = {
    "uniform": DensitySpline(by_bin, LOG, 1),
    "log-linear": DensitySpline(linear, LOG, 2),
    "square root": DensitySpline(linear, SQUARE_ROOT, 3),
    "by bin": DensitySpline(by_bin, LOG, 2, adaptation=MILD),
    "skewed": DensitySpline(mildly_logged, LOG, 3),
    "lognormal": DensitySpline(logged, LOG, 3, head_start=_COMMON),
    "gamma": DensitySpline(linear, LOG, 2, power_of_distance, head_start=_COMMON),
}
PERIODIC = {
    "uniform": DensitySpline(linear, LOG, 2, is_periodic=True),
    "von Mises": DensitySpline(linear, LOG, 3, first_harmonic, is_periodic=True),
    "square root": DensitySpline(linear, SQUARE_ROOT, 3, is_periodic=True),
}
_RING = PERIODIC["uniform"]  # on a circle, it serves as both of the next two
_PROBE = DensitySpline(by_bin, LOG, 2)  # fitted first: it tells whether the basis is fine enough, and starts the others
_TILT = DensitySpline(linear, LOG, 2)  # what more smoothing than the automatic one tends to


def density_ensemble(data: BinnedCounts, is_periodic: bool) -> Ensemble:
    """Fit every candidate to the counts."""
    splines, first, smoothest = (PERIODIC, _RING, _RING) if is_periodic else (SPLINES, _PROBE, _TILT)
    finest = min(len(data.counts), _MOST_SPANS)
    spans = int(np.clip(_SPANS_PER_BIN * len(data.counts), _FEWEST_SPANS, _MOST_SPANS))
    probe = _fit(data, first, spans)
    if spans < finest and probe.edf > _USED_UP * spans:
        spans, probe = finest, _fit(data, first, finest)
    started = data.starting_from(probe)
    if table := as_tabulated(data):
        candidates = {"as tabulated": table}
    else:
        candidates = {
            name: _candidate(started, spline, spans, probe if _is_alike(data, spline, first) else None)
            for name, spline in splines.items()
        }
        candidates |= {} if is_periodic else normal_mixtures(started)
    # The metric is chi-square's. A plain sum of squares would not see a runner-up swing inside a wide, low bin.
    return Ensemble(
        candidates, partial(_fit, started, smoothest, spans), RunnersUp(splines, data.weights / data.heights)
    )


def _candidate(data: BinnedCounts, spline: DensitySpline, spans: int, fit: Candidate | None) -> Candidate:
    """``fit`` is this spline's fit under an even penalty, if that has been made already."""
    if fit is None or spline.adaptation:
        basis, root = _basis_and_root(data, spline, spans)
        fit = fit or data.fit(basis, root, spline.scale)
        if spline.adaptation:
            fit = data.fit(basis, spline.adaptation.of(root, fit), spline.scale)
    return replace(fit, score=fit.score - spline.head_start)


def _is_alike(data: BinnedCounts, spline: DensitySpline, other: DensitySpline) -> bool:
    """Whether both give the same fit before any loosening. On equal bins, two of the axes are one."""
    is_same_model = spline._replace(axis=other.axis, adaptation=other.adaptation) == other
    return is_same_model and np.abs(spline.axis(data) - other.axis(data)).max() < 1e-9


def _fit(data: BinnedCounts, spline: DensitySpline, spans: int, lam: float | None = None) -> Candidate:
    return data.fit(*_basis_and_root(data, spline, spans), spline.scale, lam)


def _basis_and_root(data: BinnedCounts, spline: DensitySpline, spans: int) -> tuple[Floats, Floats]:
    basis, root = cubic_basis(spline.axis(data), spans), differences(spans + 3, spline.order)
    if spline.is_periodic:  # the last three coefficients repeat the first
        wrap = np.eye(spans)[np.arange(spans + 3) % spans]
        _, sizes, directions = np.linalg.svd((root @ wrap)[:spans])
        basis, root = basis @ wrap, (sizes[:, None] * directions)[:-1]  # only a constant is free
    if spline.free_terms:
        terms = spline.free_terms(data)
        basis, root = np.hstack([basis, terms]), np.pad(root, ((0, 0), (0, terms.shape[1])))
    return basis, root


# Mixtures of normals fitted to a histogram, as candidates for a density's pilot.
#
# The parameters are a table with a column for each normal, and rows of log weights, means and log deviations.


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
        precisions = np.full(parameters.size, _MIXTURE_PRIOR).reshape(3, -1)
        precisions[1] *= np.exp(-2 * parameters.reshape(3, -1)[2].clip(*self.log_sd_range))
        return precisions.ravel()


# The pilot for a published table that describes one population: it reproduces the counts.
#
# A table that comes with its mean is a summary of a population, not a draw from a smooth law. If it is as smooth as a
# random sample would be, the two readings agree, and smoothing helps. If it is rougher, as survey weights and heaping
# make it, then that roughness belongs to the population whose quantiles are wanted.


def as_tabulated(data: BinnedCounts) -> Candidate | None:
    """A trend times an effect for each half bin, if the table is rough and its counts allow its mean."""
    if data.mean is None or not _FEWEST_TABULATED_BINS <= len(data.counts) <= _MOST_TABULATED_BINS:
        return None
    basis, root = _trend_and_effects(data)
    shrunk = data.fit(basis, root)
    trend = np.exp(basis[:, len(root) :] @ shrunk.parameters[len(root) :])
    if not _is_rough(data.counts, data.to_counts @ trend + TRACE) or not _allows_mean(data, shrunk.values, data.mean):
        return None
    return replace(data.fit(basis, root, lam=_EXACT * shrunk.lam), root=shrunk.root)


def _trend_and_effects(data: BinnedCounts) -> tuple[Floats, Floats]:
    """The basis, effects first, and the root of a penalty that gives each effect a variance like that of a count."""
    bins = len(data.counts)
    effects = cubic_basis(data.rank, 2 * bins)
    trend = np.polynomial.legendre.legvander(2 * log_axis(*data.from_near_edge) - 1, _TREND_DEGREE)
    padded = data.counts + data.counts.mean() / 10  # so that an empty bin's effects are restrained too
    sizes = np.interp(np.arange(-1, 2 * bins + 2) / 2, np.arange(bins) + 0.5, padded)
    return np.hstack([effects, trend]), np.pad(np.diag(np.sqrt(sizes)), ((0, 0), (0, _TREND_DEGREE + 1)))


def _is_rough(counts: Floats, trend: Floats) -> bool:
    """Whether the counts zigzag about the trend by more than sampling would make them.

    Only the faster half of the residuals' cosine transform counts, which a smooth departure, such as a second mode,
    hardly reaches.
    """
    residuals = 2 * (np.sqrt(counts + 3 / 8) - np.sqrt(trend + 3 / 8))  # Anscombe's, of variance 1
    fast = fft.dct(residuals, norm="ortho")[len(counts) // 2 :]
    return bool(special.chdtrc(len(fast), fast @ fast) < _ROUGH_LEVEL)


def _allows_mean(data: BinnedCounts, values: Floats, mean: float) -> bool:
    """Tilting each bin moves the mean by up to half the spread within bins; more takes spikes at their edges."""
    spread_within_bins = np.sqrt(data.counts @ np.diff(data.edges) ** 2 / 12 / data.counts.sum())
    return bool(abs(np.average(data.nodes, weights=values * data.weights) - mean) <= spread_within_bins / 2)
