"""Influence functions on the grid. `period_weights` (outputs, periods) weight the increments.

Both functions return u_i d(estimate)/du_i for one arm, as (all subjects, events, outputs).
"""

import numpy as np

from longdr.arrays import Floats
from longdr.longitudinal import methods
from longdr.longitudinal.arm import Arm
from longdr.longitudinal.methods import Run, ratio
from longdr.longitudinal.simulation.simulator import Origins, Simulator
from longdr.models.aalen_johansen import by_hazard
from longdr.models.logistic import LINKS

INCREMENTS_AT_ONCE = 2**21


def ipcw_influence(arm: Arm, period_weights: Floats) -> Floats:
    """The full derivative: directly, and through the censoring and treatment models.

    With h_ek = sum_i v_ki Y_eki / sum_i v_ki and v = u w R / G, the derivative of an output by
    log v_ki is t_ki = v_ki sum_e slope_ek (Y_eki - h_ek), where slope is its derivative by h
    over sum_i v_ki. Truncated weights are constants.
    """
    study = arm.study
    total = arm.row_weight.sum(axis=1)
    hazard = ratio(arm.weighted_events, total)
    slopes = np.array(
        [
            ratio(by_hazard(hazard, e, row), total)
            for e in range(study.events)
            for row in period_weights
        ]
    )
    event, period, who = arm.cases
    expected = np.einsum("oek,ek->ok", slopes, hazard)
    on_event = (slopes[:, event, period] * arm.row_weight[period, who]).T
    direct = -(expected @ arm.row_weight).T
    direct[who] += on_event

    influence = through_treatment(arm, direct)
    _add_censoring(influence, arm, expected, on_event)
    return influence.reshape(-1, study.events, len(period_weights))


def through_treatment(arm: Arm, direct: Floats) -> Floats:
    """From derivatives by log(u w) of the arm's subjects to u_i d/du_i of all subjects."""
    working = arm.working
    influence = np.zeros((len(working.weight), direct.shape[1]))
    influence[arm.part] = direct
    if working.propensity is not None:
        free = ~working.treatment_weight[1][arm.part] / working.propensity.own[arm.part]
        by_probability, by_coefficient = np.zeros_like(working.propensity.probability), []
        for column in direct.T:
            by_probability[arm.index, arm.part] = -column * free
            by_coefficient.append(working.propensity.pull_back(by_probability))
        influence += working.propensity.coefficient_influence() @ np.transpose(by_coefficient)
    return influence


def _add_censoring(influence: Floats, arm: Arm, expected: Floats, on_event: Floats) -> None:
    """Add sum_ki t_ki d(-log G_ki)/d(beta), times each subject's influence on beta."""
    study, (_, period, who) = arm.study, arm.cases
    free = arm.seen > arm.floor
    delay = 0 if study.censoring_first else 1
    for model, hazard in zip(study.of_kind("censoring"), arm.conditional("censoring"), strict=True):
        fit, design = arm.working.logistic(model, arm.index), arm.subjects.design(model)
        if not fit.maximum.basis.kept.any():
            continue
        attrition = LINKS[study.link].attrition(hazard)
        by_coefficient = np.zeros((design.width, len(expected)))
        running = np.zeros((design.width, len(arm.weight)))  # d(-log G_k)/d(beta)
        for k in range(delay, study.periods):
            running += design.rows(k - delay) * (attrition[k - delay] * arm.censorable[k - delay])
            by_coefficient -= np.outer(running @ (arm.row_weight[k] * free[k]), expected[:, k])
            now = period == k
            by_coefficient += (running[:, who[now]] * free[k, who[now]]) @ on_event[now]
        part = arm.working.fitted_on(model, arm.index)
        influence[part] += arm.working.influence(model, arm.index) @ by_coefficient


def aipcw_summands(arm: Arm, run: Run, period_weights: Floats) -> Floats:
    """Each subject's centred term in the `aipcw` mean, with the working models held fixed."""
    study, simulator = arm.study, run.simulator(arm)
    terms = np.zeros((len(arm.working.weight), study.events, len(period_weights)))
    event, period, who = arm.cases
    terms[arm.part.start + who, event] = (arm.row_weight[period, who] * period_weights[:, period]).T
    left, stayed = methods.censoring_masses(arm)
    baseline = methods.from_baseline(methods.treatment_masses(arm), run.draws)
    _add_paths(terms, simulator, baseline, run, period_weights)
    if simulator.covariates:
        _add_paths(
            terms, simulator, methods.from_censoring(arm, left, run.draws), run, period_weights
        )
        sampled = methods.sample_rows(arm, stayed, run)
        typical = _add_paths(terms, simulator, sampled, run, period_weights)
        # Every row gets its period's mean risk and the sampled ones only their departure from it,
        # so that being sampled adds next to nothing to a subject's variance.
        typical = ratio(-typical, stayed.sum(axis=1)[:, None, None])
        cells = np.repeat(sampled.period, run.draws), sampled.subject.ravel() - arm.part.start
        np.add.at(stayed, cells, np.repeat(sampled.mass / run.draws, run.draws))
        terms[arm.part] -= np.tensordot(stayed, typical, axes=(0, 0))
    else:
        terms[arm.part] += np.moveaxis(period_weights @ methods.carry(arm, left, stayed), -1, 0)
    weight = methods.population(arm)
    terms -= weight[:, None, None] * terms.sum(axis=0) / weight.sum()
    return terms / weight.sum()


def _add_paths(
    terms: Floats, simulator: Simulator, origins: Origins, run: Run, period_weights: Floats
) -> Floats:
    """Add each path's outputs to its subject's, and return their totals by period of origin."""
    totals = np.zeros((simulator.study.periods, *terms.shape[1:]))
    for chunk in origins.chunks(INCREMENTS_AT_ONCE // simulator.study.periods):
        gains = np.zeros((terms.shape[1], simulator.study.periods, *chunk.subject.shape))
        for step in simulator.walk(chunk, run.rng):
            gains[:, step.period, step.origins] = step.alive * step.hazards
        outputs = np.tensordot(gains, period_weights, axes=(1, 1)).transpose(1, 2, 0, 3)
        outputs *= (chunk.mass / chunk.draws)[:, None, None, None]
        np.add.at(terms, chunk.subject, outputs)
        np.add.at(totals, chunk.period, outputs.sum(axis=1))
    return totals
