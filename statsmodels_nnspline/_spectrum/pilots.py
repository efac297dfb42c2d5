"""The candidates for a spectrum's pilot: log-scale Whittle splines and ARMA spectra."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from .._estimation.grouping import gamma_fit, level_changes
from .._estimation.likelihoods import gamma_deviance
from .._estimation.pilots import (
    Candidate,
    Pilot,
    adaptive,
    average,
    cubic_basis,
    differences,
    fit_parametric,
    fit_penalized,
    identity,
)
from .._splines.arrays import Floats

_MOST_SPANS = 96
_PRICE = 4.0  # of a degree of freedom: twice Akaike's, since the best of many candidates is lucky as well as good
_ARMA_ORDERS = (
    *[(p, 0) for p in (0, 1, 2, 3, 4, 6, 8, 12)],
    *[(0, q) for q in (1, 2, 4, 8)],
    *[(1, 1), (2, 1), (2, 2), (3, 3), (4, 2), (4, 4), (6, 6)],
)


@dataclass(frozen=True, eq=False)
class Ordinates:
    """Gamma variables at nodes in [0, 1], seen by the log of a spectrum there."""

    nodes: Floats
    power: Floats
    shapes: Floats
    origin: float  # where zero frequency lies

    def deviance(self, values: Floats) -> float:
        return gamma_deviance(self._ratios(values), self.shapes)

    def linearize(self, values: Floats, jacobian: Floats) -> tuple[Floats, Floats]:
        root = np.sqrt(self.shapes)
        return jacobian * root[:, None], root * (self._ratios(values) - 1)

    def score(self, values: Floats, root: Floats, leverages: Floats) -> float:
        return self.deviance(values) + _PRICE * float(leverages.sum())

    def _ratios(self, values: Floats) -> Floats:
        return self.power * np.exp(-np.clip(values, -150, 150))


class SpectrumPilots:
    def __init__(self, data: Ordinates) -> None:
        self.data = data
        self.spans = int(np.clip(len(data.nodes) // 2, 2, _MOST_SPANS))
        self.plain = cubic_basis(data.nodes, self.spans)
        # Local means: a start above the ordinates is safe for scoring, and one far below is not.
        self.start = np.log(np.convolve(np.pad(data.power, 2, mode="edge"), np.ones(5) / 5, "valid"))
        self.candidates = self._fit_all()

    def pilot(self, stiffening: float) -> Pilot:
        if stiffening == 1:
            return average(self.candidates)
        lam = min(stiffening * self.candidates["spline"].lam, 1e12)
        oversmoothed = self._fit(self.plain, differences(self.spans + 3, 2), self.candidates["spline"].values, lam)
        return average(self.candidates, oversmoothed, 1 - 1 / stiffening)

    def _fit_all(self) -> dict[str, Candidate]:
        data, fits = self.data, {}
        for name, (u, spans) in self._axes().items():
            basis, root = cubic_basis(u, spans), differences(spans + 3, 2)
            fit = fits[name] = self._fit(basis, root, self.start)
            rounds = [("adaptive", 0.7, 0.03), ("sharp", 0.5, 0.003)]
            for kind, span, floor in rounds if name in ("spline", "spline by rank") else rounds[:1]:
                fit = fits[f"{kind} {name}"] = self._fit(basis, adaptive(root, fit, span, floor), fit.values)
        if data.origin <= 0:
            angles = np.pi * (data.nodes - data.origin) / (1 - data.origin)
            response = _minimum_phase(angles, min(fits.values(), key=lambda fit: fit.score).values)
            for p, q in _ARMA_ORDERS:
                if 4 * (p + q) < len(angles):
                    fits[f"ARMA({p}, {q})"] = _fit_arma(data, angles, response, p, q)
        return fits

    def _axes(self) -> dict[str, tuple[Floats, int]]:
        """Warped frequency axes, each with its number of spans."""
        x, origin = self.data.nodes, self.data.origin
        axes, fewer = {"spline": (x, self.spans)}, max(2 * self.spans // 3, 2)
        if origin <= 0:
            for name, offset in ("log-frequency spline", x[0] - origin), ("low-frequency spline", 0.04 * (1 - origin)):
                axes[name] = np.log1p(x / (offset - origin + 1e-12)) / np.log1p(1 / (offset - origin + 1e-12)), fewer
        if np.abs(x - np.linspace(x[0], x[-1], len(x))).max() > 0.03:
            axes["spline by rank"] = np.linspace(0, 1, len(x)), int(np.clip(len(x) // 6, self.spans, 2 * _MOST_SPANS))
        elif len(steps := level_changes(self.data.shapes * self.data.power, self.data.shapes, gamma_fit)) > 4:
            by_step = np.interp(np.arange(len(x)) + 0.5, steps, np.linspace(0, 1, len(steps)))
            smooth = gaussian_filter1d(by_step, 1.5, mode="nearest") + np.linspace(0, 1, len(x))
            axes["spline by rank"] = (smooth - smooth[0]) / np.ptp(smooth), self.spans
        return axes

    def _fit(self, basis: Floats, root: Floats, start: Floats, lam: float | None = None) -> Candidate:
        return fit_penalized(self.data, basis, root, identity, start, np.minimum(self.data.shapes, 10), lam)


def _minimum_phase(angles: Floats, log_power: Floats) -> np.ndarray:
    """The causal filter with this power, at the angles, by way of its cepstrum."""
    grid = np.linspace(0, np.pi, 2049)
    cepstrum = np.fft.irfft(np.interp(grid, angles, log_power))
    cepstrum[len(grid) :] = 0
    return np.exp(log_power / 2 + 1j * np.interp(angles, grid, np.fft.rfft(cepstrum).imag))


def _fit_arma(data: Ordinates, angles: Floats, response: np.ndarray, p: int, q: int) -> Candidate:
    """The parameters are the log level, then the AR and MA coefficients; the start is Steiglitz and McBride's."""
    lags = np.exp(-1j * np.outer(angles, np.arange(1, max(p, q) + 1)))

    def curve(parameters: Floats) -> tuple[Floats, Floats]:
        ar, ma = 1 + lags[:, :p] @ parameters[1 : p + 1], 1 + lags[:, :q] @ parameters[p + 1 :]
        ar_gain, ma_gain = np.abs(ar) ** 2 + 1e-30, np.abs(ma) ** 2 + 1e-30
        slopes = [np.ones((len(ar), 1)), (lags[:, :p] * (-2 * ar.conj() / ar_gain)[:, None]).real]
        slopes.append((lags[:, :q] * (2 * ma.conj() / ma_gain)[:, None]).real)
        return parameters[0] + np.log(ma_gain / ar_gain), np.hstack(slopes)

    design = np.column_stack([-lags[:, :p] * response[:, None], np.ones(len(angles)), lags[:, :q]])
    ar = np.ones(len(angles))
    for _ in range(4):
        weights = np.sqrt(data.shapes) / (np.abs(response * ar) + 1e-30)
        rows = design * weights[:, None]
        gram = (rows.conj().T @ rows).real
        solved = np.linalg.solve(gram + np.diag(1e-12 * np.diag(gram)), ((response * weights) @ rows.conj()).real)
        ar = 1 + lags[:, :p] @ solved[:p]
    start = np.concatenate([[0], solved[:p], solved[p + 1 :] / (solved[p] or 1)])
    start[0] = np.log(np.average(data.power * np.exp(-curve(start)[0]), weights=data.shapes))
    return fit_parametric(data, curve, start, np.full(len(start), 1e-4))
