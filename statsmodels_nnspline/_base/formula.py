"""Formulas of one response and one regressor: their parsing, their evaluation on new data, and their saving.

patsy evaluates each side, but builds no design matrix. A design matrix would add an intercept, turn times into
categories, and drop rows with missing values by its own rules.
"""

from __future__ import annotations

import ast
import copy
import importlib
import pickle
import types
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from . import inputs
from .saving import serialization

# A value that a formula names is saved in one of two forms:
#   (module, attribute, None) if it can be imported, where the attribute is "" for the module itself;
#   ("", how, value) otherwise, where ``how`` is "" for plain data, or one of the three tags below.
Description = tuple[str, str, Any]

_PICKLED = "pickle"  # The value is stored as its own pickle.
_LOST = "lost"  # The value could not be stored.
_SCALAR = "scalar"  # The value is a NumPy scalar, stored as an array of no dimensions.


@dataclass(frozen=True)
class Regressor:
    """The right-hand side of a formula, with all that it needs to be evaluated on new data."""

    formula: str
    code: str  # The code is the Python expression of the right-hand side, such as "np.log(x)".
    columns: list[str]  # The code reads these columns of the data.
    names: dict[str, Any]  # The code also uses these modules, functions and constants.
    training: dict[str, np.ndarray]  # The fitted columns are kept only for a stateful transform, such as center().

    def evaluate(self, data: Any) -> Any:
        """Evaluate the code on a DataFrame or a dict of columns, or on bare values if it reads only one column."""
        if lost := [name for name, value in self.names.items() if isinstance(value, Lost)]:
            raise ValueError(
                f"the formula uses {', '.join(lost)}, which could not be restored on loading: "
                f"compute {self.code} yourself and predict with transform=False"
            )
        if not isinstance(data, pd.DataFrame | dict):
            if len(self.columns) != 1:
                raise ValueError(f"x must be a DataFrame with the columns {self.columns}, or pass transform=False")
            data = {self.columns[0]: np.asarray(data) if isinstance(data, list | tuple) else data}
        if lacking := [column for column in self.columns if column not in data]:
            raise ValueError(f"x lacks the columns {lacking} that the formula {self.formula!r} uses")
        data = {name: np.asarray(data[name]) if isinstance(data[name], list) else data[name] for name in self.columns}
        training = {name: pd.Series(values) for name, values in self.training.items()}
        return _evaluate(self.code, self.names, training, data)[0]

    def to_state(self) -> dict[str, Any]:
        return {**vars(self), "names": {name: describe_value(value) for name, value in self.names.items()}}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Regressor:
        return cls(**{**state, "names": {name: restore_value(each) for name, each in state["names"].items()}})

    def __reduce__(self) -> tuple[Any, ...]:
        return Regressor.from_state, (self.to_state(),)

    def __deepcopy__(self, memo: dict[int, Any]) -> Regressor:
        """Share this frozen object, since a copy through `__reduce__` would lose any local functions."""
        return self


def parse(
    formula: str, data: pd.DataFrame, environment: patsy.EvalEnvironment
) -> tuple[pd.Series | pd.DataFrame, pd.Series, Regressor]:
    """Return the values of the response and of the regressor, and the `Regressor` that evaluates it on new data.

    The response of ``"successes + failures ~ x"`` is a DataFrame of those two columns.
    """
    if not isinstance(formula, str):
        raise ValueError(f"formula must be a string such as 'y ~ np.log(x)', not {type(formula).__name__}")
    try:
        description = patsy.ModelDesc.from_formula(formula)
    except patsy.PatsyError as error:
        raise ValueError(f"formula {formula!r} cannot be read: {error}") from error
    sides = [
        [factor.code for term in terms for factor in term.factors]
        for terms in (description.lhs_termlist, description.rhs_termlist)
    ]
    if len(sides[0]) not in (1, 2) or len(sides[0]) != len(description.lhs_termlist) or len(sides[1]) != 1:
        raise ValueError(f"formula must have one variable on each side, as in 'y ~ np.log(x)', not {formula!r}")
    responses = [_evaluate_side(formula, code, data, environment)[0] for code in sides[0]]
    y = responses[0] if len(responses) == 1 else pd.concat(responses, axis=1)
    x, regressor = _evaluate_side(formula, sides[1][0], data, environment)
    if _depends_on_other_rows(regressor, x, data):
        inputs.warn(
            f"{regressor.code!r} in formula depends on the other rows, so predict would work it out differently on new "
            "data: use center() or standardize(), or name a constant."
        )
    return y, x, regressor


