"""One arm's fitted hazards and weights, as (periods, subjects) arrays, for the methods."""

from functools import cached_property

import numpy as np

from longdr.arrays import Flags, Floats, Ints
from longdr.longitudinal.working_models import WorkingModels
from longdr.sample.quantiles import weighted_quantile

# Floors that keep 1 / G finite. Only a separated censoring model comes near them.
LEAST_STAY = 1e-12
LEAST_UNCENSORED = 1e-100


def in_turn(conditional: list[Floats]) -> list[Floats]:
    """Each event's probability in a period, from its hazard among those who escape the earlier."""
    hazards, escaped = conditional[:1], None
    for earlier, hazard in zip(conditional, conditional[1:], strict=False):
        escaped = 1 - earlier if escaped is None else escaped * (1 - earlier)
        hazards.append(hazard * escaped)
    return hazards


class Arm:
    def __init__(self, working: WorkingModels, index: int) -> None:
        self.working, self.study, self.index = working, working.study, index
        self.part = working.subjects.of_arm(index)
        self.subjects = working.subjects.take(self.part)
        self.sampling = working.weight[self.part]  # u
        self.weight = self.sampling * working.treatment_weight[0][self.part]  # u w
        self.last: Ints = np.maximum(self.subjects.rows - 1, 0)

    def conditional(self, kind: str) -> list[Floats]:
        """The fitted hazard of each event, or of each reason for censoring, in its turn."""
        return [
            self.working.logistic(model, self.index).probability(self.subjects.design(model))
            for model in self.study.of_kind(kind)
        ]

    def event_hazards(self) -> list[Floats]:
        """p, for each event."""
        return in_turn(self.conditional("event"))

    @cached_property
    def at_risk(self) -> Flags:
        """R: the rows in which an event can be seen."""
        return self.study.leading(self.study.risk_set("event", self.subjects))

    @cached_property
    def censorable(self) -> Flags:
        """The rows at risk of censoring."""
        return self.study.leading(self.study.risk_set("censoring", self.subjects))

    @cached_property
    def censored(self) -> Ints:
        """The subjects whose censoring hides part of their follow-up."""
        exposed = self.study.risk_set("censoring", self.subjects) == self.subjects.rows
        return np.flatnonzero((self.subjects.reason > 0) & exposed & (self.sampling > 0))

    @cached_property
    def _censoring(self) -> tuple[Floats, float]:
        stay = np.ones((self.study.periods + 1, len(self.weight)))
        for hazard in self.conditional("censoring"):
            hazard *= self.censorable
            stay[1:] *= np.maximum(1 - hazard, LEAST_STAY, out=hazard)
        for k in range(self.study.periods):  # Row by row is several times faster than cumprod.
            stay[k + 1] *= stay[k]
        floor = LEAST_UNCENSORED
        if self.study.truncate is not None and self.sampling.any():
            final = stay[self.last + self.study.censoring_first, np.arange(len(self.weight))]
            quantile = weighted_quantile(final, self.sampling, 1 - self.study.truncate)
            floor = max(floor, float(quantile))
        return np.maximum(stay, floor, out=stay), floor

    @property
    def uncensored(self) -> Floats:
        """(periods + 1, subjects): the product of 1 - c_j over j < k, after any truncation."""
        return self._censoring[0]

    @property
    def floor(self) -> float:
        return self._censoring[1]

    @property
    def seen(self) -> Floats:
        """G: the probability of being uncensored when period k's event can be seen."""
        return self.uncensored[1:] if self.study.censoring_first else self.uncensored[:-1]

    @cached_property
    def row_weight(self) -> Floats:
        """u w R / G."""
        weight = self.weight / self.seen
        weight *= self.at_risk
        return weight

    @cached_property
    def cases(self) -> tuple[Ints, Ints, Ints]:
        """The event (from 0), the period and the subject of each event before the horizon."""
        who = np.flatnonzero(self.subjects.event > 0)
        return self.subjects.event[who] - 1, self.last[who], who

    @cached_property
    def weighted_events(self) -> Floats:
        """The sum of u w Y / G over subjects, as (events, periods)."""
        event, period, who = self.cases
        totals = np.zeros((self.study.events, self.study.periods))
        np.add.at(totals, (event, period), self.row_weight[period, who])
        return totals

    def stabilised(self) -> Floats:
        """`row_weight`, times the arm's share of subjects and its Kaplan-Meier of censoring."""
        exposed = self.censorable @ self.weight
        lost = np.bincount(self.last[self.censored], self.weight[self.censored], len(exposed))
        lost = lost * bool(self.study.of_kind("censoring"))  # Without a model, G is 1 too.
        stay = np.cumprod(np.concatenate([[1], 1 - lost / np.where(exposed > 0, exposed, 1)]))
        seen = stay[1:] if self.study.censoring_first else stay[:-1]
        share = (
            1
            if self.working.propensity is None
            else self.sampling.sum() / self.working.weight.sum()
        )
        return self.row_weight * (share * seen[:, None])
