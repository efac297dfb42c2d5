"""The edges that the labels of a printed table mean, such as "Under 1", "1-4" and "85+"."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._splines.arrays import Floats, Ints

MULTIPLIERS = {"k": 1e3, "thousand": 1e3, "mn": 1e6, "million": 1e6, "bn": 1e9, "billion": 1e9}

_DAY = 86_400.0
_TIMES = {
    "nanoseconds": (1e-9, "ns"),
    "microseconds": (1e-6, "us \N{GREEK SMALL LETTER MU}s"),
    "milliseconds": (1e-3, "ms msec"),
    "seconds": (1.0, "s sec secs"),
    "minutes": (60.0, "min mins"),
    "hours": (3600.0, "h hr hrs"),
    "days": (_DAY, "d"),
    "weeks": (7 * _DAY, "w wk wks"),
    "months": (365.25 / 12 * _DAY, "mo mos mth mths"),
    "years": (365.25 * _DAY, "y yr yrs"),
}
LENGTHS_OF_TIME = {name: seconds for name, (seconds, _) in _TIMES.items()}  # These are in seconds.
_SPELLINGS = {word: name for name, (_, short) in _TIMES.items() for word in (name, name[:-1], *short.split())}
_OTHER_UNITS = (
    "% percent mm cm m km m² km² m³ ha ft mile inch acre mg g kg t lb oz ml l kb mb gb mph kw kwh "
    "usd eur gbp dollar euro"
)

_DIGITS = r"(?:\d[\d,]*(?:\.\d+)?|\.\d+)"
_WORD = r"[^\W\d_]+[²³]?|%"
_NUMBER = re.compile(rf"(?P<digits>{_DIGITS})(?:e(?P<exponent>[+-]?\d+))?(?: ?(?P<size>{'|'.join(MULTIPLIERS)})\b)?")
_FLOAT = r"[+-]?(?:inf|(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)"
_INTERVAL = re.compile(rf"([\[(]) ?({_FLOAT}) ?[,;] ?({_FLOAT}) ?([\])])")  # This is how pandas and R print one.
_BELOW, _ABOVE = "<|under|below|less than|fewer than|younger than", ">|over|above|more than|greater than|older than"
_UPWARDS, _DOWNWARDS = "over|above|more|older|up|upwards|higher|greater", "under|below|less|fewer|younger|lower"
_N = "(-?#)"
# Each form writes its numbers as "#". Its brackets say whether each end is included, left out or, if blank, open.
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
_CALENDAR_SLACK = 0.1  # Where the unit of time changes, ends may differ by this share, as 28 days and 1 month do.
_CURE = "relabel it as in '10-19', '<10' or '85+', or pass the edges to NonnegSplineDensity"


def time_unit(word: str) -> str:
    """The name of the unit of time that this word spells, or an empty string."""
    return _SPELLINGS.get(word, "")


def is_known_unit(word: str) -> bool:
    return word in _SPELLINGS or bool({word, word.removesuffix("s")} & set(_OTHER_UNITS.split()))


class Edges(NamedTuple):
    order: Ints  # This puts the labels in the order of their classes.
    edges: Floats
    unit: str  # This names the unit of time that the edges were converted to, if the labels had several.


class _End(NamedTuple):
    value: float
    last_digit: float  # This is the value of a 1 in the last printed place.
    unit: str  # This is its unit of time, if it has one.


class _Class(NamedTuple):
    label: str
    low: _End
    high: _End
    brackets: str
    words: frozenset[str]  # These are neither keywords nor fillers, so they should be units.
    is_range: bool


def edges_of(labels: Sequence[str]) -> Edges:
    """After "0-9", "10-19" starts at 10, and so the first class ends there."""
    texts = _with_multipliers([_normalized(label) for label in labels])
    _require_clear_marks(labels, texts)
    classes = [_parse(label, text) for label, text in zip(labels, texts, strict=True)]
    _require_known_words(classes)
    classes, unit = _in_one_unit(classes)
    order = np.lexsort(([each.high.value for each in classes], [each.low.value for each in classes]))
    classes = [classes[index] for index in order]
    steps = _steps_to_next(classes)
    inner = [_boundary(below, above, step) for (below, above), step in zip(pairwise(classes), steps, strict=False)]
    first, last = classes[0], classes[-1]
    top = last.high.value + steps[-1] * (last.brackets[1] == "]")
    return Edges(order, np.array([first.low.value, *inner, top]), unit)


def _steps_to_next(classes: list[_Class]) -> list[float]:
    """For each class, the gap from its last value to the next one's first: 0, or 1 in the table's last digit."""
    ends = [end for each in classes for end in (each.low, each.high)]
    digits = [min(end.last_digit for end in ends if end.unit == each.high.unit) for each in classes]
    # Where the unit changes, as from "0-27 days" to "1-11 months", any gap at all counts as one step.
    gaps = [
        gap if below.high.unit == above.low.unit else float(gap > 0.5)
        for (below, above), digit in zip(pairwise(classes), digits, strict=False)
        if below.brackets[1] + above.brackets[0] == "]["
        for gap in [(above.low.value - below.high.value) / digit]
    ]
    is_stepped = bool(gaps) and abs(np.median(gaps) - 1) < 0.5 + 1e-9
    return digits if is_stepped else [0.0] * len(classes)


def _boundary(below: _Class, above: _Class, step: float) -> float:
    gap = above.low.value - below.high.value
    meetings: dict[str, list[float]] = {"][": [step], "](": [0, step], ")[": [0]}
    allowed = meetings.get(below.brackets[1] + above.brackets[0], [])
    if below.brackets == " ]" or above.brackets == "[ ":  # "65+" after "55-65" is loose, but can mean one thing only.
        allowed = [*allowed, 0]
    slack = (1e-9 if below.high.unit == above.low.unit else _CALENDAR_SLACK) * max(abs(above.low.value), step)
    if not any(abs(gap - each) <= slack for each in allowed) or not np.isfinite(gap):
        problem = "leave a gap" if gap > 0 or not allowed else "overlap"
        raise ValueError(f"the labels {below.label!r} and {above.label!r} {problem}: make them meet, with 0 if empty")
    return below.high.value + step if above.brackets[0] == "(" else above.low.value


def _require_known_words(classes: list[_Class]) -> None:
    """A word may change a label's meaning, as in "ab 80". It passes for a unit only if several ranges share it."""
    for each in classes:
        for word in each.words:
            sharing = [other for other in classes if word in other.words]
            ranges = sum(other.is_range for other in sharing)
            if not (is_known_unit(word) or ranges >= 2 or (ranges and len(sharing) == len(classes))):
                raise ValueError(f"the label {each.label!r} has the word {word!r}, which is not understood: {_CURE}")


