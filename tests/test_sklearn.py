import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats
from scipy.interpolate import make_smoothing_spline
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import estimator_checks_generator
from statsmodels.genmod import families
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_nnspline import NonnegSpline, NonnegSplineDensity
from statsmodels_nnspline.sklearn import NonnegSplineDensityEstimator, NonnegSplineRegressor

both = pytest.mark.parametrize("kind", [NonnegSplineRegressor, NonnegSplineDensityEstimator])
GRID = np.linspace(0.1, 5.9, 30)[:, None]


def curve(n=60):
    rng = np.random.default_rng(0)
    x = np.sort(rng.uniform(0, 6, n))
    return x[:, None], 2 + np.sin(x) + rng.normal(0, 0.1, n)


def rainfall():
    return np.r_[np.zeros(100), np.random.default_rng(0).gamma(2, size=300)][:, None]


# ---- scikit-learn's own checks.


class PicksOneColumn:
    """Most checks pass several features. This takes the fifth, the informative one in their regression data."""

    def _only_column(self, table):
        return super()._only_column(table[:, [min(4, table.shape[1] - 1)]])


class NarrowedRegressor(PicksOneColumn, NonnegSplineRegressor):
    pass


class NarrowedDensity(PicksOneColumn, NonnegSplineDensityEstimator):
    pass


class NarrowedRegressorOfPositiveTargets(NarrowedRegressor):
    """This tag makes the checks shift y above zero."""

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags


# scikit-learn 1.6's `parametrize_with_checks` hands pytest a generator, which recent versions of pytest warn about.
@pytest.mark.parametrize(
    ("estimator", "check"),
    [*estimator_checks_generator(NarrowedRegressor()), *estimator_checks_generator(NarrowedDensity())],
    ids=lambda each: each.func.__name__ if hasattr(each, "func") else type(each).__name__,
)
def test_every_estimator_check_passes_on_one_column(estimator, check):
    if check.func.__name__ == "check_regressors_train":  # It wants R^2 > 0.5 for a y of mean 0.
        estimator = NarrowedRegressorOfPositiveTargets()
    check(estimator)


@both
def test_unadapted_checks_fail_only_by_passing_several_features(kind):
    passed = set()
    for estimator, check in estimator_checks_generator(kind()):
        if check.func.__name__ == "check_array_api_input":  # It is skipped unless SCIPY_ARRAY_API is set.
            continue
        try:
            check(estimator)
            passed.add(check.func.__name__)
        except (ValueError, AssertionError) as error:
            if "takes exactly one" not in f"{error} {error.__cause__} {error.__context__}":
                raise
    assert {"check_fit2d_1feature", "check_fit1d", "check_estimators_unfitted"} <= passed


# ---- The optional import.


def test_the_package_needs_no_scikit_learn_and_the_module_says_how_to_get_it():
    script = (
        "import sys, statsmodels_nnspline\n"
        "print('sklearn' in sys.modules)\n"
        "sys.modules['sklearn'] = None\n"
        "import statsmodels_nnspline.sklearn"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=Path(__file__).parents[1])
    assert run.stdout == "False\n"
    assert "pip install scikit-learn" in run.stderr.splitlines()[-1]


# ---- The regressor.


def test_a_weighted_curve_above_zero_is_scipys_smoothing_spline():
    X, y = curve()
    for weights in np.arange(60) % 4 + 1, np.linspace(0.5, 3, 60):
        predicted = NonnegSplineRegressor(lam=0.3).fit(X, y, weights).predict(GRID)
        assert_allclose(predicted, make_smoothing_spline(X[:, 0], y, weights, 0.3)(GRID[:, 0]), atol=1e-6)


@pytest.mark.parametrize(
    ("settings", "smoothing"),
    [
        ({}, {}),
        ({"shape": "decreasing"}, {"edf": 4}),
        ({"upper": 2.9}, {"lam": "gcv"}),
        ({"period": 2 * np.pi}, {}),
        ({"family": families.Gamma()}, {}),
    ],
)
@pytest.mark.filterwarnings("ignore:The data flatly contradict")
def test_the_regressor_is_the_model(settings, smoothing):
    X, y = curve()
    regressor = clone(NonnegSplineRegressor(**settings, **smoothing)).fit(X, y)
    assert_array_equal(regressor.predict(X), NonnegSpline(y, X, **settings).fit(**smoothing).fittedvalues)


def test_predictions_beyond_the_training_range():
    X, beyond = np.arange(10.0)[:, None], [[-100], [-1], [9.5], [100]]
    y = 10 - X[:, 0]
    assert_allclose(NonnegSplineRegressor().fit(X, y).predict(beyond), [10, 10, 1, 1], atol=1e-6)
    linear = NonnegSplineRegressor(extrapolate="linear", upper=20).fit(X, y)
    assert_allclose(linear.predict(beyond), [20, 11, 0.5, 0], atol=1e-6)


