"""The estimators on the grid of periods. Each returns one arm's gain in risk in each period.

u is the sampling weight, w the treatment weight, Y the event indicator, R marks the rows at risk,
p is the event hazard, c the censoring hazard and G the probability of being uncensored.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from longdr.arrays import Floats, Ints
from longdr.longitudinal.arm import Arm
from longdr.longitudinal.simulation.simulator import Origins, Simulator, Step
from longdr.models.aalen_johansen import increments
from longdr.results.method import CENSORING, COVARIATE, EVENT, TREATMENT, Method


@dataclass(frozen=True)
class Run:
    """How to simulate."""

    draws: int
    rng: np.random.Generator
    whole_data: bool  # not a bootstrap replicate: check levels, and keep what diagnostics need

    def simulator(self, arm: Arm) -> Simulator:
        return Simulator(arm.working, arm.index, strict=self.whole_data)


@dataclass(frozen=True)
class Increments:
    value: Floats  # (events, periods)
    by_draw: Floats | None = None  # (draws, events, periods), for the Monte Carlo error
    extras: dict[str, Floats] = field(default_factory=dict)  # by period, for diagnostics


def ratio(numerator: Floats, denominator: Floats) -> Floats:
    """A hazard, which is 0 where nobody is at risk."""
    return numerator / np.where(denominator > 0, denominator, np.inf)


def project(
    simulator: Simulator,
    origins: Origins,
    rng: np.random.Generator,
    watch: Callable[[Step, Floats], None] | None = None,
) -> Floats:
    """The sum over origins of mass x P(event in period k), as (draws, events, periods)."""
    gains = np.zeros((origins.draws, simulator.study.events, simulator.study.periods))
    for chunk in origins.chunks():
        for step in simulator.walk(chunk, rng):
            mass = chunk.mass[step.origins]
            for event, hazard in enumerate(step.hazards):
                gains[:, event, step.period] += mass @ (step.alive * hazard)
            if watch is not None:
                watch(step, mass)
    return gains


def ipcw_increments(arm: Arm) -> Floats:
    """The hazard sum(u w Y / G) / sum(u w R / G), multiplied up."""
    return increments(ratio(arm.weighted_events, arm.row_weight.sum(axis=1)))


def population(arm: Arm) -> Floats:
    """The weight of each subject in the population that the arm's risk refers to."""
    working = arm.working
    if working.propensity is not None:
        return working.weight
    return working.weight * (working.subjects.arm == arm.index)


def from_baseline(mass: Floats, draws: int) -> Origins:
    who = np.flatnonzero(mass)
    return Origins.repeated(who, np.zeros_like(who), mass[who], True, draws)


def gformula(arm: Arm, run: Run) -> Increments:
    """The mean over subjects of the risk along covariates simulated from their baseline."""
    mass, study = population(arm), arm.study
    sums: dict[str, Floats] = {}

    def watch(step: Step, mass: Floats) -> None:
        """Total each covariate among the event-free, to set beside the weighted data."""
        totals = {"": mass @ step.alive}
        for model in study.of_kind("covariate"):
            for node in model.watched:
                for label, values in model.summaries(node, step.frame).items():
                    totals[label] = mass @ (step.alive * values.reshape(step.alive.shape))
        for label, total in totals.items():
            sums.setdefault(label, np.zeros(study.periods))[step.period] += total.sum()

    origins = from_baseline(mass / mass.sum(), run.draws)
    by_draw = project(run.simulator(arm), origins, run.rng, watch if run.whole_data else None)
    alive = sums.pop("", np.zeros(0))
    alive = np.where(alive > 0, alive, np.nan)
    means: dict[str, Floats] = {label: total / alive for label, total in sums.items()}
    return Increments(by_draw.mean(axis=0), by_draw, means)


def from_censoring(arm: Arm, mass: Floats, draws: int) -> Origins:
    """Each censored subject's last row."""
    who, inclusive = arm.censored, arm.study.censoring_first
    return Origins.repeated(arm.part.start + who, arm.last[who], mass, inclusive, draws)


def dr(arm: Arm, run: Run) -> Increments:
    """Kawahara's hazard sum(u Z [R (Y - p) / G + p]) / sum(u Z), multiplied up.

    Z holds those at risk and everyone censored earlier, whose p comes from simulation. The extra
    "spent" is the share of Z that, by the event model, would already have had an event.
    """
    study, origins = arm.study, from_censoring(arm, arm.sampling[arm.censored], run.draws)
    followed = arm.at_risk * arm.sampling
    in_z = followed.sum(axis=1)
    followed -= arm.row_weight
    observed = arm.weighted_events + [
        np.einsum("ki,ki->k", followed, p) for p in arm.event_hazards()
    ]
    simulated = np.zeros((run.draws, study.events, study.periods))

    def watch(step: Step, mass: Floats) -> None:
        in_z[step.period] += mass.sum()
        for event, hazard in enumerate(step.hazards):
            simulated[:, event, step.period] += mass @ hazard

    gains = project(run.simulator(arm), origins, run.rng, watch).mean(axis=0).sum(axis=0)
    hazards = ratio(observed + simulated, in_z)
    by_draw = np.stack([increments(hazard) for hazard in hazards])
    spent = ratio(np.cumsum(gains) - gains, in_z)
    return Increments(increments(hazards.mean(axis=0)), by_draw, {"spent": spent})


