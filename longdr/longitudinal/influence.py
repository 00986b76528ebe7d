"""The full influence function of each estimator, for one group.

`period_weights` (outputs, periods) say what each period's increment adds to an output. Every
function returns u_i d(estimate)/du_i as (all subjects, events x outputs).
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from longdr.arrays import Floats, Ints, blocks
from longdr.longitudinal import estimators
from longdr.longitudinal.derivatives import Derivatives
from longdr.longitudinal.estimators import Increments
from longdr.longitudinal.group import DECIDED, ENTERING, Group, ratio
from longdr.longitudinal.running_sums import by_period, running, with_past
from longdr.longitudinal.simulation.gradient import risk_series
from longdr.longitudinal.simulation.origins import Origins
from longdr.longitudinal.simulation.simulator import Simulator
from longdr.models.aalen_johansen import by_hazard
from longdr.models.logistic import LINKS


@dataclass(frozen=True)
class Effort:
    """How many paths to spend. They are not those of the estimate, and come in pairs."""

    pairs: float  # for a subject of average weight
    rng: np.random.Generator

    def spread(self, group: Group, subject: Ints, mass: Floats) -> tuple[Ints, Floats]:
        """Split each mass into equal shares, more for a larger one: their positions and sizes."""
        counts = self.counts(group, mass)
        return np.repeat(np.arange(len(subject)), counts), np.repeat(
            ratio(mass, 1.0 * counts), counts
        )

    def counts(self, group: Group, mass: Floats) -> Ints:
        if not group.study.simulates:
            return (mass != 0).astype(np.int64)
        typical = group.sampling.sum() / max(np.count_nonzero(group.sampling), 1)
        return np.ceil(np.abs(mass) * self.pairs / typical * (1 - 1e-9)).astype(np.int64)

    def origins(
        self, group: Group, stage: int, subject: Ints, period: Ints, mass: Floats
    ) -> Origins:
        copies = np.broadcast_to(subject[:, None], (len(subject), 1 + group.study.simulates))
        return estimators.origins_at(group, stage, copies, period, mass)

    def from_rows(
        self, group: Group, stage: int, subject: Ints, period: Ints, mass: Floats
    ) -> Origins:
        which, shares = self.spread(group, subject, mass)
        return self.origins(group, stage, subject[which], period[which], shares)

    def from_stayers(self, group: Group, stage: int, stayed: Floats) -> Origins:
        """Sample each subject's own rows, systematically and in proportion to their mass."""
        size, parts = stayed.shape[1], []
        starts = self.rng.random((size,))
        for part in blocks(size, len(stayed)):
            cumulative = running(stayed[:, part])
            totals = cumulative[-1]
            counts = self.counts(group, totals)
            who = np.repeat(np.arange(len(totals)), counts)
            rank = np.arange(len(who)) - np.repeat(np.cumsum(counts) - counts, counts)
            points = np.clip((rank + starts[part][who]) / counts[who], 1e-9, 1 - 1e-9)
            # Laid end to end, subject i's shares rise from i to i + 1, so one search serves all.
            ladder = (ratio(cumulative, totals) + np.arange(len(totals))).T.ravel()
            found = np.searchsorted(ladder, who + points) - who * len(stayed)
            parts.append((group.part.start + part.start + who, found, -totals[who] / counts[who]))
        return self.origins(group, stage, *map(np.concatenate, zip(*parts, strict=True)))


def of_increments(period_weights: Floats, events: int) -> Floats:
    """(events x outputs, events, periods): each output counts its own event's increments."""
    return np.kron(np.eye(events), period_weights).reshape(-1, events, period_weights.shape[1])


def _of_hazards(hazard: Floats, period_weights: Floats, denominator: Floats) -> Floats:
    """The same for the numerators of hazards that are multiplied up."""
    slopes = [by_hazard(hazard, e, row) for e in range(len(hazard)) for row in period_weights]
    return ratio(np.array(slopes), denominator)


def _add_events(derivatives: Derivatives, slopes: Floats) -> None:
    group, (event, period, who) = derivatives.group, derivatives.group.cases
    terms = (slopes[:, event, period] * group.case_weight).T
    derivatives.add_rows(group.seen_at, period, who, terms)


def ipcw(group: Group, estimate: Increments, period_weights: Floats, effort: Effort) -> Floats:
    hazard = estimators.ipcw_hazards(group)
    slopes = _of_hazards(hazard, period_weights, group.weighted_at_risk)
    derivatives = Derivatives(group, len(slopes))
    _add_events(derivatives, slopes)
    derivatives.add_cells(group.seen_at, group.row_weight, -np.einsum("oek,ek->ok", slopes, hazard))
    return derivatives.influence()


def _from_baseline(
    derivatives: Derivatives, simulator: Simulator, mass: Floats, slopes: Floats, effort: Effort
) -> Floats:
    """Add the derivatives of sum(mass x m), and return each subject's m, as (subjects, outputs)."""
    group, everyone = derivatives.group, np.arange(len(mass))
    origins = effort.from_rows(group, ENTERING, everyone, 0 * everyone, mass)
    risks = np.zeros((len(mass), len(slopes)))
    series = partial(risk_series, link=group.study.link)
    for chunk, terms in derivatives.add_paths(simulator, origins, effort.rng, slopes, series):
        np.add.at(risks, chunk.subject[:, 0], terms)
    return risks / np.where(mass != 0, mass, 1)[:, None]


