"""The sums over subjects that the methods are made of, each with its full influence function.

Every sum carries the sampling weights u. Symbols: m is membership of the target, w the arm's
treatment weight (0 outside the arm), y = 1[event by tau] / G(T-), F the predicted risk under the
arm and I the augmentation for censoring.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np

from longdr.baseline.binomial import predicted_total
from longdr.baseline.population import Share
from longdr.baseline.pseudo import pseudo_values
from longdr.baseline.readouts import Linearised, Readouts
from longdr.baseline.sweep import Total, sweep
from longdr.baseline.working import WorkingModels
from longdr.data.arrays import Floats
from longdr.models.aalen_johansen import aalen_johansen, by_hazard, increments


@dataclass(frozen=True)
class Sums:
    """One arm's sums, each computed when a method first asks for it."""

    models: WorkingModels
    arm: int
    readouts: Readouts
    differentiate: bool
    pseudo_values: Callable[[], Floats]

    @cached_property
    def _member_mass(self) -> Floats:
        return self.models.weight * self.models.population.member.value

    @cached_property
    def _arm_mass(self) -> Floats:
        in_arm = self.models.study.arm == self.arm
        return self.models.weight * self.models.population.weight.value * in_arm

    def _linearised(self, share: Share, total: Total) -> Linearised:
        if total.summands is None or not self.differentiate:
            return Linearised(total.value, None)
        influence = self.models.population.influence(share, total.summands)
        if total.through_models is not None:
            influence += total.through_models
        return Linearised(total.value, influence)

    def _over_members(self, total: Total) -> Linearised:
        return self._linearised(self.models.population.member, total)

    def _over_arm(self, total: Total) -> Linearised:
        return self._linearised(self.models.population.weight, total)

    @cached_property
    def m(self) -> Linearised:
        return self._over_members(_fixed(self._member_mass, np.ones((1, 1))))

    @cached_property
    def w(self) -> Linearised:
        return self._over_arm(_fixed(self._arm_mass, np.ones((1, 1))))

    @cached_property
    def mF(self) -> Linearised:
        return self._over_members(self._predicted(self._member_mass))

    @cached_property
    def wF(self) -> Linearised:
        return self._over_arm(self._predicted(self._arm_mass))

    @cached_property
    def wI(self) -> Linearised:
        causes = [model.under(self.arm) for model in self.models.causes]
        censoring = self.models.censoring[self.arm]
        total = sweep(causes, self._arm_mass, self.readouts, self.differentiate, censoring)
        return self._over_arm(total)

    @cached_property
    def wy(self) -> Linearised:
        study, censoring = self.models.study, self.models.censoring[self.arm]
        rows, mass = censoring.rows, (self._arm_mass * censoring.final)[censoring.rows]
        by_event = mass * (study.event[rows] == np.arange(1, study.events + 1)[:, None])
        value = self.readouts.read(study.time[rows], by_event)
        if not self.differentiate:
            return Linearised(value, None)
        summands, through_models = self._by_subject(), self._by_subject()
        summands[rows] = mass[:, None] * self.readouts.observed(study.time[rows], study.event[rows])
        censoring.pull_back(through_models, summands)
        return self._over_arm(Total(value, summands, through_models))

    @cached_property
    def wy_star(self) -> Linearised:
        """With the pseudo-values y* in place of y. They count as fixed."""
        return self._over_arm(_fixed(self._arm_mass, self.pseudo_values()))

    @cached_property
    def crude(self) -> Linearised:
        study, times = self.models.study, self.readouts.times
        rows, kinds = study.arms[self.arm], (False, True)[: 1 + self.readouts.areas]
        weight = self.models.weight[rows]
        fit = aalen_johansen(study.exact_time[rows], study.event[rows], weight, study.events)
        value = self.readouts.read(fit.jumps, increments(fit.hazard))
        if not self.differentiate:
            return Linearised(value, None)
        influence = self._by_subject()
        influence[rows] = np.hstack(
            [fit.influence(times, area).reshape(len(weight), -1) for area in kinds]
        )
        return Linearised(value, influence)

    @cached_property
    def weighted_aj(self) -> Linearised:
        """Aalen-Johansen with each subject weighted by w / G(t-) at time t."""
        study, censoring = self.models.study, self.models.censoring[self.arm]
        jumps, at_risk, readouts = censoring.event_times, censoring.at_risk, self.readouts
        cases = censoring.rows
        cases = cases[(study.event[cases] > 0) & (study.time[cases] <= censoring.horizon)]
        cell = (study.event[cases] - 1, np.searchsorted(jumps, study.time[cases]))
        mass = (self._arm_mass * censoring.final)[cases]
        hazard = np.zeros((study.events, len(jumps)))
        np.add.at(hazard, cell, mass / at_risk[cell[1]])
        value = readouts.read(jumps, increments(hazard))
        if not self.differentiate:
            return Linearised(value, None)
        summands, by_at_risk = self._by_subject(), np.empty((len(jumps), len(readouts)))
        for t, reward in enumerate(readouts.reward(jumps).T):
            slope = by_hazard(hazard, readouts.cause[t], reward) / at_risk
            summands[cases, t] = mass * slope[cell]
            by_at_risk[:, t] = -np.sum(slope * hazard, axis=0)
        through_models = self._by_subject()
        summands += censoring.pull_back(through_models, summands, by_at_risk)
        return self._over_arm(Total(value, summands, through_models))

    def _by_subject(self) -> Floats:
        return np.zeros((len(self.models.weight), len(self.readouts)))

    def _predicted(self, mass: Floats) -> Total:
        models, wanted = self.models, (mass, self.readouts, self.differentiate)
        if models.binomials:
            return predicted_total(models.binomials, self.arm, models.censoring, *wanted)
        return sweep([model.under(self.arm) for model in models.causes], *wanted)


def _fixed(mass: Floats, values: Floats) -> Total:
    summands = mass[:, None] * values
    return Total(summands.sum(axis=0), summands)


def sums_by_arm(models: WorkingModels, readouts: Readouts, differentiate: bool) -> list[Sums]:
    shared = cache(partial(_pooled_pseudo_values, models, readouts))
    return [Sums(models, a, readouts, differentiate, shared) for a in range(len(models.study.arms))]


def _pooled_pseudo_values(models: WorkingModels, readouts: Readouts) -> Floats:
    study, rows = models.study, models.weight > 0
    values = np.zeros((len(rows), len(readouts)))
    data = study.exact_time[rows], study.event[rows], models.weight[rows]
    values[rows] = pseudo_values(*data, readouts)
    return values
