"""Checks the arguments of `fit_longitudinal`, and settles which models the methods need."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from longdr import arguments
from longdr.arrays import Floats
from longdr.cohort.cohort import Cohort
from longdr.errors import PlanError, listing, one_of, suggest
from longdr.formula.response import Response
from longdr.formula.syntax import SUMMARIES, Node, call, column
from longdr.formula.terms import TIME, Terms, parse
from longdr.inference.bootstrap import Bootstrap, check_inference, describe_inference
from longdr.longitudinal.covariate_models import Categorical, CovariateOption, Mixed, Ordinal
from longdr.longitudinal.methods import METHODS
from longdr.models.logistic import LINKS
from longdr.models.treatment import parse_treatment_model
from longdr.sample.grid import positive_time

# A chance for each period: the default for visits, and for censoring that has no formula.
BY_PERIOD = "C(period)"
MOST_DRAWS = 100_000


@dataclass(frozen=True)
class CovariateModel:
    given: str | CovariateOption | None  # None for the default
    terms: Terms
    random: Terms | None

    @property
    def transform(self) -> str | None:
        return getattr(self.given, "transform", None)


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
    visit_given: bool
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
    named: bool  # whether the user chose the methods

    @property
    def formulas(self) -> list[Terms]:
        """The formulas evaluated on person-periods."""
        covariates = [t for model in self.covariates.values() for t in (model.terms, model.random)]
        formulas = [*self.event.values(), *self.censoring.values(), *covariates, self.visit]
        return [terms for terms in formulas if terms is not None]


def specify(cohort: Cohort, given: dict[str, Any]) -> Specification:
    """`given` holds every argument of `fit_longitudinal` but the cohort."""
    times = arguments.check_times(given["times"])
    given = given | {"censoring_first": arguments.flag("censoring_first", given["censoring_first"])}
    if isinstance(given["censoring_model"], Mapping):
        given["censoring_model"] = dict.fromkeys(cohort.reasons, BY_PERIOD) | {
            **given["censoring_model"]
        }
    event = _hazard_models(cohort, given["event_model"], "event")
    censoring = _hazard_models(cohort, given["censoring_model"], "censoring")
    covariates = _covariate_models(cohort, given["covariate_models"])
    visit_text = BY_PERIOD if given["visit_model"] is None else given["visit_model"]
    visit = parse(visit_text, cohort, "visit_model", "periods", response=Response("visit"))
    _refuse_look_ahead(visit, cohort, "visit_model", known=[])
    treatment = None
    if given["treatment_model"] is not None:
        treatment = parse_treatment_model(given["treatment_model"], cohort, cohort.treatment)

    methods = arguments.check_methods(given["methods"], {m: _obstacle(m, given) for m in METHODS})
    used = {model for method in methods for model in _needed(method)}
    simulated = _simulated(cohort, [*event.values()] * ("event_model" in used), covariates, visit)
    notes = _unused(given, used, simulated, covariates)
    defaults = _default_models(cohort, simulated, covariates, list(event.values()))

    checked: dict[str, Any] = {
        "horizon": _horizon(given["horizon"], times),
        "step": None if given["step"] is None else positive_time("step", given["step"]),
        "methods": methods,
        "censoring_first": given["censoring_first"],
        "link": one_of("link", given["link"], LINKS),
        "truncate": arguments.check_truncate(given["truncate"]),
        "draws": given["draws"],
        "level": arguments.check_level(given["level"]),
        "seed": arguments.check_seed(given["seed"]),
    }
    if given["draws"] is not None:
        checked["draws"] = arguments.whole_number("draws", given["draws"], 1, MOST_DRAWS)
    inference = check_inference(given["inference"])
    spelt = {name: _spelt(value) for name, value in given.items()} | checked
    spelt |= {"times": times.tolist(), "inference": describe_inference(inference)}
    if defaults:
        filled = {name: model.terms.text for name, model in defaults.items()}
        spelt["covariate_models"] = (spelt["covariate_models"] or {}) | filled
    formulas = [
        *event.values(),
        *censoring.values(),
        visit,
        *(m.terms for m in covariates.values()),
    ]
    notes += [note for terms in [*formulas, treatment] if terms for note in terms.notes]
    return Specification(
        times=times,
        event=event if "event_model" in used else {},
        censoring=censoring if "censoring_model" in used else {},
        covariates={n: model for n, model in covariates.items() if n in simulated} | defaults,
        visit=visit if simulated else None,
        visit_given=given["visit_model"] is not None,
        treatment=treatment if used else None,
        inference=inference,
        settings=spelt,
        notes=notes + _shadowed(cohort, [terms for terms in formulas if terms.text != BY_PERIOD]),
        named=given["methods"] is not None,
        **checked,
    )


def _spelt(value: Any) -> Any:
    """A model as a plan file spells it."""
    if isinstance(value, Ordinal | Categorical):
        return {"formula": value.formula, "distribution": type(value).__name__.lower()}
    if isinstance(value, CovariateOption):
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
    cohort: Cohort, given: Any, kind: Literal["event", "censoring"]
) -> dict[str, Terms]:
    if given is None:
        return {}
    option = f"{kind}_model"
    outcomes, what = (cohort.events, "event") if kind == "event" else (cohort.reasons, "reason")
    models = {}
    for name, text in arguments.one_for_each(option, given, outcomes, what).items():
        response = Response(kind, (name,) if isinstance(given, Mapping) else outcomes)
        models[name] = parse(text, cohort, option, "periods", response=response)
    return models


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
        text = model.formula if isinstance(model, CovariateOption) else model
        response = Response("covariate", (name,), getattr(model, "transform", None))
        terms = parse(text, cohort, role, "periods", response=response)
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
    current = terms.columns(skip=("lag", "first", *SUMMARIES)) & cohort.varying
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


def _default_models(
    cohort: Cohort, simulated: set[str], given: dict[str, CovariateModel], event: list[Terms]
) -> dict[str, CovariateModel]:
    """Time, the event model's fixed terms, and the latest value of each simulated covariate."""

    def is_fixed(factor: Node) -> bool:
        changing = factor.columns(skip=("first",)) & cohort.varying
        timed = any(node.op == "time" for node in factor.walk())
        return not (changing or timed or cohort.treatment in factor.columns())

    fixed = dict.fromkeys(f.text for terms in event for f in terms.factors if is_fixed(f))
    drawn, models = [name for name in given if name in simulated], {}
    for name in (name for name in cohort.covariates if name in simulated - set(given)):
        later = [other for other in sorted(simulated) if other not in (name, *drawn)]
        lagged = [call("lag", column(other)).text for other in (name, *later)]
        text = " + ".join(["start", *lagged, *(column(other).text for other in drawn), *fixed])
        terms = parse(text, cohort, f"the default covariate model for {name}", "periods")
        models[name] = CovariateModel(None, terms, None)
        drawn.append(name)
    return models


