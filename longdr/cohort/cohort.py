"""A study's subjects and visits, checked once."""

import warnings
from collections.abc import Collection
from typing import Any

import polars as pl

from longdr.cohort import adam, summary
from longdr.cohort.adam_visits import widen
from longdr.cohort.arguments import (
    check_date_format,
    drops_missing,
    find_roles,
    refuse_others,
    require,
)
from longdr.cohort.codebook import Codebook
from longdr.cohort.covariates import stack
from longdr.cohort.intervals import split_intervals
from longdr.cohort.namesakes import is_another_covariate, namesake
from longdr.cohort.outcomes import Outcomes
from longdr.cohort.person_periods import person_periods
from longdr.cohort.selection import select
from longdr.cohort.subjects import check_subjects
from longdr.cohort.visit_notes import set_aside_notes, switch_notes
from longdr.cohort.visits import Visits, match_visits
from longdr.errors import DataError, LongdrWarning, PlanError
from longdr.sample.sample import Sample
from longdr.sources.frames import as_frame, find, matches, several
from longdr.sources.labels import value_labels, with_value_labels


class Cohort:
    """One row per subject and, optionally, one row per visit.

    subjects, visits: polars, pandas or Arrow tables, DuckDB relations, dicts of columns, lists of
        records, or paths.
    id: the column that identifies a subject in both tables. Optional without visits.
    time, status: when follow-up ended, and how.
    treatment, reference: the column of arms, and the comparator (by default the first in order).
    events: name -> status code or codes. Several events compete. In a Stata, SPSS or R file, a
        value label may stand for its code, here and in `censored` and `reference`.
    censored: a status code, a list of codes, or reason -> code or codes.
    visit_time: when each visit took place. Every other column of `visits` is a time-varying
        covariate.
    weights, cluster: columns of sampling weights, and of groups whose members are correlated.
    missing: "error", or "drop" to leave out subjects who lack a value that an analysis uses.
    origin: the column with each subject's first day. `time` and `visit_time` may then be dates,
        or day numbers if the origin is one, and times are in days.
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
        refuse_others("Cohort", unknown, Cohort)
        require("Cohort", time=time, status=status, treatment=treatment, events=events)
        if visits is not None:
            require("A cohort with visits", id=id, visit_time=visit_time)
        elif visit_time is not None:
            raise PlanError("visit_time is given without visits. Give the visit table, or neither.")
        check_date_format(date_format, origin)
        drop = drops_missing(missing)
        table = as_frame(subjects, "subject table")
        named = {"id": id, "time": time, "status": status, "treatment": treatment}
        named |= {"weights": weights, "cluster": cluster, "origin": origin}
        self._roles = find_roles(table, named, "subject table")
        outcomes = Outcomes(events, censored, Codebook(table, self._roles["status"]))

        self.subjects = check_subjects(table, self._roles, outcomes, reference, date_format, drop)
        self.treatment = self._roles["treatment"]
        self.events, self.reasons = tuple(outcomes.events), tuple(outcomes.reasons)
        self.arms = self.subjects.arms
        self.notes = self.subjects.notes
        self.cautions: dict[str, list[str]] = {}  # warnings for whoever uses a covariate
        self.set_aside: dict[str, int] = {}
        self.visits: Visits | None = None
        self._in_visits: dict[str, str] = {}
        self._reserved = [self._roles.get(role) for role in ("id", "time", "status")]
        self.varying: frozenset[str] = frozenset()
        self.covariates = tuple(name for name in table.columns if name not in self._reserved)
        self.settings: dict[str, Any] = {role: self._roles.get(role) for role in named} | {
            "events": outcomes.events,
            "censored": outcomes.reasons,
            "reference": self.arms[0],
            "visit_time": visit_time,
            "missing": missing,
            "date_format": date_format,
        }
        if visits is not None:
            self._add_visits(as_frame(visits, "visit table"), visit_time)

    @classmethod
    def from_intervals(
        cls,
        table: Any,
        *,
        id: str | None = None,
        start: str | None = None,
        stop: str | None = None,
        status: str | None = None,
        treatment: str | None = None,
        events: Any = None,
        censored: Any = 0,
        reference: Any = None,
        weights: str | None = None,
        cluster: str | None = None,
        missing: str = "error",
        origin: str | None = None,
        date_format: str | None = None,
        **unknown: Any,
    ) -> "Cohort":
        """Make a cohort from rows (start, stop] that cover each subject's follow-up from time 0.

        The status in a subject's last row is their outcome. A column that changes within any
        subject is time-varying, and is measured at `start` wherever it is not blank.
        """
        where = "Cohort.from_intervals"
        refuse_others(where, unknown, cls.from_intervals)
        named = {"id": id, "start": start, "stop": stop, "status": status, "treatment": treatment}
        require(where, **named, events=events)
        check_date_format(date_format, origin)
        table = as_frame(table, "table of intervals")
        named |= {"weights": weights, "cluster": cluster, "origin": origin}
        roles = find_roles(table, named, "table of intervals")
        outcomes = Outcomes(events, censored, Codebook(table, roles["status"]))
        drop = drops_missing(missing)
        subjects, visits = split_intervals(table, roles, outcomes, date_format, drop)
        cohort = cls(
            with_value_labels(subjects, value_labels(table)), id=id, time=stop, status=status,
            treatment=treatment, events=events, censored=censored, reference=reference,
            weights=weights, cluster=cluster, missing=missing,
        )  # fmt: skip
        if visits is not None:
            cohort._add_visits(visits, start, one_table=True)
        cohort.settings |= {"layout": "intervals", **roles, "date_format": date_format}
        return cohort

    @classmethod
    def from_adam(
        cls,
        adtte: Any,
        *,
        param: str | None = None,
        treatment: str = "TRTP",
        adsl: Any = None,
        visits: Any = None,
        events: Any = None,
        censored: Any = None,
        reference: Any = None,
        weights: str | None = None,
        cluster: str | None = None,
        missing: str = "error",
        **unknown: Any,
    ) -> "Cohort":
        """Make a cohort from CDISC ADaM data.

        param: the PARAMCD of the endpoint, if `adtte` has several.
        adsl: adds baseline columns.
        visits: a long table such as ADLB, or a list of them. Each PARAMCD becomes a covariate.
        events, censored: values of CNSR. By default 0 is the event, named after the PARAMCD, and
            each positive value is a censoring reason.
        """
        refuse_others("Cohort.from_adam", unknown, cls.from_adam)
        adsl = None if adsl is None else as_frame(adsl, "ADSL table")
        endpoint = adam.select_endpoint(as_frame(adtte, "ADTTE table"), param, adsl)
        events = {endpoint.param: 0} if events is None else events
        censored = adam.censoring_codes(endpoint, events) if censored is None else censored
        long = [as_frame(table, "visit table") for table in several(visits)]
        wide, omissions = widen(long, endpoint)
        cohort = cls(
            endpoint.table, id="USUBJID", time="AVAL", status="CNSR", treatment=treatment,
            events=events, censored=censored, reference=reference, weights=weights,
            cluster=cluster, missing=missing, visits=wide,
            visit_time=None if wide is None else "ADY",
        )  # fmt: skip
        for why, count in omissions.set_aside.items():
            cohort.set_aside[why] = cohort.set_aside.get(why, 0) + count
        names = {column: name for name, column in cohort._in_visits.items()}
        for column, cautions in omissions.cautions.items():
            cohort.cautions.setdefault(names.get(column, column), []).extend(cautions)
        cohort.notes += (*endpoint.notes, *omissions.notes)
        cohort.settings |= {"layout": "adam", "param": endpoint.param}
        return cohort

    def _add_visits(
        self, table: pl.DataFrame, visit_time: str | None, *, one_table: bool = False
    ) -> None:
        """With `one_table`, subjects and visits come from the same rows, and share no covariate."""
        id = find(self._roles["id"], table.columns, "id", "visit table")
        when = find(visit_time, table.columns, "visit_time", "visit table")
        if when == id:
            raise PlanError(f"Column {id!r} cannot be both id and visit_time.")
        drop = self.settings["missing"] == "drop"
        self.visits = visits = match_visits(table, id, when, self.subjects, drop)
        self.set_aside = {why: len(whose) for why, whose in visits.set_aside.items() if len(whose)}
        self.notes += tuple(set_aside_notes(visits, self.subjects))
        others = [name for name in table.columns if name not in (id, when)]
        for column in others:
            name = column if one_table else self._name_of(column, others, visits)
            if name == self.treatment:
                self.notes += tuple(switch_notes(visits, column, self.subjects, name))
            elif name not in self._reserved:
                self._in_visits[name] = column
        self.varying = frozenset(self._in_visits)
        self.covariates = tuple(dict.fromkeys([*self.covariates, *self._in_visits]))
        self.settings["visit_time"] = visit_time

    def _name_of(self, column: str, others: list[str], visits: Visits) -> str:
        """Return the subject table's name for a column of the visits that continues one of its."""
        subjects = self.subjects
        name = namesake(column, others, subjects)
        if name in (column, self.treatment):
            return name
        if name in self._reserved:
            return column if visits.differences(column, subjects.column(name)).any() else name
        if is_another_covariate(column, name, visits, subjects):
            return column
        if name.strip() != column.strip():
            self.cautions[name] = [
                f"Column {name!r} of the subjects and {column!r} of the visits are taken as one "
                "time-varying covariate. Spell them alike if they are one, and rename one if not."
            ]
        return name

    def has(self, name: str) -> bool:
        """Tell whether `resolve` finds this name."""
        found = matches(name, self._names())
        return len(found) == 1 and found[0] not in self._reserved

    def resolve(self, name: str) -> str:
        """Return the exact name of the covariate, or the treatment column, that `name` means."""
        if not matches(name, self._names()) and (unusable := matches(name, self.cautions)):
            raise DataError(" ".join(self.cautions[unusable[0]]))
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
        for name in self.covariates:
            for caution in self.cautions.get(name, []):
                warnings.warn(caution, LongdrWarning, stacklevel=2)
        return person_periods(self, step, horizon)

    def __repr__(self) -> str:
        return summary.as_plain_text(self)

    def _repr_html_(self) -> str:
        return summary.as_html(self)
