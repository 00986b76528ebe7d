"""Hazard ratios between arms: a Cox model on the arm alone, with Efron ties and a robust variance.

With the arm as the only covariate, the likelihood needs just the weight at risk and the weight
of the events in each arm at each event time, so the rows are read only twice.
"""

from dataclasses import dataclass

import numpy as np

from longdr.arrays import Flags, Floats, Ints
from longdr.models.newton import independent_columns, maximise

ROWS_AT_ONCE = 2**20


def hazard_ratio(
    start: Floats | None,
    stop: Floats,
    event: Flags,
    arm: Ints,
    weight: Floats,
    unit: Ints,
    arms: int,
) -> tuple[Floats, Floats]:
    """Return the log hazard ratios of arms 1, 2, ... against arm 0, and their standard errors.

    A row covers (start, stop]; without `start`, from before time 0. The variance is the sum over
    units (0, 1, ...) of their squared influence, with the weights held fixed. A ratio whose
    estimate is not finite, as for an arm without events, is NaN.
    """
    estimate, se = np.full(arms, np.nan), np.full(arms, np.nan)
    rows = _Rows(start, stop, event & (weight > 0), arm, weight)
    times = np.unique(stop[rows.event])
    at_risk, failed, count = rows.tally(times, arms)
    linked = _linked_to_reference(at_risk > 0, failed > 0)
    if linked.sum() < 2:
        return estimate[1:], se[1:]

    ties = _Ties.split(at_risk[linked], failed[linked], count[linked].sum(axis=0))
    others = int(linked.sum()) - 1
    basis = independent_columns(np.eye(others))
    maximum = maximise(ties.likelihood, np.zeros(others), basis, float(ties.weight.sum()))
    exposure, on_event = np.zeros((2, others, arms, len(times) + 1))
    exposure[:, linked], on_event[:, linked] = ties.residuals(maximum.beta)
    influence = maximum.inverse @ rows.scores(times, exposure, on_event, unit)
    linked[0] = False
    estimate[linked], se[linked] = maximum.beta, np.sqrt(np.sum(influence**2, axis=1))
    return estimate[1:], se[1:]


@dataclass(frozen=True)
class _Rows:
    start: Floats | None
    stop: Floats
    event: Flags
    arm: Ints
    weight: Floats

    def _chunks(self) -> list[slice]:
        return [slice(i, i + ROWS_AT_ONCE) for i in range(0, len(self.stop), ROWS_AT_ONCE)]

    def _cells(self, times: Floats, part: slice) -> tuple[Ints, Ints]:
        """Places in an (arms, times + 1) table: the event times up to each start and each stop."""
        first = self.arm[part].astype(np.int64) * (len(times) + 1)
        entered = 0 if self.start is None else np.searchsorted(times, self.start[part], "right")
        return first + entered, first + np.searchsorted(times, self.stop[part], "right")

    def tally(self, times: Floats, arms: int) -> tuple[Floats, Floats, Floats]:
        """The weight at risk, the weight of the events and their number, each (arms, times)."""
        size = arms * (len(times) + 1)
        tables = np.zeros((4, size))
        for part in self._chunks():
            (entered, left), weight = self._cells(times, part), self.weight[part]
            for table, values in zip(tables[:2], (weight, weight > 0), strict=True):
                table += np.bincount(left, values, size) - np.bincount(entered, values, size)
            event = self.event[part]
            tables[2] += np.bincount(left[event], weight[event], size)
            tables[3] += np.bincount(left[event], minlength=size)
        net_weight, net_rows, failed, count = tables.reshape(4, arms, -1)[:, :, 1:]
        at_risk, present = np.cumsum([net_weight[:, ::-1], net_rows[:, ::-1]], axis=2)[:, :, ::-1]
        # Entries and exits cancel only up to rounding, so an empty risk set is found by counting.
        return np.where(present > 0, np.maximum(at_risk, failed), 0), failed, count

    def scores(self, times: Floats, exposure: Floats, on_event: Floats, unit: Ints) -> Floats:
        """The weighted score residuals summed by unit, as (coefficients, units)."""
        scores = np.zeros((len(exposure), int(unit.max()) + 1))
        for part in self._chunks():
            entered, left = self._cells(times, part)
            for score, spent, gained in zip(scores, exposure, on_event, strict=True):
                residual = spent.take(entered) - spent.take(left)
                residual += self.event[part] * gained.take(left)
                score += np.bincount(unit[part], residual * self.weight[part], len(score))
        return scores


def _linked_to_reference(at_risk: Flags, failed: Flags) -> Flags:
    """The arms with a finite ratio: a chain of events beside subjects at risk runs both ways."""
    reaches = (failed @ at_risk.T) | np.eye(len(at_risk), dtype=bool)
    for _ in range(len(reaches).bit_length()):
        reaches = reaches @ reaches
    return reaches[0] & reaches[:, 0]


@dataclass(frozen=True)
class _Ties:
    """Efron's terms: the l-th of d tied events finds a share l / d of their weight gone."""

    time: Ints  # (terms,) the event time's position
    gone: Floats  # (terms,) l / d
    weight: Floats  # (terms,) the mean weight of the tied events
    at_risk: Floats  # (arms, terms)
    failed: Floats  # (arms, times)
    count: Ints  # (times,) d

    @classmethod
    def split(cls, at_risk: Floats, failed: Floats, events: Floats) -> "_Ties":
        count = events.astype(np.int64)
        time = np.repeat(np.arange(len(count)), count)
        gone = (np.arange(len(time)) - (np.cumsum(count) - count)[time]) / count[time]
        weight = failed.sum(axis=0)[time] / count[time]
        return cls(time, gone, weight, at_risk[:, time] - gone * failed[:, time], failed, count)

    def _shares(self, beta: Floats) -> tuple[Floats, Floats, Floats]:
        """Each arm's hazard ratio, each term's denominator, and the later arms' shares of it."""
        ratio = np.exp(np.concatenate([[0.0], beta]))
        total = ratio @ self.at_risk
        return ratio, total, ratio[1:, None] * self.at_risk[1:] / total

    def likelihood(self, beta: Floats) -> tuple[float, Floats, Floats]:
        _, total, share = self._shares(beta)
        observed, expected = self.failed[1:].sum(axis=1), share @ self.weight
        information = np.diag(expected) - (share * self.weight) @ share.T
        value = float(observed @ beta - self.weight @ np.log(total))
        return value, observed - expected, information

    def residuals(self, beta: Floats) -> tuple[Floats, Floats]:
        """Two (coefficients, arms, times + 1) tables that give any row's score residual.

        The first accumulates (x - mean x) times the hazard. The second is what an event adds:
        x - mean x, and the hazard that it is spared by leaving among its ties.
        """
        ratio, total, share = self._shares(beta)
        size = len(self.count) + 1
        exposure, on_event = np.zeros((2, len(beta), len(ratio), size))
        for c, a in np.ndindex(len(beta), len(ratio)):
            centred = (a == c + 1) - share[c]
            spent = centred * ratio[a] * self.weight / total
            gained = centred / self.count[self.time] + self.gone * spent
            exposure[c, a] = np.cumsum(np.bincount(self.time + 1, spent, size))
            on_event[c, a] = np.bincount(self.time + 1, gained, size)
        return exposure, on_event
