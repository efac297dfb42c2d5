"""A periodogram as the pilot fits see it: its likelihood, and the score that weighs one fit against another."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._estimation.candidates import CandidateData
from .._estimation.families import GAMMA
from .._splines.arrays import Floats

_PRICE = 4.0  # of a degree of freedom: twice Akaike's, since the best of many candidates is lucky as well as good


@dataclass(frozen=True, eq=False)
class Ordinates(CandidateData):
    """Gamma variables at nodes in [0, 1], seen by the log of a spectrum there."""

    family = GAMMA
    has_fixed_information = True

    nodes: Floats
    power: Floats
    shapes: Floats
    origin: float  # where zero frequency lies

    @property
    def observed(self) -> tuple[Floats, Floats]:
        return self.power, self.shapes

    def expected(self, values: Floats) -> Floats:
        return np.exp(np.clip(values, -150, 150))

    def standardized(self, expected: Floats, jacobian: Floats) -> Floats:
        """On the log scale, an ordinate's information is its shape, whatever its mean."""
        return jacobian * np.sqrt(self.shapes)[:, None]

    def score(self, values: Floats, root: Floats, edf: float) -> float:
        return self.deviance(values) + _PRICE * edf
