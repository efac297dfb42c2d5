"""Exactly nonnegative smoothing splines, densities and spectra for statsmodels.

To follow a fit through the source, start at `SplineModel._fit` in _base/model.py, and `run` in _estimation/pipeline.py.
docs/architecture.md has the layout and a glossary.
"""

from ._base.batch import fit_many
from ._base.results import from_state
from ._curve.model import NonnegSpline
from ._curve.results import NonnegSplineResults
from ._density.model import NonnegSplineDensity
from ._density.results import NonnegSplineDensityResults
from ._spectrum.model import NonnegSplineSpectrum
from ._spectrum.results import NonnegSplineSpectrumResults

__version__ = "0.2.0"

__all__ = [
    "NonnegSpline",
    "NonnegSplineDensity",
    "NonnegSplineDensityResults",
    "NonnegSplineResults",
    "NonnegSplineSpectrum",
    "NonnegSplineSpectrumResults",
    "fit_many",
    "from_state",
]
