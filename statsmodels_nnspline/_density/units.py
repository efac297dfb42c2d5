"""The multipliers and units that the labels of a table may use, in lower case."""

from __future__ import annotations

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


def time_unit(word: str) -> str:
    """The name of the unit of time that this word spells, or an empty string."""
    return _SPELLINGS.get(word, "")


def is_known_unit(word: str) -> bool:
    return word in _SPELLINGS or bool({word, word.removesuffix("s")} & set(_OTHER_UNITS.split()))
