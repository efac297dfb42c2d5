"""The ways to take a rule out of the package for the length of a measurement."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple
from unittest import mock


class Mechanism(NamedTuple):
    taken_out: Callable  # gives a context in which the package lacks it
    rescues: str  # a scenario of `benchmarks.accuracy` or `benchmarks.awkward`
    seeds: int = 4  # The test needs more repeats where each gives a single noisy number.


def replaced(owner, name, value):
    """Replace an attribute of a module or a class."""
    return partial(mock.patch.object, owner, name, value)


def without_entry(owner, name, key):
    """Leave one entry out of a dict."""
    return replaced(owner, name, {each: value for each, value in getattr(owner, name).items() if each != key})


def returning(value):
    return lambda *arguments, **options: value
