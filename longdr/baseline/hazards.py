"""Cox working models, fitted over all arms or within each, and their hazards under one arm."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from longdr.data.arrays import Flags, Floats, Ints
from longdr.models.cox import CoxFit, fit_cox
from longdr.models.newton import Maximum


@dataclass(frozen=True)
class Predictors:
    """A formula's columns and strata for all subjects, as they would be under each arm."""

    x: tuple[Floats, ...]  # by arm, (subjects, columns); one shared array unless `pooled`
    stratum: tuple[Ints, ...]  # by arm, (subjects,) codes 0, 1, ...
    pooled: bool  # the formula names the treatment, so there is one fit over all arms

    def samples(self, arms: Sequence[slice]) -> Iterator[tuple[slice, Floats, Ints]]:
        """Each fit's subjects, with their columns and strata as observed."""
        own = [(rows, self.x[a][rows], self.stratum[a][rows]) for a, rows in enumerate(arms)]
        if self.pooled:
            rows, x, stratum = zip(*own, strict=True)
            yield slice(0, rows[-1].stop), np.concatenate(x), np.concatenate(stratum)
        else:
            yield from own


@dataclass(frozen=True)
class Hazard:
    """Every subject's hazard under one arm: their score times the jumps of their stratum."""

    fit: CoxFit
    fitted_on: slice
    x: Floats
    stratum: Ints

    @cached_property
    def score(self) -> Floats:
        return self.fit.score(self.x)

    def span(self, stratum: int, horizon: float) -> slice:
        """Where a stratum's jumps up to `horizon` lie among all jumps."""
        sets = self.fit.sets
        first, end = np.searchsorted(sets.stratum, [stratum, stratum + 1])
        return slice(first, first + np.searchsorted(sets.time[first:end], horizon, side="right"))


class Gradient:
    """The derivatives of some readouts by one hazard's jumps and coefficients, summed by block."""

    def __init__(self, hazard: Hazard, readouts: int) -> None:
        self.hazard = hazard
        self.by_jump = np.zeros((len(hazard.fit.jumps), readouts))
        self.by_beta = np.zeros((hazard.x.shape[1], readouts))

    def add(self, span: slice, by_jump: Floats, rows: Ints, by_predictor: Floats) -> None:
        self.by_jump[span] += by_jump
        self.by_beta += (by_predictor @ (self.hazard.x.take(rows, 0) - self.hazard.fit.centre)).T

    def pull_back(self, influence: Floats) -> None:
        """Add the model's share of u_i d/du_i to `influence` (subjects, readouts)."""
        influence[self.hazard.fitted_on] += self.hazard.fit.pull_back(self.by_jump, self.by_beta)


@dataclass(frozen=True)
class CoxModel:
    """One formula's fits, and what each was fitted to."""

    predictors: Predictors
    fits: list[CoxFit]
    fitted_on: list[slice]
    time: Floats
    happened: Flags

    def under(self, arm: int) -> Hazard:
        which = 0 if self.predictors.pooled else arm
        x, stratum = self.predictors.x[arm], self.predictors.stratum[arm]
        return Hazard(self.fits[which], self.fitted_on[which], x, stratum)

    @property
    def maxima(self) -> list[Maximum]:
        return [fit.maximum for fit in self.fits]


def fit_hazard(
    predictors: Predictors,
    arms: Sequence[slice],
    time: Floats,
    happened: Flags,
    weight: Floats,
    start: Sequence[Maximum] | None,
) -> CoxModel:
    fits, fitted_on = [], []
    for k, (rows, x, stratum) in enumerate(predictors.samples(arms)):
        first = None if start is None else start[k]
        fits.append(fit_cox(x, time[rows], happened[rows], stratum, weight[rows], first))
        fitted_on.append(rows)
    return CoxModel(predictors, fits, fitted_on, time, happened)


def fit_censoring(
    predictors: Predictors,
    arms: Sequence[slice],
    time: Floats,
    event: Ints,
    weight: Floats,
    start: Sequence[Maximum] | None,
) -> CoxModel:
    """The Cox model of censoring, which follows any event at the same time.

    Censoring at a stratum's last time takes everyone who is left. That is the end of the study
    and says nothing about covariates, so it does not count as an outcome.
    """
    stratum = np.concatenate([predictors.stratum[a][rows] for a, rows in enumerate(arms)])
    if not predictors.pooled:
        arm = np.repeat(np.arange(len(arms)), [rows.stop - rows.start for rows in arms])
        stratum = stratum * len(arms) + arm
    end = np.zeros(stratum.max() + 1)
    np.maximum.at(end, stratum, np.where(weight > 0, time, 0))
    dropped_out = (event == 0) & (time < end[stratum])
    exposed_until = np.where(event > 0, np.nextafter(time, -np.inf), time)
    return fit_hazard(predictors, arms, exposed_until, dropped_out, weight, start)
