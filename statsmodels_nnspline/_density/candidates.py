"""The candidates for a density's pilot, fitted to the counts in bins on [0, 1].

Each count is taken to be Poisson, with a mean of the total count times the density's integral over the bin. A sum of
weights is a scaled Poisson variable: see `weights`. There are three kinds of candidate:

- Penalised splines on several axes and scales, listed in `SPLINES`, or in `PERIODIC` for a density on a circle.
- Mixtures of one to three normals: see `normal_mixtures`.
- A fit that reproduces the counts of a rough published table, and then replaces the others: see `as_tabulated`.

`density_ensemble` fits them.
"""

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
    differences,
    fit_parametric,
    fit_penalized,
    log_axis,
    minimize_deviance,
)
from .._estimation.families import POISSON, safe_exp
from .._estimation.pilot import Ensemble, RunnersUp
from .._splines import bernstein
from .._splines.arrays import TINY, Floats, Ints
from .._splines.space import locate
from .censoring import RunCounts

# This count is added to every bin's expectation, so that a stray count never has likelihood zero.
_LEAST_EXPECTED = 1e-9
# The score's penalty for each unit of a candidate's log variance. A higher one favours smooth candidates, and a lower
# one those that oscillate within bins.
_LOG_VARIANCE_PENALTY = 3.0

# The spans of a spline's basis for each bin. More would let the spline oscillate within bins, and would cost time.
_SPANS_PER_BIN = 0.8
_FEWEST_SPANS, _MOST_SPANS = 32, 100
# Above this many degrees of freedom for each span, the basis limits a fit, and a finer one is used.
_MOST_EDF_PER_SPAN = 0.5
# This is taken off the scores of the shapes that real data most often have, so that they win where the bins cannot tell
# the candidates apart.
_COMMON_SHAPE_BONUS = 3.0
# The lognormal candidate's axis is log(distance + offset), with the distance taken from the end nearer the mean. The
# offset is this share of the mean's distance. A smaller one suits a spike at that end, and a larger one a slope.
_LOGNORMAL_OFFSET = 1 / 15
# The gamma candidate has a factor (distance + offset)^power, whose pole lies outside the range by the offset. The
# offset is this share of the mean's distance.
_POWER_OFFSET = 1 / 50
# The cap on the gamma candidate's offset, as a share of the range.
_LARGEST_POWER_OFFSET = 0.002

# The most components of a mixture. A density with more modes is left to the splines.
_MOST_NORMALS = 3
# A component's least standard deviation, as a share of the narrowest bin. The counts cannot resolve a smaller one.
_LEAST_SD_SHARE = 1 / 3
# The prior precision of a component's log weight, of its log standard deviation, and of its mean in units of that
# standard deviation.
_MIXTURE_PRIOR = 0.1
# If one more component worsens the score by more than this, no further one is tried.
_LARGEST_SCORE_RISE = 2.0
# Two starting points for a mixture are compared after this many steps from each.
_TRIAL_STEPS = 4
# These changes split a component into two, which together have about its weight and variance. The rows are added to
# the log weight, to the mean (in standard deviations) and to the log standard deviation.
_SPLIT = np.array([[-0.7, -0.7], [-0.6, 0.6], [-0.3, -0.3]])

# With fewer bins than this, a table's roughness cannot be told from its trend.
_FEWEST_TABULATED_BINS = 8
# Counts in more bins than this are taken for a histogram, and not for a published table.
_MOST_TABULATED_BINS = 100
# The degree of the polynomial trend in a table's log density.
_TREND_DEGREE = 4
# The level of the test for roughness: the chance of taking a random sample for a rough table and reproducing its noise.
_ROUGH_LEVEL = 0.01
# A rough table is fitted with this share of the lam that REML chooses. The local effects then absorb all that the trend
# leaves.
_INTERPOLATING_LAM_SHARE = 1e-3


