"""A study's subjects and visits, checked once."""

from collections.abc import Collection, Mapping
from html import escape
from inspect import signature
from typing import Any

import numpy as np
import polars as pl

from longdr.data.arrays import Ints
from longdr.data.covariates import stack
from longdr.data.outcomes import Outcomes
from longdr.data.person_periods import person_periods
from longdr.data.sample import Sample
from longdr.data.selection import select
from longdr.data.subjects import check_subjects
from longdr.data.tables import as_frame, find, matches
from longdr.data.visits import Visits, match_visits
from longdr.errors import DataError, PlanError, listing, one_of, refuse_unknown


class Cohort:
    """One row per subject and, optionally, one row per visit.

    subjects, visits: polars, pandas or Arrow tables, DuckDB relations, dicts of columns, or paths.
    id: the column that identifies a subject in both tables. Optional without visits.
    time, status: when follow-up ended, and how.
    treatment, reference: the column of arms, and the comparator (by default the first in order).
    events: name -> status code or codes. Several events compete.
    censored: a status code, a list of codes, or reason -> code or codes.
    visit_time: when each visit took place. Every other column of `visits` is a time-varying
        covariate.
    weights, cluster: columns of sampling weights, and of groups whose members are correlated.
    missing: "error", or "drop" to leave out subjects who lack a value that an analysis uses.
    origin: the column with each subject's first day. `time` and `visit_time` may then be dates,
        and times are in days.
    date_format: how dates are written, such as "%d/%m/%Y", where text alone does not tell.
    """

    def __init__(
        self,
        subjects: Any,
        *,
        id: str | None = None,
        time: str | None = None,
        status: str | None = None,
        treatment: str | None = None,
        events: Any = None,
        censored: Any = 0,
        reference: Any = None,
        visits: Any = None,
        visit_time: str | None = None,
        weights: str | None = None,
        cluster: str | None = None,
        missing: str = "error",
        origin: str | None = None,
        date_format: str | None = None,
        **unknown: Any,
    ) -> None:
        refuse_unknown("Cohort", unknown, OPTIONS)
        require("Cohort", time=time, status=status, treatment=treatment, events=events)
        drop = one_of("value of missing", missing, ("error", "drop")) == "drop"
        _check_pairs(id, visits, visit_time, origin, date_format)
        outcomes = Outcomes(events, censored)
        table = as_frame(subjects, "subject table")
        named = {"id": id, "time": time, "status": status, "treatment": treatment}
        named |= {"weights": weights, "cluster": cluster, "origin": origin}
        self._roles = _find_roles(table, named)

        self.subjects = check_subjects(table, self._roles, outcomes, reference, date_format, drop)
        self.treatment = self._roles["treatment"]
        self.events, self.reasons = tuple(outcomes.events), tuple(outcomes.reasons)
        self.arms = self.subjects.arms
        self.notes = _absent_events(self.subjects.event, outcomes, self._roles["status"])
        self.set_aside: dict[str, int] = {}
        self.visits: Visits | None = None
        self._in_visits: dict[str, str] = {}
        self._reserved = [self._roles.get(role) for role in ("id", "time", "status")]
        if visits is not None:
            self._add_visits(as_frame(visits, "visit table"), visit_time, drop)
        self.varying = frozenset(self._in_visits)
        names = dict.fromkeys([*table.columns, *self._in_visits])
        self.covariates = tuple(name for name in names if name not in self._reserved)
        self.settings: dict[str, Any] = {role: self._roles.get(role) for role in named} | {
            "events": outcomes.events,
            "censored": outcomes.reasons,
            "reference": self.arms[0],
            "visit_time": visit_time,
            "missing": missing,
            "date_format": date_format,
        }

    def _add_visits(self, table: pl.DataFrame, visit_time: str | None, drop: bool) -> None:
        subjects = self.subjects
        id = find(self._roles["id"], table.columns, "id", "visit table")
        when = find(visit_time, table.columns, "visit_time", "visit table")
        if when == id:
            raise PlanError(f"Column {id!r} cannot be both id and visit_time.")
        self.visits = match_visits(table, id, when, subjects, drop)
        for why, whose in self.visits.set_aside.items():
            if len(whose):
                self.note_set_aside(why, len(whose), subjects.ids[np.unique(whose)])
        others = [name for name in table.columns if name not in (id, when)]
        for column in others:
            twins = matches(column, subjects.table.columns)
            is_twin = len(twins) == 1 and matches(twins[0], others) == [column]
            name = twins[0] if is_twin else column
            if name == self.treatment:
                self._note_switches(self.visits.off_arm(column, subjects.column(name)))
            elif name not in self._reserved:
                self._in_visits[name] = column

    def note_set_aside(self, why: str, count: int, ids: pl.Series) -> None:
        """Record rows of the visit table that no analysis uses."""
        self.set_aside[why] = self.set_aside.get(why, 0) + count
        visits = "1 visit is" if count == 1 else f"{count} visits are"
        self.notes += (f"{visits} set aside ({why}): subjects {listing(ids)}.",)

    def _note_switches(self, switched: Ints) -> None:
        if len(switched):
            self.notes += (
                f"Column {self.treatment!r} of the visits differs from the subject table for "
                f"subjects {listing(self.subjects.ids[switched])}. Everyone is analysed in the "
                "arm that the subject table gives; to adjust for switching, censor at the switch.",
            )

    def has(self, name: str) -> bool:
        """Tell whether `resolve` finds this name."""
        found = matches(name, self._names())
        return len(found) == 1 and found[0] not in self._reserved

    def resolve(self, name: str) -> str:
        """Return the exact name of the covariate, or the treatment column, that `name` means."""
        known = self._names() if matches(name, self._names()) else self.covariates
        column = find(name, known, "", "cohort")
        if column == self._roles.get("id"):
            raise DataError(f"Column {column!r} identifies the subjects, and is not a covariate.")
        if column in self._reserved:
            raise DataError(
                f"Column {column!r} is part of the outcome (when or how follow-up ended), so a "
                "model must not use it. In a longitudinal formula, time is `start` or `period`."
            )
        return column

    def _names(self) -> list[str]:
        return [*self.covariates, *filter(None, self._reserved)]

    def cells(self, name: str) -> pl.Series:
        """Return a covariate as given: a cell per subject, then one per visit if it varies."""
        subjects = self.subjects
        if self.visits is None or name not in self.varying:
            return subjects.column(name)
        blank = pl.Series(name).extend_constant(None, len(subjects.ids))
        baseline = subjects.column(name) if name in subjects.table.columns else blank
        return stack(baseline, self.visits.column(self._in_visits[name]))

    def sample(self, columns: Collection[str] = (), categories: Collection[str] = ()) -> Sample:
        """Return the subjects and values for an analysis that uses `columns`.

        Text in `categories` is never read as numbers.
        """
        used = {self.resolve(name) for name in columns} - {self.treatment}
        names = [name for name in self.covariates if name in used]
        return select(self, names, {self.resolve(name) for name in categories})

    def person_periods(
        self, step: float | None = None, horizon: float | None = None
    ) -> pl.DataFrame:
        """Return a row for each period (start, stop] that a subject enters, up to `horizon`.

        Covariates hold the last value measured at or before `start`. Without a horizon, the
        periods cover all follow-up.
        """
        return person_periods(self, step, horizon)

    def _summary(self) -> tuple[str, list[list[str]]]:
        subjects = self.subjects
        title = f"Cohort of {len(subjects.ids):,} subjects"
        if self.visits is not None:
            title += f" and {len(self.visits.time):,} visits"
        if left_out := sum(len(exclusion.arm) for exclusion in subjects.exclusions):
            title += f" ({left_out:,} more subjects are left out)"
        reasons = [name if name == "censored" else f"censored: {name}" for name in self.reasons]
        rows = [[self.treatment, "subjects", *self.events, *reasons]]
        ending = np.where(subjects.event > 0, subjects.event, len(self.events) + subjects.reason)
        for number, arm in enumerate(self.arms):
            tally = np.bincount(ending[subjects.arm == number], minlength=len(rows[0]) - 1)
            label = f"{arm} (reference)" if number == 0 else arm
            rows.append([label, *(f"{count:,}" for count in (tally.sum(), *tally[1:]))])
        return title, rows

    def _varying_line(self) -> list[str]:
        varying = [name for name in self.covariates if name in self.varying]
        return [f"Time-varying: {listing(varying, 12)}"] if varying else []

    def __repr__(self) -> str:
        title, rows = self._summary()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
            for row in rows
        ]
        return "\n".join([title, *lines, *self._varying_line()])

    def _repr_html_(self) -> str:
        title, (header, *rows) = self._summary()
        head = "".join(f"<th>{escape(cell)}</th>" for cell in header)
        body = "".join(
            f"<tr>{''.join(f'<td>{escape(cell)}</td>' for cell in row)}</tr>" for row in rows
        )
        foot = "".join(f"<p>{escape(line)}</p>" for line in self._varying_line())
        return (
            f"<div><p><strong>{title}</strong></p>"
            f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>{foot}</div>"
        )


