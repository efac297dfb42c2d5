"""Each pilot candidate, prior and special rule: how to take it out, and a scenario that it rescues.

`benchmarks.ablation` measures them all, and `tests/test_mechanisms.py` fails for any that stops paying its way.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple
from unittest import mock

import numpy as np

from statsmodels_nnspline._density import candidates as density_pilots
from statsmodels_nnspline._spectrum import candidates as arma
from statsmodels_nnspline._spectrum import candidates as spectrum_pilots


class Mechanism(NamedTuple):
    taken_out: Callable  # gives a context in which the package lacks it
    rescues: str  # a scenario of `benchmarks.accuracy` or `benchmarks.awkward`
    seeds: int = 4  # The test needs more repeats where each gives a single noisy number.


def replaced(name, value):
    return partial(mock.patch, f"statsmodels_nnspline.{name}", value)


def without_spline(module, name):
    return partial(
        mock.patch.object, module, "SPLINES", {key: row for key, row in module.SPLINES.items() if key != name}
    )


def without_order(*order):
    return partial(mock.patch.object, arma, "ORDERS", [each for each in arma.ORDERS if each != order])


def returning(value):
    return lambda *arguments, **options: value


def akaike(data, values, root, edf):
    return (
        data.deviance(values) + 3 * edf + 3 * np.log(data.weights @ (np.sum(root**2, axis=1) / data.heights) + 1e-300)
    )


def even_groups(totals, sizes, fit, base, most):
    return np.unique(np.append(base, len(totals)).astype(int))


def masked(series, power, test):
    from statsmodels_nnspline._spectrum.lines.masking import mask_lines

    return mask_lines(power, test), series.values


DENSITY_SPLINES = {
    "uniform": "uniform (12, 2000)",
    "log-linear": "decreasing",
    "square root": "two betas (12, 50000)",
    "by bin": "two humps in quantile bins",
    "skewed": "Pareto (12, 50000)",
    "lognormal": "lognormal (12, 50000)",
    "gamma": "gamma (12, 50000)",
}
DENSITY = {
    **{
        f"{name} candidate": Mechanism(without_spline(density_pilots, name), scenario)
        for name, scenario in DENSITY_SPLINES.items()
    },
    "normal mixtures": Mechanism(replaced("_density.candidates._MOST_NORMALS", 0), "separated (40, 50000)"),
    "a third normal": Mechanism(replaced("_density.candidates._MOST_NORMALS", 2), "trimodal (40, 50000)"),
    "as tabulated": Mechanism(replaced("_density.candidates._ROUGH_LEVEL", 0), "a survey's table, with its mean", 16),
    "a finer basis when used up": Mechanism(
        replaced("_density.candidates._MOST_EDF_PER_SPAN", np.inf), "claw (40, 50000)"
    ),
    "starting from a first fit": Mechanism(
        replaced("_density.candidates.BinnedCounts.start", property(lambda self: self.heights)), "mostly empty bins"
    ),
    "knots that follow the pilot": Mechanism(
        replaced("_density.problem._PROJECTION_ERROR", np.inf), "semicircle (12, 50000)"
    ),
    "leaving bins out in the score": Mechanism(
        replaced("_density.candidates.BinnedCounts.score", akaike), "uniform (12, 200)"
    ),
    "a penalty on a loose curve": Mechanism(
        replaced("_density.candidates._LOG_VARIANCE_PENALTY", 0), "uniform (12, 200)"
    ),
    "tails in wide end bins": Mechanism(replaced("_density.pilot.WIDE_BIN_RATIO", np.inf), "a far bound"),
    "more pieces at a jump": Mechanism(replaced("_density.pilot._PIECES_AT_A_JUMP", 0), "very skewed (40, 50000)"),
    "smoothing over heaps": Mechanism(replaced("_density.heaps._LEAST_DISPERSION", np.inf), "heaped ages"),
    "recentring on the shape": Mechanism(
        replaced(
            "_estimation.penalized_likelihood.PenalizedLikelihood._centred_on_feasible",
            lambda self, smoother, pilot: smoother,
        ),
        "decreasing",
    ),
}

SPECTRUM_SPLINES = {
    "log-frequency spline": "1/f (2048,)",
    "low-frequency spline": "von Karman (2048,)",
    "sharp spline": "band-limited (2048,)",
}
ARMA_ORDERS = {
    (0, 0): "white (2048,)",
    (2, 0): "Hann, no line",
    (4, 0): "AR(4) (256,)",
    (0, 8): "echo (2048,)",
    (1, 1): "1/f^2 on a floor (256,)",
    (2, 2): "long, a resonance",
    (4, 4): "a drifting line",
}
LINE_TEST = "_spectrum.lines.detection.LineTest"
SPECTRUM = {
    **{name: Mechanism(without_spline(spectrum_pilots, name), scenario) for name, scenario in SPECTRUM_SPLINES.items()},
    **{f"ARMA{order}": Mechanism(without_order(*order), scenario) for order, scenario in ARMA_ORDERS.items()},
    "spline with a peak": Mechanism(
        replaced("_spectrum.candidates._LEAST_PEAK_SCORE", np.inf), "a weak peak, far below Nyquist"
    ),
    "reflecting the ends": Mechanism(replaced("_spectrum.tapers._TOLERATED_LEAKAGE", 1e-30), "a ring-down"),
    "degrees of freedom by width": Mechanism(replaced("_spectrum.noise.dof_by_width", returning(None)), "rebinned"),
    "twice Akaike's penalty": Mechanism(replaced("_spectrum.candidates._EDF_PENALTY", 2), "white (2048,)"),
    "groups that follow the level": Mechanism(
        replaced("_spectrum.pilot.group_limits", even_groups), "long, a resonance"
    ),
    "finer groups at low frequencies": Mechanism(replaced("_spectrum.pilot._LOW_GROUPS", 1), "long, 1/f on a floor"),
    "keeping each peak's power": Mechanism(replaced("_spectrum.pilot._TOLERANCE", np.inf), "a line left in the curve"),
    "tapers against leakage": Mechanism(
        replaced("_spectrum.tapers._TOLERATED_LEAKAGE", np.inf), "band-limited (2048,)"
    ),
    "measuring the scatter": Mechanism(replaced("_spectrum.noise._FEWEST_ORDINATES", np.inf), "multitaper, no line"),
    "a margin at zero frequency": Mechanism(
        replaced("_spectrum.separation._MARGIN_PER_INFLATION", 0.01), "Hann, with the mean left in, no line"
    ),
    "subtracting sinusoids": Mechanism(
        replaced("_spectrum.separation.subtract_lines", masked), "series, close harmonics"
    ),
    "fitting the Dirichlet kernel": Mechanism(
        replaced("_spectrum.separation.remove_leakage", returning(None)), "periodogram, a very strong line"
    ),
    "masking a line's skirt": Mechanism(
        replaced("_spectrum.lines.masking._LEAST_SKIRT_RATIO", np.inf), "Hann, a very strong line"
    ),
    "lines at Nyquist": Mechanism(replaced(f"{LINE_TEST}.is_at_nyquist", returning(False)), "Hann, a line at Nyquist"),
    "telling resonances from lines": Mechanism(replaced(f"{LINE_TEST}.is_narrow", returning(True)), "a drifting line"),
    "a background without other lines": Mechanism(
        replaced(f"{LINE_TEST}.without_outliers", lambda self, power: power), "series, close harmonics"
    ),
}

SQUARES = "_estimation.least_squares"
CURVE = {
    "scatter within few ties": Mechanism(replaced(f"{SQUARES}._FEW_POINTS", 0), "five places, replicated"),
    "scatter within many ties": Mechanism(replaced(f"{SQUARES}._MANY_REPLICATES", np.inf), "rush hours, replicated"),
    "more knots where residuals agree": Mechanism(
        replaced(f"{SQUARES}._AUTOCORRELATION_Z_FOR_KNOTS", np.inf), "300 cycles"
    ),
    "a penalty that varies along x": Mechanism(
        replaced("_curve.adaptive_penalty._LEAST_GAIN", np.inf), "peaks of mixed widths"
    ),
    "a penalty that follows the spacing": Mechanism(
        replaced("_curve.adaptive_penalty._UNEVEN_SPACING_RATIO", np.inf), "a dose, sampled closely at first"
    ),
    "more knots where they are used up": Mechanism(
        replaced("_curve.adaptive_penalty._MOST_EDF_PER_PIECE", np.inf), "a faint narrow peak"
    ),
    "a light penalty at missed peaks": Mechanism(
        replaced("_curve.adaptive_penalty._MISSED_PEAK_GAIN", np.inf), "a faint narrow peak"
    ),
    "a penalty that allows for local noise": Mechanism(
        replaced("_curve.adaptive_penalty.local_variances", np.zeros_like), "counts with peaks"
    ),
    "a higher threshold under long-tailed noise": Mechanism(
        replaced("_curve.adaptive_penalty.PenaltySearch._overdispersion", returning(1.0)), "lognormal noise"
    ),
    "a penalty chosen without outliers": Mechanism(
        replaced("_curve.noise._GROSS_JUMP_RATIO", np.inf), "a gross outlier"
    ),
}

MECHANISMS = {"curve": CURVE, "density": DENSITY, "spectrum": SPECTRUM}