@dataclass(frozen=True, eq=False)
class BinnedCounts(CandidateData):
    """Counts in bins on [0, 1], as the data for a candidate.

    The bins are subdivided into cells. A candidate's values are its density at two Gauss-Legendre nodes in each cell,
    from which quadrature gives the expected counts. With ``runs``, the counts only start the fits: see `Histogram`.
    """

    family = POISSON
    has_fixed_information = False

    counts: Floats
    edges: Floats
    cells: Floats  # The edges of the cells, which include those of the bins.
    mean: float | None  # The mean of the density, if it is known.
    dispersions: Floats  # Each bin's variance is its mean times this.
    runs: RunCounts | None = None
    first_fit: Candidate | None = None  # The other candidates start from this one.

    @cached_property
    def nodes(self) -> Floats:
        return (self.cells[:-1, None] + np.diff(self.cells)[:, None] * bernstein.gauss_legendre(2)[0]).ravel()

    @cached_property
    def weights(self) -> Floats:
        """The quadrature weight of each node."""
        return np.repeat(np.diff(self.cells) / 2, 2)

    @cached_property
    def owner(self) -> Ints:
        """The index of the bin that each node lies in."""
        return np.searchsorted(self.edges, self.nodes) - 1

    @cached_property
    def rank(self) -> Floats:
        """The nodes on an axis that gives every bin the same width."""
        return PchipInterpolator(self.edges, np.linspace(0, 1, len(self.edges)))(self.nodes)

    @cached_property
    def heights(self) -> Floats:
        """The histogram's density at the nodes, with up to half an effective count added to every bin."""
        padded = self.counts + np.minimum(0.5 * self.dispersions, self.counts.sum() / 20)
        return (padded / np.diff(self.edges) / padded.sum())[self.owner]

    @cached_property
    def noise(self) -> Floats:
        """The variance of the histogram's density at the nodes, up to a factor for the width and the sample size."""
        return self.heights * self.dispersions[self.owner]

    @cached_property
    def from_near_edge(self) -> tuple[Floats, float]:
        """The distances of the nodes, and of the mean, from the end of the range that is nearer to the mean."""
        centre = self.mean or float(np.average(self.nodes, weights=self.start * self.weights))
        return (1 - self.nodes, 1 - centre) if centre > 0.5 + 1e-6 else (self.nodes, centre)

    @cached_property
    def to_counts(self) -> Floats:
        """The matrix, of shape (bins, nodes), that turns a density at the nodes into expected counts."""
        return (self.owner == np.arange(len(self.counts))[:, None]) * self.weights * self.counts.sum()

    @cached_property
    def start(self) -> Floats:
        """The density that fits start from. A little of the histogram keeps the first fit's values above zero."""
        return self.heights if self.first_fit is None else self.first_fit.values + 1e-4 * self.heights

    def interpolant(self, values: Floats) -> Callable[[Floats], Floats]:
        """Return a density on [0, 1] that follows the ``values`` at the nodes.

        It is the square of a cubic spline through their square roots, rescaled in each bin to the mass that the values
        give that bin.
        """
        root = CubicSpline(self.nodes, np.sqrt(values))
        places, shares = bernstein.gauss_legendre(4)
        widths = np.diff(self.cells)
        by_cell = root(self.cells[:-1, None] + widths[:, None] * places).clip(0) ** 2 @ shares * widths
        factors = np.bincount(self.owner, self.weights * values) / (np.bincount(self.owner[::2], by_cell) + TINY)
        return lambda x: root(x).clip(0) ** 2 * factors[locate(self.edges, x)[0]]

    def starting_from(self, first_fit: Candidate) -> BinnedCounts:
        """Return a copy whose fits start from ``first_fit``. It keeps the cached arrays that depend on no fit."""
        started = replace(self, first_fit=first_fit)
        vars(started).update({name: getattr(self, name) for name in ("nodes", "weights", "owner", "rank", "to_counts")})
        return started

    def fit(self, basis: Floats, root: Floats, scale: Scale = LOG, lam: float | None = None) -> Candidate:
        """Fit a penalised composite link model (Eilers 2007). See `fit_penalized` for the arguments."""
        counts_at_nodes = self.start * self.weights * self.counts.sum() / self.dispersions[self.owner]
        # The weights are capped, so that the starting curve is smoothed across the edges of the bins.
        start_weights = np.minimum(counts_at_nodes + 1e-3, 10)
        first_lam = self.first_fit.lam if self.first_fit else 1.0
        return fit_penalized(self, basis, root, scale, self.start, start_weights, lam, first_lam)

    @cached_property
    def observed(self) -> tuple[Floats, Floats]:
        return self.counts, 1 / self.dispersions

    def expected(self, values: Floats) -> Floats:
        return self.to_counts @ values + _LEAST_EXPECTED * self.dispersions

    def standardized(self, expected: Floats, jacobian: Floats) -> Floats:
        return self.to_counts @ jacobian / np.sqrt(expected * self.dispersions)[:, None]

    def deviance(self, values: Floats) -> float:
        if not self.runs:
            return super().deviance(values)
        return 2 * (self._log_likelihood_at_start - self.runs.log_likelihood(self.expected(values)))

    @cached_property
    def _log_likelihood_at_start(self) -> float:
        return self.runs.log_likelihood(self.counts + _LEAST_EXPECTED) if self.runs else 0.0

    def linearize(self, values: Floats, jacobian: Floats) -> tuple[Floats, Floats]:
        if not self.runs:
            return super().linearize(values, jacobian)
        expected = self.expected(values)
        root, residuals = self.runs.scoring_step(expected)
        return root / expected @ (self.to_counts @ jacobian), residuals

    def score(self, values: Floats, root: Floats, edf: float) -> float:
        """Return the `held_out_error`, plus ``edf``, plus ``_LOG_VARIANCE_PENALTY * log(variance)`` of the curve.

        The counts do not show what a curve does inside a bin, but its variance does.
        """
        # The variance is integrated relative to the histogram's height, since a count's variance grows with its mean.
        variance = self.weights @ (np.einsum("ij,ij->i", root, root) / self.noise)
        return float(self.held_out_error(values, root, edf) + edf + _LOG_VARIANCE_PENALTY * np.log(variance + 1e-300))

    def held_out_error(self, values: Floats, root: Floats, edf: float) -> float:
        """Return the leave-one-bin-out error ``sum(d / (1 - h) - log(1 - h))``, for deviances d and leverages h."""
        if self.runs:  # Overlapping rows have no bin that could be left out on its own, so use Akaike's criterion.
            return self.deviance(values) + 2 * edf
        leverages = np.sum(self.linearize(values, root)[0] ** 2, axis=1)
        one_less_leverage = np.maximum(1 - leverages, 1e-7)
        deviances = self.deviances(self.expected(values))
        return float(np.sum(deviances / one_less_leverage - np.log(one_less_leverage)))


