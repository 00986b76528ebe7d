"""The rows of the longitudinal family's diagnostic tables."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from longdr.data.arrays import Floats, Ints
from longdr.data.sample import Sample
from longdr.diagnostics.balance import balance_rows
from longdr.diagnostics.models import ModelSummary, model_rows, summarise, summarise_propensity
from longdr.diagnostics.tables import Row
from longdr.diagnostics.weights import weight_row
from longdr.longitudinal.arm import Arm
from longdr.longitudinal.draws import MethodRun
from longdr.longitudinal.estimators import ipcw_gains, ratio
from longdr.longitudinal.specification import Specification
from longdr.longitudinal.study import Model
from longdr.longitudinal.working import WorkingModels
from longdr.models.linear import LinearFit
from longdr.models.mixed import MixedFit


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
    events = None
    if model.kind in ("event", "censoring"):
        subjects = working.subjects.take(part)
        ended = subjects.event if model.kind == "event" else subjects.reason
        counted = working.study.risk_set(model.kind, subjects, model.code) == subjects.rows
        events = int(np.count_nonzero((ended == model.code) & counted))
    elif model.classes is not None:
        levels = working.study.table.columns[model.outcome or ""].levels
        outcomes = [f"{model.outcome} = {c}" for c in levels or [f"{c:g}" for c in model.classes]][
            1:
        ]
    influence = partial(_influence, working, model, arm)
    where = None if model.pooled else working.study.arms[arm]
    for j, outcome in enumerate(outcomes):
        summary = summarise(
            (model.kind, outcome, where), model.formula, maximum, influence, events, j
        )
        if model.kind == "covariate" and model.classes is not None:
            # A value that never changes, or a level that never follows another, is ordinary.
            summary = replace(summary, may_separate=True)
        yield summary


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


def agreement(sample: Sample, arms: list[Arm], runs: dict[str, MethodRun]) -> list[Row]:
    """The g-formula beside the weighted data: risks and covariate means, period by period."""
    if "gformula" not in runs or not arms[0].study.of_kind("censoring"):
        return []
    rows = []
    for name, arm, gains in zip(sample.arms, arms, runs["gformula"].by_arm, strict=True):
        followed = np.flatnonzero(arm.at_risk.any(axis=1))
        modelled, weighted = gains.value.cumsum(axis=1), ipcw_gains(arm).cumsum(axis=1)
        rows += [
            {"check": "risk", "model": "gformula", "name": event, "arm": name}
            | {
                "time": (k + 1) * arm.study.step,
                "value": modelled[e, k],
                "comparison": weighted[e, k],
            }
            for e, event in enumerate(sample.events)
            for k in followed
        ]
        for covariate, term, mean, spread, size in _weighted_means(arm):
            rows += [
                {"check": "covariate_mean", "model": "gformula", "name": covariate, "term": term}
                | {"arm": name, "time": k * arm.study.step, "value": gains.extras[term][k]}
                | {"comparison": mean[k], "sd": spread[k], "size": size[k]}
                for k in followed
            ]
    return rows


def _weighted_means(arm: Arm) -> Iterator[tuple[str, str, Floats, Floats, Floats]]:
    """Each covariate's weighted mean, standard deviation and effective sample size by period."""
    weight = arm.row_weight
    total = weight.sum(axis=1)
    size = ratio(total**2, np.einsum("ki,ki->k", weight, weight))
    for model in arm.study.of_kind("covariate"):
        for term, values in model.summaries(arm.study.table).items():
            mean = ratio(np.einsum("ki,ki->k", weight, values[:, arm.part]), total)
            centred = values[:, arm.part] - mean[:, None]
            variance = ratio(np.einsum("ki,ki,ki->k", weight, centred, centred), total)
            yield model.outcome or "", term, mean, np.sqrt(variance), size