def rows_of(data: Any, subset: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the user's data as a DataFrame, and the rows of it that ``subset`` selects."""
    data = inputs.as_pandas(data)
    if not isinstance(data, pd.DataFrame | dict):
        kind = f"{type(data).__module__.partition('.')[0]}'s {type(data).__name__}".removeprefix("builtins's ")
        raise ValueError(f"data must be a DataFrame of pandas or polars, or a dict of columns, not {kind}")
    try:
        frame = pd.DataFrame(data)
    except ValueError as error:
        raise ValueError(f"data must hold columns of one length ({error})") from error
    try:
        return frame, frame if subset is None else frame.loc[subset]
    except (KeyError, IndexError, pd.errors.IndexingError) as error:
        raise ValueError(f"subset must hold labels of data's rows, or True or False for each row ({error})") from error


def _evaluate_side(
    formula: str, code: str, data: pd.DataFrame, environment: patsy.EvalEnvironment
) -> tuple[pd.Series, Regressor]:
    """Evaluate ``code``, one side of the formula. Return its values, and a `Regressor` that can evaluate it again."""
    nodes = list(ast.walk(ast.parse(code, mode="eval")))
    used = sorted({node.id for node in nodes if isinstance(node, ast.Name)})
    quoted = [node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str)]
    scope = {"np": np} | {name: environment.namespace[name] for name in used if name in environment.namespace}
    for name in used:  # A vector in the caller's namespace, with a value for each row, counts as one more column.
        value = scope.get(name)
        if name not in data and isinstance(value, np.ndarray | pd.Series | list) and np.shape(value) == (len(data),):
            inputs.common_index(**{"data": data, name: value})
            data = data.assign(**{name: value})
    columns = [name for name in dict.fromkeys(used + quoted) if name in data]
    names = {name: _copy_if_plain(scope[name]) for name in used if name in scope and name not in columns}

    training_rows = data
    values, is_stateful = _evaluate(code, names, data, data)
    if is_stateful and np.all(pd.isna(values)):
        # One missing value makes the mean in center() NaN, so the transform learns from the complete rows instead.
        training_rows = data.dropna(subset=columns)
        values = _evaluate(code, names, training_rows, data)[0]
    if np.shape(values) not in ((len(data),), (len(data), 1)):
        raise ValueError(f"{code!r} in formula must give one number for each row of data")
    # A bare Q("column name"), whose syntax tree has five nodes, is labelled with the name of that column.
    label = quoted[0] if code.startswith("Q(") and len(nodes) == 5 else code
    series = pd.Series(values.array if isinstance(values, pd.Series) else np.ravel(values), data.index, name=label)
    training = {name: training_rows[name].to_numpy(copy=True) for name in columns} if is_stateful else {}
    return series, Regressor(formula, code, columns, names, training)


def _copy_if_plain(value: Any) -> Any:
    """Copy plain data, which the caller may later change. Return anything else, such as a function, as it is."""
    return copy.deepcopy(value) if serialization.is_kept_exactly(value) else value


def _depends_on_other_rows(regressor: Regressor, x: pd.Series, data: pd.DataFrame) -> bool:
    """Whether the first or the last row gives a different value alone than among the others, as in ``x - x.mean()``."""
    try:
        with np.errstate(all="ignore"):
            alone = [np.ravel(regressor.evaluate(data.iloc[[row]]))[0] for row in (0, -1)]
        return not np.allclose(
            np.array(alone, float), x.iloc[[0, -1]].to_numpy(float), rtol=1e-9, atol=0, equal_nan=True
        )
    except (ValueError, TypeError, IndexError):
        # Either the values are times, or the code needs several rows, in which case predict raises its own error.
        return False


def _evaluate(code: str, names: dict[str, Any], training: Any, data: Any) -> tuple[Any, bool]:
    """Evaluate ``code`` on ``data``, after any stateful transform in it has learnt from ``training``.

    Return the values, and whether there was such a transform.
    """
    factor = patsy.EvalFactor(code)
    state: dict[str, Any] = {}
    try:
        passes = factor.memorize_passes_needed(state, patsy.EvalEnvironment([names]))
        for number in range(passes):
            factor.memorize_chunk(state, number, training)
            factor.memorize_finish(state, number)
        return factor.eval(state, data), passes > 0
    except patsy.PatsyError as error:
        raise ValueError(
            f"{code!r} in formula cannot be evaluated ({error.message}): define what it names, "
            "or compute the column yourself and predict with transform=False"
        ) from error


class Lost(NamedTuple):
    """A placeholder for a value that could not be restored on loading.

    If the name were simply left out, the formula could silently use a builtin of the same name.
    """

    description: Description


def describe_value(value: Any) -> Description:
    """Return the form in which a value that a formula names is saved: plain data, an import path, or else a pickle."""
    if isinstance(value, Lost):
        return value.description
    if isinstance(value, types.ModuleType):
        return value.__name__, "", None
    if isinstance(value, np.number | np.bool_ | np.datetime64):  # As a Python number, it would lose its methods.
        return "", _SCALAR, np.asarray(value)
    if serialization.is_kept_exactly(value):
        return "", "", value
    if isinstance(value, np.ufunc):
        path = "numpy" if hasattr(np, value.__name__) else "scipy.special", value.__name__, None
    else:
        path = getattr(value, "__module__", None) or "builtins", getattr(value, "__qualname__", "?"), None
    if restore_value(path) is value:
        return path
    try:
        return "", _PICKLED, pickle.dumps(value, protocol=5)
    except Exception:  # A local function cannot be pickled, and other objects may fail with any kind of error.
        return "", _LOST, None


def restore_value(description: Description) -> Any:
    """Invert `describe_value`. Return a `Lost` if the value was not saved, or cannot be imported or unpickled."""
    module, attribute, value = description
    try:
        if module:
            return reduce(getattr, filter(None, attribute.split(".")), importlib.import_module(module))
        if attribute == _SCALAR:
            return value[()]
        if attribute != _LOST:
            return pickle.loads(value) if attribute == _PICKLED else value
    except Exception:  # The result must still open, whatever error another library raises on loading.
        pass
    return Lost(description)
