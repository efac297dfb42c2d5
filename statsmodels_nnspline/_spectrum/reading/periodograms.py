"""Spectra as people have them, checked and put in order."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._base import inputs
from ..._splines.arrays import Floats
from ..separation import FEWEST_ORDINATES


def checked(freqs: Any, power: Any, dof: Any) -> tuple[Floats, Floats, float | Floats]:
    f, p = inputs.finite_vector(freqs, "freqs"), inputs.finite_vector(power, "power", "drop those frequencies")
    inputs.require_same_length(freqs=f, power=p)
    if len(f) > 3 and _is_grid(p) and not _is_grid(f) and np.ptp(np.sign(np.diff(f))) > 0:
        raise ValueError("power is an even grid and freqs is not, so they look swapped: pass freqs first, then power")
    inputs.require_none(p < 0, "power", "negative", "if it is in dB, pass 10 ** (power / 10)")
    if not np.diff(np.sort(f)).all():
        raise ValueError("freqs has repeated values: average their power, and raise dof to match")
    if len(f) < FEWEST_ORDINATES + 2:
        raise ValueError(f"freqs has only {len(f)} values: a spectrum needs at least {FEWEST_ORDINATES + 2}")
    if np.ndim(dof) == 0:
        return f, p, inputs.number(dof, "dof", positive=True)
    each = inputs.finite_vector(dof, "dof")
    inputs.require_same_length(power=p, dof=each)
    inputs.require_none(each <= 0, "dof", "zero or negative", "a single periodogram has dof=2")
    return f, p, each


def _is_grid(values: Floats) -> bool:
    steps = np.diff(np.sort(values))
    return bool(steps.min() > 0 and np.ptp(steps) < 1e-3 * steps.mean())


def is_mirrored(freqs: Floats, power: Floats) -> bool:
    """Whether these are both halves of a real series' spectrum."""
    order = np.argsort(np.abs(freqs), kind="stable")
    below, above = order[freqs[order] < 0], order[freqs[order] > 0]
    pairs = min(len(below), len(above))
    if not pairs or abs(len(below) - len(above)) > 1:
        return False
    below, above = below[:pairs], above[:pairs]
    return np.allclose(freqs[below], -freqs[above], rtol=1e-6, atol=0) and np.allclose(
        power[below], power[above], rtol=1e-4, atol=1e-12 * power.max()
    )


def folded(freqs: Floats, power: Floats, dof: Floats) -> tuple[Floats, Floats, Floats]:
    """The one-sided spectrum. As in SciPy, 0 and Nyquist have no mirror image and are not doubled."""
    side = freqs <= 0 if np.sum(freqs < 0) > np.sum(freqs > 0) else freqs >= 0
    has_image = (freqs != 0) & (np.abs(freqs) <= np.abs(freqs[~side]).max() * (1 + 1e-6))
    return np.abs(freqs[side]), (power * (1 + has_image))[side], dof[side]