OPTIONS = tuple(signature(Cohort).parameters)[1:-1]


def require(where: str, **given: object) -> None:
    """Refuse a call that leaves out any of these arguments."""
    absent = [name for name, value in given.items() if value is None]
    if absent:
        raise PlanError(f"{where} needs {listing(f'{name}=' for name in absent)}.")


def _check_pairs(
    id: object, visits: object, visit_time: object, origin: object, date_format: object
) -> None:
    if visits is not None:
        require("A cohort with visits", id=id, visit_time=visit_time)
    elif visit_time is not None:
        raise PlanError("visit_time is given without visits. Give the visit table, or neither.")
    if date_format is not None and not isinstance(date_format, str):
        raise PlanError(f'date_format must be text such as "%d/%m/%Y", not {date_format!r}.')
    if date_format is not None and origin is None:
        raise PlanError("date_format needs origin=, the column with each subject's first day.")


def _find_roles(table: pl.DataFrame, named: Mapping[str, str | None]) -> dict[str, str]:
    roles: dict[str, str] = {}
    for role, name in named.items():
        if name is not None:
            column = find(name, table.columns, role, "subject table")
            taken = [other for other in roles if roles[other] == column]
            if taken and role != "cluster":
                raise PlanError(f"Column {column!r} cannot be both {taken[0]} and {role}.")
            roles[role] = column
    return roles


def _absent_events(event: Ints, outcomes: Outcomes, status: str) -> tuple[str, ...]:
    seen = np.bincount(event, minlength=len(outcomes.events) + 1)[1:]
    return tuple(
        f"No subject has the event {name!r} (code {listing(map(repr, codes))} in column "
        f"{status!r}), so its risk is 0. Check the codes in events."
        for (name, codes), count in zip(outcomes.events.items(), seen, strict=True)
        if not count
    )
