"""What in a visit table deserves a warning."""

from collections.abc import Iterator

import numpy as np

from longdr.cohort.subjects import Subjects
from longdr.cohort.visits import LATE, Visits
from longdr.errors import listing


def set_aside_notes(visits: Visits, subjects: Subjects) -> Iterator[str]:
    """Visits after an event are usual. Ones long after everybody's suggest another unit."""
    longest = subjects.time.max()
    for why, whose in visits.set_aside.items():
        if not len(whose):
            continue
        count = "1 visit is" if len(whose) == 1 else f"{len(whose):,} visits are"
        note = f"{count} set aside ({why}): subjects {listing(subjects.ids[np.unique(whose)])}."
        if why != LATE:
            yield note
        elif visits.latest > 2 * longest:
            yield (
                f"{note} The last is at {visits.latest:.12g}, and the longest follow-up is "
                f"{longest:.12g}: check that the two are in one unit."
            )


def switch_notes(visits: Visits, column: str, subjects: Subjects, treatment: str) -> Iterator[str]:
    off_arm = visits.differences(column, subjects.column(treatment))
    if len(switched := np.unique(visits.subject[off_arm])):
        yield (
            f"Column {treatment!r} of the visits differs from the subject table for subjects "
            f"{listing(subjects.ids[switched])}. Everyone is analysed in the arm that the subject "
            "table gives; to adjust for switching, censor at the switch."
        )
