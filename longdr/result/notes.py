"""What the sample alone says about the limits of a result, in either family."""

from collections.abc import Iterator, Mapping
from itertools import product

import numpy as np

from longdr.data.arrays import Floats
from longdr.data.sample import Sample
from longdr.errors import DataError, listing

FEW_EVENTS = 5
FEW_CLUSTERS = 20
FEW_CLUSTERS_IN_ARM = 10


def sample_notes(sample: Sample, times: Floats, inference: Mapping[str, str]) -> Iterator[str]:
    times = sample.snap(times)
    for arm, last in zip(sample.arms, sample.followed_until, strict=True):
        if late := [f"{time:g}" for time in times[times > last]]:
            yield (
                f"Follow-up in arm {arm} ends at {last:g}, so its risk at {listing(late)} is "
                "null. Ask for an earlier time, and check the unit of time."
            )
    if set(inference.values()) != {"none"}:
        yield from _few_events(sample, times[times > 0])
        yield from _few_clusters(sample)


def _few_events(sample: Sample, times: Floats) -> Iterator[str]:
    """The standard error then rests on those few events, and is smallest when they are fewest."""
    scarce = []
    for (a, arm), (code, event) in product(enumerate(sample.arms), enumerate(sample.events, 1)):
        happened = np.sort(sample.time[(sample.arm == a) & (sample.event == code)])
        counts = np.searchsorted(happened, times, side="right")
        if few := np.count_nonzero(counts < FEW_EVENTS):
            scarce.append(f"{event} in arm {arm} ({counts[few - 1]} by time {times[few - 1]:g})")
    if scarce:
        yield (
            f"There are under {FEW_EVENTS} events of {listing(scarce)}. Intervals that rest on so "
            "few are too narrow. Try a later time, or report the counts themselves."
        )


def _few_clusters(sample: Sample) -> Iterator[str]:
    if sample.cluster is None:
        return
    by_arm = [len(np.unique(sample.cluster[sample.arm == a])) for a in range(len(sample.arms))]
    fewest, arm, clusters = min(by_arm), sample.arms[np.argmin(by_arm)], sample.cluster.max() + 1
    if fewest == 1:
        raise DataError(
            f"Arm {arm} is a single cluster, so its risk has no standard error. Leave cluster "
            'out, name smaller clusters, or give inference="none".'
        )
    if clusters < FEW_CLUSTERS or fewest < FEW_CLUSTERS_IN_ARM:
        yield (
            f"With only {clusters} clusters, {fewest} of them in arm {arm}, the standard errors "
            "are likely to be too small. If subjects are independent given their cluster, adjust "
            "for it as a covariate instead."
        )