def linear(data: BinnedCounts) -> Floats:
    """Place the nodes on the axis of x itself."""
    return data.nodes


def by_bin(data: BinnedCounts) -> Floats:
    """Place the nodes on an axis that gives every bin the same width."""
    return data.rank


def mildly_logged(data: BinnedCounts) -> Floats:
    """Place the nodes on an axis that is linear from the nearer end to about the mean, and logarithmic beyond."""
    return log_axis(*data.from_near_edge)


def logged(data: BinnedCounts) -> Floats:
    """Place the nodes on an axis that is logarithmic in the distance from the nearer end, except very close to it."""
    distance, centre = data.from_near_edge
    return log_axis(distance, _LOGNORMAL_OFFSET * centre)


def power_of_distance(data: BinnedCounts) -> Floats:
    """Return the column ``log(distance + offset)``, which gives the density a power law at the nearer end."""
    distance, centre = data.from_near_edge
    return np.log(distance + min(_POWER_OFFSET * centre, _LARGEST_POWER_OFFSET))[:, None]


def first_harmonic(data: BinnedCounts) -> Floats:
    """Return the cosine and the sine of one cycle, which with a constant span the log of a von Mises density."""
    return np.column_stack([np.cos(2 * np.pi * data.nodes), np.sin(2 * np.pi * data.nodes)])


class DensitySpline(NamedTuple):
    """The specification of a spline candidate: a cubic P-spline on some axis and scale."""

    axis: Callable[[BinnedCounts], Floats]  # Places the nodes on [0, 1], where the knots are evenly spaced.
    scale: Scale
    order: int  # The order of the penalised differences. Heavy smoothing leaves a polynomial of degree order - 1.
    free_terms: Callable[[BinnedCounts], Floats] | None = None  # Returns further columns, which are not penalised.
    adaptation: PenaltyAdaptation | None = None  # If given, the spline is fitted again under this adaptive penalty.
    score_bonus: float = 0.0  # The amount taken off the candidate's score.
    is_periodic: bool = False