def as_mean(derivatives: Derivatives) -> Floats:
    """From the derivatives of a sum to the influence on its mean over the population."""
    weight = derivatives.group.population
    total = derivatives.own.sum(axis=0) + derivatives.by_log_weight.sum(axis=0)
    derivatives.own -= np.outer(weight, total / weight.sum())
    return derivatives.influence() / weight.sum()


def gformula(group: Group, estimate: Increments, period_weights: Floats, effort: Effort) -> Floats:
    slopes, mass = of_increments(period_weights, group.study.events), group.population
    derivatives = Derivatives(group, len(slopes))
    simulator = Simulator(group.working, group.regime, strict=False)
    derivatives.own += mass[:, None] * _from_baseline(derivatives, simulator, mass, slopes, effort)
    return as_mean(derivatives)


def dr(group: Group, estimate: Increments, period_weights: Floats, effort: Effort) -> Floats:
    study, who, hazard = group.study, group.censored, estimate.extras["hazard"]
    slopes = _of_hazards(hazard, period_weights, estimate.extras["in_z"])
    derivatives, expected = Derivatives(group, len(slopes)), np.einsum("oek,ek->ok", slopes, hazard)
    _add_events(derivatives, slopes)
    followed, in_z = group.at_risk * group.sampling, group.at_risk.copy()
    in_z[:, who] = True
    own = -expected @ (in_z * group.sampling)
    observed = risk_series(np.array(group.conditional("event")), study.link, surviving=False)
    row_weight = group.row_weight
    for e, p in enumerate(observed.value):
        own += slopes[:, e] @ (followed * p)
        derivatives.add_cells(group.seen_at, row_weight * p, -slopes[:, e])
    derivatives.own[group.part] += own.T
    followed -= row_weight
    for model, present in zip(study.of_kind("event"), observed.present, strict=True):
        jacobian = by_period(group.subjects.design(model), present * followed)
        derivatives.add(model.key, np.tensordot(slopes, jacobian, axes=2))

    simulator = Simulator(group.working, group.regime, strict=False)
    rows = group.part.start + who, group.last[who], group.sampling[who]
    origins, series = (
        effort.from_rows(group, DECIDED, *rows),
        partial(risk_series, link=study.link, surviving=False),
    )
    for chunk, terms in derivatives.add_paths(simulator, origins, effort.rng, slopes, series):
        np.add.at(derivatives.own, chunk.subject[:, 0], terms)
    return derivatives.influence()


def aipcw(group: Group, estimate: Increments, period_weights: Floats, effort: Effort) -> Floats:
    study, part, slopes = group.study, group.part, of_increments(period_weights, group.study.events)
    derivatives = Derivatives(group, len(slopes))
    simulator = Simulator(group.working, group.regime, strict=False)
    _add_events(derivatives, slopes)
    if group.working.propensity is not None:
        mass = estimators.treatment_masses(group)
        risks = _from_baseline(derivatives, simulator, mass, slopes, effort)
        derivatives.own += group.population[:, None] * risks
        derivatives.by_log_weight -= group.weight[:, None] * risks[part]
    if not study.simulates:
        _add_carried(derivatives, slopes)
    series = partial(risk_series, link=study.link)
    for stage in estimators.stages(group) if study.simulates else ():
        who, (left, stayed) = group.leaving(stage), group.masses(stage)
        leavers = effort.from_rows(group, stage, part.start + who, group.last[who], left)
        origins = Origins.joined(leavers, effort.from_stayers(group, stage, stayed))
        del stayed
        for chunk, terms in derivatives.add_paths(simulator, origins, effort.rng, slopes, series):
            derivatives.add_stage(stage, chunk.period, chunk.subject[:, 0] - part.start, terms)
    return as_mean(derivatives)


def _add_carried(derivatives: Derivatives, slopes: Floats) -> None:
    """Without simulation every row counts exactly, since a subject's rows share one future.

    With S the chance of being event-free and I its increments, a mass that enters in period l adds
    mass x I_k / S_l in each k from l on.
    """
    group, study = derivatives.group, derivatives.study
    hazards = np.array(group.conditional("event"))
    series = risk_series(hazards, study.link)
    stay: Floats = np.prod(1.0 - hazards, axis=0)
    alive = np.cumprod(np.vstack([np.ones(len(group.weight)), stay]), axis=0, dtype=float)
    entered = np.zeros(hazards.shape[1:])  # the sum of mass / S so far
    for stage in estimators.stages(group):
        late = estimators.delay(group, stage)
        for position, sign in ((stage, 1), (stage + 1, -1)):
            share = sign * ratio(group.weights(position), alive[late : late + study.periods])
            entered += running(share, not late)
            share *= group.chance(position) > group.floor
            so_far = running(share, not late)
            for model, own, attrition in derivatives.attritions:
                # A period's attrition counts in the masses after it, and perhaps in its own.
                spared = attrition * running(share, position <= own)
                design, now = group.subjects.design(model), not late and position > own
                jacobian = with_past(design, attrition, series.value * so_far, now)
                jacobian -= with_past(design, spared, series.value, now)
                derivatives.add(model.key, np.tensordot(slopes, jacobian, axes=2))
    derivatives.by_log_weight += np.tensordot(slopes, series.value * entered, axes=2).T
    for model, hazard, present in zip(study.of_kind("event"), hazards, series.present, strict=True):
        design, attrition = group.subjects.design(model), LINKS[study.link].attrition(hazard)
        jacobian = by_period(design, present * entered)
        jacobian -= with_past(design, attrition * entered, series.value, False)
        derivatives.add(model.key, np.tensordot(slopes, jacobian, axes=2))
