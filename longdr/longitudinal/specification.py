"""Checks the arguments of `fit_longitudinal`, and settles which models the methods need."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from longdr.data.arrays import Floats
from longdr.data.cohort import Cohort
from longdr.data.grid import positive_time
from longdr.errors import PlanError, listing, one_of, suggest
from longdr.inference import options
from longdr.inference.bootstrap import Bootstrap, check_inference, describe_inference
from longdr.longitudinal.options import Linear, Mixed
from longdr.models.logistic import LINKS
from longdr.models.terms import TIME, Terms, parse
from longdr.models.treatment import parse_treatment_model

DEFAULT_VISIT_MODEL = "C(period)"
MOST_DRAWS = 100_000
# The working models that each method needs. The event model brings the covariate models with it.
NEEDS = {
    "km": (),
    "ipcw": ("censoring_model",),
    "gformula": ("event_model",),
    "dr": ("censoring_model", "event_model"),
    "aipcw": ("censoring_model", "event_model"),
}


@dataclass(frozen=True)
class CovariateModel:
    given: str | Linear | Mixed
    terms: Terms
    random: Terms | None

    @property
    def transform(self) -> str | None:
        return None if isinstance(self.given, str) else self.given.transform


@dataclass(frozen=True)
class Specification:
    """Only the models that some chosen method needs are here."""

    times: Floats
    horizon: float
    step: float | None
    methods: list[str]
    event: dict[str, Terms]
    censoring: dict[str, Terms]
    covariates: dict[str, CovariateModel]
    visit: Terms | None
    treatment: Terms | None
    censoring_first: bool
    link: str
    truncate: float | None
    draws: int | None
    inference: str | Bootstrap
    level: float
    seed: int
    settings: dict[str, Any]
    notes: list[str]

    @property
    def formulas(self) -> list[Terms]:
        """The formulas evaluated on person-periods."""
        covariates = [t for model in self.covariates.values() for t in (model.terms, model.random)]
        formulas = [*self.event.values(), *self.censoring.values(), *covariates, self.visit]
        return [terms for terms in formulas if terms is not None]


def specify(cohort: Cohort, given: dict[str, Any]) -> Specification:
    """`given` holds every argument of `fit_longitudinal` but the cohort."""
    times = options.check_times(given["times"])
    event = _hazard_models(cohort, given, "event_model", cohort.events, "event")
    censoring = _hazard_models(cohort, given, "censoring_model", cohort.reasons, "reason")
    covariates = _covariate_models(cohort, given["covariate_models"])
    visit_text = DEFAULT_VISIT_MODEL if given["visit_model"] is None else given["visit_model"]
    visit = parse(visit_text, cohort, "visit_model", "periods")
    _refuse_look_ahead(visit, cohort, "visit_model", known=[])
    treatment = None
    if given["treatment_model"] is not None:
        treatment = parse_treatment_model(given["treatment_model"], cohort, cohort.treatment)

    simulated = _simulated(cohort, list(event.values()), covariates, visit)
    unmodelled = sorted(simulated - set(covariates))
    obstacles = {method: _obstacle(method, given, unmodelled) for method in NEEDS}
    methods = options.check_methods(given["methods"], obstacles)
    used = {model for method in methods for model in NEEDS[method]}
    simulated = simulated if "event_model" in used else set()
    notes = _unused(given, used, simulated, covariates, obstacles["gformula"] if event else None)

    if not isinstance(given["censoring_first"], bool):
        raise PlanError(f"censoring_first must be true or false; got {given['censoring_first']!r}.")
    checked: dict[str, Any] = {
        "horizon": _horizon(given["horizon"], times),
        "step": None if given["step"] is None else positive_time("step", given["step"]),
        "methods": methods,
        "censoring_first": given["censoring_first"],
        "link": one_of("link", given["link"], LINKS),
        "truncate": options.check_truncate(given["truncate"]),
        "draws": given["draws"],
        "level": options.check_level(given["level"]),
        "seed": options.check_seed(given["seed"]),
    }
    if given["draws"] is not None:
        checked["draws"] = options.whole_number("draws", given["draws"], 1, MOST_DRAWS)
    inference = check_inference(given["inference"])
    spelt = {name: _spelt(value) for name, value in given.items()} | checked
    spelt |= {"times": times.tolist(), "inference": describe_inference(inference)}
    formulas = [*event.values(), *censoring.values(), visit]
    return Specification(
        times=times,
        event=event if "event_model" in used else {},
        censoring=censoring if "censoring_model" in used else {},
        covariates={name: model for name, model in covariates.items() if name in simulated},
        visit=visit if simulated else None,
        treatment=treatment if used else None,
        inference=inference,
        settings=spelt,
        notes=notes + _shadowed(cohort, formulas + [m.terms for m in covariates.values()]),
        **checked,
    )


def _spelt(value: Any) -> Any:
    """A model as a plan file spells it."""
    if isinstance(value, Linear | Mixed):
        return {name: part for name, part in vars(value).items() if part is not None}
    if isinstance(value, Mapping):
        return {name: _spelt(part) for name, part in value.items()}
    return value


def _horizon(given: Any, times: Floats) -> float:
    horizon = float(times[-1]) if given is None else positive_time("horizon", given)
    if horizon == 0:
        raise PlanError("times must include a time after 0.")
    if times[-1] > horizon * (1 + 1e-9):
        raise PlanError(f"The time {times[-1]:g} lies past the horizon, {horizon:g}. Raise that.")
    return horizon


def _hazard_models(
    cohort: Cohort, given: dict[str, Any], option: str, outcomes: tuple[str, ...], what: str
) -> dict[str, Terms]:
    if given[option] is None:
        return {}
    texts = options.one_for_each(option, given[option], outcomes, what)
    return {name: parse(text, cohort, option, "periods") for name, text in texts.items()}


def _covariate_models(cohort: Cohort, given: Any) -> dict[str, CovariateModel]:
    if not isinstance(given, Mapping | None):
        raise PlanError('covariate_models must map covariates to models: {"bili": "lag(bili)"}.')
    models: dict[str, CovariateModel] = {}
    for key, model in (given or {}).items():
        name = cohort.resolve(str(key))
        if name not in cohort.varying:
            raise PlanError(
                f"covariate_models names {name!r}, which does not vary over time. "
                f"{suggest(name, sorted(cohort.varying))}"
            )
        if name in models:
            raise PlanError(f"covariate_models names {name!r} twice.")
        role = f"the covariate model for {name}"
        text = model.formula if isinstance(model, Linear | Mixed) else model
        terms = parse(text, cohort, role, "periods")
        _refuse_look_ahead(terms, cohort, role, known=list(models))
        random = None
        if isinstance(model, Mixed):
            random = parse(model.random, cohort, f"`random` for {name}", "periods")
            if random.columns():
                raise PlanError(
                    f"`random` for {name} may use only time, as in '1' or '1 + start'; "
                    f"move {listing(sorted(random.columns()))} to the formula."
                )
        models[name] = CovariateModel(model, terms, random)
    return models


def _refuse_look_ahead(terms: Terms, cohort: Cohort, role: str, known: list[str]) -> None:
    """A simulation draws the visit, then the covariates in order, each from what came before."""
    current = terms.columns(skip=("lag", "first")) & cohort.varying
    if early := sorted(current - set(known)):
        raise PlanError(
            f"In {role}, the current value of {early[0]} is not yet known. Use lag({early[0]}) or "
            f"lag(cummean({early[0]})). A covariate model may use the current value only of a "
            "covariate listed before it."
        )


def _simulated(
    cohort: Cohort, event: list[Terms], covariates: dict[str, CovariateModel], visit: Terms
) -> set[str]:
    """The time-varying covariates that the event model depends on, directly or through others."""
    found: set[str] = set()
    formulas = event
    while new := {n for t in formulas for n in t.columns(("first",))} & cohort.varying - found:
        found |= new
        formulas = [visit, *(covariates[name].terms for name in new if name in covariates)]
    return found


def _obstacle(method: str, given: dict[str, Any], unmodelled: list[str]) -> str | None:
    if lacking := [model for model in NEEDS[method] if given[model] is None]:
        return f"needs {' and '.join(lacking)}"
    if "event_model" in NEEDS[method] and unmodelled:
        return (
            f"must simulate {listing(unmodelled)}, so it needs covariate_models, such as "
            f"{{{unmodelled[0]!r}: 'lag({unmodelled[0]})'}}; first({unmodelled[0]}) needs none"
        )
    if method == "dr" and given["treatment_model"] is not None:
        return "is defined for randomised arms only. With a treatment_model, use 'aipcw'"
    return None


def _unused(
    given: dict[str, Any],
    used: set[str],
    simulated: set[str],
    covariates: dict[str, CovariateModel],
    obstacle: str | None,
) -> list[str]:
    weighted = "censoring_model" in used
    matters = {
        "event_model": "event_model" in used,
        "censoring_model": weighted,
        "treatment_model": bool(used),
        "truncate": weighted,
        "link": bool(used) or given["link"] == "logit",
        "censoring_first": bool(used) or not given["censoring_first"],
        "draws": bool(simulated),
        "visit_model": bool(simulated) or given["visit_model"] == DEFAULT_VISIT_MODEL,
    }
    idle = [name for name, needed in matters.items() if given[name] is not None and not needed]
    idle += [f"the covariate model for {name}" for name in covariates if name not in simulated]
    if not idle:
        return []
    advice = f"The g-formula {obstacle}." if obstacle else "Check `methods` and the other models."
    return [f"No method that was run uses {listing(idle, 9)}. {advice}"]


def _shadowed(cohort: Cohort, formulas: list[Terms]) -> list[str]:
    nodes = [node for terms in formulas for factor in terms.factors for node in factor.walk()]
    return [
        f"In formulas `{name}` is the time of each period, not the cohort's column of that name. "
        f'Write Q("{name}") for the column.'
        for name in TIME
        if cohort.has(name) and any(node.text == name for node in nodes)
    ]
