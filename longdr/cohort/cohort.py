"""A study's subjects and visits, checked once."""

import warnings
from collections import Counter
from collections.abc import Collection
from copy import copy
from dataclasses import replace
from typing import Any, Self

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
from longdr.cohort.data import CohortData
from longdr.cohort.intercurrent import declare
from longdr.cohort.intervals import split_intervals
from longdr.cohort.outcomes import Outcomes
from longdr.cohort.person_periods import person_periods
from longdr.cohort.selection import select
from longdr.cohort.subjects import check_subjects
from longdr.cohort.time_varying import with_visits
from longdr.errors import DataError, LongdrWarning, PlanError
from longdr.sample.intercurrent import FollowUp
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
        require("Cohort", time=time, status=status, events=events)
        if visits is not None:
            require("A cohort with visits", id=id, visit_time=visit_time)
        elif visit_time is not None:
            raise PlanError("visit_time is given without visits. Give the visit table, or neither.")
        check_date_format(date_format, origin)
        drop = drops_missing(missing)
        table = as_frame(subjects, "subject table")
        named = {"id": id, "time": time, "status": status, "treatment": treatment}
        named |= {"weights": weights, "cluster": cluster, "origin": origin}
        roles = find_roles(table, named, "subject table")
        outcomes = Outcomes(events, censored, Codebook(table, roles["status"]))
        checked = check_subjects(table, roles, outcomes, reference, date_format, drop)
        reserved = [roles.get(role) for role in ("id", "time", "status")]
        settings = {role: roles.get(role) for role in named} | {
            "events": outcomes.events,
            "censored": outcomes.reasons,
            "reference": checked.arms[0],
            "visit_time": visit_time,
            "missing": missing,
            "date_format": date_format,
        }
        data = CohortData(
            subjects=checked,
            recorded=FollowUp(checked.time, checked.event, checked.reason),
            events=tuple(outcomes.events),
            reasons=tuple(outcomes.reasons),
            covariates=tuple(name for name in table.columns if name not in reserved),
            settings=settings,
            notes=checked.notes,
        )
        if visits is not None:
            data = with_visits(data, as_frame(visits, "visit table"), visit_time)
        self._hold(data)

    def _hold(self, data: CohortData) -> Self:
        self._data = data
        self.subjects, self.visits, self.settings = data.subjects, data.visits, data.settings
        self.treatment, self.arms = data.treatment, data.subjects.arms
        self.events, self.reasons, self.intercurrent = data.events, data.reasons, data.intercurrent
        self.covariates, self.varying = data.covariates, data.varying
        self.notes, self.cautions, self.set_aside = data.notes, data.cautions, data.set_aside
        return self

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
        named = {"id": id, "start": start, "stop": stop, "status": status}
        require(where, **named, events=events)
        check_date_format(date_format, origin)
        table = as_frame(table, "table of intervals")
        named |= {"treatment": treatment, "weights": weights, "cluster": cluster, "origin": origin}
        roles = find_roles(table, named, "table of intervals")
        outcomes = Outcomes(events, censored, Codebook(table, roles["status"]))
        drop = drops_missing(missing)
        subjects, visits = split_intervals(table, roles, outcomes, date_format, drop)
        cohort = cls(
            with_value_labels(subjects, value_labels(table)), id=id, time=stop, status=status,
            treatment=treatment, events=events, censored=censored, reference=reference,
            weights=weights, cluster=cluster, missing=missing,
        )  # fmt: skip
        data = cohort._data
        if visits is not None:
            data = with_visits(data, visits, start, one_table=True)
        settings = data.settings | {"layout": "intervals", **roles, "date_format": date_format}
        return cohort._hold(replace(data, settings=settings))

    @classmethod
    def from_adam(
        cls,
        adtte: Any,
        *,
        param: str | None = None,
        treatment: str | None = "TRTP",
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
        data = cohort._data
        names = {column: name for name, column in data.in_visits.items()}
        cautions = dict(data.cautions)
        for column, added in omissions.cautions.items():
            name = names.get(column, column)
            cautions[name] = [*cautions.get(name, []), *added]
        data = replace(
            data,
            set_aside=dict(Counter(data.set_aside) + Counter(omissions.set_aside)),
            cautions=cautions,
            notes=(*data.notes, *endpoint.notes, *omissions.notes),
            settings=data.settings | {"layout": "adam", "param": endpoint.param},
        )
        return cohort._hold(data)

    def with_intercurrent(
        self,
        name: str,
        *,
        time: str | None = None,
        strategy: str | None = None,
        into: str | None = None,
        among: str | None = None,
        **unknown: Any,
    ) -> "Cohort":
        """Return a new cohort with an intercurrent event."""
        refuse_others("with_intercurrent", unknown, Cohort.with_intercurrent)
        require("with_intercurrent", time=time, strategy=strategy)
        return copy(self)._hold(declare(self._data, name, time, strategy, into, among))

    def has(self, name: str) -> bool:
        """Tell whether `resolve` finds this name."""
        found = matches(name, self._names())
        return len(found) == 1 and found[0] not in self._data.reserved

    def resolve(self, name: str) -> str:
        """Return the exact name of the covariate, or the treatment column, that `name` means."""
        if not matches(name, self._names()) and (unusable := matches(name, self.cautions)):
            raise DataError(" ".join(self.cautions[unusable[0]]))
        known = self._names() if matches(name, self._names()) else self.covariates
        column = find(name, known, "", "cohort")
        if column == self.settings["id"]:
            raise DataError(f"Column {column!r} identifies the subjects, and is not a covariate.")
        for event, declared in self.settings.get("intercurrent", {}).items():
            if column == declared["time"]:
                raise DataError(
                    f"Column {column!r} is the time of the intercurrent event {event!r}, so using "
                    "it would look into the future. Use what was measured before it instead."
                )
        if column in self._data.reserved:
            raise DataError(
                f"Column {column!r} is part of the outcome (when or how follow-up ended), so a "
                "model must not use it. In a longitudinal formula, time is `start` or `period`."
            )
        return column

    def _names(self) -> list[str]:
        return [*self.covariates, *self._data.reserved]

    def cells(self, name: str) -> pl.Series:
        """Return a covariate as given: a cell per subject, then one per visit if it varies."""
        return self._data.cells(name)

    def sample(self, columns: Collection[str] = (), categories: Collection[str] = ()) -> Sample:
        """Return the subjects and values for an analysis that uses `columns`.

        Text in `categories` is never read as numbers.
        """
        used = {self.resolve(name) for name in columns} - {self.treatment}
        names = [name for name in self.covariates if name in used]
        return select(self._data, names, {self.resolve(name) for name in categories})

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
        return person_periods(self._data, step, horizon)

    def __repr__(self) -> str:
        return summary.as_plain_text(self._data)

    def _repr_html_(self) -> str:
        return summary.as_html(self._data)