@pytest.mark.filterwarnings("ignore:sample_weight holds large whole numbers")
@pytest.mark.parametrize("distinct", [6, 40])
def test_whole_weights_of_a_curve_are_repeats(distinct):
    rng = np.random.default_rng(1)
    x = rng.choice(np.linspace(0, 6, distinct), 1000)
    rows = np.column_stack([x, rng.poisson(1.2 + np.sin(x))])
    table, counts = np.unique(rows, axis=0, return_counts=True)
    table, counts = np.vstack([table, [50, 1000]]), np.append(counts, 0)
    weighted = NonnegSplineRegressor().fit(table[:, :1], table[:, 1], counts)
    assert_allclose(weighted.predict(GRID), NonnegSplineRegressor().fit(rows[:, :1], rows[:, 1]).predict(GRID), 1e-6)


def test_weights_under_a_family_are_exposures():
    rng, X = np.random.default_rng(2), curve()[0]
    rate, exposure = 0.3 + 0.2 * np.sin(X[:, 0]), rng.integers(10, 100, 60)
    y = rng.poisson(rate * exposure) / exposure
    regressor = NonnegSplineRegressor(family=families.Poisson()).fit(X, y, exposure)
    assert np.std(regressor.predict(X) - rate) < np.std(y - rate) / 2
    weighted = regressor.set_params(lam=10).fit(X, y, exposure).predict(GRID)
    assert_allclose(weighted, regressor.fit(X.repeat(exposure, 0), y.repeat(exposure)).predict(GRID), 1e-5)


def test_a_pipeline_picks_and_scales_a_column_and_a_search_finds_the_smoothing():
    X, y = curve()
    frame = pd.DataFrame({"other": 1.0, "dose": X[:, 0]})
    pipeline = make_pipeline(make_column_transformer((StandardScaler(), ["dose"])), NonnegSplineRegressor())
    assert_allclose(pipeline.fit(frame, y).predict(frame), NonnegSplineRegressor().fit(X, y).predict(X), 1e-5)
    folds = KFold(3, shuffle=True, random_state=0)
    search = GridSearchCV(pipeline, {"nonnegsplineregressor__edf": [2.5, 7, 35]}, cv=folds).fit(frame, y)
    assert search.best_params_ == {"nonnegsplineregressor__edf": 7}


# ---- The density.


@pytest.mark.parametrize(
    ("settings", "edf"), [({}, None), ({"support": (-1, 7), "shape": "unimodal"}, None), ({"period": 7}, None), ({}, 3)]
)
def test_the_density_estimator_is_the_model(settings, edf):
    X = curve()[0]
    density = clone(NonnegSplineDensityEstimator(edf=edf, **settings)).fit(X)
    assert_array_equal(density.results_.params, NonnegSplineDensity.from_samples(X, **settings).fit(edf=edf).params)


def test_scores_are_those_of_the_stated_mixture():
    density = NonnegSplineDensityEstimator().fit(rainfall())
    res, x = density.results_, np.array([-1e6, -1, 1e-9, 2, 1e6])
    expected = (400 * res.pdf(x) + stats.cauchy.pdf(x, res.median(), res.std())) / 401
    assert_allclose(density.score_samples(x[:, None]), np.log(expected))
    assert_allclose(density.score_samples([[0]]), np.log(100 / 401))
    assert np.isfinite(density.score_samples([[-1e300], [1e300]])).all()
    assert_allclose(density.score(x[:, None]), np.log(expected).sum())
    assert_allclose(density.score(x[:, None], sample_weight=[0, 1, 2, 3, 0.5]), np.log(expected) @ [0, 1, 2, 3, 0.5])


def test_scores_integrate_to_one_with_the_atoms():
    density = NonnegSplineDensityEstimator().fit(rainfall())
    x = np.tan(np.linspace(-1, 1, 200_000) * (np.pi / 2 - 1e-4))  # The count is even, so that no x is the atom.
    smooth = integrate.trapezoid(np.exp(density.score_samples(x[:, None])), x)
    assert_allclose(smooth + np.exp(density.score([[0]])), 1, atol=1e-5)


def test_periodic_scores_repeat_and_integrate_to_one():
    hours = np.r_[np.full(100, -0.1), np.random.default_rng(0).normal(23, 2, 300)][:, None]
    density, x = NonnegSplineDensityEstimator(period=24).fit(hours), np.linspace(0, 24, 4999)[:, None]
    assert_allclose(density.score_samples(x - 48), density.score_samples(x), atol=1e-6)
    assert_allclose(density.score([[-0.1]]), np.log(100 / 401))
    assert_allclose(integrate.trapezoid(np.exp(density.score_samples(x)), x[:, 0]), 301 / 401, atol=1e-6)


def test_held_out_scores_are_near_the_truths():
    train, test = np.random.default_rng(3).gamma(3, size=(2, 2000, 1))
    score = NonnegSplineDensityEstimator().fit(train).score(test) / 2000
    assert_allclose(score, stats.gamma.logpdf(test, 3).mean(), atol=0.005)