# Each spline is named after the family that it tends to under heavy smoothing, or after its axis or scale.
SPLINES = {
    "uniform": DensitySpline(by_bin, LOG, 1),
    "square root": DensitySpline(linear, SQUARE_ROOT, 3),
    "by bin": DensitySpline(by_bin, LOG, 2, adaptation=MILD),
    "skewed": DensitySpline(mildly_logged, LOG, 3),
    "lognormal": DensitySpline(logged, LOG, 3, score_bonus=_COMMON_SHAPE_BONUS),
    "gamma": DensitySpline(linear, LOG, 2, power_of_distance, score_bonus=_COMMON_SHAPE_BONUS),
}
PERIODIC = {
    "uniform": DensitySpline(linear, LOG, 2, is_periodic=True),
    "von Mises": DensitySpline(linear, LOG, 3, first_harmonic, is_periodic=True),
    "square root": DensitySpline(linear, SQUARE_ROOT, 3, is_periodic=True),
}
# This spline is fitted first. It shows whether the basis is fine enough, and the other candidates start from it.
_FIRST_SPLINE = DensitySpline(by_bin, LOG, 2)
# The pilot tends to this spline when the user asks for more smoothing than the automatic amount.
_SMOOTHEST_SPLINE = DensitySpline(linear, LOG, 2)
# On a circle, one spline serves both purposes.
_PERIODIC_SPLINE = PERIODIC["uniform"]


def density_ensemble(data: BinnedCounts, is_periodic: bool) -> Ensemble:
    """Fit every candidate to the counts."""
    if is_periodic:
        splines = PERIODIC
        first = _PERIODIC_SPLINE
        smoothest = _PERIODIC_SPLINE
    else:
        splines = SPLINES
        first = _FIRST_SPLINE
        smoothest = _SMOOTHEST_SPLINE
    finest = min(len(data.counts), _MOST_SPANS)
    spans = int(np.clip(_SPANS_PER_BIN * len(data.counts), _FEWEST_SPANS, _MOST_SPANS))
    first_fit = _fit(data, first, spans)
    if spans < finest and first_fit.edf > _MOST_EDF_PER_SPAN * spans:
        spans = finest
        first_fit = _fit(data, first, finest)
    started = data.starting_from(first_fit)
    # The normal mixtures and `as_tabulated` need each bin's own residual, which overlapping rows do not give.
    if not data.runs and (table := as_tabulated(data)):
        candidates = {"as tabulated": table}
    else:
        candidates = {
            name: _candidate(started, spline, spans, first_fit if _gives_same_fit(data, spline, first) else None)
            for name, spline in splines.items()
        }
        if not is_periodic and not data.runs:
            candidates |= normal_mixtures(started)
    # The runners-up are measured by the chi-square distance, which divides each squared error by the height. A plain
    # sum of squares would miss a runner-up that oscillates inside a wide, low bin.
    return Ensemble(candidates, partial(_fit, started, smoothest, spans), RunnersUp(splines, data.weights / data.noise))


def _candidate(data: BinnedCounts, spline: DensitySpline, spans: int, fit: Candidate | None) -> Candidate:
    """Fit one spline, with its adaptive penalty and its score bonus.

    ``fit`` is the same spline's fit under a uniform penalty, if that has been made already.
    """
    if fit is None or spline.adaptation:
        basis, root = _basis_and_root(data, spline, spans)
        fit = fit or data.fit(basis, root, spline.scale)
        if spline.adaptation:
            fit = data.fit(basis, spline.adaptation.reweight(root, fit), spline.scale)
    return replace(fit, score=fit.score - spline.score_bonus)


def _gives_same_fit(data: BinnedCounts, spline: DensitySpline, other: DensitySpline) -> bool:
    """Whether two splines give the same fit before any adaptive penalty.

    Their axes are compared by value, because `linear` and `by_bin` coincide on equal bins.
    """
    is_same_model = spline._replace(axis=other.axis, adaptation=other.adaptation) == other
    return is_same_model and np.abs(spline.axis(data) - other.axis(data)).max() < 1e-9


def _fit(data: BinnedCounts, spline: DensitySpline, spans: int, lam: float | None = None) -> Candidate:
    return data.fit(*_basis_and_root(data, spline, spans), spline.scale, lam)


