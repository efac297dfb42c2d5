"""Parsing of the labels of a printed table, such as "Under 1", "1-4" and "85+", into the edges of its classes.

Each label is normalised and matched against the patterns in `_FORMS`, which gives the two ends of its class. The
classes are then converted to one unit, sorted and joined. A label that could mean two things is refused by name.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._splines.arrays import Floats, Ints

MULTIPLIERS = {"k": 1e3, "thousand": 1e3, "mn": 1e6, "million": 1e6, "bn": 1e9, "billion": 1e9}

_DAY = 86_400.0  # A day has this many seconds.
# Each unit of time has its length in seconds, and its abbreviations.
_TIME_UNITS = {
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
LENGTHS_OF_TIME = {name: seconds for name, (seconds, _) in _TIME_UNITS.items()}  # The lengths are in seconds.
_SPELLINGS = {word: name for name, (_, short) in _TIME_UNITS.items() for word in (name, name[:-1], *short.split())}
# These words are accepted as units even if only one label has them. They are never converted.
_OTHER_UNITS = (
    "% percent mm cm m km m² km² m³ ha ft mile inch acre mg g kg t lb oz ml l kb mb gb mph kw kwh "
    "usd eur gbp dollar euro"
)

_DIGITS = r"(?:\d[\d,]*(?:\.\d+)?|\.\d+)"
_WORD = r"[^\W\d_]+[²³]?|%"
_NUMBER = re.compile(rf"(?P<digits>{_DIGITS})(?:e(?P<exponent>[+-]?\d+))?(?: ?(?P<size>{'|'.join(MULTIPLIERS)})\b)?")
_FLOAT = r"[+-]?(?:inf|(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)"
_INTERVAL = re.compile(rf"([\[(]) ?({_FLOAT}) ?[,;] ?({_FLOAT}) ?([\])])")  # pandas and R print intervals so.
# The first two sets of words come before a number, as in "under 5". The last two follow one, as in "85 and over".
_BELOW = "<|under|below|less than|fewer than|younger than"
_ABOVE = ">|over|above|more than|greater than|older than"
_OR_MORE = "over|above|more|older|up|upwards|higher|greater"
_OR_LESS = "under|below|less|fewer|younger|lower"
_SLOT = "(-?#)"  # Each number in a label is replaced by "#" before matching, so this matches a number and its sign.
# Each form is a pattern and two brackets, for the low and the high end of the class. A square bracket includes that
# end, a round one excludes it, and a blank means that the class is unbounded on that side. The first match wins.
_FORMS = [
    (f"{_SLOT} ?(?:- ?|to |and |but |, ?)?(?:{_BELOW}) ?{_SLOT}", "[)"),
    (f"(?:{_ABOVE}) ?{_SLOT} ?(?:-|to|up to|and up to) ?{_SLOT}", "(]"),
    (f"(?:from |between )?{_SLOT} ?(?:-|to|through|and) ?{_SLOT}", "[]"),
    (rf"\[ ?{_SLOT} ?[,;] ?{_SLOT} ?\)", "[)"),
    (rf"\( ?{_SLOT} ?[,;] ?{_SLOT} ?\]", "(]"),
    (rf"\[ ?{_SLOT} ?[,;] ?{_SLOT} ?\]", "[]"),
    (f"(?:{_BELOW}) ?{_SLOT}", " )"),
    (f"(?:<=|up to|at most) ?{_SLOT}", " ]"),
    (f"{_SLOT} ?(?:or|and|&) (?:{_OR_LESS})", " ]"),
    (f"(?:{_ABOVE}) ?{_SLOT}", "( "),
    (f"(?:>=|at least) ?{_SLOT}", "[ "),
    (rf"{_SLOT} ?(?:\+|plus|(?:or|and|&) (?:{_OR_MORE}))", "[ "),
    (_SLOT, "[]"),
]
_KEYWORDS = set(re.findall("[a-z]+", " ".join(form for form, _ in _FORMS)))
_FILLERS = {"age", "aged", "ages", "old", "of"}  # These words are ignored.
_CALENDAR_SLACK = 0.1  # Where the unit of time changes, ends may differ by this share, as 28 days and 1 month do.
_CURE = "relabel it as in '10-19', '<10' or '85+', or pass the edges to NonnegSplineDensity"


def time_unit(word: str) -> str:
    """Return the name of the unit of time that this word spells, or an empty string."""
    return _SPELLINGS.get(word, "")


def is_known_unit(word: str) -> bool:
    return word in _SPELLINGS or bool({word, word.removesuffix("s")} & set(_OTHER_UNITS.split()))


class Edges(NamedTuple):
    """The bins that a table's labels describe."""

    order: Ints  # These indexes sort the labels from the lowest class to the highest.
    edges: Floats
    unit: str  # If the labels mixed units of time, the edges are in this one. Otherwise it is empty.


