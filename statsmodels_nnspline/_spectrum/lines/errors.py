"""How well the lines are known, from the noise beneath them."""

from __future__ import annotations

import numpy as np

from ..._splines.arrays import Floats


def line_errors(powers: Floats, floors: Floats, bandwidth: float, spacing: float) -> Floats:
    """Rows of the standard errors of frequency and power. ``floors`` is the smooth spectrum at the lines.

    These are the Cramer-Rao bounds for a sinusoid in noise (Rife and Boorstyn, 1974), with one over ``bandwidth`` as
    the length of the record. A line that was read off ordinates is placed no better than by their ``spacing``.
    """
    noise = floors * bandwidth
    of_frequency = 3 * noise * bandwidth**2 / (2 * np.pi**2 * np.maximum(powers, noise)) + spacing**2 / 12
    return np.column_stack([np.sqrt(of_frequency), np.sqrt(noise) * np.sqrt(2 * powers + noise)])
