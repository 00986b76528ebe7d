"""From ADaM's long measurements (ADLB, ADVS and the like) to one column per parameter."""

from dataclasses import dataclass, field

import numpy as np
import polars as pl

from longdr.data.adam import Endpoint, days_per_unit, optional, required, study_days, subject_ids
from longdr.data.clock import numbers
from longdr.data.codes import labels, locate
from longdr.data.covariates import blanks_as_null
from longdr.errors import listing

_WHERE = "ADaM visit table"
_SERIES = ("USUBJID", "PARAMCD")
_OCCASION = ("USUBJID", "ADY", "repeat")


@dataclass
class Findings:
    """What to tell the user about the long tables."""

    set_aside: list[tuple[str, pl.Series]] = field(default_factory=list)  # why, and each row's id
    notes: list[str] = field(default_factory=list)

    def without(self, rows: pl.DataFrame, unwanted: pl.Expr, why: str) -> pl.DataFrame:
        if len(ids := rows.filter(unwanted)["USUBJID"]):
            self.set_aside.append((why, ids))
        return rows.filter(~unwanted)


def widen(tables: list[pl.DataFrame], endpoint: Endpoint) -> tuple[pl.DataFrame | None, Findings]:
    """Return USUBJID, ADY (0 at baseline, in AVAL's unit) and a column for each PARAMCD."""
    findings = Findings()
    if not tables:
        return None, findings
    parts = [_pivot(_on_time_axis(_usable(table, endpoint, findings))) for table in tables]
    wide = pl.concat(parts, how="diagonal_relaxed")
    return wide.with_columns(pl.col("ADY") / days_per_unit(endpoint)), findings


def _usable(table: pl.DataFrame, endpoint: Endpoint, findings: Findings) -> pl.DataFrame:
    rows = pl.DataFrame(
        {
            "USUBJID": subject_ids(table, _WHERE),
            "PARAMCD": labels(required(table, "PARAMCD", _WHERE)).str.to_uppercase(),
            "ADY": pl.Series(numbers(required(table, "ADY", _WHERE))).fill_nan(None),
            "AVAL": blanks_as_null(required(table, "AVAL", _WHERE)),
            "AVALC": labels(optional(table, "AVALC")),
            "baseline": labels(optional(table, "ABLFL")).str.to_uppercase().eq_missing("Y"),
            "derived": labels(optional(table, "DTYPE")).is_not_null(),
        }
    )
    findings.notes += _timing_notes(rows, optional(table, "ADT"), endpoint)
    later, undated = ~pl.col("baseline"), pl.col("ADY").is_null()
    # A parameter whose follow-up has no dates would pass for one that never changes.
    untimed = (undated.all() & later.any()).over("PARAMCD")
    for unwanted, why in (
        (pl.col("USUBJID").is_in(endpoint.others.implode()), f"subject has no {endpoint.param}"),
        (pl.col("PARAMCD").is_null(), "no PARAMCD"),
        (untimed | (undated & later), "no ADY"),
        # Imputed and summary rows, such as LOCF or MAXIMUM, are not new measurements.
        (pl.col("derived") & later, "derived, by DTYPE"),
        (~pl.struct(pl.all()).is_first_distinct(), "exact duplicate"),
    ):
        rows = findings.without(rows, unwanted, why)
    return rows


def _timing_notes(rows: pl.DataFrame, dates: pl.Series, endpoint: Endpoint) -> list[str]:
    notes = []
    late = rows.filter(pl.col("baseline") & (pl.col("ADY") > 1))["USUBJID"].unique().sort()
    if len(late):
        notes.append(
            f"ABLFL marks a value after day 1 as the baseline for subjects {listing(late)}. It is "
            "used from time 0, though it was not known then; clear the flag if that is wrong."
        )
    subject = locate(rows["USUBJID"], endpoint.ids)
    days = study_days(dates, optional(endpoint.table, "STARTDT")[subject.clip(min=0)])
    shifted = (subject >= 0) & (days > 1) & (np.abs(days - rows["ADY"].to_numpy()) > 1)
    if shifted.any():
        who = rows["USUBJID"].filter(shifted).unique().sort()
        notes.append(
            f"ADY does not count from the STARTDT of {endpoint.param} for {len(who)} subjects "
            f"({listing(who)}), so their visits are misplaced in follow-up. Recompute ADY as "
            "ADT - STARTDT + 1, and ABLFL to match."
        )
    return notes


def _on_time_axis(rows: pl.DataFrame) -> pl.DataFrame:
    """Keep, at time 0, the flagged baseline or else the last value up to day 1, and all after."""
    day, flagged = pl.col("ADY"), pl.col("baseline")
    is_numeric = pl.col("AVAL").is_not_null().any().over("PARAMCD")
    has_value = pl.col("AVAL").is_not_null() | (~is_numeric & pl.col("AVALC").is_not_null())
    rows = rows.filter(has_value)
    last_early = ~flagged.any().over(_SERIES) & (day == day.filter(day <= 1).max().over(_SERIES))
    time = pl.when(flagged | last_early).then(0.0).when(day > 1).then(day)
    return rows.with_columns(ADY=time).drop_nulls("ADY")


def _pivot(rows: pl.DataFrame) -> pl.DataFrame:
    """Two values on one day stay two rows, which are refused only if that parameter is used."""
    rows = rows.with_columns(repeat=pl.int_range(pl.len()).over(*_SERIES, "ADY"))
    wide = rows.select(_OCCASION).unique().sort(_OCCASION)
    for (param,), values in sorted(rows.partition_by("PARAMCD", as_dict=True).items()):
        source = pl.col("AVAL" if values["AVAL"].count() else "AVALC")
        wide = wide.join(values.select(*_OCCASION, source.alias(param)), on=_OCCASION, how="left")
    return wide.drop("repeat")
