"""The candidates for a density's pilot: splines on several axes and scales, and mixtures of normals."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._estimation.candidates import (
    LOG,
    MILD,
    SQUARE_ROOT,
    Candidate,
    Loosening,
    Scale,
    cubic_basis,
    differences,
    log_axis,
)
from .._estimation.pilots import Ensemble, Rivals
from .._splines.arrays import Floats
from .counts import BinnedCounts
from .mixtures import normal_mixtures
from .tabulated import as_tabulated

_SPANS_PER_BIN = 0.8  # of a candidate's basis. More would let it swing within the bins, and cost time
_FEWEST_SPANS, _MOST_SPANS = 32, 100
_COMMON = 3.0  # the head start of the shapes that real data most often have, where the bins cannot tell them apart
_USED_UP = 0.5  # degrees of freedom per span, from which the basis limits a fit
_LOGNORMAL_OFFSET = 1 / 15  # of the mean's distance from the edge: smaller suits a spike there, larger a slope
_POWER_OFFSET = 1 / 50  # the same for the power of that distance, whose pole lies this far outside
_LARGEST_POWER_OFFSET = 0.002  # as a share of the range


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


class Recipe(NamedTuple):
    axis: Callable[[BinnedCounts], Floats]  # the nodes' places on it
    scale: Scale
    order: int  # of the penalised differences: heavy smoothing leaves a polynomial of one degree less
    free_terms: Callable[[BinnedCounts], Floats] | None = None  # unpenalised columns
    loosening: Loosening | None = None
    head_start: float = 0.0  # taken off its score
    is_periodic: bool = False


# Each is named after the family that it tends to under heavy smoothing, or after its axis or scale.
SPLINES = {
    "uniform": Recipe(by_bin, LOG, 1),
    "log-linear": Recipe(linear, LOG, 2),
    "square root": Recipe(linear, SQUARE_ROOT, 3),
    "by bin": Recipe(by_bin, LOG, 2, loosening=MILD),
    "skewed": Recipe(mildly_logged, LOG, 3),
    "lognormal": Recipe(logged, LOG, 3, head_start=_COMMON),
    "gamma": Recipe(linear, LOG, 2, power_of_distance, head_start=_COMMON),
}
PERIODIC = {
    "uniform": Recipe(linear, LOG, 2, is_periodic=True),
    "von Mises": Recipe(linear, LOG, 3, first_harmonic, is_periodic=True),
    "square root": Recipe(linear, SQUARE_ROOT, 3, is_periodic=True),
}
_RING = PERIODIC["uniform"]  # on a circle, it serves as both of the next two
_PROBE = Recipe(by_bin, LOG, 2)  # fitted first: it tells whether the basis is fine enough, and starts the others
_TILT = Recipe(linear, LOG, 2)  # what more smoothing than the automatic one tends to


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
            name: _candidate(started, recipe, spans, probe if _is_alike(data, recipe, first) else None)
            for name, recipe in splines.items()
        }
        candidates |= {} if is_periodic else normal_mixtures(started)
    # The metric is chi-square's. A plain sum of squares would not see a runner-up swing inside a wide, low bin.
    return Ensemble(candidates, partial(_fit, started, smoothest, spans), Rivals(splines, data.weights / data.heights))


def _candidate(data: BinnedCounts, recipe: Recipe, spans: int, fit: Candidate | None) -> Candidate:
    """``fit`` is this spline's fit under an even penalty, if that has been made already."""
    if fit is None or recipe.loosening:
        basis, root = _basis_and_root(data, recipe, spans)
        fit = fit or data.fit(basis, root, recipe.scale)
        if recipe.loosening:
            fit = data.fit(basis, recipe.loosening.of(root, fit), recipe.scale)
    return replace(fit, score=fit.score - recipe.head_start)


def _is_alike(data: BinnedCounts, recipe: Recipe, other: Recipe) -> bool:
    """Whether both give the same fit before any loosening. On equal bins, two of the axes are one."""
    is_same_model = recipe._replace(axis=other.axis, loosening=other.loosening) == other
    return is_same_model and np.abs(recipe.axis(data) - other.axis(data)).max() < 1e-9


def _fit(data: BinnedCounts, recipe: Recipe, spans: int, lam: float | None = None) -> Candidate:
    return data.fit(*_basis_and_root(data, recipe, spans), recipe.scale, lam)


def _basis_and_root(data: BinnedCounts, recipe: Recipe, spans: int) -> tuple[Floats, Floats]:
    basis, root = cubic_basis(recipe.axis(data), spans), differences(spans + 3, recipe.order)
    if recipe.is_periodic:  # the last three coefficients repeat the first
        wrap = np.eye(spans)[np.arange(spans + 3) % spans]
        _, sizes, directions = np.linalg.svd((root @ wrap)[:spans])
        basis, root = basis @ wrap, (sizes[:, None] * directions)[:-1]  # only a constant is free
    if recipe.free_terms:
        terms = recipe.free_terms(data)
        basis, root = np.hstack([basis, terms]), np.pad(root, ((0, 0), (0, terms.shape[1])))
    return basis, root
