"""Switches and the exposure on the grid: the decisions that are taken at the start of a period."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from longdr.arrays import Column, Flags, Floats, Ints, Periods
from longdr.errors import DataError, listing
from longdr.longitudinal.study import NATURAL, exposed_before, exposure_state
from longdr.sample.grid import DEFAULT_PERIODS, TOLERANCE
from longdr.sample.intercurrent import HYPOTHETICAL, Intercurrent
from longdr.sample.sample import Sample

# The default grid has at most this many periods, and fewer in a cohort too large for these cells.
FINEST, CELLS = 400, 3_000_000
STRAY_BLANKS = 0.2  # with more blank cells, a column records the exposure only now and then
TOO_COARSE = 0.05
REGULAR = 0.6  # of the periods have a record of the exposure


def switches(sample: Sample) -> list[Intercurrent]:
    return [each for each in sample.intercurrent if each.strategy == HYPOTHETICAL]


def boundary(time: Floats, step: float) -> Floats:
    """The first period that starts at or after each time."""
    return np.ceil(time / step * (1 - TOLERANCE))


def _changes(sample: Sample, exposure: str | None) -> tuple[Ints, Floats]:
    """Who changes their exposure, and when."""
    if (history := sample.histories.get(exposure or "")) is None:
        return np.empty(0, dtype=np.int64), np.empty(0)
    changed = (np.diff(history.values.to_numpy(), prepend=0) != 0) & (history.time > 0)
    return history.subject[changed], history.time[changed]


def _lattice(times: list[Floats], horizon: float) -> int | None:
    """The fewest periods whose boundaries hold all these times, if there are such."""
    shares = np.unique(np.concatenate(times))
    shares = shares[(shares > 0) & (shares < horizon)] / horizon
    counts = np.arange(max(len(shares), 1), 50 * FINEST + 1)
    for share in shares:
        counts = counts[np.abs(share * counts - np.rint(share * counts)) <= TOLERANCE * counts / 2]
        if not len(counts):
            return None
    return int(counts[0])


def _recorded_share(sample: Sample, exposure: str, step: float, count: int) -> float:
    """The share of the person-periods after the first that start with a new record of exposure."""
    history = sample.histories[exposure]
    rows = np.minimum(boundary(sample.through_switches().time, step), count)
    period = boundary(history.time, step)
    cells = (history.subject * count + period)[(period > 0) & (period < rows[history.subject])]
    return len(np.unique(cells)) / max(float(np.maximum(rows - 1, 0).sum()), 1)


def default_step(sample: Sample, horizon: float, exposure: str | None) -> float:
    """The spacing of the exposure's visits if they are regular, or else the data's resolution.

    If that would make the grid large, it is the least multiple that does not.
    """
    most = int(np.clip(CELLS // len(sample.time), DEFAULT_PERIODS, FINEST))
    decided = [each.time for each in switches(sample)]
    if exposure is not None and exposure in sample.histories:
        visits = _lattice([sample.histories[exposure].time, *decided], horizon) or np.inf
        step = horizon / visits
        if visits <= most and _recorded_share(sample, exposure, step, int(visits)) >= REGULAR:
            return step
    measured = [history.time for history in sample.histories.values()]
    if (own := _lattice([sample.through_switches().time, *decided, *measured], horizon)) is None:
        return horizon / most
    fitting = max(count for count in range(1, min(own, most) + 1) if own % count == 0)
    return horizon / (fitting if fitting == own or 2 * fitting > most else most)


def check_exposure_values(sample: Sample, name: str, horizon: float) -> Sample:
    """Return the sample with the exposure as the numbers 0 and 1."""
    column, history = sample.columns[name], sample.histories.get(name)
    values = column.values if history is None else history.values.to_numpy()
    subject = np.arange(len(values)) if history is None else history.subject
    if column.levels is not None:
        known = {"0": 0.0, "1": 1.0, "false": 0.0, "true": 1.0}
        numbers = np.array([known.get(level.casefold(), np.nan) for level in column.levels])
        shown, values = values.astype(int), numbers[values.astype(int)]
    if (wrong := ~np.isin(values, (0, 1))).any():
        found = np.array(column.levels)[shown[wrong]] if column.levels else values[wrong]
        raise DataError(
            f"The exposure {name!r} must be 0 or 1, but it is {listing(np.unique(found))} for "
            f"subjects {listing(sample.ids[np.unique(subject[wrong])])}. Add a column that is 1 "
            "while treated and 0 otherwise, and name that."
        )
    gaps = sample.through_switches().exposure_gaps(name, horizon)
    if 0 < gaps.mean() <= STRAY_BLANKS:
        raise DataError(
            f"The exposure {name!r} is missing at some visits of subjects "
            f"{listing(sample.ids.filter(gaps))}. Fill in 0 or 1: where it had not changed, the "
            "value of the visit before."
        )
    if column.levels is None:
        return sample
    recoded = {} if history is None else {name: history.with_values(pl.Series(name, values))}
    first = Column(values if history is None else values[recoded[name].start])
    return replace(
        sample, columns=sample.columns | {name: first}, histories=sample.histories | recoded
    )


def _cut_at_switch(sample: Sample) -> Flags:
    """Those whose data end at their switch, as when it was recorded as censoring."""
    whole, switched = sample.through_switches(), [e.during_follow_up for e in switches(sample)]
    return np.any(switched, axis=0) & (whole.event == 0) & (whole.time == sample.time)


def followed_to_decisions(sample: Sample, step: float) -> Sample:
    """Everyone followed through their switches, and at least into the period that one starts."""
    whole = sample.through_switches()
    beyond = (boundary(whole.time, step) + 0.5) * step
    return replace(whole, time=np.where(_cut_at_switch(sample), beyond, whole.time))


def to_switches(sample: Sample, periods: Periods) -> tuple[Periods, Ints]:
    """End each subject's rows with that of their first switch, and say which kind it is, from 1.

    `periods` follow everyone through their switches. One counts if its boundary is reached.
    """
    if not (kinds := switches(sample)):
        return periods, np.zeros_like(periods.rows)
    times = np.array([np.where(each.during_follow_up, each.time, np.inf) for each in kinds])
    period = boundary(times.min(axis=0), periods.step)
    counts = period < periods.rows
    rows = np.where(counts, period + 1, periods.rows).astype(np.int64)
    last = np.minimum(np.arange(periods.count)[:, None], np.maximum(rows - 1, 0))
    columns = {
        name: Column(np.take_along_axis(column.values, last, axis=0), column.levels)
        for name, column in periods.columns.items()
    }
    ended = replace(
        periods, rows=rows, event=periods.event * ~counts, reason=periods.reason * ~counts
    )
    return replace(ended, columns=columns), counts * (times.argmin(axis=0) + 1)


def switch_rows(
    sample: Sample, present: Flags, switch: Ints, code: int, among: Flags, pooled: bool
) -> tuple[Flags, Flags]:
    """Where one kind of switch happens, and the rows at risk of it."""
    last = present & ~np.vstack([present[1:], np.zeros_like(present[:1])])
    happens = last & (switch == code)
    if (stray := (happens & ~among).any(axis=0)).any():
        each = switches(sample)[code - 1]
        raise DataError(
            f"{each.name!r} can happen only where {each.among} holds, but subjects "
            f"{listing(sample.ids.filter(stray))} have it elsewhere. Widen among, or correct their "
            "times: it is judged on the values known at the start of the period."
        )
    rows = present & among & ~(last & (switch > 0) & (switch < code))
    fit = np.zeros_like(sample.arm) if pooled else sample.arm
    rows[0] &= (np.bincount(fit, happens[0]) > 0)[fit] & ~((sample.time == 0) & (sample.event > 0))
    return happens, rows


def certain_exposure(values: Floats, rows: Flags, arm: Ints) -> tuple[NDArray[np.int8], Flags]:
    """For each arm and `exposure_state`, the exposure that always follows; and the other rows."""
    cell = exposure_state(np.arange(len(values))[:, None], *exposed_before(values)) + 4 * arm
    size = 4 * (int(arm.max()) + 1)
    seen, exposed = (np.bincount(cell[x], minlength=size) for x in (rows, rows & (values > 0)))
    never, always = (exposed == 0).reshape(-1, 4), (exposed == seen).reshape(-1, 4)
    certain = np.where(never & [1, 1, 1, 0], 0, np.where(always & [1, 0, 0, 1], 1, NATURAL))
    return certain.astype(np.int8), rows & (certain.ravel()[cell] == NATURAL)


def grid_notes(sample: Sample, exposure: str | None, step: float, count: int) -> Iterator[str]:
    """A decision waits for the next boundary. Warn if much happens in between."""
    whole = sample.through_switches()
    cut, rate = _cut_at_switch(sample), np.count_nonzero(whole.event) / whole.time.sum()
    decisions = {
        f"with {each.name}": (
            np.flatnonzero(each.during_follow_up),
            each.time[each.during_follow_up],
        )
        for each in switches(sample)
    } | {f"in which {exposure} changes": _changes(sample, exposure)}
    for label, (who, time) in decisions.items():
        counted = (time < count * step) & ((time < whole.time[who]) | cut[who])
        who, time = who[counted], time[counted]
        until = boundary(time, step) * step * (1 + TOLERANCE)
        overtaken = (whole.event[who] > 0) & (whole.time[who] <= until)
        for name, history in sample.histories.items():
            if name != exposure and len(who):
                # Complex numbers sort by subject and then by time.
                order = history.subject + 1j * history.time
                seen = [
                    np.searchsorted(order, who + 1j * t, "right")
                    for t in (time * (1 + TOLERANCE), until)
                ]
                overtaken |= seen[1] > seen[0]
        # Where the data end at the switch, such events are unseen, so their number is expected.
        cases = overtaken.sum() + int(rate * (until - time) @ cut[who])
        if cases > TOO_COARSE * len(who):
            yield (
                f"The grid is too coarse for the decisions: in {cases} of the {len(who)} "
                f"cases {label}, an event or a new measurement comes before the next period "
                f"starts, and is taken to precede it. Try a step smaller than {step:g}."
            )


def idle_period_notes(sample: Sample, exposure: str, step: float, count: int) -> Iterator[str]:
    """Warn if the exposure is recorded at visits, and most periods have none."""
    if (history := sample.histories.get(exposure)) is None:
        return
    at_visits = len(_changes(sample, exposure)[0]) < 0.5 * np.count_nonzero(history.time > 0)
    share = _recorded_share(sample, exposure, step, count)
    if at_visits and 0 < share < REGULAR:
        yield (
            f"With step={step:g}, only {share:.0%} of the periods start with a record of "
            f"{exposure}, yet exposure_model gives every period a chance of a change. If it can "
            "change only at visits, that biases the weights: set step to the spacing of the "
            "visits, and horizon to a multiple of it."
        )
