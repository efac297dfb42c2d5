"""Known densities and spectra. The pilots were designed on the DEVELOPMENT sets, and checked on the others."""

import numpy as np
from scipy import stats

# Densities: a mixture as (weight, distribution) pairs, and a range or the bin edges by bin count.


def normals(*parts):
    return [(weight, stats.norm(mean, sd)) for weight, mean, sd in parts]


INCOME_EDGES = {
    12: [0, 10, 15, 25, 35, 50, 75, 100, 125, 150, 200, 250, 400],
    40: [*range(0, 151, 5), 160, 170, 180, 190, 200, 225, 250, 300, 350, 400],
}
DENSITIES = {
    "gaussian": (normals((1, 0, 1)), (-4, 4)),
    "skewed": (normals((0.2, 0, 1), (0.2, 0.5, 2 / 3), (0.6, 13 / 12, 5 / 9)), (-3.5, 3.5)),
    "very skewed": (normals(*[(1 / 8, 3 * ((2 / 3) ** k - 1), (2 / 3) ** k) for k in range(8)]), (-3.5, 3.5)),
    "bimodal": (normals((0.5, -1, 2 / 3), (0.5, 1, 2 / 3)), (-3.5, 3.5)),
    "separated": (normals((0.5, -1.5, 0.5), (0.5, 1.5, 0.5)), (-3.5, 3.5)),
    "claw": (normals((0.5, 0, 1), *[(0.1, k / 2 - 1, 0.1) for k in range(5)]), (-3, 3)),
    "exponential": ([(1, stats.expon())], (0, 6)),
    "beta": ([(1, stats.beta(2, 5))], (0, 1)),
    "income": ([(1, stats.lognorm(0.8, scale=60))], INCOME_EDGES),
    "gap": ([(0.5, stats.beta(3, 3, 0, 0.37)), (0.5, stats.beta(3, 3, 0.62, 0.38))], (0, 1)),
}


LOG_EDGES = {12: np.r_[0, np.geomspace(0.25, 30, 12)], 40: np.r_[0, np.geomspace(0.1, 30, 40)]}
DEVELOPMENT_DENSITIES = {
    "Student t": ([(1, stats.t(3))], (-7, 7)),
    "Laplace": ([(1, stats.laplace())], (-6, 5.5)),
    "gamma": ([(1, stats.gamma(3))], (0, 14)),
    "Weibull": ([(1, stats.weibull_min(1.5))], (0, 3.5)),
    "uniform": ([(1, stats.uniform())], (0, 1)),
    "triangle": ([(1, stats.triang(0.3))], (0, 1)),
    "Gumbel": ([(1, stats.gumbel_r())], (-2.5, 7)),
    "peak on background": ([(0.85, stats.expon(0, 3)), (0.15, stats.norm(4, 0.4))], (0, 10)),
    "kurtotic": (normals((2 / 3, 0, 1), (1 / 3, 0, 0.2)), (-3.5, 3.5)),
    "trimodal": (normals((0.45, -1.2, 0.6), (0.45, 1.2, 0.6), (0.1, 0, 0.25)), (-3.3, 3.3)),
    "logistic": ([(1, stats.logistic())], (-8, 8)),
    "semicircle": ([(1, stats.semicircular())], (-1.2, 1.2)),
    "Pareto": ([(1, stats.lomax(2.5, 0, 3))], LOG_EDGES),
    "log-logistic": ([(1, stats.fisk(2.5, 0, 50))], INCOME_EDGES),
    "ages at death": ([(0.05, stats.expon(0, 8)), (0.95, stats.gumbel_l(80, 10))], (0, 105)),
    "two gammas": ([(0.6, stats.gamma(4, 0, 0.5)), (0.4, stats.gamma(30, 0, 0.25))], (0, 13)),
    "half-normal": ([(1, stats.halfnorm())], (0, 3.5)),
    "cosine": ([(0.5, stats.uniform(-np.pi, 2 * np.pi)), (0.5, stats.cosine())], (-np.pi, np.pi)),
    "lognormal": ([(1, stats.lognorm(0.5))], (0, 5)),
    "two betas": ([(0.7, stats.beta(2, 2, 0, 0.55)), (0.3, stats.beta(4, 3, 0.7, 0.3))], (0, 1)),
}

