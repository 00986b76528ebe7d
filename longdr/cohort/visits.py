"""The visit table: rows matched to subjects, put in order, and made into covariate histories."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from longdr.arrays import Flags, Floats, Ints
from longdr.cohort.covariates import one_spelling
from longdr.cohort.subjects import Subjects
from longdr.errors import DataError, listing
from longdr.sample.codes import differences, locate, required_identifiers
from longdr.sample.grid import TOLERANCE, settle
from longdr.sample.history import History

LATE = "after follow-up ended"
DUPLICATE = "exact duplicate"
UNDATED = "without a time"


@dataclass(frozen=True)
class Visits:
    """The visits within follow-up, in order of subject and time."""

    subject: Ints
    time: Floats
    table: pl.DataFrame
    rows: Ints  # where each visit is in `table`
    owner: Ints  # the subject of every row of `table`, used or not; -1 if they are left out
    set_aside: dict[str, Ints]  # why -> the subject of each visit that is not used
    latest: float  # the last time in the table, of a visit that is used or not

    def column(self, name: str) -> pl.Series:
        return self.table[name][self.rows]

    def history(self, values: pl.Series, ids: pl.Series) -> History:
        """Arrange one value per subject (null if there is none) followed by one per visit.

        The value at time 0 comes from a visit at time 0, or else from the subject table, or else
        from the last visit before time 0. It is null if there is none of these.
        """
        given = values.is_not_null().to_numpy()
        source = np.flatnonzero(given[len(ids) :])
        subject, time = self.subject[source], self.time[source]
        source += len(ids)
        repeated = _repeats(subject, time)
        if repeated.any():
            again = np.flatnonzero(repeated)
            plain = one_spelling(values)
            clash = again[(plain[source[again]] != plain[source[again - 1]]).to_numpy()]
            _refuse_clashes(values.name, ids[subject[clash]], time[clash])

        baseline = np.arange(len(ids))
        counts = (time == 0) | ((time < 0) & ~given[subject])
        np.maximum.at(baseline, subject[counts], source[counts])
        later = (time > 0) & ~repeated
        subject = np.concatenate([np.arange(len(ids)), subject[later]])
        order = np.argsort(subject, kind="stable")
        time = np.concatenate([np.zeros(len(ids)), time[later]])
        source = np.concatenate([baseline, source[later]])
        return History(subject[order], time[order], values[source[order]])

    def first_without(self, history: History) -> Floats | None:
        """Return each subject's first visit after time 0 that `history` lacks, if it lacks any."""
        later = (self.time > 0) & ~_repeats(self.subject, self.time)
        measured = history.time > 0
        if later.sum() == measured.sum():
            return None
        # Complex numbers sort by their real part and then their imaginary one.
        occasions = self.subject[later] + 1j * self.time[later]
        found = np.searchsorted(occasions, history.subject[measured] + 1j * history.time[measured])
        lacking = np.delete(np.flatnonzero(later), found)
        first = np.full(len(history.first), np.inf)
        np.minimum.at(first, self.subject[lacking], self.time[lacking])
        return first

    def until(self, end: Floats) -> "Visits":
        """Set aside the visits after each subject's `end` as well."""
        late = self.time * (1 - TOLERANCE) > end[self.subject]
        set_aside = self.set_aside | {LATE: np.append(self.set_aside[LATE], self.subject[late])}
        subject, time, rows = self.subject[~late], self.time[~late], self.rows[~late]
        return replace(self, subject=subject, time=time, rows=rows, set_aside=set_aside)

    def differences(self, name: str, fixed: pl.Series) -> Flags:
        """Flag the visits at which a column has another value than `fixed` gives their subject."""
        return differences(fixed[self.subject], self.column(name))


