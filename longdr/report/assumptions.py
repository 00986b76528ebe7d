"""What each method does, and what must hold for its answer to be right, in plain words."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from longdr.cohort.outcomes import UNNAMED_REASON
from longdr.report.wording import arm_label
from longdr.results.base import BaseResult

EVENT, TREATMENT, CENSORING, COVARIATE = "event", "treatment", "censoring", "covariate"


@dataclass(frozen=True)
class Method:
    summary: str
    needs: tuple[tuple[str, ...], ...] = ()  # it is right if all models of any one set are

    def uses(self, model: str) -> bool:
        return any(model in models for models in self.needs)


_BY_EVENT, _BY_WEIGHTS = (EVENT,), (TREATMENT, CENSORING)
_BY_SIMULATION = (EVENT, COVARIATE)
_CRUDE = Method("the observed risk in each arm (Kaplan-Meier or Aalen-Johansen), unadjusted")
METHODS = {
    "longitudinal": {
        "km": _CRUDE,
        "ipcw": Method(
            "weights those who stay, so that they stand in for similar subjects who were censored",
            (_BY_WEIGHTS,),
        ),
        "gformula": Method(
            "predicts each subject's course from baseline, as if nobody were censored",
            (_BY_SIMULATION,),
        ),
        "dr": Method(
            "Kawahara's doubly robust estimator, which is biased when events are common",
            # It predicts the censored from simulated covariates, which its weights never correct.
            (_BY_SIMULATION, (*_BY_WEIGHTS, COVARIATE)),
        ),
        "aipcw": Method(
            "weights those who stay and predicts the course of those who were censored",
            (_BY_SIMULATION, _BY_WEIGHTS),
        ),
    },
    "baseline": {
        "crude": _CRUDE,
        "weighted_aj": Method(
            "the Aalen-Johansen risk, after weighting the arms to be alike", (_BY_WEIGHTS,)
        ),
        "gformula": Method("averages each subject's predicted risk under each arm", (_BY_EVENT,)),
        "iptw_ipcw": Method(
            "counts the observed events, weighted for treatment and censoring", (_BY_WEIGHTS,)
        ),
        "aiptw_ipcw": Method(
            "weights for treatment and censoring, with predicted risks as a guard for the first",
            ((EVENT, CENSORING), _BY_WEIGHTS),
        ),
        "iptw_aipcw": Method(
            "weights for treatment and censoring, with predicted risks as a guard for the second",
            ((EVENT, TREATMENT), _BY_WEIGHTS),
        ),
        "aiptw_aipcw": Method(
            "weights for treatment and censoring, with predicted risks as a guard for both",
            (_BY_EVENT, _BY_WEIGHTS),
        ),
        "pseudo_dr": Method(
            "combines weighting and prediction on pseudo-values, if censoring is unrelated to "
            "arm and covariates",
            (_BY_EVENT, (TREATMENT,)),
        ),
        "augmented_aj": Method(
            "the weighted Aalen-Johansen risk, corrected by predicted risks",
            ((EVENT, CENSORING), _BY_WEIGHTS),
        ),
    },
}
TARGETS = {
    "ate": "the whole cohort",
    "att": "the subjects with {treated}",
    "atc": "the subjects with {reference}",
    "overlap": "the subjects who could well have been in either arm (overlap weights)",
    "matching": "the subjects who could be matched with one in the other arm (matching weights)",
    "entropy": "the subjects whose arm was hardest to predict (entropy weights)",
}
UNCENSORED = "had nobody's follow-up been cut short"
DEFINED_BY_PROPENSITY = ("overlap", "matching", "entropy")


def _recommended(result: BaseResult) -> Method:
    return METHODS[result.family][result.recommended]


def _has_covariates(formula: Any) -> bool:
    return formula is not None and str(formula).rpartition("~")[2].strip() != "1"


def _adjusts_for_arm(result: BaseResult) -> bool:
    method = _recommended(result)
    if result.family == "baseline" and method.uses(EVENT):
        return True
    return bool(method.needs) and _has_covariates(result.settings["treatment_model"])


def population(result: BaseResult) -> str:
    """Whom the recommended method's risks describe."""
    if not _adjusts_for_arm(result):
        return f"The risks are those of each arm's own subjects, {UNCENSORED}."
    reference, treated = (arm_label(result, arm) for arm in result.arms[:2])
    target = TARGETS[result.settings.get("target", "ate")]
    return (
        f"The risks are those of {target.format(treated=treated, reference=reference)}, had all "
        f"of them been given one arm or another, and {UNCENSORED}."
    )


