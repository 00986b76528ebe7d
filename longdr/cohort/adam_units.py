"""The unit of ADTTE's AVAL, from AVALU or from the wording of PARAM."""

import re

import numpy as np

from longdr.cohort.adam import Endpoint, optional, study_days
from longdr.cohort.clock import numbers
from longdr.errors import DataError, listing
from longdr.sample.codes import labels

_DAYS_IN = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 30.4375, "year": 365.25}
_SPELLINGS = {
    "hour": "hours?|hrs?|h",
    "day": "days?|dys?|d",
    "week": "weeks?|wks?|w",
    "month": "months?|mnths?|mths?|mons?|mos?",
    "year": "years?|yrs?|y",
}
_ANY = "|".join(_SPELLINGS.values())
_COUNT = r"(?:[0-9.]*[0-9]|one|two|three|four|five|six|seven|eight|nine|ten|twelve|first|last)"
# "12-week", "6 months" and "Week 24" belong to the endpoint's definition, and are not its unit.
_LANDMARK = rf"(?<![a-z]){_COUNT}[ -]*(?:consecutive )?(?:{_ANY})\b|\b(?:{_ANY})[ -]*[0-9]+"
# Where a unit may stand, the clearest place first.
_PLACES = (
    rf"[(\[] *(?:in |units?[:= ]+)?({_ANY})\.? *[)\]]",
    rf"\bin ({_ANY})\b",
    rf"[,:;/–-] *({_ANY})\.? *$",
    rf"\b(?=[a-z]+s\b)({_ANY})\b",
)


def _unit(word: str) -> str:
    word = word.rstrip(".")
    units = (unit for unit, spellings in _SPELLINGS.items() if re.fullmatch(spellings, word))
    return next(units, word.removesuffix("s"))


def _units_in(title: str) -> list[str]:
    title = re.sub(_LANDMARK, " ", title.replace("_", " "))
    found = (re.findall(place, title) for place in _PLACES)
    return next((words for words in found if words), [])


def _texts(endpoint: Endpoint, name: str) -> list[str]:
    distinct = labels(optional(endpoint.table, name)).drop_nulls().unique()
    return [text.lower().replace("(s)", "s") for text in distinct]


def days_per_unit(endpoint: Endpoint) -> float:
    """Return the length of AVAL's unit, since visits are timed in days."""
    source, words = "AVALU is", _texts(endpoint, "AVALU")
    if not words:
        source = "PARAM speaks of"
        words = [word for title in _texts(endpoint, "PARAM") for word in _units_in(title)]
    named = sorted(set(map(_unit, words))) or ["day"]
    remedy = "Give ADTTE a column AVALU that reads DAYS, WEEKS, MONTHS or YEARS."
    if len(named) > 1 or named[0] not in _DAYS_IN:
        raise DataError(f"{source} {listing(named)}, so visits cannot be placed by ADY. {remedy}")
    days, table = _DAYS_IN[named[0]], endpoint.table
    spans = study_days(optional(table, "ADT"), optional(table, "STARTDT"))
    stated = days * numbers(table[endpoint.find("AVAL")])
    if np.sum(np.abs(spans - stated) > 1 + spans / 2) > table.height / 2:
        raise DataError(
            f"AVAL does not seem to be in {named[0]}s, judging by STARTDT and ADT, so visits "
            f"cannot be placed by ADY. {remedy}"
        )
    return days