def _in_one_unit(classes: list[_Class]) -> tuple[list[_Class], str]:
    """Mixed units of time are converted to the longest of them, which is also returned. Other mixtures are refused."""
    kinds = {frozenset(time_unit(word) or word.removesuffix("s") for word in each.words): each for each in classes}
    kinds.pop(frozenset(), None)
    times = {end.unit for each in classes for end in (each.low, each.high)}
    if len(times - {""}) <= 1 and len(kinds) <= 1:
        return [each._replace(low=each.low._replace(unit=""), high=each.high._replace(unit="")) for each in classes], ""
    if "" in times or any(kind - LENGTHS_OF_TIME.keys() for kind in kinds):
        named = [each.label for each in (*kinds.values(), *classes)]
        raise ValueError(f"the labels {named[0]!r} and {named[1]!r} differ in units: use one, and name it throughout")
    longest = max(times, key=LENGTHS_OF_TIME.__getitem__)

    def converted(end: _End) -> _End:
        factor = LENGTHS_OF_TIME[end.unit] / LENGTHS_OF_TIME[longest]
        return _End(end.value * factor, end.last_digit * factor, end.unit)

    return [each._replace(low=converted(each.low), high=converted(each.high)) for each in classes], longest


def _parse(label: str, text: str) -> _Class:
    if match := _INTERVAL.fullmatch(text):
        ends = [_End(float(each), 10.0 ** -len(each.partition(".")[2]), "") for each in (match[2], match[3])]
        if ends[0].value <= ends[1].value and (match[1] + match[4] != "()" or "inf" in text):
            return _Class(label, ends[0], ends[1], match[1] + match[4], frozenset(), True)
    text = re.sub(r",(?!\d)", " ,", text)
    numbers, form = list(_NUMBER.finditer(text)), _NUMBER.sub("#", text)
    words = {word for word in re.findall(_WORD, form) if word not in _KEYWORDS}
    # A number without a unit of time takes that of the next one, as in "1-4 years".
    units = [next(filter(None, map(time_unit, re.findall(_WORD, text[each.end() :]))), "") for each in numbers]
    form = " ".join(re.sub(_WORD, lambda word: "" if word[0] in words else word[0], form).split())
    ends = [_value(number, unit, label) for number, unit in zip(numbers, units, strict=True)]
    sizes = [number["size"] for number in numbers]
    if len(sizes) == 2 and sizes[1] and not sizes[0] and 0 < ends[0].value * MULTIPLIERS[sizes[1]] < ends[1].value:
        raise ValueError(f"the label {label!r} is ambiguous, since only one number has a multiplier: {_CURE}")
    for pattern, brackets in _FORMS:
        if match := re.fullmatch(pattern, form):
            signs = [-1 if sign == "-#" else 1 for sign in match.groups()]
            ends = [end._replace(value=sign * end.value) for sign, end in zip(signs, ends, strict=True)]
            low = ends[0]._replace(value=-np.inf) if brackets[0] == " " else ends[0]
            high = ends[-1]._replace(value=np.inf) if brackets[1] == " " else ends[-1]
            is_ordered = low.value * LENGTHS_OF_TIME.get(low.unit, 1) <= high.value * LENGTHS_OF_TIME.get(high.unit, 1)
            is_a_date = len(ends) == 1 and "-" in text and words  # A spreadsheet turns "10-10" into "10-Oct".
            if is_ordered and not is_a_date:
                return _Class(label, low, high, brackets, frozenset(words - _FILLERS), len(ends) == 2)
            break
    raise ValueError(f"the label {label!r} is not a range of numbers: drop a total or an unknown class, or {_CURE}")