def test_values_beyond_the_support_leave_cross_validation_finite():
    X = np.r_[np.random.default_rng(0).uniform(size=89), 1000][:, None]
    assert NonnegSplineDensityEstimator().fit(X[:60]).results_.logpdf(1000) == -np.inf
    assert np.isfinite(cross_val_score(make_pipeline(StandardScaler(), NonnegSplineDensityEstimator()), X, cv=3)).all()


def test_scores_follow_a_change_of_units_and_direction():
    X, new = np.random.default_rng(0).normal(size=(200, 1)), np.array([[-40], [0.3], [40]])
    scores = NonnegSplineDensityEstimator().fit(X).score_samples(new)
    mirrored = NonnegSplineDensityEstimator().fit(-1000 * X).score_samples(-1000 * new)
    assert_allclose(mirrored + np.log(1000), scores, atol=0.01)


def test_whole_weights_of_a_density_are_repeats_however_large():
    X = np.r_[0, np.random.default_rng(0).gamma(2, size=100)][:, None]
    counts = np.r_[5000, np.arange(100) % 3]
    with pytest.warns(ValueWarning, match="5,099 repeated rows"):
        weighted = NonnegSplineDensityEstimator().fit(X, sample_weight=counts)
    assert_allclose(weighted.score_samples(X), NonnegSplineDensityEstimator().fit(X.repeat(counts, 0)).score_samples(X))


def test_a_frequency_table_of_any_size_is_fitted_without_repeating_it():
    values = np.arange(-20.0, 21)[:, None]
    counts = np.round(1e9 * stats.norm.pdf(values[:, 0], 0, 5))
    assert NonnegSplineDensityEstimator().fit(values, sample_weight=counts).results_.nobs == counts.sum()


def test_other_weights_of_a_density_are_relative():
    X, weights = curve()[0], np.linspace(0.5, 3, 60)
    small, large = (NonnegSplineDensityEstimator().fit(X, sample_weight=weights * k) for k in (1e-3, 1e3))
    assert_allclose(small.score_samples(GRID), large.score_samples(GRID), 1e-5)
    assert_allclose(small.results_.nobs, weights.sum() ** 2 / (weights @ weights))


def test_samples_follow_the_fit_and_its_atoms():
    density = NonnegSplineDensityEstimator().fit(rainfall())
    drawn = density.sample(5000, random_state=0)
    assert drawn.shape == (5000, 1)
    assert density.sample().shape == (1, 1)
    assert_array_equal(drawn, density.sample(5000, np.random.RandomState(0)))
    assert stats.binomtest(int(np.sum(drawn == 0)), 5000, 0.25).pvalue > 0.01
    assert stats.kstest(drawn[drawn != 0], lambda x: (density.results_.cdf(x) - 0.25) / 0.75).pvalue > 0.01


# ---- Both.


@both
def test_a_named_feature_reaches_the_summary_and_survives_pickling(kind):
    X, y = curve()
    frame = pd.DataFrame({"dose": X[:, 0]})
    fitted = kind().fit(frame, y)
    loaded = pickle.loads(pickle.dumps(fitted))
    assert "dose" in str(loaded.results_.summary())
    assert loaded.score(frame, y) == fitted.score(frame, y)
    with pytest.raises(ValueError, match="feature names"):
        loaded.score(frame.rename(columns={"dose": "age"}), y)


@both
@pytest.mark.parametrize(
    ("X", "weights", "message"),
    [
        (np.eye(4), None, "X has 4 features"),
        (np.ones((4, 1)), None, "only one distinct value"),
        (GRID[:4], [0, 0, 3, 0], "only one distinct value"),
        (GRID[:4], [1, 1, -1, 1], "sample_weight has negative"),
        (GRID[:4], [1, 1, np.nan, 1], "sample_weight has NaN"),
        (GRID[:4], [1, 1], "one weight for each row"),
        (GRID[:4], 0, "zero in every row"),
        (GRID[:4] ** 0.5, 1e9, "divide the weights by their sum"),
        (pd.date_range("2020", periods=4).to_frame(), None, "X holds times"),
        ([[np.datetime64(day, "D")] for day in range(4)], None, "X holds times"),
    ],
)
def test_bad_data_are_refused_and_leave_the_estimator_unfitted(kind, X, weights, message):
    estimator = kind()
    with pytest.raises(ValueError, match=message):
        estimator.fit(X, [1, 2, 3, 4], sample_weight=weights)
    with pytest.raises(NotFittedError):
        estimator.score([[1], [2]], [1, 2])


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (NonnegSplineRegressor(extrapolate=None), "extrapolate must be"),
        (NonnegSplineRegressor(lam=1, edf=3), "lam and edf"),
        (NonnegSplineDensityEstimator(support=(1, 2)), "widen support"),
        (NonnegSplineDensityEstimator(period=7, shape="unimodal"), "period does not go"),
    ],
)
def test_bad_parameters_are_refused_by_fit(estimator, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit(*curve())


def test_the_regressor_warns_of_large_whole_weights():
    with pytest.warns(ValueWarning, match="read as 6,000 repeated rows"):
        NonnegSplineRegressor().fit(*curve(), sample_weight=np.full(60, 100))
