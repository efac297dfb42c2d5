"""Formulas of one response and one regressor, evaluated with patsy but not coded into a design matrix.

A design matrix would add an intercept, turn times into categories and drop missing rows on its own terms.
"""

from __future__ import annotations

import ast
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from . import inputs
from .named_values import Lost, described, restored


@dataclass(frozen=True)
class Regressor:
    """The right-hand side of a formula, with all that it needs to be evaluated on new data."""

    formula: str
    code: str
    columns: list[str]
    names: dict[str, Any]  # what the code uses besides the columns
    training: dict[str, np.ndarray]  # the columns, if a transform such as center() must see them again

    def evaluate(self, data: Any) -> Any:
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
        return _evaluate(self.code, self.names, self.training, data)[0]

    def to_state(self) -> dict[str, Any]:
        return {**vars(self), "names": {name: described(value) for name, value in self.names.items()}}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Regressor:
        return cls(**{**state, "names": {name: restored(each) for name, each in state["names"].items()}})

    def __reduce__(self) -> tuple[Any, ...]:
        return Regressor.from_state, (self.to_state(),)

    def __deepcopy__(self, memo: dict[int, Any]) -> Regressor:
        return self


def parse(
    formula: str, data: pd.DataFrame, environment: patsy.EvalEnvironment
) -> tuple[pd.Series, pd.Series, Regressor]:
    """The response, the regressor, and the recipe for the regressor."""
    try:
        description = patsy.ModelDesc.from_formula(formula)
    except patsy.PatsyError as error:
        raise ValueError(f"formula {formula!r} cannot be read: {error}") from error
    sides = [
        [factor.code for term in terms for factor in term.factors]
        for terms in (description.lhs_termlist, description.rhs_termlist)
    ]
    if [len(side) for side in sides] != [1, 1]:
        raise ValueError(f"formula must have one variable on each side, as in 'y ~ np.log(x)', not {formula!r}")
    series = []
    for (code,) in sides:
        nodes = list(ast.walk(ast.parse(code, mode="eval")))
        used = sorted({node.id for node in nodes if isinstance(node, ast.Name)})
        quoted = [node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str)]
        scope = {"np": np} | {name: environment.namespace[name] for name in used if name in environment.namespace}
        for name in used:  # a vector from the caller's namespace is one more column
            value = scope.get(name)
            if (
                name not in data
                and isinstance(value, np.ndarray | pd.Series | list)
                and np.shape(value) == (len(data),)
            ):
                inputs.common_index(**{"data": data, name: value})
                data = data.assign(**{name: value})
        columns = [name for name in dict.fromkeys(used + quoted) if name in data]
        names = {name: scope[name] for name in used if name in scope and name not in columns}
        values, is_stateful = _evaluate(code, names, data, data)
        if np.shape(values) not in ((len(data),), (len(data), 1)):
            raise ValueError(f"{code!r} in formula must give one number for each row of data")
        label = quoted[0] if code.startswith("Q(") and len(nodes) == 5 else code
        series.append(
            pd.Series(values.array if isinstance(values, pd.Series) else np.ravel(values), data.index, name=label)
        )
    training = {name: data[name].to_numpy(copy=True) for name in columns} if is_stateful else {}
    return series[0], series[1], Regressor(formula, code, columns, names, training)


def _evaluate(code: str, names: dict[str, Any], training: Any, data: Any) -> tuple[Any, bool]:
    factor, state = patsy.EvalFactor(code), {}  # type: ignore[var-annotated]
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
