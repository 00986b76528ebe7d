"""The warnings of a baseline analysis. Each says what to try, and none appears when all is well."""

from collections.abc import Iterator

import numpy as np

from longdr.arrays import Flags
from longdr.baseline.arguments import Options
from longdr.baseline.population import TARGETS
from longdr.baseline.study import Formulas
from longdr.baseline.tables import GLOBAL, Checks
from longdr.diagnostics.balance import balance_notes
from longdr.diagnostics.models import ModelSummary, model_notes, model_title
from longdr.diagnostics.weights import weight_notes
from longdr.errors import listing
from longdr.models.schoenfeld import association_test
from longdr.models.treatment import Propensity, check_positivity
from longdr.results.method import CENSORING, EVENT, TREATMENT

FALSE_ALARMS = 0.005  # the share of sound analyses in which each of the two tests may warn
LEAST_EVENTS = 20  # with fewer, a score test's p-value is not to be trusted that far out


def positivity_notes(
    propensity: Propensity | None, formulas: Formulas, options: Options
) -> list[str]:
    """Only the target's members need a chance of every arm; a tilted target ensures it."""
    if propensity is None or formulas.treatment is None:
        return []
    members = range(len(propensity.probability))[TARGETS[options.target].members or slice(0)]
    return check_positivity(propensity, formulas.treatment, np.isin(propensity.arm, members))


def findings(checks: Checks) -> list[str]:
    summaries = checks.summaries
    return [
        *checks.options.notes,
        *_unused(checks.options),
        *_rounding(checks),
        *_unsolved(checks, [each for each in summaries if checks.is_unsolved(each)]),
        *model_notes([each for each in summaries if not checks.is_unsolved(each)]),
        *_event_strata(checks),
        *_weights(checks),
        *_certain_censoring(checks),
        *_proportional_hazards(checks),
        *_dependent_censoring(checks),
    ]


def _unused(options: Options) -> Iterator[str]:
    censoring = options.censoring_terms
    idle = {
        "event_model": bool(options.event_terms) and not options.uses(EVENT),
        "censoring_model": bool(censoring.factors) and not options.uses(CENSORING),
        "treatment_model": options.treatment_terms is not None
        and not options.uses(TREATMENT)
        and not (options.uses(EVENT) and TARGETS[options.target].members is None),
        "truncate": options.truncate is not None
        and not (options.uses(TREATMENT) or options.uses(CENSORING)),
        "target": options.target != "ate" and options.methods == ["crude"],
    }
    if names := [name for name, unused in idle.items() if unused]:
        remedy = (
            "Add a method that uses it, or leave it out."
            if options.treatment_terms
            else 'The weighted methods need a treatment_model, which is "1" for randomised arms.'
        )
        yield (
            f"No risk here depends on {listing(names)}, since the methods are only "
            f"{listing(options.methods, 9)}. {remedy}"
        )


def _unsolved(checks: Checks, summaries: list[ModelSummary]) -> Iterator[str]:
    if summaries:
        methods = [name for name in checks.options.methods if checks.options.is_binomial(name)]
        fits = (f"{each.outcome}" + f" in arm {each.arm}" * bool(each.arm) for each in summaries)
        yield (
            f"The Binomial event model for {listing(fits)} did not converge, so the risks of "
            f"{listing(methods, 9)} are null there. Events "
            "with large censoring weights can leave its equation without a solution. Try an "
            "earlier time, fewer terms, or a Cox event_model."
        )


def _rounding(checks: Checks) -> Iterator[str]:
    study = checks.models.study
    if study.rounded:
        steps = len(np.unique(study.time[study.time <= study.times[-1]]))
        yield (
            f"For speed, follow-up times up to {study.times[-1]:g} are rounded onto {steps:,} "
            "quantiles in the working models. The error is a small fraction of a standard error; "
            "round_times=False keeps the exact times."
        )


def _subjects(checks: Checks, marked: Flags) -> str:
    places = np.sort(checks.models.study.order[marked])
    return f"{len(places)} subject(s), starting with " + listing(
        checks.sample.ids[int(i)] for i in places[:5]
    )


