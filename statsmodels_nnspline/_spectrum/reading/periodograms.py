"""Validation of the user's periodogram, and the folding of a symmetric two-sided one."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..._base import inputs
from ..._splines.arrays import Floats
from ..whittle import FEWEST_ORDINATES


class Periodogram(NamedTuple):
    """Ordinates in order of frequency."""

    freqs: Floats
    power: Floats
    dof: Floats


def checked(freqs: Any, power: Any, dof: Any) -> tuple[Floats, Floats, float | Floats]:
    """Return the frequencies, power and degrees of freedom as floats, or raise a ValueError if they are unusable.

    ``dof`` is one number, or one for each ordinate. The order of the ordinates is kept. Power may still be NaN,
    which the model allows in an excluded band.
    """
    f = inputs.finite_vector(freqs, "freqs")
    p = inputs.as_vector(power, "power")
    inputs.require_none(np.isinf(p), "power", "infinite", "drop those frequencies")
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
    dofs = inputs.finite_vector(dof, "dof")
    inputs.require_same_length(power=p, dof=dofs)
    inputs.require_none(dofs <= 0, "dof", "zero or negative", "a single periodogram has dof=2")
    return f, p, dofs


def _is_grid(values: Floats) -> bool:
    """Return whether the values, once sorted, are evenly spaced to within 0.1% of a step."""
    steps = np.diff(np.sort(values))
    return bool(steps.min() > 0 and np.ptp(steps) < 1e-3 * steps.mean())


def is_mirrored(freqs: Floats, power: Floats) -> bool:
    """Return whether the spectrum is two-sided and symmetric about zero frequency, as that of a real series is.

    One side may have one more ordinate than the other, since Nyquist is listed only once. Pairs with NaN are ignored.
    """
    if freqs.min() >= 0:
        return False
    order = np.argsort(np.abs(freqs), kind="stable")
    negative = order[freqs[order] < 0]
    positive = order[freqs[order] > 0]
    pairs = min(len(negative), len(positive))
    if not pairs or abs(len(negative) - len(positive)) > 1:
        return False
    negative = negative[:pairs]
    positive = positive[:pairs]
    is_known = ~np.isnan(power[negative] + power[positive])
    if not is_known.any():
        return False
    return np.allclose(freqs[negative], -freqs[positive], rtol=1e-6, atol=0) and np.allclose(
        power[negative[is_known]], power[positive[is_known]], rtol=1e-4, atol=1e-12 * np.nanmax(power)
    )


def in_order(freqs: Floats, power: Floats, dof: Floats | float, is_folded: bool) -> Periodogram:
    """Return the ordinates in order of frequency. Power that is NaN, as in an excluded band, becomes zero.

    To fold a spectrum, the side with more ordinates is kept, and its power is doubled. As in SciPy, zero frequency and
    Nyquist have no mirror image and are not doubled.
    """
    columns = np.array([freqs, np.nan_to_num(power), np.broadcast_to(dof, freqs.shape)])
    if is_folded:
        side = freqs <= 0 if np.sum(freqs < 0) > np.sum(freqs > 0) else freqs >= 0
        columns[1] *= 1 + ((freqs != 0) & (np.abs(freqs) <= np.abs(freqs[~side]).max() * (1 + 1e-6)))
        columns = np.abs(columns[:, side])
    return Periodogram(*columns[:, np.argsort(columns[0], kind="stable")])
