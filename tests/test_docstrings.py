"""The docstrings of the public API agree with the signatures, and docs/api.md names all of that API."""

import ast
import inspect
import re
from functools import cached_property
from pathlib import Path

import pytest
from numpydoc.docscrape import NumpyDocString

import statsmodels_nnspline as package
from statsmodels_nnspline import sklearn
from statsmodels_nnspline._base.prediction import Prediction
from statsmodels_nnspline._base.results import SplineResults
from statsmodels_nnspline._optimization.certificate import KKT

EXPORTED = [getattr(module, name) for module in (package, sklearn) for name in module.__all__]
CLASSES = [*filter(inspect.isclass, EXPORTED), Prediction, KKT]
UNLISTED = {"formula"}  # The models have this property for statsmodels' sake.


def members(cls):
    """The public methods and properties of a class, inherited or not, that this package defines."""
    for name in dir(cls):
        member = inspect.getattr_static(cls, name)
        function = getattr(member, "fget", None) or getattr(member, "func", None) or getattr(member, "__func__", member)
        is_ours = inspect.isfunction(function) and function.__module__.startswith(package.__name__)
        if is_ours and not name.startswith("_") and name not in UNLISTED:
            yield f"{cls.__name__}.{name}", getattr(cls, name)


PUBLIC = {each.__name__: each for each in [*EXPORTED, *CLASSES]} | dict(
    member for cls in CLASSES for member in members(cls)
)
FUNCTIONS = [name for name, each in PUBLIC.items() if inspect.isroutine(each) and not isinstance(each, cached_property)]
# Users never construct a result, a prediction or the KKT residuals.
CONSTRUCTORS = [cls.__name__ for cls in CLASSES if not issubclass(cls, SplineResults | Prediction | KKT)]


def parsed(name):
    return NumpyDocString(inspect.getdoc(PUBLIC[name]) or "")


def arguments(name):
    """The arguments by the names that numpydoc gives them, such as ``x`` and ``**options``."""
    stars = {inspect.Parameter.VAR_POSITIONAL: "*", inspect.Parameter.VAR_KEYWORD: "**"}
    parameters = inspect.signature(PUBLIC[name]).parameters.values()
    return {stars.get(each.kind, "") + each.name: each for each in parameters if each.name != "self"}


def documented(name):
    """The entries under Parameters, as pairs of a name and its entry. One entry may have several names."""
    return [(each, entry) for entry in parsed(name)["Parameters"] for each in entry.name.split(", ")]


def test_the_walk_finds_every_kind_of_member():
    assert {"fit_many", "NonnegSpline.fit", "NonnegSplineResults.load", "Prediction.conf_int"} <= {*FUNCTIONS}
    assert {"NonnegSplineResults.edf", "NonnegSplineResults.min_value"} <= PUBLIC.keys() - FUNCTIONS
    assert {"NonnegSplineDensity", "NonnegSplineRegressor"} <= {*CONSTRUCTORS}


def test_everything_public_has_a_summary():
    assert [name for name in PUBLIC if not "".join(parsed(name)["Summary"])] == []


@pytest.mark.parametrize("name", CONSTRUCTORS + FUNCTIONS)
def test_parameters_gives_each_argument_with_its_type_default_and_meaning(name):
    assert [each for each, _ in documented(name)] == list(arguments(name))
    for each, entry in documented(name):
        default = arguments(name)[each].default
        assert entry.desc, each
        assert entry.type or each.startswith("*"), each
        assert entry.type.endswith(", optional") == (default is None), each
        stated = entry.type.partition(", default ")[2]
        if default is None or default is inspect.Parameter.empty:
            assert not stated, each
        else:
            assert stated, each
            assert ast.literal_eval(stated) == default, each


@pytest.mark.parametrize("name", FUNCTIONS)
def test_returns_is_there_if_something_is_returned(name):
    docstring = parsed(name)
    is_unavailable = any(entry.type == "NotImplementedError" for entry in docstring["Raises"])
    returns = inspect.signature(PUBLIC[name]).return_annotation != "None" and not is_unavailable
    assert bool(docstring["Returns"]) == returns
    assert all(entry.type and entry.desc for entry in docstring["Returns"])


def test_constructors_have_examples():
    names = CONSTRUCTORS + [name for name in FUNCTIONS if "from_" in name and parsed(name)["Returns"]]
    assert [name for name in names if not parsed(name)["Examples"]] == []


def test_the_api_page_names_everything_public():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    names = {name.rpartition(".")[2] for name in PUBLIC}
    names |= {entry.name for entry in NumpyDocString(inspect.getdoc(SplineResults))["Attributes"]}
    assert names - set(re.findall(r"`(\w+)", page)) == set()
