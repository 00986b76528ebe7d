"""Compiled loops that carry one block of subjects along the jump times, and back again.

Symbols: b subjects in the block, j steps (jump times), k causes, t readouts. A hazard is
`jumps[j] * score[b]`. The innermost loop always runs over b, so that it vectorises.
"""

import numpy as np

from longdr.data.arrays import Floats, Ints
from longdr.models.compiled import kernel

CERTAIN = 1 - 1e-10  # a censoring hazard that reaches 1, up to rounding ...
CAP = 0.99  # ... is replaced by this


@kernel
def aligned(rows: int, size: int) -> Floats:
    """Zeros that start on a cache line, where the widest vector instructions run fastest."""
    room = np.zeros(rows * size + 8)
    first = -(np.int64(room.ctypes.data) // 8) % 8
    return room[first : first + rows * size].reshape(rows, size)


@kernel
def censoring_weights(
    score: Floats, jumps: Floats, survived: Ints, stays: Floats, ceiling: float, weights: Floats
) -> None:
    """Fill `weights` with Z (steps + 1, b), where Z[j] = min(1 / G, ceiling) just before step j.

    A subject escapes censoring at the first `survived` steps. From then on Z keeps its value
    if `stays` is 1, and is 0 if `stays` is 0.
    """
    size = len(score)
    for b in range(size):
        weights[0, b] = 1.0
    for j in range(len(weights) - 1):
        jump = jumps[j]
        for b in range(size):
            hazard = jump * score[b]
            free = 1 - hazard if hazard < CERTAIN else 1 - CAP
            raised = min(weights[j, b] / free, ceiling)
            kept = weights[j, b] * stays[b]
            weights[j + 1, b] = raised if j < survived[b] else kept


@kernel
def _step_censoring_back(
    j: int,
    score: Floats,
    jump: float,
    survived: Ints,
    later: Floats,
    by_jump: Floats,
    by_predictor: Floats,
    gain: Floats,
) -> None:
    """Differentiate by step j's censoring hazard c, given later[t, b] = d readout / d log Z[j+1:].

    d log Z / dc = 1 / (1 - c) for those who escape the step, and 0 where c is capped.
    """
    size = len(score)
    for b in range(size):
        hazard = jump * score[b]
        slope = score[b] / (1 - hazard)
        gain[b] = slope if (hazard < CERTAIN) & (j < survived[b]) else 0.0
    for t in range(len(later)):
        total = 0.0
        for b in range(size):
            term = later[t, b] * gain[b]
            total += term
            by_predictor[t, b] += term * jump
        by_jump[j, t] = total


@kernel
def censoring_back(
    score: Floats,
    jumps: Floats,
    survived: Ints,
    weights: Floats,
    ceiling: float,
    mass: Floats,
    by_risk_set: Floats,
    later: Floats,
) -> tuple[Floats, Floats]:
    """Differentiate by the censoring jumps (j, t) and linear predictors (t, b).

    by_risk_set[j, t] is the derivative by sum_b mass Z[j]. later[t, b], which is overwritten,
    is the derivative by the log of each subject's last Z.
    """
    readouts, size = later.shape
    by_jump = np.zeros((len(jumps), readouts))
    by_predictor = aligned(readouts, size)
    gain = aligned(1, size)[0]
    for j in range(len(weights) - 2, -1, -1):
        if jumps[j] > 0:
            _step_censoring_back(j, score, jumps[j], survived, later, by_jump, by_predictor, gain)
        for t in range(readouts):
            slope = by_risk_set[j, t]
            if slope != 0:
                for b in range(size):
                    moving = weights[j, b] if weights[j, b] < ceiling else 0.0
                    later[t, b] += slope * mass[b] * moving
    return by_jump, by_predictor


@kernel
def _eventful(jumps: Floats, j: int) -> bool:
    total = 0.0
    for k in range(len(jumps)):
        total += jumps[k, j]
    return total > 0


@kernel
def _total_hazard(score: Floats, jumps: Floats, j: int, total: Floats) -> None:
    for b in range(len(total)):
        total[b] = jumps[0, j] * score[0, b]
    for k in range(1, len(score)):
        jump = jumps[k, j]
        for b in range(len(total)):
            total[b] += jump * score[k, b]


@kernel
def risk_forward(
    score: Floats,
    jumps: Floats,
    start: Floats,
    mass: Floats,
    weights: Floats,
    carried: Floats,
) -> Floats:
    """Return the risk (j, k) that each step adds, summed over the block.

        risk_jk = sum_b A h_jk;   A <- A (1 - sum_k h_jk) + mass (Z[j] - Z[j + 1]);   A_0 = start

    Hazards that sum to more than 1 are scaled down to 1. `carried` receives A at each step,
    times that scale; one row is enough for it when no reverse sweep follows.
    """
    causes, steps = jumps.shape
    size = len(start)
    risk = np.zeros((steps, causes))
    rows = aligned(2, size)
    alive, total = rows[0], rows[1]
    for b in range(size):
        alive[b] = start[b]
    for j in range(steps):
        if _eventful(jumps, j):
            row = min(j, len(carried) - 1)
            _total_hazard(score, jumps, j, total)
            for b in range(size):
                carried[row, b] = alive[b] / max(total[b], 1.0)
                alive[b] *= max(1 - total[b], 0.0)
            for k in range(causes):
                if jumps[k, j] > 0:
                    exposed = 0.0
                    for b in range(size):
                        exposed += carried[row, b] * score[k, b]
                    risk[j, k] = exposed * jumps[k, j]
        if j + 1 < len(weights):
            for b in range(size):
                alive[b] += mass[b] * (weights[j, b] - weights[j + 1, b])
    return risk


@kernel
def risk_back(
    score: Floats,
    jumps: Floats,
    carried: Floats,
    reward: Floats,
    cause: Ints,
    reach: Ints,
    censoring_score: Floats,
    censoring_jumps: Floats,
    survived: Ints,
    mass: Floats,
    weights: Floats,
    ceiling: float,
) -> tuple[Floats, Floats, Floats, Floats, Floats, Floats]:
    """Differentiate each readout, the sum over j < reach[t] of reward[j, t] risk[j, cause[t]].

    Q[t, b] is what a unit of mass that is event-free after step j still adds to the readout:

        Q <- reward h_cause + (1 - sum_k h_k) Q;     d readout / d h_k = A (reward [k = cause] - Q)

    Where hazards are scaled down, the derivative has the new Q in place of the old. Returns
    Q at time 0 (t, b); mass sum_j Q (Z[j] - Z[j + 1]) (t, b); the derivatives by the event jumps
    (k, j, t) and linear predictors (k, t, b); and by those of censoring, (j, t) and (t, b).
    """
    causes, steps = jumps.shape
    readouts, size = len(cause), len(mass)
    to_come = aligned(readouts, size)
    augmentation = aligned(readouts, size)
    by_jump = np.zeros((causes, steps, readouts))
    by_predictor = aligned(causes * readouts, size).reshape(causes, readouts, size)
    by_censoring_jump = np.zeros((steps, readouts))
    by_censoring_predictor = aligned(readouts, size)
    later = aligned(readouts, size)
    rows = aligned(4, size)
    total, scale, gain, forgone = rows[0], rows[1], rows[2], rows[3]
    for j in range(steps - 1, -1, -1):
        if j + 1 < len(weights) and _changes(weights, j):
            for t in range(readouts):
                if j < reach[t]:
                    for b in range(size):
                        worth = mass[b] * to_come[t, b]
                        after = weights[j + 1, b]
                        augmentation[t, b] += worth * (weights[j, b] - after)
                        later[t, b] -= worth * (after if after < ceiling else 0.0)
            if censoring_jumps[j] > 0:
                _step_censoring_back(
                    j,
                    censoring_score,
                    censoring_jumps[j],
                    survived,
                    later,
                    by_censoring_jump,
                    by_censoring_predictor,
                    gain,
                )
            for t in range(readouts):
                if j < reach[t]:
                    for b in range(size):
                        before = weights[j, b]
                        moving = before if before < ceiling else 0.0
                        later[t, b] += mass[b] * to_come[t, b] * moving
        if not _eventful(jumps, j):
            continue
        _total_hazard(score, jumps, j, total)
        for b in range(size):
            scale[b] = 1 / max(total[b], 1.0)
        for t in range(readouts):
            if j >= reach[t]:
                continue
            own = cause[t]
            earned = reward[j, t] * jumps[own, j]
            for b in range(size):
                old = to_come[t, b]
                new = earned * score[own, b] * scale[b] + max(1 - total[b], 0.0) * old
                forgone[b] = new if total[b] > 1 else old
                to_come[t, b] = new
            for k in range(causes):
                jump = jumps[k, j]
                if jump > 0:
                    gained = reward[j, t] if k == own else 0.0
                    slope = 0.0
                    for b in range(size):
                        term = carried[j, b] * score[k, b] * (gained - forgone[b])
                        slope += term
                        by_predictor[k, t, b] += term * jump
                    by_jump[k, j, t] = slope
    return to_come, augmentation, by_jump, by_predictor, by_censoring_jump, by_censoring_predictor


@kernel
def _changes(weights: Floats, j: int) -> bool:
    moved = 0.0
    for b in range(weights.shape[1]):
        moved += abs(weights[j + 1, b] - weights[j, b])
    return moved > 0
