"""The candidates for a density's pilot: penalised composite link models (Eilers 2007) and normal mixtures."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._estimation.pilots import (
    Candidate,
    Pilot,
    adaptive,
    average,
    cubic_basis,
    differences,
    exponential,
    fit_penalized,
    square,
)
from .._splines.arrays import Floats
from .counts import BinnedCounts
from .mixtures import normal_mixtures

_FEWEST_SPANS, _MOST_SPANS = 32, 100


class DensityPilots:
    def __init__(self, data: BinnedCounts) -> None:
        self.data = data
        self.start = data.heights / (1 + data.remoteness) ** 4
        self._set_spans(int(np.clip(0.8 * len(data.counts), _FEWEST_SPANS, _MOST_SPANS)))
        first = self._log_fit(self.plain, differences(self.spans + 3, 3))
        if first.edf > self.spans / 2 and self.spans < min(len(data.counts), _MOST_SPANS):  # it uses its basis up
            self._set_spans(min(len(data.counts), _MOST_SPANS))
            first = self._log_fit(self.plain, differences(self.spans + 3, 3))
        self.candidates = self._fit_all(first)

    def pilot(self, stiffening: float) -> Pilot:
        if stiffening == 1:
            return average(self.candidates)
        lam = min(stiffening * self.candidates["log-linear"].lam, 1e10)
        return average(
            self.candidates, self._log_fit(self.plain, differences(self.spans + 3, 2), lam), 1 - 1 / stiffening
        )

    def _set_spans(self, spans: int) -> None:
        self.spans, self.plain = spans, cubic_basis(self.data.nodes, spans)

    def _fit_all(self, log_quadratic: Candidate) -> dict[str, Candidate]:
        """Each is named after the family that it tends to under heavy smoothing, or after its scale."""
        data, x = self.data, self.data.nodes
        second, third = differences(self.spans + 3, 2), differences(self.spans + 3, 3)
        if len(data.counts) < 3:  # too few bins to say more than how the density tilts
            return {"log-linear": self._log_fit(self.plain, second, 1e6)}
        fits = {"log-quadratic": log_quadratic}
        if np.diff(data.edges).max() > 3.1 * np.diff(data.edges).min():
            fits["by bin"] = self._log_fit(cubic_basis(data.rank, self.spans), third)
        self.start = min(fits.values(), key=lambda fit: fit.score).values + 1e-4 * self.start
        fits["log-linear"] = self._log_fit(self.plain, second)
        fits["adaptive"] = self._log_fit(self.plain, adaptive(third, fits["log-quadratic"], 0.6, 0.03))
        fits["square root"] = fit_penalized(data, self.plain, third, square, np.sqrt(self.start), self._trust)

        centre = float(np.average(x, weights=self.start * data.weights))
        from_edge, centre = (
            (1 - x, 1 - centre) if centre > 0.5 + 1e-6 else (x, centre)
        )  # the edge that the mass is near
        skewed, logged = (np.log1p(from_edge / offset) / np.log1p(1 / offset) for offset in (centre, centre / 15))
        fits["skewed"] = self._log_fit(cubic_basis(skewed, self.spans), third)
        fits["lognormal"] = self._log_fit(cubic_basis(logged, self.spans), third)
        with_power = np.column_stack([self.plain, np.log(from_edge + min(0.002, centre / 50))])
        fits["gamma"] = self._log_fit(with_power, np.pad(second, ((0, 0), (0, 1))))
        fits |= normal_mixtures(data, self.start)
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
        return fit_penalized(data or self.data, basis, root, exponential, np.log(self.start), self._trust, lam)