def match_visits(
    table: pl.DataFrame, id: str, visit_time: str, subjects: Subjects, drop: bool
) -> Visits:
    """Match visits to subjects, setting aside those after follow-up and exact duplicates."""
    owner = _owners(table, id, subjects)
    rows = np.flatnonzero(owner >= 0)
    subject = owner[rows]
    time = subjects.clock.take(subject).elapsed(table[visit_time][rows])
    ids = subjects.ids
    if np.isinf(time).any():
        who = listing(ids[np.unique(subject[np.isinf(time)])])
        raise DataError(f"Column {visit_time!r} is infinite for subjects {who}. Correct the times.")
    undated = np.isnan(time)
    if undated.any() and not drop:
        raise DataError(
            f"Column {visit_time!r} is missing in {undated.sum()} of the visits (subjects "
            f"{listing(ids[np.unique(subject[undated])])}). Fill in the times, or use "
            'missing="drop" to set those visits aside.'
        )
    late = time * (1 - TOLERANCE) > subjects.time[subject]
    set_aside = {UNDATED: subject[undated], LATE: subject[late]}

    latest = float(np.max(time[~undated], initial=0))
    within = ~(undated | late)
    rows, subject, time = rows[within], subject[within], settle(time[within])
    if not _in_order(subject, time):
        order = np.lexsort((time, subject))
        rows, subject, time = rows[order], subject[order], time[order]
    copy = _duplicates(table.drop(id, visit_time), rows, _repeats(subject, time))
    set_aside[DUPLICATE] = subject[copy]
    return Visits(subject[~copy], time[~copy], table, rows[~copy], owner, set_aside, latest)


def _owners(table: pl.DataFrame, id: str, subjects: Subjects) -> Ints:
    """Return each row's subject, or -1 for one who is left out."""
    keys = required_identifiers(table[id], "visit table")
    if table[id].dtype == pl.Float32 != subjects.ids.dtype and (table[id].abs() >= 2**24).any():
        raise DataError(
            f"Column {id!r} of the visits is in single precision, which rounds ids above "
            f"{2**24:,} to their neighbours. Export the ids again, as integers or text."
        )
    subject = locate(keys, subjects.keys)
    strangers = keys.filter(subject < 0)
    unknown = strangers
    if len(strangers):
        unknown = strangers.filter(locate(strangers, subjects.dropped_keys) < 0).unique().sort()
    if len(unknown):
        raise DataError(
            f"The visits have ids in column {id!r} that the subject table lacks: "
            f"{listing(unknown)}. Remove those visits, or write the ids the same way in both "
            f"tables (the subject table has {listing(subjects.keys.head(3))})."
        )
    return subject


def _in_order(subject: Ints, time: Floats) -> bool:
    change = np.diff(subject)
    return bool(np.all((change > 0) | ((change == 0) & (np.diff(time) >= 0))))


def _repeats(subject: Ints, time: Floats) -> Flags:
    """Flag each row that has the subject and the time of the row before."""
    return (np.diff(subject, prepend=-1) == 0) & (np.diff(time, prepend=np.nan) == 0)


def _duplicates(values: pl.DataFrame, rows: Ints, repeated: Flags) -> Flags:
    """Flag each visit that is, in every column, an earlier one on the same occasion."""
    copy = np.zeros(len(rows), dtype=bool)
    if repeated.any():
        shared = np.flatnonzero(repeated | np.append(repeated[1:], False))
        columns = [pl.Series(np.cumsum(~repeated)[shared])]
        columns += [
            column[rows[shared]]
            for column in values
            if not (column.dtype.is_nested() or column.dtype in (pl.Object, pl.Null))
        ]
        occasions = pl.DataFrame({str(i): column for i, column in enumerate(columns)})
        copy[shared] = ~occasions.to_struct().is_first_distinct().to_numpy()
    return copy


def _refuse_clashes(name: str, ids: pl.Series, time: Floats) -> None:
    if len(ids):
        where = dict.fromkeys(f"{who} at {at:.12g}" for who, at in zip(ids, time, strict=True))
        raise DataError(
            f"Column {name!r} has two different values for one subject and time: subjects "
            f"{listing(where)}. Keep one of the values, or their mean."
        )
