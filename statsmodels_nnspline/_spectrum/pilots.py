"""The candidates for a spectrum's pilot: splines of the log power on several axes, and ARMA spectra."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from .._estimation.candidates import (
    IDENTITY,
    MILD,
    SHARP,
    Candidate,
    Loosening,
    cubic_basis,
    differences,
    fit_penalized,
    log_axis,
)
from .._estimation.grouping import gamma_fit, level_changes
from .._estimation.pilots import Ensemble
from .._splines.arrays import Floats
from .arma import arma_spectra
from .ordinates import Ordinates

_MOST_SPANS = 96  # of a candidate's basis: its time grows with the cube of this
_LOG_AXIS_SPANS = 2 / 3  # the share of them that a log axis needs
_ORDINATES_PER_SPAN = 6  # on an uneven grid, which may have up to twice the spans
_UNEVEN = 0.03  # of the band: ordinates this far from an even grid already crowd where the detail is
_KNEE = 0.04  # of the band: where the low-frequency axis turns from linear to logarithmic
_PEAK_WIDTHS = 0.05, 0.1, 0.2  # These are a bump's standard deviations, as shares of its frequency.
_FEWEST_IN_PEAK = 8  # A bump spans at least so many ordinates. A narrower peak is a line, or is left to refinement.
_WORTH_A_PEAK = 2.0  # A bump with a lower z-score could never pay its price.

Axis = tuple[Floats, int]  # the places of the ordinates on it, and its number of spans


def linear(data: Ordinates) -> Axis:
    return data.nodes, int(np.clip(len(data.nodes) // 2, 2, _MOST_SPANS))


def log_frequency(data: Ordinates) -> Axis | None:
    return _logged(data, data.nodes[0] - data.origin)


def low_frequency(data: Ordinates) -> Axis | None:
    return _logged(data, _KNEE * (1 - data.origin))


def by_detail(data: Ordinates) -> Axis:
    """Gives room where the ordinates crowd or, if they are even, half of it to where their level changes."""
    (x, spans), even = linear(data), np.linspace(0, 1, len(data.nodes))
    if np.abs(x - (x[0] + np.ptp(x) * even)).max() > _UNEVEN:
        return even, int(np.clip(len(x) // _ORDINATES_PER_SPAN, spans, 2 * _MOST_SPANS))
    steps = level_changes(data.shapes * data.power, data.shapes, gamma_fit)
    by_step = np.interp(np.arange(len(x)) + 0.5, steps, np.linspace(0, 1, len(steps)))
    places = gaussian_filter1d(by_step, 1.5, mode="nearest") + even  # without kinks, which the curve would inherit
    return (places - places[0]) / np.ptp(places), spans


def _logged(data: Ordinates, knee: float) -> Axis | None:
    if data.origin > 0:  # two-sided
        return None
    return log_axis(data.nodes, knee - data.origin + 1e-12), max(int(_LOG_AXIS_SPANS * linear(data)[1]), 2)


def _peak_offsets(data: Ordinates) -> Floats:
    """A column for each bump that the ordinates resolve: their distances from it in log frequency, over its width."""
    logs, columns = np.log(data.nodes - data.origin), []
    for width in _PEAK_WIDTHS:
        offsets = np.clip(logs[:, None] / width - np.arange(np.ceil(logs[0] / width), logs[-1] / width), -20, 20)
        columns.append(offsets[:, np.sum(np.abs(offsets) < 2, axis=0) >= _FEWEST_IN_PEAK])
    return np.hstack(columns)


class Recipe(NamedTuple):
    """A cubic spline of the log power, under a penalty on its second differences."""

    axis: Callable[[Ordinates], Axis | None]
    loosenings: tuple[Loosening, ...] = ()


SPLINES = {
    "log-frequency spline": Recipe(log_frequency, (MILD,)),
    "low-frequency spline": Recipe(low_frequency, (MILD,)),
    "sharp spline": Recipe(by_detail, (MILD, SHARP)),
}


def spectrum_ensemble(data: Ordinates) -> Ensemble:
    """Fit every candidate to the ordinates. Their values are logs of the spectrum."""
    # The fits start from local means, since Fisher scoring is safe from above the ordinates but not from far below.
    start = np.log(np.convolve(np.pad(data.power, 2, mode="edge"), np.ones(5) / 5, "valid"))
    candidates, with_peak = {}, {}
    for name, recipe in SPLINES.items():
        if (axis := recipe.axis(data)) is None:
            continue
        basis, root = _basis_and_root(axis)
        fit = _fit(data, basis, root, start)
        if recipe.axis is log_frequency:
            with_peak = _with_peak(data, basis, root, start, fit)
        for loosening in recipe.loosenings:
            fit = _fit(data, basis, loosening.of(root, fit), fit.values)
        candidates[name] = fit
    if data.origin <= 0:  # An ARMA spectrum is symmetric about zero frequency, so it cannot fit a two-sided one.
        candidates |= arma_spectra(data, min(candidates.values(), key=lambda fit: fit.score).values)
    return Ensemble(candidates | with_peak, lambda lam: _fit(data, *_basis_and_root(linear(data)), start, lam))


def _with_peak(data: Ordinates, basis: Floats, root: Floats, start: Floats, smooth: Candidate) -> dict[str, Candidate]:
    """The log-frequency spline ``smooth`` plus one bump, at the place and width where that has the highest score test.

    A spline's single lam is set by the whole band, so a long smooth stretch would flatten a weak peak below it.
    The bump's price does not depend on the rest of the band.
    """
    if not (offsets := _peak_offsets(data)).size:
        return {}
    bumps = np.exp(-(offsets**2) / 2)
    weighted = bumps * data.shapes[:, None]
    scores = (data.power * np.exp(-smooth.values) - 1) @ weighted
    # The variance of a score is less by the part of its bump that the spline can follow.
    variances = np.sum(bumps * weighted, axis=0) - np.sum((smooth.root.T @ weighted) ** 2, axis=0)
    z_scores = scores / np.sqrt(np.maximum(variances, 1e-6))
    if not z_scores.max() > _WORTH_A_PEAK:
        return {}
    # The bump's derivatives let it move and widen, so the price and the intervals count all three parameters.
    offset, bump = offsets[:, z_scores.argmax()], bumps[:, z_scores.argmax()]
    basis, root = np.column_stack([basis, bump, bump * offset, bump * offset**2]), np.pad(root, ((0, 0), (0, 3)))
    return {"spline with a peak": _fit(data, basis, root, start, first_lam=smooth.lam)}


def _basis_and_root(axis: Axis) -> tuple[Floats, Floats]:
    places, spans = axis
    return cubic_basis(places, spans), differences(spans + 3, 2)


def _fit(
    data: Ordinates, basis: Floats, root: Floats, start: Floats, lam: float | None = None, first_lam: float = 1.0
) -> Candidate:
    return fit_penalized(data, basis, root, IDENTITY, start, np.minimum(data.shapes, 10), lam, first_lam)
