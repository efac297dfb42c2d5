"""The candidates and rules of a spectrum's fit."""

import numpy as np

from benchmarks.mechanisms.removal import Mechanism, replaced, returning, without_entry
from statsmodels_nnspline._estimation import pipeline
from statsmodels_nnspline._spectrum import candidates, pilot
from statsmodels_nnspline._spectrum.lines import masking, sinusoids
from statsmodels_nnspline._spectrum.lines.detection import LineTest
from statsmodels_nnspline._spectrum.ordinates import noise, separation
from statsmodels_nnspline._spectrum.series import tapers


def even_groups(totals, sizes, fit, base, most):
    return np.unique(np.append(base, len(totals)).astype(int))


def without_order(order):
    return replaced(candidates, "ORDERS", [each for each in candidates.ORDERS if each != order])


SPECTRUM_SPLINES = {
    "log-frequency spline": "1/f (2048,)",
    "sharp spline": "band-limited (2048,)",
}
ARMA_ORDERS = {
    (0, 0): "white (2048,)",
    (2, 0): "Hann, no line",
    (4, 0): "AR(4) (256,)",
    (0, 8): "echo (2048,)",
    (1, 1): "1/f^2 on a floor (256,)",
    (2, 2): "long, a resonance",
}
SPECTRUM = {
    **{name: Mechanism(without_entry(candidates, "SPLINES", name), case) for name, case in SPECTRUM_SPLINES.items()},
    **{f"ARMA{order}": Mechanism(without_order(order), scenario) for order, scenario in ARMA_ORDERS.items()},
    "spline with a peak": Mechanism(
        replaced(candidates, "_LEAST_PEAK_SCORE", np.inf), "a weak peak, far below Nyquist"
    ),
    "twice Akaike's penalty": Mechanism(replaced(candidates, "_EDF_PENALTY", 2), "white (2048,)"),
    "groups that follow the level": Mechanism(replaced(pilot, "group_limits", even_groups), "long, a resonance"),
    "finer groups at low frequencies": Mechanism(replaced(pilot, "_LOW_GROUPS", 1), "long, 1/f on a floor"),
    "keeping each peak's power": Mechanism(replaced(pilot, "_TOLERANCE", np.inf), "a line left in the curve"),
    "refinement": Mechanism(replaced(pipeline, "_MOST_REFINEMENTS", 0), "a comb of modes"),
    "reflecting the ends": Mechanism(replaced(tapers, "_TOLERATED_LEAKAGE", 1e-30), "a ring-down"),
    "tapers against leakage": Mechanism(replaced(tapers, "_TOLERATED_LEAKAGE", np.inf), "band-limited (2048,)"),
    "measuring the scatter": Mechanism(replaced(noise, "_FEWEST_ORDINATES", np.inf), "multitaper, no line"),
    "leaving peaks out of the scatter": Mechanism(replaced(noise, "_PEAK_ROUNDS", 0), "Welch, seasons"),
    "values without noise": Mechanism(replaced(noise, "_has_no_noise", returning(False)), "a filter's response"),
    "degrees of freedom by width": Mechanism(replaced(noise, "dof_by_width", returning(None)), "rebinned"),
    "pooling an oversampled grid": Mechanism(replaced(noise, "resolution", returning(0.0)), "Lomb-Scargle by period"),
    "a margin at zero frequency": Mechanism(
        replaced(separation, "_MARGIN_PER_INFLATION", 0.01), "Hann, with the mean left in, no line"
    ),
    "subtracting sinusoids": Mechanism(replaced(sinusoids, "_PASSES", 0), "series, close harmonics"),
    "clusters of close tones": Mechanism(replaced(sinusoids, "_MOST_CLUSTERS", 0), "series, two close tones"),
    "tones of a few cycles": Mechanism(
        replaced(sinusoids._Search, "add_slow_tone", returning(None)), "series, a slow tone"
    ),
    "fitting the Dirichlet kernel": Mechanism(
        replaced(separation, "remove_leakage", returning(None)), "periodogram, a very strong line"
    ),
    "masking a line's skirt": Mechanism(replaced(masking, "_LEAST_SKIRT_RATIO", np.inf), "Hann, a very strong line"),
    "lines at Nyquist": Mechanism(replaced(LineTest, "is_at_nyquist", returning(False)), "Hann, a line at Nyquist"),
    "telling resonances from lines": Mechanism(replaced(LineTest, "is_narrow", returning(True)), "a drifting line"),
    "a background without other lines": Mechanism(
        replaced(LineTest, "without_outliers", lambda self, power: power), "series, close harmonics"
    ),
}
