"""Whether a column of the visits continues a column of the subject table, or only resembles it."""

import numpy as np

from longdr.cohort.subjects import Subjects
from longdr.cohort.visits import Visits
from longdr.sources.frames import matches


def namesake(column: str, among: list[str], subjects: Subjects) -> str:
    """Return the subject table's one spelling of a column `among` the visits', or else its own."""
    twins = matches(column, subjects.table.columns)
    return twins[0] if len(twins) == 1 and matches(twins[0], among) == [column] else column


def is_another_covariate(column: str, name: str, visits: Visits, subjects: Subjects) -> bool:
    """Tell a changing `dose` from a fixed `Dose`: both have a baseline, and mostly another one."""
    given = visits.column(column).is_not_null().to_numpy()
    early = given & (visits.time <= 0)
    if len(np.unique(visits.subject[early])) < len(subjects.ids):
        return False
    fixed = subjects.column(name)
    differs = visits.differences(column, fixed)
    agreeing = np.unique(visits.subject[early & ~differs])
    return 2 * fixed[agreeing].count() < fixed.count()