def censoring_masses(arm: Arm) -> tuple[Floats, Floats]:
    """u w (C - c) / prod_{j <= k} (1 - c_j) in two parts, both as positive numbers.

    The first is for the rows in which `arm.censored` leave. The second, to be subtracted, is for
    the other rows at risk of censoring, as (periods, subjects): there it is the growth of u w / G.
    """
    who, last = arm.censored, arm.last[arm.censored]
    inflated = arm.weight / arm.uncensored
    stayed = inflated[1:] - inflated[:-1]
    stayed[last, who] = 0
    return inflated[last, who], stayed


def sample_rows(arm: Arm, stayed: Floats, run: Run) -> Origins:
    """Stand in for all rows with a few, drawn in each period in proportion to their mass.

    The draw is systematic, with its own random start in every copy, so the copies are independent
    and unbiased. About as many rows are drawn as there are censored subjects.
    """
    totals = stayed.sum(axis=1)
    counts = np.ceil(ratio(totals * max(len(arm.censored), 1), totals.sum())).astype(np.int64)
    chosen: list[Ints] = [np.empty((0, run.draws), dtype=np.int64)]
    for k in np.flatnonzero(counts):
        cumulative = np.cumsum(stayed[k])
        points = (np.arange(counts[k])[:, None] + run.rng.random(run.draws)) / counts[k]
        found = np.searchsorted(cumulative, points * cumulative[-1], side="right")
        chosen.append(np.minimum(found, np.searchsorted(cumulative, cumulative[-1])))
    period = np.repeat(np.arange(len(counts)), counts)
    subject = arm.part.start + np.concatenate(chosen)
    return Origins(subject, period, -totals[period] / counts[period], arm.study.censoring_first)


def carry(arm: Arm, left: Floats, stayed: Floats) -> Floats:
    """Each subject's augmentation (events, periods, subjects) when no covariate is simulated."""
    entering = -stayed
    entering[arm.last[arm.censored], arm.censored] = left
    gains, mass = np.array(arm.event_hazards()), np.zeros(len(arm.weight))
    delay = 0 if arm.study.censoring_first else 1
    for k in range(arm.study.periods):
        if k >= delay:
            mass += entering[k - delay]
        gains[:, k] *= mass
        mass -= gains[:, k].sum(axis=0)
    return gains


def treatment_masses(arm: Arm) -> Floats:
    """u (1 - w) for everyone, where w is 0 outside the arm; all zero for randomised arms."""
    mass = population(arm).copy()
    mass[arm.part] -= arm.weight
    return mass


def aipcw(arm: Arm, run: Run) -> Increments:
    """The mean of w [Y / G + sum_k (C_k - c_k) m_k / prod_{j <= k} (1 - c_j)] + (1 - w) m.

    m_k is the g-formula's risk from row k on, and m that from baseline. The sum is linear in m_k,
    so the rows can share one simulation.
    """
    simulator, (left, stayed) = run.simulator(arm), censoring_masses(arm)
    by_draw = project(simulator, from_baseline(treatment_masses(arm), run.draws), run.rng)
    if simulator.covariates:
        both = Origins.joined(from_censoring(arm, left, run.draws), sample_rows(arm, stayed, run))
        by_draw += project(simulator, both, run.rng)
    else:
        by_draw += carry(arm, left, stayed).sum(axis=2)
    by_draw = (by_draw + arm.weighted_events) / population(arm).sum()
    return Increments(by_draw.mean(axis=0), by_draw)


_WEIGHTS, _SIMULATION = (TREATMENT, CENSORING), (EVENT, COVARIATE)
_METHODS: list[Method[Callable[[Arm, Run], Increments] | None]] = [
    Method(
        "km",
        needs=(),
        function=None,  # It is computed on the exact times, not on the grid.
        summary="the observed risk in each arm (Kaplan-Meier or Aalen-Johansen), unadjusted",
        right_if=(),
        source="Aalen and Johansen (1978)",
        rank=9,
    ),
    Method(
        "ipcw",
        needs=(CENSORING,),
        function=lambda arm, run: Increments(ipcw_increments(arm)),
        summary="weights those who stay, so that they stand in for similar subjects who were "
        "censored",
        right_if=(_WEIGHTS,),
        source="Robins and Finkelstein (2000)",
        rank=2,
        stream=0,
    ),
    Method(
        "gformula",
        needs=(EVENT,),
        function=gformula,
        summary="predicts each subject's course from baseline, as if nobody were censored",
        right_if=(_SIMULATION,),
        source="Robins (1986)",
        rank=4,
        stream=1,
    ),
    Method(
        "dr",
        needs=(CENSORING, EVENT),
        function=dr,
        summary="Kawahara's doubly robust estimator, which is biased when events are common",
        # It predicts the censored from simulated covariates, which its weights never correct.
        right_if=(_SIMULATION, (*_WEIGHTS, COVARIATE)),
        source="Kawahara, Shinozaki and Matsuyama (2020)",
        rank=3,
        stream=2,
    ),
    Method(
        "aipcw",
        needs=(CENSORING, EVENT),
        function=aipcw,
        summary="weights those who stay and predicts the course of those who were censored",
        right_if=(_SIMULATION, _WEIGHTS),
        source="Bang and Robins (2005)",
        rank=1,
        stream=3,
    ),
]
METHODS = {method.name: method for method in _METHODS}


def estimate(method: str, arm: Arm, run: Run) -> Increments:
    function = METHODS[method].function
    assert function is not None
    return function(arm, run)
