"""Runs a method on the whole data, with enough draws that Monte Carlo error does not matter."""

import math
from dataclasses import dataclass

import numpy as np

from longdr.arrays import Floats
from longdr.diagnostics.weights import effective_size
from longdr.longitudinal.arm import Arm
from longdr.longitudinal.methods import METHODS, Increments, Run, estimate
from longdr.results.method import EVENT

PILOT_DRAWS = 10
MOST_CHOSEN_DRAWS = 2000
# The Monte Carlo error aimed at, as a share of the binomial standard error. It is half of the
# tenth that is promised, because the pilot is noisy and a model can beat the binomial error.
TARGET = 0.05
# In a replicate the error only adds to the spread: this much of it widens intervals by 1%.
REPLICATE_TARGET = 0.15


def stream(seed: int, method: str, arm: int, stage: int) -> np.random.Generator:
    """Random numbers that do not depend on which other methods are run."""
    key = (0, METHODS[method].stream, arm, stage)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


@dataclass(frozen=True)
class MethodRun:
    """One method on the whole data, by arm."""

    by_arm: list[Increments]
    draws: int
    replicate_draws: int
    simulated: bool

    @property
    def increments(self) -> Floats:
        """(events, arms, periods)."""
        return np.stack([gains.value for gains in self.by_arm], axis=1)

    def monte_carlo_error(self, period_weights: Floats) -> Floats:
        """(events, arms, outputs); NaN from a single draw."""
        shape = (*self.increments.shape[:2], len(period_weights))
        if not self.simulated or self.draws < 2:
            return np.full(shape, np.nan if self.simulated else 0.0)
        by_draw = np.stack([np.asarray(gains.by_draw) for gains in self.by_arm], axis=2)
        return (by_draw @ period_weights.T).std(axis=0, ddof=1) / math.sqrt(self.draws)


def run_method(method: str, arms: list[Arm], draws: int | None, seed: int) -> MethodRun:
    """Without `draws`, a pilot chooses them from the whole curve, so `times` has no say in it."""
    simulated = EVENT in METHODS[method].needs and bool(arms[0].study.of_kind("covariate"))

    def run(count: int, stage: int) -> list[Increments]:
        runs = (Run(count, stream(seed, method, arm.index, stage), True) for arm in arms)
        return [estimate(method, *pair) for pair in zip(arms, runs, strict=True)]

    if not simulated or draws is not None:
        count = draws if simulated and draws else 1
        return MethodRun(run(count, 0), count, count, simulated)
    pilot = run(PILOT_DRAWS, 0)
    noise = max(_relative_variance(*pair) for pair in zip(pilot, arms, strict=True))
    count, in_replicates = (
        min(max(math.ceil(noise / target**2), 1), MOST_CHOSEN_DRAWS)
        for target in (TARGET, REPLICATE_TARGET)
    )
    if count <= PILOT_DRAWS:
        return MethodRun(pilot, PILOT_DRAWS, in_replicates, simulated)
    return MethodRun(run(count, 1), count, in_replicates, simulated)


def _relative_variance(gains: Increments, arm: Arm) -> float:
    """The largest ratio over the curve of one draw's variance to the binomial variance."""
    size = max(effective_size(arm.sampling), 2)
    curves = np.cumsum(np.asarray(gains.by_draw), axis=-1)
    risk = np.clip(curves.mean(axis=0), 1 / size, 1 - 1 / size)
    return float(np.max(curves.var(axis=0, ddof=1) * size / (risk * (1 - risk))))