def _needed(method: str) -> list[str]:
    return [f"{model}_model" for model in METHODS[method].needs]


def _obstacle(method: str, given: dict[str, Any]) -> str | None:
    if method == "ipcw" and given["treatment_model"] is not None:
        return None
    if lacking := [model for model in _needed(method) if given[model] is None]:
        return f"needs {' and '.join(lacking)}"
    if method == "dr" and given["treatment_model"] is not None:
        return "is defined for randomised arms only. With a treatment_model, use 'aipcw'"
    return None


def _unused(
    given: dict[str, Any],
    used: set[str],
    simulated: set[str],
    covariates: dict[str, CovariateModel],
) -> list[str]:
    weighted = "censoring_model" in used
    modelled = any(given[model] is not None for model in used)
    matters = {
        "event_model": "event_model" in used,
        "censoring_model": weighted,
        "treatment_model": bool(used),
        "truncate": weighted,
        "link": modelled or given["link"] == "logit",
        "censoring_first": bool(used) or not given["censoring_first"],
        "draws": bool(simulated),
        "visit_model": bool(simulated) or given["visit_model"] == BY_PERIOD,
    }
    idle = [name for name, needed in matters.items() if given[name] is not None and not needed]
    idle += [f"the covariate model for {name}" for name in covariates if name not in simulated]
    if not idle:
        return []
    return [
        f"No method that was run uses {listing(idle, 9)}. Check `methods` and the other models."
    ]


def _shadowed(cohort: Cohort, formulas: list[Terms]) -> list[str]:
    nodes = [node for terms in formulas for factor in terms.factors for node in factor.walk()]
    return [
        f"In formulas `{name}` is the time of each period, not the cohort's column of that name. "
        f'Write Q("{name}") for the column.'
        for name in TIME
        if cohort.has(name) and any(node.text == name for node in nodes)
    ]
