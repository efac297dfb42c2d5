import copy
import io
import json
import pickle
import pickletools
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from statsmodels_nnspline import NonnegSpline, NonnegSplineResults, from_state
from statsmodels_nnspline._base.saving import serialization as plain
from tests.samples import KINDS, POINTS, make, make_binding

FIXTURES = Path(__file__).parents[1] / "models" / "saved"


def assert_same(loaded, results, points):
    assert str(loaded.summary()) == str(results.summary())
    pd.testing.assert_frame_equal(*(each.get_prediction(points).summary_frame() for each in (loaded, results)))
    assert (loaded.fit_history["cost"], loaded.distance_bound) == (results.fit_history["cost"], results.distance_bound)


@pytest.mark.parametrize("solver", [None, "banded", "clarabel", "scs"])
@pytest.mark.parametrize("kind", KINDS)
def test_round_trip(kind, solver, tmp_path, monkeypatch):
    solved, solve = [], cp.Problem.solve
    monkeypatch.setattr(cp.Problem, "solve", lambda self, **kw: solved.append(kw["name"]) or solve(self, **kw))
    model, options = (make_binding(kind), {"lam": 1e-3, "solver": solver}) if solver else (make(kind), {})
    results, path = model.fit(**options), tmp_path / "fit.pickle"
    assert solver in (None, "banded") or set(solved) == {solver.upper()}
    results.save(path)
    for loaded in results.load(path), sm.load(str(path)), pickle.loads(pickle.dumps(results)), copy.deepcopy(results):
        assert_same(loaded, results, POINTS[kind])
        assert pd.Series(loaded.resid).equals(pd.Series(results.resid))
    assert loaded.model.fit(**options).cost == results.cost


@pytest.mark.parametrize("kind", KINDS)
def test_remove_data(kind):
    model, stream = make(kind), io.BytesIO()
    results, whole = model.fit(), model.fit()
    results.save(stream, remove_data=True)
    for stripped in results, results.load(io.BytesIO(stream.getvalue())):
        assert_same(stripped, whole, POINTS[kind])
        assert (stripped.model.endog, stripped.resid) == (None, None)
        assert stripped.plot().axes[0].lines
        with pytest.raises(ValueError, match="remove_data"):
            stripped.predict()
    assert whole.resid is not None
    assert len(stream.getvalue()) < len(pickle.dumps(whole))


@pytest.mark.parametrize("kind", KINDS)
def test_a_file_names_one_public_function_and_nothing_else(kind):
    named = []

    class Spy(pickle.Unpickler):
        def find_class(self, module, name):
            named.append((module, name))
            return super().find_class(module, name)

    payload = pickle.dumps(make(kind).fit())
    Spy(io.BytesIO(payload)).load()
    assert named == [("statsmodels_nnspline", "from_state")]
    assert not any("._" in text for _, text, _ in pickletools.genops(payload) if isinstance(text, str))


@pytest.mark.parametrize("kind", KINDS)
def test_files_of_format_1_open_whole(kind):
    """These files are the promise: never regenerate them."""
    results = NonnegSplineResults.load(FIXTURES / f"{kind}-1.pickle")
    expected = json.loads((FIXTURES / "expected-1.json").read_text())[kind]
    assert_allclose(results.get_prediction(POINTS[kind]).summary_frame(), expected["prediction"], rtol=1e-9, atol=1e-14)
    assert_allclose(results.resid, expected["resid"], atol=1e-9)
    assert_allclose([results.cost, results.lam, results.edf, results.distance_bound], expected["scalars"], rtol=1e-6)
    assert "response" in str(results.summary())
    assert results.model.fit().converged


@pytest.mark.parametrize("kind", KINDS)
def test_files_of_format_2_open_whole(kind):
    """Never regenerate these either."""
    results = NonnegSplineResults.load(FIXTURES / f"{kind}-2.pickle")
    expected = json.loads((FIXTURES / "expected-2.json").read_text())[kind]
    for name, options in ("mean", {}), ("slope", {"der": 1}), ("integral", {"which": "integral"}):
        assert_allclose(
            results.get_prediction(expected["x"], **options).summary_frame(), expected[name], rtol=1e-7, atol=1e-12
        )
    assert_allclose([results.cost, results.edf, results.llf, np.trace(results.cov_params())], expected["scalars"])
    assert results.draws(1, 0)[0].min_value >= 0
    assert "fit it again" not in str(results.summary())


@pytest.mark.parametrize("kind", KINDS)
def test_a_file_of_format_1_says_to_refit_for_what_it_lacks(kind):
    old = NonnegSplineResults.load(FIXTURES / f"{kind}-1.pickle")
    for results in old, pickle.loads(pickle.dumps(old)):
        assert np.isfinite([results.aic, *results.bse, *results.get_prediction(POINTS[kind], der=1).se_mean]).all()
        for method in results.cov_params, lambda: old.draws(1), lambda: old.get_prediction([1, 2], which="integral"):
            with pytest.raises(ValueError, match="refit"):
                method()


def test_a_newer_format_is_refused():
    with pytest.raises(ValueError, match=r"format 99.*upgrade"):
        from_state({**make("curve").fit().to_state(), "format": 99})


@pytest.mark.parametrize("payload", [b"", b"not a pickle", b"count,x\n1,2\n", pickle.dumps([1])])
def test_other_files_are_refused(payload):
    with pytest.raises(ValueError, match="not a saved"):
        NonnegSplineResults.load(io.BytesIO(payload))


def test_a_formula_with_a_local_function_still_opens():
    def double(values):
        return 2 * values

    results = NonnegSpline.from_formula("y ~ double(x)", {"x": [1, 2, 3], "y": [1, 2, 3]}).fit()
    loaded = pickle.loads(pickle.dumps(results))
    assert loaded.predict(5, transform=False) == pytest.approx(2.5)
    with pytest.raises(ValueError, match="transform=False"):
        loaded.predict({"x": [1]})


def test_times_survive():
    times = pd.date_range("2024-03-29", periods=5, tz="Europe/Paris")
    results = NonnegSpline([1, 2, 4, 2, 1], times).fit(0.1)
    loaded = pickle.loads(pickle.dumps(results))
    assert loaded.knots.equals(times.as_unit(loaded.knots.unit))
    assert loaded.predict(times).equals(results.predict(times))


def test_regular_dates_keep_their_frequency():
    assert plain.decode(plain.encode(pd.date_range("2020", periods=3, freq="MS"))).freqstr == "MS"


def test_a_formula_keeps_the_plain_values_that_it_names():
    data = pd.DataFrame({"t": pd.date_range("2024", periods=5), "y": [1, 2, 4, 2, 1]})
    start, day, scales = data["t"][0], np.timedelta64(1, "D"), (1, 2)  # noqa: F841
    results = NonnegSpline.from_formula("y ~ I((t - start) / day * scales[1])", data).fit(0.1)
    assert pickle.loads(pickle.dumps(results)).predict(data).equals(results.predict(data))


@pytest.mark.parametrize("kind", KINDS)
def test_remove_data_leaves_no_cached_copy_of_them(kind):
    results = make(kind).fit()
    results.summary()
    results.remove_data()
    cached = {
        name for cls in type(results.model).__mro__ for name, each in vars(cls).items() if hasattr(each, "attrname")
    }
    assert all(isinstance(vars(results.model).get(name, False), bool | np.bool_) for name in cached)