class _End(NamedTuple):
    """The low or the high end of a class, as its label prints it."""

    value: float
    last_digit: float  # A 1 in the last printed place has this value: 0.1 for "2.5", and 1000 for "20k".
    unit: str  # The unit of time is empty if there is none.


class _Class(NamedTuple):
    """One parsed label."""

    label: str
    low: _End
    high: _End
    brackets: str  # The two characters are as in `_FORMS`.
    words: frozenset[str]  # The label's words that are neither keywords nor fillers should be units.
    is_range: bool  # A range has two numbers, unlike "85+" or "3".


def edges_of(labels: Sequence[str]) -> Edges:
    """Return the edges that the labels describe, or raise a ValueError that names a label at fault.

    A class ends where the next one starts, so "0-9" before "10-19" runs from 0 to 10.
    """
    texts = _with_multipliers([_normalized(label) for label in labels])
    _require_clear_decimal_points(labels, texts)
    classes = [_parse(label, text) for label, text in zip(labels, texts, strict=True)]
    _require_known_words(classes)
    classes, unit = _in_one_unit(classes)
    order = np.lexsort(([each.high.value for each in classes], [each.low.value for each in classes]))
    classes = [classes[index] for index in order]
    steps = _steps_to_next(classes)
    inner = [_boundary(below, above, step) for (below, above), step in zip(pairwise(classes), steps, strict=False)]
    first, last = classes[0], classes[-1]
    # A last class that includes its high end is extended by a step like the others, so "90-99" ends at 100.
    top = last.high.value + steps[-1] if last.brackets[1] == "]" else last.high.value
    return Edges(order, np.array([first.low.value, *inner, top]), unit)


def _steps_to_next(classes: list[_Class]) -> list[float]:
    """Return, for each sorted class, the step from its last printed value to the first value of the next class.

    In a table such as "0-9", "10-19", the step is 1 in the finest digit that is printed in the class's unit. In a table
    such as "0-10", "10-20", it is 0. The median gap between ends that are both included decides which kind this is.
    """
    ends = [end for each in classes for end in (each.low, each.high)]
    digits = [min(end.last_digit for end in ends if end.unit == each.high.unit) for each in classes]
    # The gaps are in units of that digit. Where the unit of time changes, as from "0-27 days" to "1-11 months", any
    # gap of over half a digit counts as one step.
    gaps = [
        gap if below.high.unit == above.low.unit else float(gap > 0.5)
        for (below, above), digit in zip(pairwise(classes), digits, strict=False)
        if below.brackets[1] + above.brackets[0] == "]["
        for gap in [(above.low.value - below.high.value) / digit]
    ]
    is_stepped = bool(gaps) and abs(np.median(gaps) - 1) < 0.5 + 1e-9
    return digits if is_stepped else [0.0] * len(classes)


def _boundary(below: _Class, above: _Class, step: float) -> float:
    """Return the edge between two neighbouring classes, or raise a ValueError if they overlap or leave a gap."""
    gap = above.low.value - below.high.value
    # The brackets that face each other decide which gaps are allowed. For example, "55-64" may be followed by either
    # "over 64" or "over 65".
    gaps_by_brackets: dict[str, list[float]] = {"][": [step], "](": [0, step], ")[": [0]}
    allowed = gaps_by_brackets.get(below.brackets[1] + above.brackets[0], [])
    if below.brackets == " ]" or above.brackets == "[ ":  # "65+" after "55-65" overlaps, but has only one meaning.
        allowed = [*allowed, 0]
    slack = (1e-9 if below.high.unit == above.low.unit else _CALENDAR_SLACK) * max(abs(above.low.value), step)
    if not any(abs(gap - each) <= slack for each in allowed) or not np.isfinite(gap):
        problem = "leave a gap" if gap > 0 or not allowed else "overlap"
        raise ValueError(f"the labels {below.label!r} and {above.label!r} {problem}: make them meet, with 0 if empty")
    return below.high.value + step if above.brackets[0] == "(" else above.low.value


def _require_known_words(classes: list[_Class]) -> None:
    """Raise a ValueError if a label has a word that may not be a unit.

    A word can change a label's meaning, as the German "ab" (from) does in "ab 80". An unknown word is taken for a unit
    only if two or more ranges share it, or if every label has it and one of them is a range.
    """
    for each in classes:
        for word in each.words:
            sharing = [other for other in classes if word in other.words]
            ranges = sum(other.is_range for other in sharing)
            if not (is_known_unit(word) or ranges >= 2 or (ranges and len(sharing) == len(classes))):
                raise ValueError(f"the label {each.label!r} has the word {word!r}, which is not understood: {_CURE}")


