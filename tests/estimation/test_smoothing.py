import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.interpolate import make_smoothing_spline

from statsmodels_nnspline import NonnegSpline
from statsmodels_nnspline._estimation.least_squares import curve_smoother
from statsmodels_nnspline._optimization.objective import Squares
from statsmodels_nnspline._splines.space import SplineSpace

RNG = np.random.default_rng(0)
X = np.sort(RNG.uniform(0, 10, 50))
Y = 3 + np.sin(X) + 0.2 * RNG.normal(size=50)
MODEL = NonnegSpline(Y, X, degree=3, knots="data")


def hat_matrix(lam):
    return np.column_stack([make_smoothing_spline(X, column, lam=lam)(X) for column in np.eye(50)])


def dense_score(criterion, lam):
    hat = hat_matrix(lam)
    residual, edf = Y - hat @ Y, np.trace(hat)
    if criterion == "reml":  # Wahba's generalised maximum likelihood
        return np.log(Y @ residual) - np.log(np.linalg.eigvalsh(np.eye(50) - (hat + hat.T) / 2)[2:]).mean()
    penalty = -2 * np.log(1 - edf / 50) if criterion == "gcv" else 2 * (edf + 1) / (48 - edf)
    return np.log(residual @ residual) + penalty


@pytest.mark.parametrize("criterion", ["reml", "gcv", "aic"])
def test_the_choice_minimises_the_dense_criterion(criterion):
    results = MODEL.fit(criterion)
    best = optimize.minimize_scalar(
        lambda u: dense_score(criterion, np.exp(u)), bounds=(-5, 3), options={"xatol": 1e-3}
    )
    assert results.lam == pytest.approx(np.exp(best.x), rel=0.02)
    assert results.lam_path.loc[results.lam_path["score"].idxmin(), "lam"] == pytest.approx(results.lam, rel=0.1)
    assert_allclose(MODEL.fit(results.lam).fittedvalues, results.fittedvalues)


def test_edf_and_standard_errors_come_from_the_hat_matrix():
    results, hat = MODEL.fit(0.3), hat_matrix(0.3)
    assert results.edf == pytest.approx(np.trace(hat))
    variance = np.sum((Y - hat @ Y) ** 2) / (50 - np.trace(hat))
    assert_allclose(results.get_prediction().se_mean, np.sqrt(variance * np.diag(hat)), rtol=1e-6)


@pytest.mark.parametrize("edf", [2, 2.5, 11, 40])
def test_edf_can_be_asked_for(edf):
    assert MODEL.fit(edf=edf).edf == pytest.approx(edf, abs=1e-4)


def test_an_edf_out_of_reach_is_refused():
    with pytest.raises(ValueError, match=r"edf=60 .* 2\.00 to 50\.00"):
        MODEL.fit(edf=60)


def test_only_a_fit_that_its_knots_limit_gets_a_note_on_lam():
    line = NonnegSpline(1 + X + 0.1 * (-1) ** np.arange(50), X).fit()
    assert "[2]" not in str(line.summary())
    assert "so little noise" in str(NonnegSpline(2 + np.sin(np.arange(30) / 3), np.arange(30)).fit().summary())


def test_heavy_smoothing_over_many_knots_keeps_its_accuracy():
    x = np.linspace(0, 1, 8000)
    y = 2 + np.sin(3 * x) + np.random.default_rng(0).normal(size=len(x))
    fine, coarse = (NonnegSpline(y, x, knots=knots).fit(10.0) for knots in ("data", 100))
    assert_allclose(fine.fittedvalues, coarse.fittedvalues, atol=1e-6)
    assert fine.edf == pytest.approx(coarse.edf, rel=1e-3)


def test_automatic_knots():
    even = np.linspace(0, 1, 40)
    assert np.array_equal(NonnegSpline(even**2, even).fit().knots, even)
    crowded = np.concatenate([even, even[1:-1] + 1e-6])
    assert len(NonnegSpline(crowded**2, crowded).fit().knots) == 40

    rng = np.random.default_rng(0)
    x = rng.random(20_000)
    for cycles, fewest, most in (1, 100, 201), (400, 2000, 20_000):
        truth = 2 + np.sin(2 * np.pi * cycles * x)
        results = NonnegSpline(truth + 0.2 * rng.normal(size=len(x)), x).fit()
        assert fewest < len(results.knots) <= most
        assert np.std(results.fittedvalues - truth) < 0.1


def test_replicates_at_few_places_inform_the_smoothing():
    x, means = np.repeat(np.arange(5), 20), np.array([1, 2, 1, 2, 1.0])
    results = NonnegSpline(means[x] + 0.1 * np.random.default_rng(0).normal(size=100), x).fit()
    assert_allclose(results.predict(np.arange(5)), means, atol=0.08)


def test_intervals_cover_the_truth_near_zeros_too():
    rng, x = np.random.default_rng(1), np.linspace(0, 1, 100)
    truth, covered = np.sin(2 * np.pi * x).clip(0) ** 2, []
    for _ in range(40):
        band = NonnegSpline(truth + 0.1 * rng.normal(size=100), x).fit(solver="banded").get_prediction().conf_int()
        assert band.min() >= 0
        covered.append((band[:, 0] <= truth) & (truth <= band[:, 1]))
    assert 0.88 < np.mean(covered, axis=0)[truth > 0].mean() < 0.99
    assert np.mean(covered, axis=0)[truth == 0].mean() > 0.93


def test_well_replicated_means_are_not_taken_for_noise():
    hour = np.repeat(np.arange(24), 100)
    y = 5 + 2 * np.isin(hour, (8, 17)) + 0.5 * np.random.default_rng(0).normal(size=len(hour))
    assert_allclose(NonnegSpline(y, hour).fit().predict([8, 12]), [7, 5], atol=0.15)


def test_the_level_of_y_does_not_steer_the_choice():
    assert NonnegSpline(Y + 1e10, X, degree=3, knots="data").fit().lam == pytest.approx(MODEL.fit().lam, rel=1e-2)


def test_a_dense_end_keeps_its_knots():
    doses = np.array([0, 0.01, 0.1, 1, 10, 100, 1000])
    assert np.array_equal(NonnegSpline(doses / (1 + doses), doses).fit().knots, doses)


def test_what_the_choice_missed_is_noted():
    day = np.arange(1500)
    y = 5 + np.sin(2 * np.pi * day / 6) + 0.3 * np.random.default_rng(0).normal(size=len(day))
    assert "correlat" in str(NonnegSpline(y, day).fit().summary())
    assert NonnegSpline(y, day).fit("gcv").scale < 0.15
    assert "taken as ties" in str(NonnegSpline(Y, np.r_[0, 1e12 + X[1:]]).fit().summary())


@pytest.mark.parametrize("is_periodic", [False, True])
@pytest.mark.parametrize("observations", [None, 50])
def test_many_lams_together_get_the_scores_of_each_alone(is_periodic, observations):
    """The heaviest of these penalties defeat Cholesky's method."""
    space, lams = SplineSpace(np.linspace(0, 1, 120), 4, is_periodic), 10.0 ** np.arange(-9, 9)
    smoother = curve_smoother(Squares(space.design(X / 10), Y), observations, space)
    assert [smoother.objective(lam).is_ill_conditioned for lam in lams[[0, -1]]] == [False, True]
    assert smoother.objective(lams[-1]).rounding_error > 1
    assert_allclose(smoother.scores("reml", lams), [smoother.score("reml", lam) for lam in lams], rtol=0, atol=1e-3)