def right_if(result: BaseResult, method: str) -> str:
    """The working models that a method relies on, given those that this analysis has."""
    settings, alternatives = result.settings, []
    for needed in METHODS[result.family][method].needs:
        models = list(needed)
        if EVENT in models and result.family == "baseline" and not result.is_step(method):
            models.append(CENSORING)  # A binomial event model is fitted with censoring weights.
        if settings.get("target") in DEFINED_BY_PROPENSITY:
            models.append(TREATMENT)
        if settings["treatment_model"] is None and TREATMENT in models:
            models.remove(TREATMENT)
        if not settings.get("covariate_models") and COVARIATE in models:
            models.remove(COVARIATE)
        *first, last = dict.fromkeys(models)
        named = f"{', '.join(first)} and {last} models" if first else f"{last} model"
        alternatives.append(f"the {named}")
    return ", or ".join(alternatives)


def assumptions(result: BaseResult) -> Iterator[tuple[str, str]]:
    """The recommended method's assumptions, each with a name."""
    method, settings, cohort = _recommended(result), result.settings, result.cohort_settings
    yield from _comparable_arms(result)
    yield "Censoring", _meaning_of_censoring(result) + _censoring(result)
    if method.needs:
        either = " Either is enough." * (len(method.needs) > 1)
        yield (
            "Working models",
            f"These describe the data correctly: {right_if(result, result.recommended)}."
            f"{either}{_form(result)}",
        )
    if len(result.events) > 1:
        yield (
            "Competing events",
            "Only a subject's first event counts. An arm can lower the risk of one event by "
            "raising that of another, so read each beside the risk of any event.",
        )
    if result.family == "longitudinal" and method.needs:
        first = "censoring" if settings["censoring_first"] else "an event"
        yield (
            "Time",
            f"Follow-up is cut into periods of {settings['step']:g}. A covariate keeps its last "
            f"measured value, and within a period {first} is taken to come first.",
        )
    if settings["truncate"] is not None and (method.uses(TREATMENT) or method.uses(CENSORING)):
        yield (
            "Truncation",
            f"Weights are capped at their {settings['truncate']:g} quantile within each arm, "
            "which steadies the estimate at the price of some bias.",
        )
    if cohort["missing"] == "drop":
        yield (
            "Missing values",
            "Subjects who lack a value that the analysis uses are left out, and the results "
            "describe those who remain.",
        )
    yield "Sampling", _sampling(cohort)


def _comparable_arms(result: BaseResult) -> Iterator[tuple[str, str]]:
    if not _adjusts_for_arm(result):
        yield (
            "Comparable arms",
            "Nothing here adjusts for differences between the arms at baseline. A difference in "
            "risk is an effect of treatment only if the arms were randomised.",
        )
        return
    yield (
        "No unmeasured confounding",
        "Everything that affects both the choice of arm and the outcome is among the baseline "
        "covariates of the models below. The data cannot confirm this.",
    )
    yield (
        "Overlap",
        "Every kind of subject that the risks describe had a real chance of being in each arm, "
        "and an arm means the same treatment for all its subjects.",
    )


def _meaning_of_censoring(result: BaseResult) -> str:
    reasons = result.counts.filter(kind="censored")["name"].unique(maintain_order=True)
    named = "" if set(reasons) <= {UNNAMED_REASON} else f" (here: {', '.join(reasons)})"
    return f"A subject is censored when follow-up ends without an event{named}. "


def _censoring(result: BaseResult) -> str:
    method = _recommended(result)
    if result.recommended == "pseudo_dr":
        return "Censoring is unrelated to the arm, the covariates and the outcome."
    by_model = method.uses(EVENT) or _has_covariates(result.settings["censoring_model"])
    if not (method.needs and by_model):
        return (
            "Within an arm, subjects who were censored had the same outlook as those who stayed. "
            "This fails if, for example, sicker subjects leave sooner."
        )
    known = "covariates so far" if result.family == "longitudinal" else "covariates at baseline"
    return (
        "Subjects who were censored had the same outlook as those who stayed and had the same "
        f"arm and the same {known}, as the models use them. The data cannot confirm this. "
        "Every kind of subject also had a real chance of staying under observation."
    )


def _form(result: BaseResult) -> str:
    if result.family == "longitudinal" or not _recommended(result).uses(EVENT):
        return ""
    if result.is_step(result.recommended):
        return " The event model is a Cox model, so it is right only if hazards are proportional."
    return " The event model is binomial, and needs no proportional hazards."


def _sampling(cohort: Mapping[str, Any]) -> str:
    units = f"Clusters of {cohort['cluster']}" if cohort["cluster"] else "Subjects"
    weights = (
        f" Each subject counts by the sampling weight in {cohort['weights']}, which is not taken "
    )
    weights += "for a count of identical subjects."
    return f"{units} are independent of one another.{weights if cohort['weights'] else ''}"