def _event_strata(checks: Checks) -> Iterator[str]:
    """A stratum's hazard is 0 in an arm that lacks it, and after its follow-up ends."""
    models, study = checks.models, checks.models.study
    target, cut_short = models.population.member.value > 0, np.full(len(study.time), np.inf)
    for a, name in enumerate(checks.sample.arms):
        # Past the whole arm's follow-up the risk is null, with a warning of its own.
        reported = study.times[study.times <= checks.sample.followed_until[a]].max(initial=0)
        stranded = np.zeros(len(target), dtype=bool)
        for model in models.causes:
            until = model.followed_until(a, study.exact_time, study.event == 0)
            stranded |= until < 0
            early = target & (until >= 0) & (until < reported)
            cut_short[early] = np.minimum(cut_short, until)[early]
        if (stranded := stranded & target).any():
            yield (
                f"Arm {name} has nobody in the event model's stratum of "
                f"{_subjects(checks, stranded)}, so their predicted risk under that arm is 0. "
                "Merge small strata, or name the treatment in event_model to pool the arms."
            )
    if (early := np.isfinite(cut_short)).any():
        yield (
            f"Follow-up ends as early as {cut_short.min():g} in the event model's stratum of "
            f"{_subjects(checks, early)}. Their predicted risk stops rising there, so the methods "
            "that use event_model understate later risks. Take the term out of strata(), merge "
            "strata, or try an earlier time."
        )


def _weights(checks: Checks) -> list[str]:
    study, rows = checks.models.study, checks.treatment_weights()
    # The outcome is known, and so weighted, after an event or at the horizon.
    known = (study.event > 0) | (study.time >= study.times[-1])
    for a, censoring in enumerate(checks.models.censoring):
        rows += checks.censoring_weights(a, censoring, known)
    notes = weight_notes(rows)
    if checks.formulas.treatment is not None:
        notes += balance_notes(checks.balance, checks.sample, checks.treatment_weight)
    return notes


def _certain_censoring(checks: Checks) -> Iterator[str]:
    horizon = checks.models.study.times[-1]
    for name, censoring in zip(checks.sample.arms, checks.models.censoring, strict=False):
        if (certain := censoring.certain()).any():
            yield (
                f"In arm {name} the censoring hazard reaches 1 for {_subjects(checks, certain)}, "
                "and is capped at 0.99. Positivity fails: nobody like them stays under "
                "observation. Try an earlier time or a simpler censoring_model."
            )
        if (cut_short := censoring.cut_short()).any():
            yield (
                f"In arm {name}, follow-up ends before {horizon:g} in the censoring model's "
                f"stratum of {_subjects(checks, cut_short)}. Positivity fails, so censoring "
                "weights understate later risks. Merge strata, or try an earlier time."
            )


def _proportional_hazards(checks: Checks) -> Iterator[str]:
    """Bonferroni's allowance covers every term of every Cox fit."""
    rows = [row for row in checks.proportional_hazards if row["term"] != GLOBAL]
    failed: dict[str, list[str]] = {}
    for row in sorted(rows, key=lambda row: row["p"]):
        if row["p"] * len(rows) < FALSE_ALARMS and row["events"] >= LEAST_EVENTS:
            failed.setdefault(model_title(row["model"], row["name"]), []).append(row["term"])
    for title, terms in failed.items():
        remedy = ", or Binomial(...) as the event model" * title.startswith(EVENT)
        yield (
            f"In the {title}, hazards are not proportional in {listing(dict.fromkeys(terms))} "
            f"(Schoenfeld test; see diagnostics['fit']). Try strata() on such a term{remedy}."
        )


def _dependent_censoring(checks: Checks) -> Iterator[str]:
    """Test pseudo_dr's assumption against the arm and every column that a model uses."""
    if "pseudo_dr" not in checks.options.methods:
        return
    study = checks.models.study
    time = np.where(study.event > 0, np.nextafter(study.time, -np.inf), study.time)
    censored = (study.event == 0) & (study.time < min(study.times[-1], study.time.max()))
    if np.count_nonzero(censored) < LEAST_EVENTS:
        return
    columns: list[np.ndarray] = [np.eye(len(study.arms))[study.arm, 1:]]
    for column in checks.sample.columns.values():
        values = column.values[study.order, None]
        levels = np.arange(1, min(len(column.levels or ()), LEAST_EVENTS))
        columns.append(values if column.levels is None else values == levels)
    test = association_test(np.hstack(columns), time, censored, checks.models.weight)
    if test.p < FALSE_ALARMS:
        yield (
            "pseudo_dr assumes that censoring is independent of the arm and the covariates, but "
            f"here it is not (score test, p = {max(test.p, 1e-300):.1g}). Prefer aiptw_aipcw or "
            "aiptw_ipcw, with those covariates in censoring_model."
        )
