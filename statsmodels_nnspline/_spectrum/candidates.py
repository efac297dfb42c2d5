"""The candidates for a spectrum's pilot, fitted to the ordinates of a periodogram by Whittle's likelihood.

Each ordinate is taken to be a gamma variable whose mean is the spectrum, and a candidate's values are the log of the
spectrum. There are three kinds of candidate:

- Penalised splines on two axes of frequency, listed in `SPLINES`.
- The log-frequency spline plus one Gaussian bump, for a weak peak: see `_with_peak`.
- ARMA spectra of the orders in `ORDERS`: see `arma_spectra`.

`spectrum_ensemble` fits them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.ndimage import gaussian_filter1d

from .._estimation.candidates import (
    IDENTITY,
    MILD,
    SHARP,
    Candidate,
    CandidateData,
    PenaltyAdaptation,
    cubic_basis,
    differences,
    fit_parametric,
    fit_penalized,
    log_axis,
)
from .._estimation.families import GAMMA
from .._estimation.grouping import gamma_block_likelihood, level_changes
from .._estimation.pilot import Ensemble
from .._splines.arrays import EPS, Floats

# The score's penalty for a degree of freedom, in deviance. It is twice Akaike's, because the best of many candidates
# owes part of its fit to chance.
_EDF_PENALTY = 4.0

# The most spans of a spline's basis. The time of a fit grows with the cube of their number.
_MOST_SPANS = 96
# A logarithmic axis needs only this share of the spans of a linear one.
_LOG_AXIS_SPANS = 2 / 3
# On an uneven grid, `by_detail` allows a span for this many ordinates, up to twice `_MOST_SPANS`.
_ORDINATES_PER_SPAN = 6
# A grid is uneven if an ordinate lies this share of the band away from its place on an even grid. Its ordinates then
# already crowd where the detail is.
_UNEVEN_GRID = 0.03

# The standard deviations that are tried for a bump, as shares of its frequency.
_PEAK_WIDTHS = 0.05, 0.1, 0.2
# A bump must have this many ordinates within two standard deviations of its centre. A narrower peak is a line, or is
# left to refinement.
_FEWEST_IN_PEAK = 8
# A bump with a lower z-score could never gain enough deviance to offset the penalty for its parameters.
_LEAST_PEAK_SCORE = 2.0

# The ARMA orders (p, q) that are tried. They are few, because an order that is a little too high costs little, and the
# orders between would only add fits that win by chance.
ORDERS = (0, 0), (2, 0), (4, 0), (0, 8), (1, 1), (2, 2)
# An order is tried only if there are more than this many ordinates for each of its p + q coefficients.
_ORDINATES_PER_PARAMETER = 4
# The Steiglitz-McBride iterations that start an ARMA fit. More rarely change which optimum is found.
_REWEIGHTINGS = 4
# The prior precision of the ARMA parameters. It matters only where poles and zeros cancel, and leave them undetermined.
_WEAK_PRIOR = 1e-4
# This is added to a filter's gain, which would be zero if a root of its polynomial lay on an ordinate.
_LEAST_FILTER_GAIN = 1e-30

# An axis for a spline is given by the places of the ordinates on it, from 0 to 1, and by its number of spans.
SplineAxis = tuple[Floats, int]


@dataclass(frozen=True, eq=False)
class Ordinates(CandidateData):
    """The ordinates of a periodogram, as the data for a candidate whose values are the log spectrum at the nodes."""

    family = GAMMA
    has_fixed_information = True

    nodes: Floats  # The frequencies, with the band mapped to [0, 1].
    power: Floats
    shapes: Floats  # The gamma shape of each ordinate, which is half its degrees of freedom.
    origin: float  # The place of zero frequency on the scale of the nodes. It is positive for a two-sided spectrum.
    # Each row holds the ends of a bridge across an excluded band: see `exclusion`.
    bridges: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    # This flag is set if the first Fourier frequency was given all the power below it, as one series' periodogram is.
    first_holds_slowest: bool = True

    @property
    def observed(self) -> tuple[Floats, Floats]:
        return self.power, self.shapes

    @property
    def lowest_frequency(self) -> float:
        """The least positive distance of an ordinate from zero frequency, on the scale of the nodes."""
        return float(np.abs(self.nodes[self.nodes != self.origin] - self.origin).min())

    def expected(self, values: Floats) -> Floats:
        return np.exp(np.clip(values, -150, 150))

    def standardized(self, expected: Floats, jacobian: Floats) -> Floats:
        """On the log scale, an ordinate's information is its shape, whatever its mean."""
        return jacobian * np.sqrt(self.shapes)[:, None]

    def score(self, values: Floats, root: Floats, edf: float) -> float:
        return self.deviance(values) + _EDF_PENALTY * edf