def _basis_and_root(data: BinnedCounts, spline: DensitySpline, spans: int) -> tuple[Floats, Floats]:
    """Return the spline's basis at the nodes, and the root of its penalty."""
    basis = cubic_basis(spline.axis(data), spans)
    root = differences(spans + 3, spline.order)
    if spline.is_periodic:
        # The last three coefficients repeat the first three.
        wrap = np.eye(spans)[np.arange(spans + 3) % spans]
        # Only a constant escapes the cyclic differences. The SVD drops that direction, and leaves independent rows.
        _, sizes, directions = np.linalg.svd((root @ wrap)[:spans])
        basis = basis @ wrap
        root = (sizes[:, None] * directions)[:-1]
    if spline.free_terms:
        terms = spline.free_terms(data)
        basis = np.hstack([basis, terms])
        root = np.pad(root, ((0, 0), (0, terms.shape[1])))
    return basis, root


def normal_mixtures(data: BinnedCounts) -> dict[str, Candidate]:
    """Fit mixtures of normals, adding one component at a time for as long as the bins outnumber the parameters."""
    most = min(_MOST_NORMALS, (len(data.counts) - 1) // 3)
    if not most:
        return {}
    mixture = _Mixture(data)
    mass = data.start * data.weights / (data.start @ data.weights)
    mean = mass @ data.nodes
    fits = [mixture.fit(np.array([0, mean, np.log(mass @ (data.nodes - mean) ** 2) / 2]))]
    while len(fits) < most:
        if len(fits) > 1 and fits[-1].score > fits[-2].score + _LARGEST_SCORE_RISE:
            break
        fits.append(mixture.fit(mixture.add_component(fits[-1].parameters)))
    return {"1 normal" if count == 1 else f"{count} normals": fit for count, fit in enumerate(fits, 1)}


class _Mixture:
    """The fitting of mixtures of normals to one histogram.

    A mixture's parameters are a flattened table with a column for each component. The three rows hold the log weights,
    the means and the log standard deviations.
    """

    def __init__(self, data: BinnedCounts) -> None:
        self.data = data
        self.log_sd_range = (np.log(_LEAST_SD_SHARE * np.diff(data.edges).min()), 1.0)

    def fit(self, start: Floats) -> Candidate:
        return fit_parametric(self.data, self._curve, start, self._prior(start))

    def add_component(self, parameters: Floats) -> Floats:
        """Return starting parameters for a mixture with one more component.

        Either the component that fits worst is split in two, or a new one is put in the bin whose count most exceeds
        its expectation. Both are tried for a few steps, and the better is returned.
        """
        data = self.data
        table = parameters.reshape(3, -1)
        by_normal = data.to_counts @ self._normals(parameters)[0]
        expected = by_normal.sum(axis=1) + _LEAST_EXPECTED * data.dispersions
        residuals = (data.counts - expected) / np.sqrt((expected + data.dispersions) * data.dispersions)
        # Each bin's squared residual is shared among the components, in proportion to their expected counts there.
        worst = np.argmax(residuals**2 / expected @ by_normal)
        peak = residuals.argmax()
        halves = table[:, [worst]] + _SPLIT * [[1], [np.exp(min(table[2, worst], 1))], [1]]
        missing = max(data.counts[peak] - expected[peak], data.dispersions[peak]) / data.counts.sum()
        added = [np.log(2 * missing), data.edges[peak : peak + 2].mean(), np.log(np.diff(data.edges)[peak])]
        starts = np.column_stack([np.delete(table, worst, axis=1), halves]), np.column_stack([table, added])
        trials = [
            minimize_deviance(data, self._curve, start.ravel(), self._prior(start), _TRIAL_STEPS) for start in starts
        ]
        return min(trials, key=lambda trial: trial[1])[0]

    def _normals(self, parameters: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the components' weighted densities and z-scores at the nodes, and their standard deviations."""
        log_weight, mean, log_sd = parameters.reshape(3, -1)
        log_sd = np.minimum(np.maximum(log_sd, self.log_sd_range[0]), self.log_sd_range[1])
        z = (self.data.nodes[:, None] - mean) / np.exp(log_sd)
        return safe_exp(log_weight - log_sd - z * z / 2) / np.sqrt(2 * np.pi), z, np.exp(log_sd)

    def _curve(self, parameters: Floats) -> tuple[Floats, Floats]:
        """Return the mixture's density at the nodes, and its Jacobian."""
        densities, z, sd = self._normals(parameters)
        return densities.sum(axis=1), np.concatenate([densities, densities * z / sd, densities * (z * z - 1)], axis=1)

    def _prior(self, parameters: Floats) -> Floats:
        """Return the prior precision of each parameter. That of a mean is divided by its component's variance."""
        precisions = np.full(parameters.size, _MIXTURE_PRIOR).reshape(3, -1)
        precisions[1] *= np.exp(-2 * parameters.reshape(3, -1)[2].clip(*self.log_sd_range))
        return precisions.ravel()


def as_tabulated(data: BinnedCounts) -> Candidate | None:
    """Return a candidate that reproduces the counts of a rough published table, or None for any other data.

    A table that comes with its mean summarises one population, and is not a draw from a smooth law. If it is as smooth
    as a random sample would be, the two readings agree, and smoothing helps. If it is rougher, as survey weights and
    heaping make it, then that roughness belongs to the population whose quantiles are wanted.

    The candidate is a smooth trend times a local effect for each half bin. It is used only if the counts are consistent
    with the mean. Its covariance is that of the fit in which REML shrinks the effects.
    """
    if data.mean is None or not _FEWEST_TABULATED_BINS <= len(data.counts) <= _MOST_TABULATED_BINS:
        return None
    basis, root = _trend_and_effects(data)
    shrunk = data.fit(basis, root)
    trend = np.exp(basis[:, len(root) :] @ shrunk.parameters[len(root) :])
    is_rough = _is_rough(data.counts / data.dispersions, data.expected(trend) / data.dispersions)
    if not is_rough or not _allows_mean(data, shrunk.values, data.mean):
        return None
    return replace(data.fit(basis, root, lam=_INTERPOLATING_LAM_SHARE * shrunk.lam), root=shrunk.root)


def _trend_and_effects(data: BinnedCounts) -> tuple[Floats, Floats]:
    """Return a basis for the log density, with the effects first and the trend last, and the root of its penalty.

    The penalty is a ridge on the effects alone. It gives each a prior variance in proportion to ``1 / count``, like the
    variance of a log count.
    """
    bins = len(data.counts)
    effects = cubic_basis(data.rank, 2 * bins)
    trend = np.polynomial.legendre.legvander(2 * log_axis(*data.from_near_edge) - 1, _TREND_DEGREE)
    counts = data.counts / data.dispersions
    padded = counts + counts.mean() / 10  # The effects in an empty bin must be penalised too.
    sizes = np.interp(np.arange(-1, 2 * bins + 2) / 2, np.arange(bins) + 0.5, padded)
    return np.hstack([effects, trend]), np.pad(np.diag(np.sqrt(sizes)), ((0, 0), (0, _TREND_DEGREE + 1)))


def _is_rough(counts: Floats, trend: Floats) -> bool:
    """Whether the counts zigzag about the trend by more than sampling would make them.

    The test is a chi-square test on the high-frequency half of the residuals' cosine transform. A smooth departure from
    the trend, such as a second mode, hardly affects that half.
    """
    residuals = 2 * (np.sqrt(counts + 3 / 8) - np.sqrt(trend + 3 / 8))  # Anscombe's transform gives variance 1.
    high_frequencies = fft.dct(residuals, norm="ortho")[len(counts) // 2 :]
    return bool(special.chdtrc(len(high_frequencies), high_frequencies @ high_frequencies) < _ROUGH_LEVEL)


def _allows_mean(data: BinnedCounts, values: Floats, mean: float) -> bool:
    """Whether the density with these ``values`` can be brought to the given ``mean`` without changing its counts.

    Tilting the density inside each bin moves the mean by up to half the standard deviation within bins. To move it
    further would take spikes at the edges of the bins.
    """
    sd_within_bins = np.sqrt(data.counts @ np.diff(data.edges) ** 2 / 12 / data.counts.sum())
    return bool(abs(np.average(data.nodes, weights=values * data.weights) - mean) <= sd_within_bins / 2)
