import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import BPoly, CubicSpline
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_nnspline import NonnegSpline
from tests.oracles import GridProblem, is_nonnegative

X = np.arange(40.0)
Y = np.round(20 * np.sin(X / 4).clip(0) + 2 * np.random.default_rng(0).normal(size=40))
GRID = np.linspace(0, 39, 157)
CLEAN = NonnegSpline(Y, X).fit()


def assert_same_curve(values):
    assert_allclose(values, CLEAN.predict(GRID), atol=1e-5 * Y.max())


def read_only(values):
    values = values.copy()
    values.flags.writeable = False
    return values


@pytest.mark.parametrize(
    "convert",
    [
        list,
        lambda v: v.astype(int),
        lambda v: v.astype(np.float32),
        lambda v: v[:, None],
        np.ma.masked_invalid,
        lambda v: pd.Series(v).astype("Int64"),
        lambda v: pd.Series(v).astype("Float32"),
        pd.DataFrame,
        read_only,
        lambda v: v[::-1],
        lambda v: v[np.random.default_rng(0).permutation(40)],
    ],
)
def test_containers_and_orders_give_the_same_curve(convert):
    results = NonnegSpline(convert(Y), convert(X)).fit()
    assert_same_curve(results.predict(GRID))
    assert_allclose(results.fittedvalues, CLEAN.predict(np.ravel(convert(X)).astype(float)), atol=1e-4)


@pytest.mark.parametrize("jitter", [0, 1e-12])
def test_ties_are_their_weighted_mean(jitter):
    weights = np.random.default_rng(0).uniform(0.1, 0.9, 40)
    y, x, w = np.r_[Y + 1 - weights, Y - weights], np.r_[X, X + jitter], np.r_[weights, 1 - weights]
    results = NonnegSpline(y, x, weights=w).fit()
    assert_same_curve(results.predict(GRID))
    assert results.ssr == pytest.approx(w @ results.resid**2)


def test_zero_weights_and_missing_rows_are_left_out():
    y, x = np.r_[Y, 1e6, 5], np.r_[X, 10.5, 50]
    weighted = NonnegSpline(y, x, weights=np.arange(42) < 40).fit()
    assert_same_curve(weighted.predict(GRID))
    assert np.isfinite(weighted.resid).all()
    assert_same_curve(NonnegSpline(np.ma.array(y, mask=np.arange(42) >= 40), x, missing="drop").fit().predict(GRID))
    dropped = NonnegSpline(pd.Series([None, *Y], dtype="Float64"), pd.Series([3, *X]), missing="drop").fit()
    assert_same_curve(dropped.predict(GRID))
    assert_array_equal(dropped.resid.index, np.arange(1, 41))


@pytest.mark.parametrize(
    ("x_scale", "offset", "y_scale"), [(1e-20, 0, 1e20), (1e20, 0, 1e-20), (1, 1.7e9, 1), (0.3, -7, 7)]
)
def test_units_do_not_matter(x_scale, offset, y_scale):
    results = NonnegSpline(Y * y_scale, X * x_scale + offset).fit()
    assert_same_curve(results.predict(GRID * x_scale + offset) / y_scale)
    assert results.lam == pytest.approx(CLEAN.lam * x_scale**3, rel=1e-5)
    assert results.cost == pytest.approx(CLEAN.cost * y_scale**2, rel=1e-5)
    assert_array_equal(results.knots, X * x_scale + offset)
    assert is_nonnegative(results.bernstein)


@pytest.mark.parametrize(
    "convert",
    [
        lambda t: t.as_unit("s"),
        lambda t: t.as_unit("ns").to_numpy(),
        lambda t: pd.Series(t.tz_localize("UTC").tz_convert("America/New_York")),
        lambda t: list(t.to_pydatetime()),
        lambda t: t.to_numpy().astype("M8[h]") - np.timedelta64(200_000, "D"),
        lambda t: t - t[0],
        lambda t: t.to_period("h"),
    ],
)
def test_times_give_the_same_curve(convert):
    times, grid = (pd.Timestamp("2024-03-01") + pd.to_timedelta(24 * days, "h") for days in (X, GRID))
    results = NonnegSpline(Y, convert(times)).fit()
    assert_same_curve(results.predict(convert(grid)))
    assert results.lam == pytest.approx(CLEAN.lam)
    assert_allclose(results.predict(results.knots), CLEAN.fittedvalues, atol=1e-4)
    assert len(results.plot().axes[0].lines) == 2


def test_times_at_prediction():
    results = NonnegSpline(Y, pd.date_range("2024-01-01", periods=40, tz="Europe/Paris")).fit()
    for moment in "2024-01-05", pd.Timestamp("2024-01-03 23:00", tz="UTC") + pd.Timedelta(1, "D"):
        assert results.predict(moment) == pytest.approx(CLEAN.predict(4))
    with pytest.raises(ValueError, match="time zone"):
        results.predict(pd.Timestamp("2024-01-05"))
    with pytest.raises(ValueError, match="x must hold datetimes"):
        results.predict([1.0])


