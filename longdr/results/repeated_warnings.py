"""Warnings from many related analyses, each kind said once."""

import re
from collections.abc import Iterator, Mapping, Sequence

from longdr.diagnostics.models import ALIASED
from longdr.errors import listing

NO_RATIO, LIKEWISE = "the risk ratio", ", and likewise in "


def _without_numbers(note: str) -> str:
    return re.sub(r"[-+]?\d+([.,]\d+)*(e[-+]?\d+)?", "#", note)


def _kind(note: str) -> tuple[str, ...]:
    """Warnings of one kind open alike, and end with the same advice."""
    head, colon, rest = note.partition(": ")
    head, rest = (head, rest) if colon and head.startswith("In the subgroup") else ("", note)
    rest = _without_numbers(rest)
    return head.partition(LIKEWISE)[0], *rest.partition(" of ")[0].split()[:6], *rest.split()[-3:]


def _first_of_each_kind(notes: Mapping[str, Sequence[str]]) -> Iterator[tuple[str, list[str]]]:
    """The first analysis's words for each kind, with all the analyses that have it."""
    where: dict[tuple[str, ...], list[str]] = {}
    for label, own in notes.items():
        for kind in set(map(_kind, own)):
            where.setdefault(kind, []).append(label)
    for label, own in notes.items():
        yield from ((note, where[_kind(note)]) for note in own if where[_kind(note)][0] == label)


def over_imputations(notes: Sequence[Sequence[str]]) -> Iterator[str]:
    for note, copies in _first_of_each_kind({str(k): own for k, own in enumerate(notes)}):
        yield f"In {len(copies)} of {len(notes)} imputations: " * (len(copies) < len(notes)) + note


def over_subgroups(notes: Mapping[str, Sequence[str]], whole: Sequence[str]) -> Iterator[str]:
    """Leaves out what the whole analysis has said, and what is no news or has no bearing."""
    said = set(map(_without_numbers, whole))
    news = {
        label: [
            note
            for note in own
            if _without_numbers(note) not in said and ALIASED not in note and NO_RATIO not in note
        ]
        for label, own in notes.items()
    }
    for note, (first, *others) in _first_of_each_kind(news):
        likewise = f"{LIKEWISE}{listing(others, 9)}" * bool(others)
        yield f"In the subgroup {first}{likewise}: {note}"
