"""The candidates for a density's pilot: penalised composite link models (Eilers 2007) and normal mixtures."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import PchipInterpolator

from .._splines import bernstein
from .._splines.arrays import Floats, Ints
from .likelihoods import poisson_deviances
from .pilots import Candidate, Pilot, adaptive, average, cubic_basis, differences, fit_parametric, fit_penalized

_FEWEST_SPANS, _MOST_SPANS = 36, 100
_MOST_NORMALS = 3
_TAIL_PRIOR = 5.0  # worth this many observations
_TRACE = 1e-9  # expected in every bin, so that a stray count never has likelihood zero


@dataclass(frozen=True, eq=False)
class BinnedCounts:
    """Counts between edges in [0, 1], seen by a density at Gauss nodes in cells that subdivide the bins."""

    counts: Floats
    edges: Floats
    cells: Floats
    mean: float | None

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
        """The histogram at the nodes, with a little in the empty bins."""
        padded = self.counts + min(0.5, self.counts.sum() / 20)
        return (padded / np.diff(self.edges) / padded.sum())[self.owner]

    @cached_property
    def to_counts(self) -> Floats:
        return (self.owner == np.arange(len(self.counts))[:, None]) * self.weights * self.counts.sum()

    @cached_property
    def to_mean_error(self) -> Floats:
        """A known mean, as an observation well within sampling error. The final fit meets it exactly."""
        if self.mean is None:
            return np.zeros(len(self.nodes))
        offsets = self.weights * (self.nodes - self.mean)
        return offsets * 3 * np.sqrt(self.counts.sum() / (self.heights @ (offsets * (self.nodes - self.mean))))

    @cached_property
    def to_stray_mass(self) -> Floats:
        """A weak prior that a very wide end bin holds a tail, not a second population at its far end.

        It acts as an empty bin. It weighs mass by how far it lies beyond four times the length of a tail that goes
        on from the next bin.
        """
        weights, widths = np.zeros(len(self.nodes)), np.diff(self.edges)
        for end, inner, edge in [(0, 1, 1), (len(widths) - 1, -2, -2)] if self.mean is None and len(widths) > 1 else []:
            if self.counts[end] and self.counts[inner]:
                reach = 4 * widths[inner] * max(self.counts[end] / self.counts[inner], 1)
                beyond = np.maximum(np.abs(self.nodes - self.edges[edge]) / reach - 1, 0)
                weights += _TAIL_PRIOR * beyond * self.to_counts[end] / self.counts[end]
        return weights

    def deviance(self, values: Floats) -> float:
        return float(poisson_deviances(self.counts, self.to_counts @ values + _TRACE).sum() + self._side_cost(values))

    def linearize(self, values: Floats, jacobian: Floats) -> tuple[Floats, Floats]:
        expected = self.to_counts @ values + _TRACE
        spread, stray = np.sqrt(expected), np.sqrt(self.to_stray_mass @ values + _TRACE)
        rows = (
            self.to_counts @ jacobian / spread[:, None],
            self.to_mean_error @ jacobian,
            self.to_stray_mass @ jacobian / stray,
        )
        return np.vstack(rows), np.append((self.counts - expected) / spread, [-self.to_mean_error @ values, -stray])

    def score(self, values: Floats, root: Floats, leverages: Floats) -> float:
        """Each bin predicted from the others, plus a price for each degree of freedom and for a loose curve.

        Counts cannot see what a curve does inside a bin; the last term can.
        """
        rest = np.maximum(1 - leverages[: len(self.counts)], 1e-7)
        deviances = poisson_deviances(self.counts, self.to_counts @ values + _TRACE)
        variance = self.weights @ np.einsum("ij,ij->i", root, root)
        left_out = np.sum(deviances / rest - np.log(rest)) + self._side_cost(values)
        return float(left_out + leverages.sum() + 3 * np.log(variance + 1e-300))

    def _side_cost(self, values: Floats) -> float:
        return float((self.to_mean_error @ values) ** 2 + 2 * self.to_stray_mass @ values)


class DensityPilots:
    def __init__(self, data: BinnedCounts) -> None:
        self.data = data
        self.spans = int(np.clip(len(data.counts), _FEWEST_SPANS, _MOST_SPANS))
        widths = np.diff(data.edges)
        self.plain = cubic_basis(data.nodes, self.spans)
        self.by_bin = None
        if widths.max() > 3.1 * widths.min():
            self.by_bin = cubic_basis(data.rank, self.spans)
        self.start = data.heights
        self.candidates = self._fit_all()

    def pilot(self, stiffening: float) -> Pilot:
        if stiffening == 1:
            return average(self.candidates)
        lam = min(stiffening * self.candidates["log-linear"].lam, 1e10)
        return average(
            self.candidates, self._log_fit(self.plain, differences(self.spans + 3, 2), lam), 1 - 1 / stiffening
        )

    def _fit_all(self) -> dict[str, Candidate]:
        """Each is named after the family that it tends to under heavy smoothing, or after its scale."""
        data, x = self.data, self.data.nodes
        second, third = differences(self.spans + 3, 2), differences(self.spans + 3, 3)
        if len(data.counts) < 3:  # too few bins to say more than how the density tilts
            return {"log-linear": self._log_fit(self.plain, second, 1e6)}
        fits = {"log-quadratic": self._log_fit(self.plain, third)}
        if self.by_bin is not None:
            fits["by bin"] = self._log_fit(self.by_bin, third)
        self.start = min(fits.values(), key=lambda fit: fit.score).values + 1e-4 * data.heights
        fits["log-linear"] = self._log_fit(self.plain, second)
        fits["adaptive"] = self._log_fit(self.plain, adaptive(third, fits["log-quadratic"], 0.6, 0.03))
        fits["square root"] = fit_penalized(data, self.plain, third, _square, np.sqrt(self.start), self._trust)

        centre = float(np.average(x, weights=self.start * data.weights))
        from_edge, centre = (
            (1 - x, 1 - centre) if centre > 0.5 + 1e-6 else (x, centre)
        )  # the edge that the mass is near
        skewed, logged = (np.log1p(from_edge / offset) / np.log1p(1 / offset) for offset in (centre, centre / 15))
        fits["skewed"] = self._log_fit(cubic_basis(skewed, self.spans), third)
        fits["lognormal"] = self._log_fit(cubic_basis(logged, self.spans), third)
        with_power = np.column_stack([self.plain, np.log(from_edge + min(0.002, centre / 50))])
        fits["gamma"] = self._log_fit(with_power, np.pad(second, ((0, 0), (0, 1))))
        fits |= _normal_mixtures(data, self.start)
        if data.mean is not None and 8 <= len(data.counts) <= _MOST_SPANS:
            fits |= self._as_tabulated(skewed, data.mean, min(fit.score for fit in fits.values()))
        return fits

    def _as_tabulated(self, u: Floats, mean: float, best_score: float) -> dict[str, Candidate]:
        """A trend times local effects that reproduce the counts and the mean.

        A table published with its mean describes one population. If it is rougher than a sample would be, as survey
        weights and heaping make it, that roughness is part of what it describes. The counts alone decide whether
        it is, so that a wrong mean on a smooth table still shows as misfit.
        """
        data, count = self.data, len(self.data.counts)
        effects = cubic_basis(data.rank, 2 * count)
        sizes = np.interp(
            np.arange(-1, 2 * count + 2) / 2, np.arange(count) + 0.5, data.counts + data.counts.mean() / 10
        )
        basis = np.hstack([effects, np.polynomial.legendre.legvander(2 * u - 1, 4)])
        root = np.pad(np.diag(np.sqrt(sizes)), ((0, 0), (0, 5)))
        alone = replace(data, mean=None)
        rough = self._log_fit(basis, root, data=alone)
        within_bins = np.sqrt(data.counts @ np.diff(data.edges) ** 2 / 12 / data.counts.sum())
        if abs(np.average(data.nodes, weights=rough.values * data.weights) - mean) > within_bins / 2:
            return {}  # only spikes at the edges of the bins could reconcile them
        # Two things must hold: the effects are mostly signal, and no smooth fit predicts left-out bins much better.
        evidence = 80 * (rough.edf / count - 0.57)
        if evidence < -20:
            return {}
        smooth = min(fit.score for fit in DensityPilots(alone).candidates.values())
        evidence += 2 * min(smooth - rough.score + 10, 0)
        exact = self._log_fit(basis, root, rough.lam / 1000)
        return {"as tabulated": replace(exact, root=rough.root, score=best_score - evidence)}

    @property
    def _trust(self) -> Floats:
        return np.minimum(self.start * self.data.weights * self.data.counts.sum() + 1e-3, 10)

    def _log_fit(
        self, basis: Floats, root: Floats, lam: float | None = None, data: BinnedCounts | None = None
    ) -> Candidate:
        return fit_penalized(data or self.data, basis, root, _exponential, np.log(self.start), self._trust, lam)


def _exponential(predictor: Floats) -> tuple[Floats, Floats]:
    values = np.exp(np.minimum(np.maximum(predictor, -200), 50))
    return values, values


def _square(predictor: Floats) -> tuple[Floats, Floats]:
    positive = np.maximum(predictor, 0)
    return positive**2, 2 * positive


def _normal_mixtures(data: BinnedCounts, start: Floats) -> dict[str, Candidate]:
    """Grown one normal at a time. The parameters are rows of log weights, means and log deviations."""
    x, narrowest = data.nodes, np.log(np.diff(data.edges).min() / 3)

    def parts(parameters: Floats) -> tuple[Floats, Floats, Floats]:
        log_weight, mean, log_sd = parameters.reshape(3, -1)
        log_sd = np.minimum(np.maximum(log_sd, narrowest), 1)
        z = (x[:, None] - mean) / np.exp(log_sd)
        return _exponential(log_weight - log_sd - z * z / 2)[0] / np.sqrt(2 * np.pi), z, np.exp(log_sd)

    def curve(parameters: Floats) -> tuple[Floats, Floats]:
        densities, z, sd = parts(parameters)
        return densities.sum(axis=1), np.concatenate([densities, densities * z / sd, densities * (z * z - 1)], axis=1)

    def fit(table: Floats, steps: int) -> Candidate:
        prior = 0.1 * np.stack(
            [np.ones_like(table[0]), np.exp(-2 * table[2].clip(narrowest, 1)), np.ones_like(table[0])]
        )
        return fit_parametric(data, curve, table.ravel(), prior.ravel(), steps)

    mass = start * data.weights / (start @ data.weights)
    fits = [fit(np.array([[0], [mass @ x], [np.log(mass @ (x - mass @ x) ** 2 + 1e-20) / 2]]), 10)]
    while len(fits) < min(_MOST_NORMALS, len(data.counts) // 3):
        table, by_part = fits[-1].parameters.reshape(3, -1), data.to_counts @ parts(fits[-1].parameters)[0]
        expected = by_part.sum(axis=1) + _TRACE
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
        better = min((fit(table, 3) for table in starts), key=lambda trial: data.deviance(trial.values))
        fits.append(fit(better.parameters.reshape(3, -1), 15))
    return {f"{count} normal{'s' * (count > 1)}": fit for count, fit in enumerate(fits, 1)}