# Spectra: the two-sided level at f in cycles per sample.


def gain(coefficients, f):
    return np.abs(np.polyval(coefficients[::-1], np.exp(-2j * np.pi * f))) ** 2


def _ramp(u):
    return np.sin(np.pi / 2 * np.clip(u, 0, 1)) ** 2


SPECTRA = {
    "white": np.ones_like,
    "AR(1)": lambda f: 1 / gain([1, -0.9], f),
    "AR(2)": lambda f: 1 / gain([1, -0.75, 0.5], f),
    "AR(4)": lambda f: 1 / gain([1, -2.7607, 3.8106, -2.6535, 0.9238], f),
    "MA(1)": lambda f: gain([1, 1], f),
    "MA(4)": lambda f: gain([1, -2 * np.cos(0.6 * np.pi), 1], f) * gain([1, 0.5, 0.3], f),
    "EEG-like": lambda f: 1 / (1 + (128 * f) ** 1.5) + 0.25 * np.exp(-0.5 * (128 * f - 10) ** 2) + 1e-3,
    "band-limited": lambda f: _ramp((f - 0.09) / 0.02) * _ramp((0.26 - f) / 0.02),
}


def _resonance(radius, centre, f):
    return gain([1, -2 * radius * np.cos(2 * np.pi * centre), radius**2], f)


def _bump(f, centre, width):
    return np.exp(-0.5 * ((f - centre) / width) ** 2)


def _sea_waves(f):
    ratio = np.maximum(f, 0.01) / 0.1
    return 1e-3 + ratio**-5 * np.exp(-1.25 * ratio**-4) * 3.3 ** _bump(f, 0.1, 0.008)


DEVELOPMENT_SPECTRA = {
    "1/f": lambda f: 1 / (f + 1e-3),
    "1/f^2 on a floor": lambda f: 1 / (f + 3e-3) ** 2 + 100,
    "two bumps": lambda f: 0.1 + _bump(f, 0.1, 0.02) + 3 * _bump(f, 0.3, 0.01),
    "Lorentzian": lambda f: 0.05 + 1 / (1 + ((f - 0.2) / 0.008) ** 2),
    "ARMA(2, 2)": lambda f: _resonance(0.8, 0.3, f) / _resonance(0.92, 0.12, f),
    "low-pass": lambda f: 1 / (1 + (f / 0.15) ** 12) + 1e-5,
    "step": lambda f: 1 + 30 * _ramp((f - 0.24) / 0.02),
    "sea waves": _sea_waves,
    "von Karman": lambda f: (1 + (f / 0.02) ** 2) ** (-5 / 6),
    "echo": lambda f: gain([1, 0, 0, 0, 0, 0, 0, 0.6], f),
    "Gaussian": lambda f: _bump(f, 0, 0.12) + 1e-4,
    "notch": lambda f: 1.01 - _bump(f, 0.2, 0.02),
    "formants": lambda f: 1 / (_resonance(0.95, 0.06, f) * _resonance(0.93, 0.18, f) * _resonance(0.9, 0.3, f)),
    "gentle": lambda f: 1 + 0.5 * np.sin(9 * f),
    "rhythms on 1/f": lambda f: (1 + 2 * _bump(f, 0.04, 0.006) + _bump(f, 0.09, 0.015)) / (f + 0.004) ** 1.2,
}

# Curves on [0, 1]. Those of the second set reach zero.

POSITIVE_CURVES = {
    "sine": lambda x: 2 + np.sin(2 * np.pi * x),
    "five cycles": lambda x: 2 + np.sin(10 * np.pi * x),
    "decay": lambda x: 1 + 2 * np.exp(-6 * x),
    "bump": lambda x: 1 + 2 * _bump(x, 0.4, 0.06),
    "logistic": lambda x: 1 + 2 / (1 + np.exp(10 - 20 * x)),
    "line": lambda x: 1 + 2 * x,
}
TOUCHING_CURVES = {
    "humps": lambda x: 2 * np.sin(3 * np.pi * x).clip(0) ** 2,
    "peak": lambda x: 2 * _bump(x, 0.4, 0.06),
    "parabola": lambda x: 8 * (x - 0.5) ** 2,
}
