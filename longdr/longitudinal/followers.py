"""Each arm's or strategy's followers on the exact times: their crude risks and hazard ratios."""

import numpy as np

from longdr.arrays import Floats
from longdr.inference.estimate import Estimate
from longdr.longitudinal.group import Group
from longdr.longitudinal.study import Study
from longdr.models.aalen_johansen import aalen_johansen
from longdr.models.hazard_ratio import Adjustment, hazard_ratio
from longdr.results.analysis import Groups
from longdr.sample.sample import Sample


def followers(sample: Sample, study: Study) -> Groups:
    """Someone who departs from a strategy is censored at the start of that period."""
    if study.exposure is None:
        return Groups.of_arms(sample)
    deviation = study.subjects.deviation[: len(study.regimes)]
    members = (sample.arm == np.array([[each.arm] for each in study.regimes])) & (deviation > 0)
    edges = np.append(sample.snap(np.arange(study.periods) * study.step), np.inf)
    time = np.minimum(sample.time, edges[deviation])
    event = sample.event * (time == sample.time) * members
    last = np.max(time * members, axis=1)
    left = (members & (event == 0) & (time == last[:, None])).any(axis=1)
    until = np.where(members.any(axis=1), np.where(left, last, np.inf), -1.0)
    return Groups(tuple(each.name for each in study.regimes), members, time, event, until)


def crude(
    groups: Groups,
    events: int,
    weight: Floats,
    times: Floats,
    area: bool = False,
    influence: bool = False,
) -> Estimate:
    """Kaplan-Meier or Aalen-Johansen within each group."""
    value = np.zeros((events, len(groups.names), len(times)))
    terms = np.zeros((len(weight), *value.shape)) if influence else None
    for g, who in enumerate(groups.members):
        if not who.any():
            continue
        fit = aalen_johansen(groups.time[g, who], groups.event[g, who], weight[who], events)
        value[:, g] = fit.risk(times, area)
        if terms is not None:
            terms[who, :, g] = fit.influence(times, area)
    return Estimate(value, terms)


def stacked_hazard_ratio(
    sample: Sample,
    followed: Groups,
    groups: list[Group],
    weighted: bool,
    codes: list[int],
    adjustment: Adjustment | None,
) -> tuple[Floats, Floats]:
    """A Cox fit on every group's followers up to the horizon, clustered by subject."""
    study, whole = groups[0].study, sample.through_switches()
    unit = np.arange(len(sample.arm)) if sample.cluster is None else sample.cluster
    edges = whole.snap(np.arange(study.periods + 1) * study.step)
    edges[0] = -1  # Period 0 includes time 0.
    if not weighted:
        label, who = np.nonzero(followed.members)
        start, stop, weight = None, followed.time[label, who], sample.weight[who]
        event = (study.subjects.event > 0)[who] & np.isin(followed.event[label, who], codes)
    else:
        weights = np.hstack([group.stabilised() for group in groups])
        period, place = np.nonzero(weights)
        sizes = [len(group.weight) for group in groups]
        label = np.repeat(np.arange(len(groups)), sizes)[place]
        who = np.concatenate([group.subjects.position for group in groups])[place]
        start, stop = edges[period], np.minimum(edges[period + 1], whole.time[who])
        # An event between a switch and its boundary counts here, though the sample censors it.
        marked = np.isin(study.subjects.event, codes)
        event, weight = (
            marked[who] & (period == study.subjects.rows[who] - 1),
            weights[period, place],
        )
    rows = start, stop, event, label, weight, unit[who]
    return hazard_ratio(*rows, len(groups), adjustment and adjustment.on(who))
