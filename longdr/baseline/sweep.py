"""Sums over subjects of the risks that the cause-specific Cox models predict."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from longdr.baseline import kernels
from longdr.baseline.blocks import Block, Scratch, divide, lanes, run
from longdr.baseline.censoring import Censoring
from longdr.baseline.hazards import Gradient, Hazard
from longdr.baseline.readouts import Readouts
from longdr.data.arrays import Floats, Ints


@dataclass(frozen=True)
class Total:
    """sum_i mass_i f_i and, when it is differentiated, two (subjects, readouts) arrays."""

    value: Floats
    summands: Floats | None = None  # mass_i f_i, which is the derivative by log mass_i
    through_models: Floats | None = None  # u_i d/du_i through the models behind f


def sweep(
    causes: Sequence[Hazard],
    mass: Floats,
    readouts: Readouts,
    differentiate: bool,
    censoring: Censoring | None = None,
) -> Total:
    """Return sum_i mass_i F_i or, given `censoring`, sum_i mass_i I_i.

        F_i(tau) = sum_{j <= tau} S_i,j-1 h_ij
        I_i(tau) = sum_{j <= tau} Q_ij (dN^C_ij - r_ij c_ij) / G_ij,   Q_ij = (F(tau) - F(j)) / S(j)

    The second factor in I equals Z_i,j-1 - Z_ij, where Z = 1[not yet censored] / G. So whatever
    mass the censoring weights lose is handed to the event models to carry on.
    """
    hazards = [*causes, censoring.hazard] if censoring else list(causes)
    forward = _Pass(causes, mass, readouts, differentiate, censoring, Scratch(), Scratch())
    blocks = divide(hazards, np.flatnonzero(mass), readouts.times.max(), forward.stops)
    value = np.zeros(len(readouts))
    if not differentiate:
        return Total(sum((swept.value for _, swept in run(forward, blocks)), value))

    summands, through_models = np.zeros((2, len(mass), len(readouts)))
    gradients = [Gradient(hazard, len(readouts)) for hazard in hazards]
    for block, swept in run(forward, blocks):
        value += swept.value
        summands[block.rows] = swept.summands.T
        for k, gradient in enumerate(gradients):
            gradient.add(block.grid.spans[k], swept.by_jump[k], block.rows, swept.by_predictor[k])
    for gradient in gradients:
        gradient.pull_back(through_models)
    return Total(value, summands, through_models)


@dataclass(frozen=True)
class _Swept:
    value: Floats
    summands: Floats
    by_jump: list[Floats]
    by_predictor: list[Floats]


@dataclass(frozen=True)
class _Pass:
    """The forward sweep over one block, and the reverse one if it is wanted."""

    causes: Sequence[Hazard]
    mass: Floats
    readouts: Readouts
    differentiate: bool
    censoring: Censoring | None
    for_carried: Scratch
    for_weights: Scratch

    def stops(self, rows: Ints) -> Floats:
        """Mass is handed over at each censoring, even one that the censoring model leaves out."""
        if self.censoring is None:
            return np.empty(0)
        return self.censoring.time[rows[self.censoring.event[rows] == 0]]

    def __call__(self, block: Block) -> _Swept:
        grid, rows, censoring, readouts = block.grid, block.rows, self.censoring, self.readouts
        score = lanes(*(cause.score[rows] for cause in self.causes))
        jumps = grid.jumps[: len(score)]
        mass, nothing = lanes(self.mass[rows], np.zeros(len(rows)))
        if censoring is None:
            start, weights = mass, np.empty((0, len(rows)))
        else:
            stays = (censoring.event[rows] > 0) | (censoring.time[rows] >= censoring.horizon)
            start, weights = nothing, censoring.weights(block, stays, self.for_weights)
        carried = self.for_carried.table(len(grid.time) if self.differentiate else 1, len(rows))
        added = kernels.risk_forward(score, jumps, start, mass, weights, carried)
        value = readouts.read(grid.time, added.T)
        if not self.differentiate:
            return _Swept(value, np.empty(0), [], [])

        risk, augmentation, by_jump, by_predictor, *by_censoring = kernels.risk_back(
            score, jumps, carried, readouts.reward(grid.time), readouts.cause,
            np.searchsorted(grid.time, readouts.time, side="right"),
            lanes(censoring.hazard.score[rows])[0] if censoring else nothing, grid.jumps[-1],
            censoring.survived(block) if censoring else np.empty(0, dtype=np.int64),
            mass, weights, censoring.ceiling if censoring else 0.0,
        )  # fmt: skip
        by_jumps = [d[at] for d, at in zip([*by_jump, by_censoring[0]], grid.places, strict=False)]
        summands = augmentation if censoring else risk * mass
        return _Swept(value, summands, by_jumps, [*by_predictor, by_censoring[1]])