def _in_one_unit(classes: list[_Class]) -> tuple[list[_Class], str]:
    """Convert mixed units of time to the longest of them, and return the classes and the name of that unit.

    The name is empty if nothing needed converting. Any other mixture of units is refused.
    """
    # Keep one class for each distinct set of unit words, so that an error can name it.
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
    """Return the class that the normalised ``text`` describes. The original ``label`` is kept for error messages."""
    # Try the notation of pandas and R first. Two round brackets are accepted only with an infinite end.
    if match := _INTERVAL.fullmatch(text):
        ends = [_End(float(each), 10.0 ** -len(each.partition(".")[2]), "") for each in (match[2], match[3])]
        if ends[0].value <= ends[1].value and (match[1] + match[4] != "()" or "inf" in text):
            return _Class(label, ends[0], ends[1], match[1] + match[4], frozenset(), True)

    # Reduce the label to its form, in which each number is "#" and only keywords and signs remain.
    text = re.sub(r",(?!\d)", " ,", text)  # A comma with no digit after it is not part of the number before it.
    numbers = list(_NUMBER.finditer(text))
    form = _NUMBER.sub("#", text)
    words = {word for word in re.findall(_WORD, form) if word not in _KEYWORDS}
    # A number without a unit of time takes that of the next one, as in "1-4 years".
    units = [next(filter(None, map(time_unit, re.findall(_WORD, text[each.end() :]))), "") for each in numbers]
    form = " ".join(re.sub(_WORD, lambda word: "" if word[0] in words else word[0], form).split())
    ends = [_end_of(number, unit, label) for number, unit in zip(numbers, units, strict=True)]

    # "10-20k" could start at 10 or at 10,000. "500-2k" is clear, since 500,000 would lie above its high end.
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
    """Return the label with plain dashes, spaces and comparison signs, and with "$" for any currency sign.

    Superscript digits are refused, apart from the 2 or 3 of a unit such as "m²".
    """
    if re.search(r"(?<![^\W\d_])[²³]|[¹⁰⁴-⁹]", label):
        raise ValueError(f"the label {label!r} has a footnote mark or a power: {_CURE}")
    text = "".join(char if char in "²³" else unicodedata.normalize("NFKC", char) for char in label)
    text = text.replace("≤", "<=").replace("≥", ">=").replace("∞", "inf").replace("\N{MINUS SIGN}", "-")
    # Pd and Sc are Unicode's categories of dashes and of currency signs.
    text = "".join({"Pd": "-", "Sc": "$"}.get(unicodedata.category(char), char) for char in text)
    if (joined := re.fullmatch(r"[A-Za-z_ ]*(\d+)_(\d+)[A-Za-z_ ]*", text)) and int(joined[1]) <= int(joined[2]):
        text = text[: joined.end(1)] + "-" + text[joined.start(2) :]  # Read a column name, such as "age_05_09".
    # A space or an apostrophe that separates thousands, as in "10 000", becomes a comma.
    return re.sub(r"(?<=\d)[ '](?=\d{3}\b)", ",", " ".join(text.replace("_", " ").split()))


def _with_multipliers(texts: list[str]) -> list[str]:
    """Return the texts in lower case, without currency signs, and with "mn" and "bn" for the multipliers "M" and "B".

    A lower-case "m" or "b" could mean metres or bytes, so it is a multiplier only if the table also has a "k" or a
    currency sign. In a table with a range such as "1-5M" and no "k", the letter is the unit of both numbers, and is not
    turned into a multiplier.
    """
    table = " | ".join(texts)
    has_thousands = re.search(r"\d ?[kK]\b", table)
    if has_thousands or not re.search(r"[1-9]\d* ?(?:-|to) ?\$?[\d.]+ ?[MmBb]\b", table):
        letters = "MmBb" if has_thousands or "$" in table else "MB"
        texts = [re.sub(rf"(?<=\d) ?([{letters}])\b", r"\1n", text) for text in texts]
    return [" ".join(text.replace("$", "").casefold().split()) for text in texts]


def _require_clear_decimal_points(labels: Sequence[str], texts: list[str]) -> None:
    """Raise a ValueError if every point in the table could be a separator of thousands.

    The point in "1.500" separates thousands in much of the world. Only another number in the table, such as "2.5", can
    rule that out.
    """
    dotted = [
        (label, number)
        for label, text in zip(labels, texts, strict=True)
        if not _INTERVAL.fullmatch(text)
        for number in re.findall(_DIGITS, text)
        if "." in number
    ]
    if dotted and all(re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", number) for _, number in dotted):
        raise _ambiguous_decimals(*dotted[0])


def _end_of(number: re.Match[str], unit: str, label: str) -> _End:
    """Return the end that a match of `_NUMBER` gives, without its sign. Commas may only separate thousands."""
    digits = number["digits"]
    size = MULTIPLIERS.get(number["size"], 1) * 10.0 ** int(number["exponent"] or 0)
    if not re.fullmatch(r"(\d*|[1-9]\d{0,2}(,\d{3})+)(\.\d+)?", digits):
        raise _ambiguous_decimals(label, digits)
    return _End(float(digits.replace(",", "")) * size, size * 10.0 ** -len(digits.partition(".")[2]), unit)


def _ambiguous_decimals(label: str, digits: str) -> ValueError:
    return ValueError(f"the label {label!r} is ambiguous, since {digits} may or may not have decimals: {_CURE}")
