import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "statsmodels_nnspline"
SHARED = ["_splines", "_optimization", "_estimation", "_base"]  # from the bottom up
MODELS = ["_curve", "_density", "_spectrum"]
USER_FACING = {"model.py", "results.py", "tables.py", "series.py", "index.py", "reading.py", "plot.py"}
USER_LIBRARIES = {"pandas", "statsmodels", "matplotlib"}


def imported_names(path):
    """The full name of everything that a module imports, within functions and for type checking too."""
    here, names = ".".join(path.relative_to(PACKAGE.parent).parts[:-1]), set()
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), here)
            names |= {f"{source}.{alias.name}" for alias in node.names}
    return names


def imported_by(path):
    """The top-level name of every library, and of every package of ours, that a module imports."""
    return {name.removeprefix("statsmodels_nnspline.").split(".")[0] for name in imported_names(path)}


def imported_in(package, skipping=()):
    imported = set().union(*(imported_by(p) for p in (PACKAGE / package).rglob("*.py") if p.name not in skipping))
    assert "numpy" in imported
    return imported - {package}


def test_every_package_has_its_place():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == {*SHARED, *MODELS}


@pytest.mark.parametrize("package", SHARED + MODELS)
def test_a_package_imports_only_from_below_and_no_model_imports_another(package):
    below = SHARED[: SHARED.index(package)] if package in SHARED else SHARED
    ours = {name for name in imported_in(package) if (PACKAGE / name).is_dir() or name == PACKAGE.name}
    assert ours <= set(below)
    assert bool(ours) == bool(below)


@pytest.mark.parametrize("package", SHARED[:-1] + MODELS)
def test_only_what_faces_the_user_touches_pandas_or_statsmodels(package):
    assert not imported_in(package, skipping=USER_FACING if package in MODELS else ()) & USER_LIBRARIES


def test_no_files_import_each_other_even_for_types():
    paths = {".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}
    graph = {
        module: {each for name in imported_names(path) for each in (name, name.rpartition(".")[0]) if each in paths}
        for module, path in paths.items()
    }
    order = list(TopologicalSorter(graph).static_order())  # A cycle raises an error that names its files.
    assert order.index("statsmodels_nnspline._curve.results") < order.index("statsmodels_nnspline._curve.model")


@pytest.mark.parametrize("package", MODELS)
def test_the_models_have_the_same_skeleton(package):
    names = {path.stem for path in (PACKAGE / package).iterdir()}
    assert {"model", "reading", "problem", "pilot", "check", "record", "results", "plot"} <= names


def test_cvxpy_is_imported_in_one_file():
    assert [path.name for path in PACKAGE.rglob("*.py") if "cvxpy" in imported_by(path)] == ["cvxpy_qp.py"]


def test_scikit_learn_is_imported_in_one_file_which_no_other_imports():
    # `imported_by` gives the name "sklearn" both for the library and for our own module.
    assert [path for path in PACKAGE.rglob("*.py") if "sklearn" in imported_by(path)] == [PACKAGE / "sklearn.py"]