def linear(data: Ordinates) -> SplineAxis:
    """Return the axis of frequency itself, with a span for every two ordinates, up to `_MOST_SPANS`."""
    return data.nodes, int(np.clip(len(data.nodes) // 2, 2, _MOST_SPANS))


def log_frequency(data: Ordinates) -> SplineAxis | None:
    """Return an axis that is logarithmic from about the lowest ordinate upwards, or None for a two-sided spectrum."""
    if data.origin > 0:
        return None
    places = log_axis(data.nodes, data.lowest_frequency - data.origin + 1e-12)
    return places, max(int(_LOG_AXIS_SPANS * linear(data)[1]), 2)


def by_detail(data: Ordinates) -> SplineAxis:
    """Return an axis that puts more knots where the spectrum has detail.

    On an uneven grid the axis is the rank of the ordinates, so the knots crowd where they do. On an even grid, half of
    the axis is spread evenly, and the other half is shared equally among the stretches of about constant level.
    """
    x, spans = linear(data)
    even = np.linspace(0, 1, len(data.nodes))
    if np.abs(x - (x[0] + np.ptp(x) * even)).max() > _UNEVEN_GRID:
        return even, int(np.clip(len(x) // _ORDINATES_PER_SPAN, spans, 2 * _MOST_SPANS))
    steps = level_changes(data.shapes * data.power, data.shapes, gamma_block_likelihood)
    by_step = np.interp(np.arange(len(x)) + 0.5, steps, np.linspace(0, 1, len(steps)))
    # The axis is smoothed, because a kink in it would become a kink in the curve.
    places = gaussian_filter1d(by_step, 1.5, mode="nearest") + even
    return (places - places[0]) / np.ptp(places), spans


def _peak_offsets(data: Ordinates) -> Floats:
    """Return ``(log frequency - centre) / width``, with a row for each ordinate and a column for each possible bump.

    The centres lie one width apart. Bumps that cover too few ordinates are left out.
    """
    logs = np.log(np.maximum(data.nodes - data.origin, data.lowest_frequency))
    columns = []
    for width in _PEAK_WIDTHS:
        offsets = np.clip(logs[:, None] / width - np.arange(np.ceil(logs[0] / width), logs[-1] / width), -20, 20)
        columns.append(offsets[:, np.sum(np.abs(offsets) < 2, axis=0) >= _FEWEST_IN_PEAK])
    return np.hstack(columns)


class SpectrumSpline(NamedTuple):
    """A cubic spline of the log power, under a penalty on its second differences."""

    axis: Callable[[Ordinates], SplineAxis | None]  # Returns None if the axis does not suit the data.
    adaptations: tuple[PenaltyAdaptation, ...] = ()  # The spline is fitted again under each of these in turn.


SPLINES = {
    "log-frequency spline": SpectrumSpline(log_frequency, (MILD,)),
    "sharp spline": SpectrumSpline(by_detail, (MILD, SHARP)),
}


def spectrum_ensemble(data: Ordinates) -> Ensemble:
    """Fit every candidate to the ordinates. Their values are logs of the spectrum."""
    # The fits start from local means, since Fisher scoring is safe from above the ordinates but not from far below.
    start = np.log(np.convolve(np.pad(data.power, 2, mode="edge"), np.ones(5) / 5, "valid"))
    candidates = {}
    with_peak = {}
    for name, spline in SPLINES.items():
        if (axis := spline.axis(data)) is None:
            continue
        basis, root = _basis_and_root(axis)
        fit = _fit(data, basis, root, start)
        if spline.axis is log_frequency:
            with_peak = _with_peak(data, basis, root, start, fit)
        for adaptation in spline.adaptations:
            fit = _fit(data, basis, adaptation.reweight(root, fit), fit.values)
        candidates[name] = fit
    if data.origin <= 0:  # An ARMA spectrum is symmetric about zero frequency, so it cannot fit a two-sided one.
        candidates |= arma_spectra(data, min(candidates.values(), key=lambda fit: fit.score).values)
    # Values with hardly any noise may have more detail than a spline can follow. The data are then their own best fit.
    if min(fit.score for fit in candidates.values()) > _EDF_PENALTY * len(data.nodes):
        candidates["the ordinates themselves"] = _saturated(data)
    return Ensemble(candidates | with_peak, lambda lam: _fit(data, *_basis_and_root(linear(data)), start, lam))


def _saturated(data: Ordinates) -> Candidate:
    """Return the fit that has a parameter for each ordinate. The variance of a log ordinate is about 1 / shape."""
    values = np.log(data.power)
    root = np.diag(data.shapes**-0.5)
    return Candidate(
        values, root, len(values), data.score(values, root, len(values)), parameters=values, converged=True
    )


def _with_peak(data: Ordinates, basis: Floats, root: Floats, start: Floats, smooth: Candidate) -> dict[str, Candidate]:
    """Fit the log-frequency spline plus one Gaussian bump, unless no bump could improve on its fit ``smooth``.

    The bump takes the place and the width at which Rao's score test gives the highest z-score. A spline's single lam is
    set by the whole band, so a long smooth stretch would flatten a weak peak at a lower frequency. The penalty for a
    bump does not depend on the rest of the band.
    """
    if not (offsets := _peak_offsets(data)).size:
        return {}
    bumps = np.exp(-(offsets**2) / 2)
    weighted = bumps * data.shapes[:, None]
    scores = (data.power * np.exp(-smooth.values) - 1) @ weighted
    # The part of a bump that the spline can follow is taken off the variance of its score.
    variances = np.sum(bumps * weighted, axis=0) - np.sum((smooth.root.T @ weighted) ** 2, axis=0)
    z_scores = scores / np.sqrt(np.maximum(variances, 1e-6))
    if not z_scores.max() > _LEAST_PEAK_SCORE:
        return {}
    # The bump's derivatives in its centre and width are columns too, so that it can move and widen. The degrees of
    # freedom and the intervals then count all three parameters. None of the three is penalised.
    offset = offsets[:, z_scores.argmax()]
    bump = bumps[:, z_scores.argmax()]
    basis = np.column_stack([basis, bump, bump * offset, bump * offset**2])
    root = np.pad(root, ((0, 0), (0, 3)))
    return {"spline with a peak": _fit(data, basis, root, start, first_lam=smooth.lam)}


def _basis_and_root(axis: SplineAxis) -> tuple[Floats, Floats]:
    """Return the basis at the ordinates, and the root of the penalty on second differences."""
    places, spans = axis
    return cubic_basis(places, spans), differences(spans + 3, 2)


def _fit(
    data: Ordinates, basis: Floats, root: Floats, start: Floats, lam: float | None = None, first_lam: float = 1.0
) -> Candidate:
    return fit_penalized(data, basis, root, IDENTITY, start, np.minimum(data.shapes, 10), lam, first_lam)


def arma_spectra(data: Ordinates, log_power: Floats) -> dict[str, Candidate]:
    """Fit an ARMA spectrum of each order for which there are enough ordinates.

    The fits start from ``log_power``, a smooth log spectrum. The top of the band is taken for the Nyquist frequency.
    """
    angles = np.pi * (data.nodes - data.origin) / (1 - data.origin)
    response = _minimum_phase(angles, log_power)
    orders = [(p, q) for p, q in ORDERS if _ORDINATES_PER_PARAMETER * (p + q) < len(angles)]
    # Column k - 1 holds exp(-i k angle). The transpose stores the array by columns, which is how it is read.
    lags = np.exp(-1j * np.outer(np.arange(1, np.max(ORDERS) + 1), angles)).T
    return {f"ARMA({p}, {q})": _fit_arma(data, lags, response, p, q) for p, q in orders}


def _minimum_phase(angles: Floats, log_power: Floats) -> np.ndarray:
    """Return the frequency response, at the ``angles``, of the minimum-phase filter with this log spectrum.

    Its phase is the imaginary part of the Fourier transform of the causal half of the cepstrum.
    """
    grid = np.linspace(0, np.pi, 2049)
    cepstrum = np.fft.irfft(np.interp(grid, angles, log_power))
    cepstrum[len(grid) :] = 0
    return np.exp(log_power / 2 + 1j * np.interp(angles, grid, np.fft.rfft(cepstrum).imag))


def _fit_arma(data: Ordinates, lags: np.ndarray, response: np.ndarray, p: int, q: int) -> Candidate:
    """Fit ``log spectrum = level + log(|MA|^2 / |AR|^2)``, starting from the frequency ``response`` of a smooth fit.

    AR and MA are polynomials in ``exp(-i angle)``, of degrees ``p`` and ``q`` and with the constant term 1. The
    parameters are the level, then the AR coefficients, then the MA coefficients.
    """

    def curve(parameters: Floats) -> tuple[Floats, Floats]:
        ar, ma = 1 + lags[:, :p] @ parameters[1 : p + 1], 1 + lags[:, :q] @ parameters[p + 1 :]
        ar_gain, ma_gain = np.abs(ar) ** 2 + _LEAST_FILTER_GAIN, np.abs(ma) ** 2 + _LEAST_FILTER_GAIN
        slopes = np.ones((len(ar), len(parameters)), order="F")
        slopes[:, 1 : p + 1] = (lags[:, :p] * (-2 * ar.conj() / ar_gain)[:, None]).real
        slopes[:, p + 1 :] = (lags[:, :q] * (2 * ma.conj() / ma_gain)[:, None]).real
        return parameters[0] + np.log(ma_gain / ar_gain), slopes

    start = np.append(0, _steiglitz_mcbride(lags[:, :p], lags[:, :q], response, data.shapes))
    # Given the coefficients, this level maximises the likelihood.
    start[0] = np.log(np.average(data.power * np.exp(-curve(start)[0]), weights=data.shapes))
    return fit_parametric(data, curve, start, np.full(len(start), _WEAK_PRIOR))


def _steiglitz_mcbride(ar_lags: np.ndarray, ma_lags: np.ndarray, response: np.ndarray, shapes: Floats) -> Floats:
    """Return the AR and then the MA coefficients of a filter near ``response``, by the Steiglitz-McBride iteration.

    The equation ``AR * response = MA`` is linear in the coefficients, and is solved by least squares. Each round
    divides it by ``|AR * response|`` from the round before, so that its error approaches the filter's relative error.
    """
    p = ar_lags.shape[1]
    ar = np.ones(len(response))
    columns = np.vstack([-ar_lags.T * response, ar, ma_lags.T, response])  # The last is the right-hand side.
    for _ in range(_REWEIGHTINGS if p else 1):
        # Viewed as floats, each complex equation becomes two real ones. QR then reduces them to a small triangle.
        weighted = (
            (columns * (np.sqrt(shapes) / (np.abs(response * ar) + _LEAST_FILTER_GAIN))).copy(order="C").view(float)
        )
        triangle = np.triu(lapack.dgeqrf(weighted.T, overwrite_a=True)[0][: len(columns)])
        norms = np.linalg.norm(triangle[:, :-1], axis=0)
        solved = np.linalg.lstsq(triangle[:, :-1] / norms, triangle[:, -1], rcond=EPS * weighted.shape[1])[0] / norms
        ar = 1 + ar_lags @ solved[:p]
    # The constant term of MA was left free, and is now scaled to 1.
    return np.append(solved[:p], solved[p + 1 :] / (solved[p] or 1))
