import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "statsmodels_nnspline"
LAYERS = ["_splines", "_optimization", "_estimation", "_models"]


def imported_by(path):
    """The top-level name of everything that a module imports, other layers included."""
    names = set()
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and node.level != 1:
            names |= {node.module} if node.module else {alias.name for alias in node.names}
    return {name.removeprefix("statsmodels_nnspline.").split(".")[0] for name in names}


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_a_layer_imports_only_from_below(layer):
    imported = set().union(*map(imported_by, (PACKAGE / layer).glob("*.py")))
    assert "numpy" in imported
    assert not imported & {
        *LAYERS[LAYERS.index(layer) + 1 :],
        "statsmodels_nnspline",
        "pandas",
        "statsmodels",
        "matplotlib",
    }


def test_cvxpy_is_imported_in_one_file():
    assert [path.name for path in PACKAGE.rglob("*.py") if "cvxpy" in imported_by(path)] == ["cvxpy_qp.py"]
