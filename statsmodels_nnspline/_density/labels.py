"""The edges that the labels of a printed table mean, such as "Under 1", "1-4" and "85+"."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._splines.arrays import Floats, Ints

_NUMBER = re.compile(r"(?P<digits>\d[\d,]*(?:\.\d+)?|\.\d+)(?: ?(?P<size>k|mn|bn|thousand|million|billion)\b)?")
_SIZES = {None: 1, "k": 1e3, "thousand": 1e3, "mn": 1e6, "million": 1e6, "bn": 1e9, "billion": 1e9}
_BELOW, _ABOVE = "<|under|below|less than|fewer than|younger than", ">|over|above|more than|greater than|older than"
_UPWARDS, _DOWNWARDS = "over|above|more|older|up|upwards|higher|greater", "under|below|less|fewer|younger|lower"
_N = "(-?#)"
# With numbers written as "#": the forms, whether each has a low and a high end, and whether these are left out.
_FORMS = [
    (f"{_N} ?(?:- ?|to |and |but |, ?)?(?:{_BELOW}) ?{_N}", "[)"),
    (f"(?:{_ABOVE}) ?{_N} ?(?:-|to|up to|and up to) ?{_N}", "(]"),
    (f"(?:from |between )?{_N} ?(?:-|to|through|and) ?{_N}", "[]"),
    (rf"\[ ?{_N} ?[,;] ?{_N} ?\)", "[)"),
    (rf"\( ?{_N} ?[,;] ?{_N} ?\]", "(]"),
    (rf"\[ ?{_N} ?[,;] ?{_N} ?\]", "[]"),
    (f"(?:{_BELOW}) ?{_N}", " )"),
    (f"(?:<=|up to|at most) ?{_N}", " ]"),
    (f"{_N} ?(?:or|and|&) (?:{_DOWNWARDS})", " ]"),
    (f"(?:{_ABOVE}) ?{_N}", "( "),
    (f"(?:>=|at least) ?{_N}", "[ "),
    (rf"{_N} ?(?:\+|plus|(?:or|and|&) (?:{_UPWARDS}))", "[ "),
    (_N, "[]"),
]
_KEYWORDS = set(re.findall("[a-z]+", " ".join(form for form, _ in _FORMS)))
_FILLERS = {"age", "aged", "ages", "old", "of"}
_CURE = "relabel it as in '10-19', '<10' or '85+', or pass the edges to NonnegSplineDensity"


class _Class(NamedTuple):
    label: str
    low: float
    high: float
    brackets: str
    resolution: float  # the value of its last digit
    units: frozenset[str]


def edges_of(labels: Sequence[str]) -> tuple[Ints, Floats]:
    """The order of the classes, and their edges. After "0-9", "10-19" starts at 10, and so the first ends there."""
    classes = [_parse(label) for label in labels]
    order = np.lexsort(([each.high for each in classes], [each.low for each in classes]))
    classes = [classes[index] for index in order]
    units = {each.units: each.label for each in classes if each.units}
    if len(units) > 1:
        raise ValueError(f"the labels {' and '.join(map(repr, list(units.values())[:2]))} differ in units: use one")
    unit = _unit_between(classes)
    inner = [_boundary(below, above, unit) for below, above in pairwise(classes)]
    first, last = classes[0], classes[-1]
    return order, np.array([first.low, *inner, last.high + unit * (last.brackets[1] == "]")])


def _unit_between(classes: list[_Class]) -> float:
    """The gap from one class's last value to the next one's first: 0, or one in the last digit."""
    pairs = [(below, above) for below, above in pairwise(classes) if below.brackets[1] + above.brackets[0] == "]["]
    if not pairs:
        return 0.0
    resolution = min(each.resolution for each in classes)
    gap = float(np.median([above.low - below.high for below, above in pairs]))
    return resolution if abs(gap - resolution) < resolution / 2 + 1e-9 * resolution and gap > 0 else 0.0


def _boundary(below: _Class, above: _Class, unit: float) -> float:
    gap = above.low - below.high
    meetings: dict[str, list[float]] = {"][": [unit], "](": [0, unit], ")[": [0]}
    allowed = meetings.get(below.brackets[1] + above.brackets[0], [])
    if below.brackets == " ]" or above.brackets == "[ ":  # "65+" after "55-65" is loose, but can mean one thing only
        allowed = [*allowed, 0]
    if not any(abs(gap - each) <= 1e-9 * max(abs(above.low), unit) for each in allowed) or not np.isfinite(gap):
        problem = "leave a gap" if gap > 0 or not allowed else "overlap"
        raise ValueError(f"the labels {below.label!r} and {above.label!r} {problem}: make them meet, with 0 if empty")
    return below.high + unit if above.brackets[0] == "(" else above.low


def _parse(label: str) -> _Class:
    text = _normalized(label)
    numbers = list(_NUMBER.finditer(text))
    words = re.findall(r"[^\W\d_]+|%", form := _NUMBER.sub("#", text))
    units = {word for word in words if word not in _KEYWORDS}
    form = " ".join(re.sub(r"[^\W\d_]+|%", lambda word: "" if word[0] in units else word[0], form).split())
    values = [_value(number, label) for number in numbers]
    sizes = [number["size"] for number in numbers]
    if len(sizes) == 2 and sizes[1] and not sizes[0] and 0 < values[0][0] * _SIZES[sizes[1]] < values[1][0]:  # "10-15k"
        raise ValueError(f"the label {label!r} is ambiguous, since only one number has a multiplier: {_CURE}")
    for pattern, brackets in _FORMS:
        if match := re.fullmatch(pattern, form):
            ends = [-value if sign == "-#" else value for sign, (value, _) in zip(match.groups(), values, strict=True)]
            low, high = -np.inf if brackets[0] == " " else ends[0], np.inf if brackets[1] == " " else ends[-1]
            if low <= high and not (len(ends) == 1 and "-" in text and units):  # not "10-Oct", a spreadsheet's "10-10"
                stems = frozenset(word.removesuffix("s") for word in units - _FILLERS)
                return _Class(label, low, high, brackets, min(step for _, step in values), stems)
    raise ValueError(f"the label {label!r} is not a range of numbers: drop a total or an unknown class, or {_CURE}")


def _normalized(label: str) -> str:
    """In lower case, with plain dashes and spaces, and without currency signs."""
    text = unicodedata.normalize("NFKC", label).casefold().replace("≤", "<=").replace("≥", ">=").replace("_", " ")
    kinds = {"Pd": "-", "Sc": ""}
    text = "".join(kinds.get(unicodedata.category(char), char) for char in text.replace("\N{MINUS SIGN}", "-"))
    text = re.sub(r"(?<=\d)[ '](?=\d{3}\b)", ",", " ".join(text.split()))  # "10 000"
    text = re.sub(r"^([\[(]-?[\d.]+),(?=-?[\d.]+[\])]$)", r"\1; ", text)  # R's "(0,10]"
    return re.sub(r",(?!\d)", " ,", text)


def _value(number: re.Match[str], label: str) -> tuple[float, float]:
    """A number, and the value of its last digit."""
    digits, size = number["digits"], _SIZES[number["size"]]
    if not re.fullmatch(r"(\d*|\d{1,3}(,\d{3})+)(\.\d+)?", digits) or re.fullmatch(r"[1-9]\d{0,2}\.(000|999)", digits):
        raise ValueError(f"the label {label!r} is ambiguous, since {digits} may or may not have decimals: {_CURE}")
    return float(digits.replace(",", "")) * size, size * 10.0 ** -len(digits.partition(".")[2])
