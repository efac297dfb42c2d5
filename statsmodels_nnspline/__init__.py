"""Exactly nonnegative smoothing splines, densities and spectra for statsmodels."""

from ._models.batch import fit_many
from ._models.curve import NonnegSpline, NonnegSplineResults
from ._models.density import NonnegSplineDensity
from ._models.density_results import NonnegSplineDensityResults
from ._models.results import from_state
from ._models.spectrum import NonnegSplineSpectrum
from ._models.spectrum_results import NonnegSplineSpectrumResults

__version__ = "0.1.0"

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
