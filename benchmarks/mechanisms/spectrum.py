"""The candidates and rules of a spectrum's fit."""

import numpy as np

from benchmarks.mechanisms.removal import Mechanism, replaced, returning, without_entry
from statsmodels_nnspline._spectrum import candidates, noise, pilot, separation, tapers
from statsmodels_nnspline._spectrum.lines import detection, masking


def even_groups(totals, sizes, fit, base, most):
    return np.unique(np.append(base, len(totals)).astype(int))


def masked(series, power, test):
    from statsmodels_nnspline._spectrum.lines.masking import mask_lines

    return mask_lines(power, test), series.values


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
SPECTRUM = {
    **{
        name: Mechanism(without_entry(candidates, "SPLINES", name), scenario)
        for name, scenario in SPECTRUM_SPLINES.items()
    },
    **{
        f"ARMA{order}": Mechanism(
            replaced(candidates, "ORDERS", [each for each in candidates.ORDERS if each != order]), scenario
        )
        for order, scenario in ARMA_ORDERS.items()
    },
    "spline with a peak": Mechanism(
        replaced(candidates, "_LEAST_PEAK_SCORE", np.inf), "a weak peak, far below Nyquist"
    ),
    "reflecting the ends": Mechanism(replaced(tapers, "_TOLERATED_LEAKAGE", 1e-30), "a ring-down"),
    "degrees of freedom by width": Mechanism(replaced(noise, "dof_by_width", returning(None)), "rebinned"),
    "twice Akaike's penalty": Mechanism(replaced(candidates, "_EDF_PENALTY", 2), "white (2048,)"),
    "groups that follow the level": Mechanism(replaced(pilot, "group_limits", even_groups), "long, a resonance"),
    "finer groups at low frequencies": Mechanism(replaced(pilot, "_LOW_GROUPS", 1), "long, 1/f on a floor"),
    "keeping each peak's power": Mechanism(replaced(pilot, "_TOLERANCE", np.inf), "a line left in the curve"),
    "tapers against leakage": Mechanism(replaced(tapers, "_TOLERATED_LEAKAGE", np.inf), "band-limited (2048,)"),
    "measuring the scatter": Mechanism(replaced(noise, "_FEWEST_ORDINATES", np.inf), "multitaper, no line"),
    "a margin at zero frequency": Mechanism(
        replaced(separation, "_MARGIN_PER_INFLATION", 0.01), "Hann, with the mean left in, no line"
    ),
    "subtracting sinusoids": Mechanism(replaced(separation, "subtract_lines", masked), "series, close harmonics"),
    "fitting the Dirichlet kernel": Mechanism(
        replaced(separation, "remove_leakage", returning(None)), "periodogram, a very strong line"
    ),
    "masking a line's skirt": Mechanism(replaced(masking, "_LEAST_SKIRT_RATIO", np.inf), "Hann, a very strong line"),
    "lines at Nyquist": Mechanism(
        replaced(detection.LineTest, "is_at_nyquist", returning(False)), "Hann, a line at Nyquist"
    ),
    "telling resonances from lines": Mechanism(
        replaced(detection.LineTest, "is_narrow", returning(True)), "a drifting line"
    ),
    "a background without other lines": Mechanism(
        replaced(detection.LineTest, "without_outliers", lambda self, power: power), "series, close harmonics"
    ),
}
