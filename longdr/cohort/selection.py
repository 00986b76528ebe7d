"""From a cohort and the columns that an analysis uses to its one sample."""

from collections.abc import Collection

import numpy as np
import polars as pl

from longdr.arrays import Column, Flags, Floats
from longdr.cohort.arms import check_arms, lone_arms
from longdr.cohort.covariates import as_column, typed
from longdr.cohort.data import CohortData
from longdr.cohort.exclusions import Exclusion, exclude_missing
from longdr.errors import DataError, listing
from longdr.sample.history import History
from longdr.sample.sample import Count, Sample, renumber

IMPUTE = (
    " To impute them, stack several imputed copies and give the cohort imputation=, as "
    "docs/imputation.md shows."
)
_FIRST_AS_BASELINE = {
    "subjects": "move that visit to time 0 (if days are counted from 1, subtract 1 from the visit "
    "times and the follow-up times), or copy the value to the subject table under the same name",
    "intervals": "copy it to their first interval",
    "adam": 'give its row ABLFL = "Y"',
}


def select(cohort: CohortData, names: Collection[str], categories: Collection[str]) -> Sample:
    """Type the columns `names`, apply the cohort's rule for missing values, and code the rest."""
    subjects, notes = cohort.subjects, list(cohort.notes)
    covariates = {name: _covariate(cohort, name, name in categories, notes) for name in names}
    gaps = {name: _gaps(covariate) for name, covariate in covariates.items()}
    drop = cohort.settings["missing"] == "drop"
    advice = "".join(_advice(cohort, name, covariates[name]) for name in names if gaps[name].any())
    advice += "" if drop else IMPUTE
    ids, arm = subjects.ids, subjects.arm
    lacking, exclusions = exclude_missing(gaps, ids, arm, drop, cohort.varying, advice)
    kept, treatment = np.flatnonzero(~lacking), cohort.settings["treatment"]
    check_arms(arm[kept], subjects.arms, treatment, advice)
    lone = lone_arms(arm[kept], subjects.arms, treatment, ids[kept], adjusted=bool(names))
    notes += [note for note in lone if note not in notes]

    columns = {cohort.treatment: Column(subjects.arm[kept].astype(float), cohort.subjects.arms)}
    histories, first_blank = {}, {}
    for name in names:
        covariate = covariates.pop(name)
        if isinstance(covariate, History):
            history = covariate.take(kept) if exclusions else covariate
            column, merged = as_column(history.values)
            histories[name] = history.with_values(pl.Series(name, column.values))
            columns[name] = Column(column.values[histories[name].start], column.levels)
            if (blank := _first_blank(cohort, name, covariate)) is not None:
                first_blank[name] = blank[kept]
        else:
            columns[name], merged = as_column(covariate[kept] if exclusions else covariate)
        notes += merged

    cluster = renumber(subjects.cluster, kept)
    if cluster is not None and cluster.max() == 0:
        raise DataError(
            f"Column {cohort.settings['cluster']!r} puts every subject in one cluster, and "
            "standard errors need several. Name another column, or leave cluster out."
        )
    exclusions = subjects.exclusions + exclusions
    sample = Sample(
        ids=subjects.ids[kept],
        time=subjects.time[kept],
        event=subjects.event[kept],
        reason=subjects.reason[kept],
        arm=subjects.arm[kept],
        weight=subjects.weight[kept],
        cluster=cluster,
        events=cohort.events,
        reasons=cohort.reasons,
        arms=cohort.subjects.arms,
        treatment=cohort.treatment,
        columns=columns,
        histories=histories,
        notes=(*(exclusion.note for exclusion in exclusions), *notes),
        left_out=_left_out(cohort, exclusions),
        settings=dict(cohort.settings),
        intercurrent=tuple(each.take(kept) for each in cohort.intercurrent),
        past_switches=cohort.past_switches and cohort.past_switches.take(kept),
        first_blank=first_blank,
    )
    return sample if cohort.within is None else sample.take(cohort.within[kept])


def _covariate(
    cohort: CohortData, name: str, is_category: bool, notes: list[str]
) -> pl.Series | History:
    notes += cohort.cautions.get(name, [])
    cells = cohort.cells(name)
    values = typed(cells, is_category, cohort.settings["date_format"])
    if cells.dtype in (pl.String, pl.Object) and values.dtype == pl.Float64 and values.count():
        term = name if name.isidentifier() else f"Q({name!r})"
        notes.append(
            f"Column {name!r} is stored as text, and is read as numbers. If its values are "
            f"categories, write C({term}) in the formula."
        )
    ids = cohort.subjects.ids
    if cohort.visits is None or name not in cohort.varying:
        _refuse_infinite(values, ids)
        return values
    history = cohort.visits.history(values, ids)
    _refuse_infinite(history.values, ids, history)
    return history


def _first_blank(cohort: CohortData, name: str, history: History) -> Floats | None:
    """In ADaM each parameter has days of its own, so none is ever blank."""
    if cohort.visits is None or cohort.settings.get("layout") == "adam":
        return None
    return cohort.visits.first_without(history)


def _refuse_infinite(values: pl.Series, ids: pl.Series, history: History | None = None) -> None:
    if values.dtype == pl.Float64 and len(rows := np.flatnonzero(np.isinf(values.to_numpy()))):
        who = ids[rows if history is None else np.unique(history.subject[rows])]
        raise DataError(
            f"Column {values.name!r} is infinite for subjects {listing(who)}. Correct these "
            "values, or leave them blank."
        )


def _gaps(covariate: pl.Series | History) -> Flags:
    at_start = covariate.at_baseline if isinstance(covariate, History) else covariate
    return at_start.is_null().to_numpy()


def _advice(cohort: CohortData, name: str, covariate: pl.Series | History) -> str:
    """Say why a covariate may be missing at time 0, and how a first measurement can stand in."""
    advice = cohort.cautions.get(name, [])
    if isinstance(covariate, History):
        later = _gaps(covariate)[covariate.subject] & (covariate.time > 0)
        if later.any():
            way_out = _FIRST_AS_BASELINE[cohort.settings.get("layout", "subjects")]
            advice = [
                *advice,
                f"For these subjects the first visit with {name!r} is at time "
                f"{covariate.time[later].min():.12g} or later, and a later value is never used at "
                f"time 0. If their first value is their baseline, {way_out}.",
            ]
    return "".join(f" {sentence}" for sentence in advice)


def _left_out(cohort: CohortData, exclusions: tuple[Exclusion, ...]) -> tuple[Count, ...]:
    rows: list[Count] = []
    for exclusion in exclusions:
        for arm, count in zip(*np.unique(exclusion.arm, return_counts=True), strict=True):
            rows.append(
                (
                    cohort.subjects.arms[arm] if arm >= 0 else None,
                    "excluded",
                    exclusion.why,
                    int(count),
                )
            )
    rows += [(None, "visits set aside", why, count) for why, count in cohort.set_aside.items()]
    return tuple(rows)
