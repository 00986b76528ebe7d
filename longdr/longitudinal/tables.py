"""The rows of the longitudinal family's diagnostic tables."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from longdr.arrays import Floats, Ints
from longdr.diagnostics.balance import balance_rows
from longdr.diagnostics.models import ModelSummary, model_rows, summarise, summarise_propensity
from longdr.diagnostics.schemas import Row
from longdr.diagnostics.weights import weight_row
from longdr.longitudinal.arguments import Specification
from longdr.longitudinal.arm import Arm
from longdr.longitudinal.study import Model, Study
from longdr.longitudinal.working_models import WorkingModels
from longdr.models.linear import LinearFit
from longdr.models.mixed import MixedFit
from longdr.sample.sample import Sample


def balance(spec: Specification, sample: Sample, working: WorkingModels) -> list[Row]:
    if (treatment := working.study.treatment_formula) is None:
        return balance_rows(sample, None, None, spec.formulas)
    followed = replace(sample, weight=working.weight)  # without those censored at time 0
    return balance_rows(followed, treatment, working.treatment_weight[0], spec.event.values())


def weights(sample: Sample, arms: list[Arm], periods: Ints) -> list[Row]:
    """The weights of those at risk in each of `periods`, listed at the period's end."""
    rows = []
    for name, arm in zip(sample.arms, arms, strict=True):
        study, treated = arm.study, arm.working.treatment_weight[0][arm.part]
        if arm.working.propensity is not None:
            rows.append(weight_row("treatment", name, None, treated, arm.sampling))
        for k in periods if study.of_kind("censoring") else ():
            who, time = arm.at_risk[k], (k + 1) * study.step
            seen, sampling = arm.seen[k, who], arm.sampling[who]
            rows.append(weight_row("censoring", name, time, 1 / seen, sampling, seen))
            if arm.working.propensity is not None:
                rows.append(weight_row("combined", name, time, treated[who] / seen, sampling, seen))
    return rows


def summaries(sample: Sample, working: WorkingModels) -> list[ModelSummary]:
    found = [s for model, arm in working.each_fit() for s in _summaries(working, model, arm)]
    if working.propensity is not None and working.study.treatment_formula is not None:
        formula = working.study.treatment_formula
        found += summarise_propensity(working.propensity, formula, sample.arms)
    return found


def _summaries(working: WorkingModels, model: Model, arm: int) -> Iterator[ModelSummary]:
    part, maximum = working.fitted_on(model, arm), working.fit(model, arm).maximum
    outcomes: Sequence[str | None] = [model.outcome]
    events, distribution = None, model.distribution
    if model.kind in ("event", "censoring"):
        subjects = working.subjects.take(part)
        ended = subjects.event if model.kind == "event" else subjects.reason
        counted = working.study.risk_set(model.kind, subjects, model.code) == subjects.rows
        events = int(np.count_nonzero((ended == model.code) & counted))
    elif model.kind == "change":
        outcomes = [f"{model.outcome} changes"]
    elif model.kind == "pile" and distribution is not None:
        outcomes = [f"{model.outcome} = {value:g}" for value in distribution.piles]
    elif distribution is not None and distribution.classes is not None:
        levels = working.study.table.columns[model.outcome or ""].levels
        names = levels or [f"{value:g}" for value in distribution.classes]
        outcomes = [f"{model.outcome} = {name}" for name in names[1:]]
    influence = partial(_influence, working, model, arm)
    where = None if model.pooled else working.study.arms[arm]
    kind = "covariate" if model.kind in ("change", "pile") else model.kind
    for j, outcome in enumerate(outcomes):
        summary = summarise((kind, outcome, where), model.formula, maximum, influence, events, j)
        if model.by_default or (distribution and distribution.family in ("categorical", "ordinal")):
            # A value that never changes, or a level that never follows another, is ordinary.
            summary = replace(summary, may_separate=True, redundant=_redundant(model))
        yield summary


def _redundant(model: Model) -> list[bool]:
    """The covariate's own past may be aliased with added terms, or constant in the rows fitted."""
    shaped = model.distribution
    own = bool(shaped and (shaped.added or shaped.piles or shaped.timing == "change"))
    return [
        model.by_default
        or block.redundant
        or (own and any(model.outcome in factor.columns() for factor in block.factors))
        for block in model.formula.blocks
        for _ in block.names
    ]


def _influence(working: WorkingModels, model: Model, arm: int) -> Floats:
    terms = working.influence(model, arm)
    everyone = np.zeros((len(working.weight), terms.shape[1]))
    everyone[working.fitted_on(model, arm)] = terms
    return everyone


def models(sample: Sample, working: WorkingModels) -> list[Row]:
    rows = [row for summary in summaries(sample, working) for row in model_rows(summary, sample)]
    for model, arm in working.each_fit():
        fit = working.fit(model, arm)
        label = {"model": model.kind, "outcome": model.outcome, "converged": fit.maximum.converged}
        label |= {"arm": None if model.pooled else sample.arms[arm]}
        label |= {"separated": False, "dropped": False}
        if isinstance(fit, LinearFit | MixedFit):
            rows.append(label | {"term": "sd(residual)", "estimate": fit.sigma})
        if isinstance(fit, MixedFit) and model.random is not None:
            names, back = model.random.names, model.random.uncentre
            for (a, b), value in np.ndenumerate(back @ fit.covariance @ back.T):
                term = f"var({names[a]})" if a == b else f"cov({names[b]}, {names[a]})"
                rows += [label | {"term": term, "estimate": value}] if a >= b else []
    return rows


def distributions(spec: Specification, study: Study) -> list[Row]:
    """How each covariate is simulated, in words, and the formula with any terms that were added."""
    rows = []
    for model in study.of_kind("covariate"):
        assert model.distribution is not None and model.outcome is not None
        levels, given = study.table.columns[model.outcome].levels, spec.covariates[model.outcome]
        words = model.distribution.describe(levels, given.transform)
        rows.append(
            {"check": "covariate_model", "name": model.outcome, "model": model.formula.terms.text}
            | {"term": words + "; no model was given" * model.by_default}
        )
    return rows + [
        {"check": "covariate_model", "name": "visits", "model": model.formula.terms.text}
        | {"term": "logistic; visits depend on the covariates' past"}
        for model in study.of_kind("visit")
        if model.by_default
    ]
