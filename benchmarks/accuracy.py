"""Error of default fits on known truths, over that of other estimators, and the coverage of 95% intervals.

python -m benchmarks.accuracy curve|density|spectrum [SEEDS]

A ratio below 1 is a win. "Near zero" is where the truth is below 1% of its peak.
"""

import sys
from functools import partial
from itertools import product

import numpy as np
from scipy.interpolate import make_smoothing_spline

from benchmarks import estimators, truths
from benchmarks.trials import Trial, generator, report
from statsmodels_nnspline import NonnegSpline, NonnegSplineDensity, NonnegSplineSpectrum


def coverage(x, truth, results):
    low, high = results.get_prediction(x).conf_int().T
    covered, is_low = (low <= truth) & (truth <= high), truth < 0.01 * truth.max()
    return {"coverage": covered.mean(), "near zero": covered[is_low].mean() if is_low.any() else np.nan}


def curve_trial(name, function, n, noise_percent, seed):
    rng = generator(name, n, noise_percent, seed)
    x = (np.arange(n) + rng.uniform(0.1, 0.9, n)) / n
    y, grid = function(x) + noise_percent / 100 * rng.normal(size=n), np.linspace(x[0], x[-1], 500)

    def error(fit):
        return np.mean((fit - function(grid)) ** 2)

    return Trial(
        NonnegSpline(y, x),
        lambda results: error(results.predict(grid)),
        {"SciPy's GCV": lambda: error(make_smoothing_spline(x, y)(grid))},
        partial(coverage, grid, function(grid)),
    )


def density_trial(name, truth, bins, size, seed):
    mixture, where = truth
    edges = np.array(where[bins], float) if isinstance(where, dict) else np.linspace(*where, bins + 1)
    x = edges[0] + (edges[-1] - edges[0]) * (np.arange(2400) + 0.5) / 2400
    mass = np.diff(sum(weight * part.cdf(edges) for weight, part in mixture))
    density = sum(weight * part.pdf(x) for weight, part in mixture) / mass.sum()
    counts = generator(name, bins, size, seed).multinomial(size, mass / mass.sum())

    def error(fit):
        return np.mean((fit - density) ** 2)

    return Trial(
        NonnegSplineDensity(counts, edges),
        lambda results: error(results.pdf(x)),
        {
            "composite link": lambda: error(estimators.composite_link(counts, edges, x)),
            "PCHIP": lambda: error(estimators.pchip_of_cdf(counts, edges, x)),
        },
        partial(coverage, x, density),
    )


def gaussian_series(level, length, rng):
    """A stretch of a series with this two-sided spectrum, cut from a longer one so that it leaks as real ones do."""
    shape = np.sqrt(level(np.fft.rfftfreq(16 * length)))
    return np.fft.irfft(np.fft.rfft(rng.standard_normal(16 * length)) * shape)[:length]


def spectrum_trial(name, level, length, seed):
    f, series = np.fft.rfftfreq(length)[1:-1], gaussian_series(level, length, generator(name, length, seed))
    truth, shape = 2 * level(f), np.sqrt(level(np.fft.rfftfreq(16 * length)))
    floor = 1e-4 * truth.mean() if shape.min() < 1e-4 * shape.mean() else 1e-2 * truth.min()  # for truths that reach 0

    def error(fit):
        return np.mean(np.log10((fit + floor) / (truth + floor)) ** 2)

    return Trial(
        NonnegSplineSpectrum.from_series(series),
        lambda results: error(results.psd(f)),
        {
            "log-Whittle": lambda: error(estimators.log_whittle(series, f)),
            "Welch": lambda: error(estimators.default_welch(series, f)),
        },
        partial(coverage, f, truth),
    )


# For each model: its trial, its groups of truths, the settings that are crossed, and the number of seeds.
JOBS = {
    "curve": (curve_trial, ["POSITIVE_CURVES", "TOUCHING_CURVES"], [(30, 100, 400), (5, 30)], 40),
    "density": (density_trial, ["DENSITIES", "DEVELOPMENT_DENSITIES"], [(12, 40), (200, 2000, 50_000)], 8),
    "spectrum": (spectrum_trial, ["SPECTRA", "DEVELOPMENT_SPECTRA"], [(256, 2048)], 8),
}


def suites(job, seeds=None):
    """One for each group of truths. ``seeds`` is a range."""
    trial, groups, settings, count = JOBS[job]
    return {
        group: {
            f"{name} {setting}": [partial(trial, name, truth, *setting, seed) for seed in seeds or range(count)]
            for (name, truth), setting in product(getattr(truths, group).items(), product(*settings))
        }
        for group in groups
    }


if __name__ == "__main__":
    for title, suite in suites(sys.argv[1], range(int(sys.argv[2])) if sys.argv[2:] else None).items():
        report(title, suite)
