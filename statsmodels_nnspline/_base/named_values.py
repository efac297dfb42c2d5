"""The values that a formula names besides its columns, as plain data and back."""

from __future__ import annotations

import importlib
import pickle
import types
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from . import plain

Description = tuple[str, str, Any]  # a module and an attribute to import; or "", how it is kept, and the value

_PICKLED, _LOST, _SCALAR = "pickle", "lost", "scalar"


class Lost(NamedTuple):
    """Stands for a value that could not be had on loading, so that no builtin of the same name does."""

    description: Description


def described(value: Any) -> Description:
    if isinstance(value, Lost):
        return value.description
    if isinstance(value, types.ModuleType):
        return value.__name__, "", None
    if isinstance(value, np.number | np.bool_ | np.datetime64):  # as a Python number, it would lose its methods
        return "", _SCALAR, np.asarray(value)
    if plain.is_kept_exactly(value):
        return "", "", value
    if isinstance(value, np.ufunc):
        path = "numpy" if hasattr(np, value.__name__) else "scipy.special", value.__name__, None
    else:
        path = getattr(value, "__module__", None) or "builtins", getattr(value, "__qualname__", "?"), None
    if restored(path) is value:
        return path
    try:
        return "", _PICKLED, pickle.dumps(value, protocol=5)
    except Exception:  # a local function, or an object whose own pickling fails in its own way
        return "", _LOST, None


def restored(description: Description) -> Any:
    module, attribute, value = description
    try:
        if module:
            return reduce(getattr, filter(None, attribute.split(".")), importlib.import_module(module))
        if attribute == _SCALAR:
            return value[()]
        if attribute != _LOST:
            return pickle.loads(value) if attribute == _PICKLED else value
    except Exception:  # whatever another library does on loading, the result must still open
        pass
    return Lost(description)
