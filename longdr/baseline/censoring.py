"""Inverse probability of censoring weights in one arm: Z_i(t) = 1 / G(t- | x_i)."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from longdr.baseline import kernels
from longdr.baseline.blocks import Block, Scratch, divide, lanes, run
from longdr.baseline.hazards import Gradient, Hazard
from longdr.data.arrays import Flags, Floats, Ints
from longdr.models.quantiles import weighted_quantile

NO_CEILING = 1e100  # far above any weight that means something, and far below overflow


@dataclass(frozen=True)
class Censoring:
    """Arrays cover the subjects of all arms; `rows` are those of this arm that have weight."""

    hazard: Hazard
    rows: Ints
    time: Floats
    event: Ints
    mass: Floats  # u w, for the risk sets
    horizon: float
    ceiling: float = NO_CEILING

    def truncated(self, weight: Floats, truncate: float) -> "Censoring":
        """Floor G at the 1 - `truncate` quantile of the subjects' final G."""
        floor = weighted_quantile(1 / self.final[self.rows], weight[self.rows], 1 - truncate)
        # Whoever is exactly on the floor, up to rounding, is not held up by it.
        return replace(self, ceiling=(1 + 1e-12) / float(floor))

    @cached_property
    def event_times(self) -> Floats:
        time = self.time[self.rows]
        return np.unique(time[(self.event[self.rows] > 0) & (time <= self.horizon)])

    @property
    def final(self) -> Floats:
        """Z at the end of each subject's follow-up or at the horizon; 0 outside `rows`."""
        return self._forward[0]

    @property
    def at_risk(self) -> Floats:
        """The sum of mass Z over the subjects at risk at each of the `event_times`."""
        return self._forward[1]

    def survived(self, block: Block) -> Ints:
        """How many steps before the horizon each subject of a block escapes censoring at."""
        return np.searchsorted(block.grid.time, np.minimum(self.time[block.rows], self.horizon))

    def weights(self, block: Block, stays: Flags, scratch: Scratch) -> Floats:
        """Z (steps + 1, block), as far as anyone in the block is followed."""
        survived = self.survived(block)
        weights = scratch.table(min(survived.max() + 1, len(block.grid.time)) + 1, len(survived))
        score, kept = lanes(self.hazard.score[block.rows], stays.astype(float))
        kernels.censoring_weights(
            score, block.grid.jumps[-1], survived, kept, self.ceiling, weights
        )
        return weights

    def _blocks(self, rows: Ints, risk_sets: bool) -> list[Block]:
        def stops(group: Ints) -> Floats:
            own = np.minimum(self.time[group], self.horizon)
            return np.concatenate([own, self.event_times]) if risk_sets else own

        return divide([self.hazard], rows, self.horizon, stops)

    @cached_property
    def _forward(self) -> tuple[Floats, Floats]:
        scratch = Scratch()

        def work(block: Block) -> tuple[Floats, Floats]:
            size = len(block.rows)
            weights = self.weights(block, np.zeros(size, bool), scratch)
            steps = np.searchsorted(block.grid.time[: len(weights) - 1], self.event_times)
            at_risk = np.einsum("jb,b->j", weights, self.mass[block.rows])[steps]
            return weights[self.survived(block), np.arange(size)], at_risk

        final, at_risk = np.zeros(len(self.time)), np.zeros(len(self.event_times))
        for block, (own, share) in run(work, self._blocks(self.rows, risk_sets=True)):
            final[block.rows] = own
            at_risk += share
        return final, at_risk

    def pull_back(
        self, influence: Floats, by_log_final: Floats, by_at_risk: Floats | None = None
    ) -> Floats:
        """Add the censoring model's share of u_i d/du_i to `influence` (subjects, readouts).

        The derivatives are by log `final` (subjects, readouts) and by `at_risk` (event times,
        readouts). Returns the derivative by log `mass` that comes through `at_risk`.
        """
        scratch, readouts = Scratch(), influence.shape[1]
        rows = self.rows if by_at_risk is not None else self.rows[by_log_final[self.rows].any(1)]
        moving = self.final < self.ceiling

        def work(block: Block) -> tuple[Floats, Floats, Floats | float]:
            grid, weights = (
                block.grid,
                self.weights(block, np.zeros(len(block.rows), bool), scratch),
            )
            by_step = np.zeros((len(grid.time) + 1, readouts))
            score, mass = lanes(self.hazard.score[block.rows], self.mass[block.rows])
            by_log_mass: Floats | float = 0.0
            if by_at_risk is not None:
                by_step[np.searchsorted(grid.time, self.event_times)] = by_at_risk
                by_log_mass = mass[:, None] * (weights.T @ by_step[: len(weights)])
            later = lanes(*(by_log_final[block.rows].T * moving[block.rows]))
            by_jump, by_predictor = kernels.censoring_back(
                score, grid.jumps[0], self.survived(block), weights, self.ceiling, mass, by_step,
                later,
            )  # fmt: skip
            return by_jump[grid.places[0]], by_predictor, by_log_mass

        gradient, by_log_mass = Gradient(self.hazard, readouts), np.zeros_like(influence)
        blocks = self._blocks(rows, risk_sets=by_at_risk is not None)
        for block, (by_jump, by_predictor, own) in run(work, blocks):
            gradient.add(block.grid.spans[0], by_jump, block.rows, by_predictor)
            by_log_mass[block.rows] = own
        gradient.pull_back(influence)
        return by_log_mass

    def certain(self) -> Flags:
        """Who meets a censoring hazard of 1 or more before the horizon, while at risk of it."""
        sets, met = self.hazard.fit.sets, np.zeros(len(self.time), dtype=bool)
        jumps = np.where(sets.time < self.horizon, self.hazard.fit.jumps, 0)
        members, scores = sets.rows + self.hazard.fitted_on.start, self.hazard.fit.moments.score
        # Ranks that rise with the stratum let one running maximum serve all strata.
        ranked = np.lexsort((jumps, sets.stratum))
        highest = jumps[ranked][np.maximum.accumulate(np.argsort(ranked))]
        met[members] = highest[sets.last] * scores >= kernels.CERTAIN
        return met & (self.final > 0)

    def cut_short(self) -> Flags:
        """Who is censored as the last of a stratum, before the horizon, while the arm goes on."""
        rows, marked = self.rows, np.zeros(len(self.time), dtype=bool)
        stratum, time = self.hazard.stratum[rows], self.time[rows]
        end = np.zeros(stratum.max() + 1)
        np.maximum.at(end, stratum, time)
        # A pooled model's stratum may go on in another arm, and then it has a jump at that time.
        sets = self.hazard.fit.sets
        modelled = np.full(max(len(end), sets.stratum.max(initial=0) + 1), -1.0)
        np.maximum.at(modelled, sets.stratum, sets.time)
        last = (time == end[stratum]) & (time > modelled[stratum]) & (self.event[rows] == 0)
        marked[rows] = last & (time < min(self.horizon, time.max()))
        return marked
