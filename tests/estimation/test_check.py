"""The scan against brute force and SciPy's distributions, and its level on pure noise."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import signal, stats

from statsmodels_nnspline import NonnegSpline, NonnegSplineDensity
from statsmodels_nnspline._estimation.check import (
    CellResiduals,
    CountResiduals,
    GammaResiduals,
    failing_windows,
    stretches,
)
from statsmodels_nnspline._estimation.refinement import Matern


class Normals(CellResiduals):
    """Sums of normal residuals, and their known variances."""

    def excess(self, seen, size):
        return seen / np.sqrt(size)

    def tail(self, seen, size, starts, stops):
        return stats.norm.sf(np.abs(seen) / np.sqrt(size))


X = np.linspace(0, 1, 100)
DRAWS = {
    "counts": lambda rng, rise: CountResiduals(X, X, 1.0 * rng.multinomial(900, rise / rise.sum()), np.full(100, 9.0)),
    "gammas": lambda rng, rise: GammaResiduals(X, X, rise * rng.gamma(3, size=100), np.full(100, 3.0)),
    "normals": lambda rng, rise: Normals(X, X, 4 * (rise - 1 + rng.normal(0, 0.5, 100)), np.full(100, 4.0)),
}
UPPER_TAILS = {
    "counts": lambda seen, size: stats.binom.sf(seen - 1, 900, size / 900),
    "gammas": lambda seen, size: stats.gamma.sf(seen, size),
    "normals": lambda seen, size: stats.norm.sf(seen / np.sqrt(size)),
}


@pytest.mark.parametrize("kind", DRAWS)
def test_noise_fails_at_most_once_in_a_hundred(kind):
    rng = np.random.default_rng(0)
    assert sum(failing_windows(DRAWS[kind](rng, np.ones(100))).number > 0 for _ in range(1000)) <= 12


@pytest.mark.parametrize("kind", DRAWS)
def test_a_bump_is_placed_and_its_p_value_is_bonferronis(kind):
    comparison = DRAWS[kind](np.random.default_rng(0), np.where((X > 0.4) & (X < 0.48), 3.5, 1))
    found = stretches(failing_windows(comparison))
    worst = found.take(np.argmax(found.excess))
    assert (worst.start, worst.stop) == (40, 48)
    tail = UPPER_TAILS[kind](comparison.seen[40:48].sum(), comparison.size[40:48].sum())
    assert worst.p_value == pytest.approx(tail * 2 * 24 * 2 * 8, rel=1e-4)  # tails, windows, tests, lengths


def test_many_near_misses_fail_together():
    x, residuals = np.linspace(0, 1, 4096), np.zeros(4096)
    residuals[100::400] = 3.9
    assert stretches(failing_windows(Normals(x, x, residuals, np.ones(4096)))).number == 10
    residuals[1000:] = 0
    assert not failing_windows(Normals(x, x, residuals, np.ones(4096))).number


@pytest.mark.parametrize("free_ends", [(False, False), (True, False)])
def test_the_prior_of_a_patch_agrees_with_its_dense_form(free_ends):
    prior = Matern(81, 2.0, 3.0, free_ends)
    precision = np.array([prior.pull(unit) for unit in np.eye(81)])
    assert np.linalg.inv(precision)[40, 40] == pytest.approx(4)
    assert prior.log_determinant == pytest.approx(np.linalg.slogdet(precision)[1])
    assert_allclose(prior.posterior(np.ones(81)).inverse_band()[:, 0], np.diag(np.linalg.inv(precision + np.eye(81))))


def comb(count, peaks, width):
    x = np.arange(count) + 0.5
    return np.exp(-(((x[:, None] - (np.arange(peaks) + 0.5) * count / peaks) / width) ** 2) / 2).sum(axis=1)


@pytest.mark.parametrize(("count", "peaks", "width"), [(30, 5, 1), (100, 1, 2), (100, 12, 1), (300, 5, 2)])
@pytest.mark.parametrize("height", [15, 1000])
def test_a_straight_line_through_clear_peaks_is_a_misfit(count, peaks, width, height):
    """The peaks are so many standard deviations of the noise high."""
    rng, x = np.random.default_rng(0), np.arange(count)
    counts = rng.poisson(1e4 + 100 * height * comb(count, peaks, width))
    models = {
        "squares": NonnegSpline(counts, x),
        "Poisson": NonnegSpline(counts, x, family=sm.families.Poisson()),
        "density": NonnegSplineDensity(counts, np.arange(count + 1)),
    }
    for name, model in models.items():
        results = model.fit(edf=3)
        assert len(results.misfits), name
        assert "times more than sampling" not in str(results.summary()), name


@pytest.mark.parametrize("correlation", [0.4, 0.8])
def test_correlated_noise_about_a_right_curve_is_no_misfit(correlation):
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 400)
    noises = signal.lfilter([0.3], [1, -correlation], rng.normal(size=(10, 400)))
    assert sum(len(NonnegSpline(5 + np.sin(5 * x) + noise, x).fit(edf=8).misfits) > 0 for noise in noises) <= 1