def test_the_callers_arrays_are_neither_changed_nor_shared():
    y, x, weights = Y[::-1].copy(), X[::-1].copy(), np.ones(40)
    model = NonnegSpline(y, x, weights=weights)
    model.fit()
    assert_array_equal([y, x, weights], [Y[::-1], X[::-1], np.ones(40)])
    y[:] = x[:] = weights[:] = 0
    assert_same_curve(model.fit().predict(GRID))


@pytest.mark.parametrize(("y", "level"), [(0 * X, 0), (-1 - X, 0), (0 * X + 3, 3)])
def test_flat_answers(y, level):
    assert_allclose(NonnegSpline(y, X).fit().predict(GRID), level, atol=1e-6)


def test_two_points_give_their_line():
    assert_allclose(NonnegSpline([1, 3], [0, 1]).fit().predict([0, 0.25, 1]), [1, 1.5, 3])


@pytest.mark.parametrize("lam", [0, 1e-30])
def test_no_smoothing_gives_the_natural_interpolant(lam):
    results = NonnegSpline(Y + 20, X).fit(lam)
    assert_allclose(results.predict(GRID), CubicSpline(X, Y + 20, bc_type="natural")(GRID), rtol=1e-5)
    assert_allclose(NonnegSpline(Y.clip(0), X).fit(lam).fittedvalues, Y.clip(0), atol=1e-3)


@pytest.mark.parametrize("lam", [1e14, 1e300])
def test_huge_smoothing_gives_the_best_nonnegative_line(lam):
    y = 30 - X
    slope = np.sum(y * (39 - X)) / np.sum((39 - X) ** 2)
    assert_allclose(NonnegSpline(y, X).fit(lam).fittedvalues, slope * (39 - X), atol=1e-4)


@pytest.mark.parametrize("solver", ["banded", "clarabel"])
@pytest.mark.parametrize(
    ("shape", "upper", "degree"),
    [
        (("increasing",), None, 3),
        (("decreasing",), None, 4),
        (("convex",), None, 5),
        (("concave",), None, 4),
        (("increasing", "concave"), 0.8, 4),
        ((), 0.9, 4),
    ],
)
def test_shapes_agree_with_a_dense_grid(shape, upper, degree, solver):
    x = np.linspace(0, 10, 14)
    y = 1 / (1 + np.exp(8 - 2 * x)) + 0.15 * np.random.default_rng(1).normal(size=14)
    y = y[::-1] if "decreasing" in shape else y
    results = NonnegSpline(y, x, shape=shape, upper=upper, degree=degree).fit(0.02, solver=solver)
    grid = GridProblem(results)
    constraints = grid.shaped(shape) + ([grid.at(grid.grid) <= upper] if upper else [])
    optimum = grid.minimum(cp.sum_squares(y - grid.at(x)) + 0.02 * grid.roughness, constraints)
    assert results.cost == pytest.approx(optimum, rel=3e-5)
    grid.coef.value = results.params
    assert max(constraint.violation().max() for constraint in constraints) < 1e-11
    assert results.get_prediction(x).conf_int().max() <= (upper or np.inf)


@pytest.mark.parametrize("knots", ["data", 7, np.linspace(-5, 50, 9)])
def test_the_forms_of_the_spline_agree(knots):
    results = NonnegSpline(Y, X, knots=knots, degree=5).fit(2.0)
    assert len(results.knots) == (40 if isinstance(knots, str) else 7 if np.isscalar(knots) else 9)
    for der in range(7):
        expected = results.spline(GRID + 1e-7 * (GRID < 39), der)
        assert_allclose(results.predict(GRID + 1e-7 * (GRID < 39), der), expected, atol=1e-7)
    assert_allclose(BPoly(results.bernstein.T, results.knots)(GRID), results.spline(GRID), atol=1e-12)
    grid = GridProblem(results)
    grid.coef.value = results.params
    assert results.cost == pytest.approx(np.sum(results.resid**2) + 2 * grid.roughness.value)