def _normalized(label: str) -> str:
    """With plain dashes and spaces, and with "$" for any currency sign."""
    if re.search(r"(?<![^\W\d_])[²³]|[¹⁰⁴-⁹]", label):
        raise ValueError(f"the label {label!r} has a footnote mark or a power: {_CURE}")
    text = "".join(char if char in "²³" else unicodedata.normalize("NFKC", char) for char in label)
    text = text.replace("≤", "<=").replace("≥", ">=").replace("∞", "inf").replace("\N{MINUS SIGN}", "-")
    text = "".join({"Pd": "-", "Sc": "$"}.get(unicodedata.category(char), char) for char in text)
    if (joined := re.fullmatch(r"[A-Za-z_ ]*(\d+)_(\d+)[A-Za-z_ ]*", text)) and int(joined[1]) <= int(joined[2]):
        text = text[: joined.end(1)] + "-" + text[joined.start(2) :]  # This is a column name, such as "age_05_09".
    return re.sub(r"(?<=\d)[ '](?=\d{3}\b)", ",", " ".join(text.replace("_", " ").split()))  # This reads "10 000".


def _with_multipliers(texts: list[str]) -> list[str]:
    """In lower case and without currency signs. "M" and "B" become multipliers, unless they serve as a plain unit.

    In lower case they could be metres or bytes, and count only beside a "k" or a currency. In "1-5M" the letter is the
    unit of both numbers.
    """
    table = " | ".join(texts)
    has_thousands = re.search(r"\d ?[kK]\b", table)
    if has_thousands or not re.search(r"[1-9]\d* ?(?:-|to) ?\$?[\d.]+ ?[MmBb]\b", table):
        letters = "MmBb" if has_thousands or "$" in table else "MB"
        texts = [re.sub(rf"(?<=\d) ?([{letters}])\b", r"\1n", text) for text in texts]
    return [" ".join(text.replace("$", "").casefold().split()) for text in texts]


def _require_clear_marks(labels: Sequence[str], texts: list[str]) -> None:
    """The point in "1.500" marks thousands in much of the world. Only another number of the table can rule that out."""
    dotted = [
        (label, number)
        for label, text in zip(labels, texts, strict=True)
        if not _INTERVAL.fullmatch(text)
        for number in re.findall(_DIGITS, text)
        if "." in number
    ]
    if dotted and all(re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", number) for _, number in dotted):
        raise _ambiguous(*dotted[0])


def _value(number: re.Match[str], unit: str, label: str) -> _End:
    digits, size = number["digits"], MULTIPLIERS.get(number["size"], 1) * 10.0 ** int(number["exponent"] or 0)
    if not re.fullmatch(r"(\d*|[1-9]\d{0,2}(,\d{3})+)(\.\d+)?", digits):
        raise _ambiguous(label, digits)
    return _End(float(digits.replace(",", "")) * size, size * 10.0 ** -len(digits.partition(".")[2]), unit)


def _ambiguous(label: str, digits: str) -> ValueError:
    return ValueError(f"the label {label!r} is ambiguous, since {digits} may or may not have decimals: {_CURE}")