def test_extrapolation():
    results = NonnegSpline([1, 2, 3], [0, 1, 2]).fit()
    assert np.isnan(results.predict([-1, np.nan, 3])).all()
    assert results.get_prediction([3]).summary_frame().isna().all(axis=None)
    assert_allclose(results.predict([-5, 4], extrapolate="constant"), [1, 3])
    assert_allclose(results.predict([-5, -0.5, 4], extrapolate="linear"), [0, 0.5, 5])
    assert_allclose(results.predict([-5, -0.5, 4], 1, extrapolate="linear"), [0, 1, 1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"exog": X[:-1]}, "endog and exog must have the same length"),
        ({"endog": np.where(X == 3, np.nan, Y)}, "endog has NaN.*position 3.*missing='drop'"),
        ({"exog": np.where(X == 3, np.inf, X), "missing": "drop"}, "exog has infinite"),
        ({"exog": 0 * X}, "only one distinct"),
        ({"weights": X - 1}, "weights has negative"),
        ({"weights": 0 * X}, "weights are all zero"),
        ({"endog": Y + 1j}, "endog is complex"),
        ({"exog": X.astype(str)}, "exog holds text"),
        ({"exog": pd.Series(["a"] * 40)}, "exog holds text"),
        ({"exog": np.c_[X, X]}, "exog must be one-dimensional"),
        ({"endog": [], "exog": []}, "endog is empty"),
        ({"endog": pd.Series(Y), "exog": pd.Series(X)[::-1]}, "indexes of endog and exog are not aligned"),
        ({"degree": 11}, "degree must be an integer from 3 to 10"),
        ({"knots": 10**9}, "knots gives 999,999,999 pieces"),
        ({"knots": [5, 20]}, "knots must cover the data"),
        ({"knots": [0, 20, 10, 39]}, "knots must be .* increasing"),
        ({"knots": "all"}, "knots"),
        ({"missing": "skip"}, "missing must be one of"),
        ({"shape": "monotone"}, "shape must be one of"),
        ({"shape": ("increasing", "decreasing")}, "both 'increasing' and 'decreasing'"),
        ({"upper": 0}, "upper must be a number above 0"),
    ],
)
def test_bad_data_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        NonnegSpline(**{"endog": Y, "exog": X, **arguments})


@pytest.mark.parametrize(
    "options",
    [
        {"lam": -1},
        {"lam": np.nan},
        {"lam": "bic"},
        {"edf": 5, "lam": 1},
        {"method": "newton"},
        {"solver": "magic"},
        {"roots": "closed-form"},
        {"cuts": "all"},
        {"tol": -1},
        {"maxiter": 0},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        NonnegSpline(Y, X, degree=6).fit(**options)


def test_an_exact_step_on_clustered_x_counts_as_converged():
    for seed in range(12):
        rng = np.random.default_rng(seed)
        x = rng.integers(0, 4, 30) / 3 + 1e-4 * rng.normal(size=30)
        assert_allclose(NonnegSpline(x > 0.5, x).fit().fittedvalues, x > 0.5, atol=1e-3)


FRAME = pd.DataFrame({"day": X + 1, "cases": Y, "place": "here"}, index=X.astype(int) + 100)


@pytest.mark.parametrize(
    "model", [NonnegSpline.from_formula("cases ~ np.log(day)", FRAME), NonnegSpline(FRAME["cases"], FRAME["day"])]
)
def test_one_row_of_a_frame(model):
    results = model.fit()
    pd.testing.assert_series_equal(results.predict(FRAME.iloc[3]), results.predict(FRAME.iloc[[3]]))
    assert list(results.get_prediction(FRAME.loc[110]).summary_frame().index) == [110]


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (FRAME[["cases"]], "named 'cases'.*against 'day'"),
        (FRAME["cases"], "named 'cases'"),
        (pd.DataFrame({"week": X}), "named 'week'"),
        (sm.add_constant(X), "constant column"),
        (sm.add_constant(FRAME["day"]), "constant column"),
    ],
)
def test_the_wrong_columns_are_doubted(x, message):
    with pytest.warns(ValueWarning, match=message):
        NonnegSpline(FRAME["cases"], FRAME["day"]).fit().predict(x)


def test_data_knots_that_are_too_close_for_the_solve_are_left_out():
    rng = np.random.default_rng(0)
    x = np.repeat(np.arange(6.0), 2) + 1e-7 * rng.normal(size=12)
    y = np.sin(x) + 0.1 * rng.normal(size=12)
    results = NonnegSpline(y, x, knots="data", degree=8).fit(lam=1.0)
    pooled = NonnegSpline(y, x.round(), knots="data", degree=8).fit(lam=1.0)
    assert results.converged
    assert "were left out" in " ".join(str(results.summary()).split())
    assert results.cost == pytest.approx(pooled.cost, rel=1e-5)


def test_the_scipy_spline_of_a_high_degree_can_be_integrated():
    results = NonnegSpline([1, 3, 5, 7], range(4), degree=10).fit(1.0)
    assert results.spline.integrate(-1, 2) == pytest.approx(6)


def test_copies_of_a_few_rows_are_not_taken_for_data_without_noise():
    x, y = np.arange(8.0), np.array([1.2, 1.7, 3.4, 3.6, 5.3, 5.8, 7.4, 7.7])
    copied = NonnegSpline(np.tile(y, 3), np.tile(x, 3)).fit()
    np.testing.assert_allclose(copied.predict(x), NonnegSpline(y, x).fit().predict(x), rtol=1e-3)
