"""What limits a result in either family: the end of follow-up, and a sample that is too small."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import product

import numpy as np

from longdr.arrays import Floats
from longdr.errors import DataError, listing
from longdr.inference.bootstrap import SMALL_SAMPLE
from longdr.inference.contrasts import NEGLIGIBLE
from longdr.inference.effective_sample import EffectiveSample
from longdr.inference.estimate import Estimate
from longdr.inference.intervals import critical_value
from longdr.inference.small_sample import widening
from longdr.results.analysis import (
    Analysis,
    MethodEstimates,
    effective_sample,
    group_noun,
    groups_of,
)
from longdr.results.footprint import spans
from longdr.results.frequencies import could_be_counts, counts_note, look_like_counts
from longdr.results.layout import completed

FEW_EVENTS = 5
FEW_CLUSTERS = 20
FEW_CLUSTERS_IN_ARM = 10
# A 95% interval that should be this many times as wide covers 92.5%.
TOO_NARROW = 1.1
# With more in every arm, leverage is slight, and extreme weights have a warning of their own.
LARGE_ARM = 2000
UNADJUSTED = ("km", "crude")
REMEDY = f'inference="{SMALL_SAMPLE}"'


def follow_up_notes(analysis: Analysis, estimates: Mapping[str, MethodEstimates]) -> Iterator[str]:
    sample, groups = analysis.sample, groups_of(analysis)
    times = sample.snap(analysis.times)
    null = [method for method, each in estimates.items() if not each.extrapolates]
    kept = [method for method in estimates if method not in null]
    ends = zip(groups.names, groups.followed_until, groups.observed_until(sample), strict=True)
    for name, followed, last in ends:
        if late := [f"{time:g}" for time in times[times > last]]:
            yield (
                f"Follow-up{_within(analysis, name)} ends at {last:g}, so its risk at "
                f"{listing(late)} is null. Ask for an earlier time, and check the unit of time."
            )
        if late := [f"{time:g}" for time in times[(times > followed) & (times <= last)]]:
            fates = [f"is null for {listing(null, 9)}"] * bool(null)
            fates += [f"rests on the models alone for {listing(kept, 9)}"] * bool(kept)
            yield (
                f"Nobody follows the strategy {name} beyond time {max(followed, 0):g}, so its risk "
                f"at {listing(late)} {', and '.join(fates)}. Ask for an earlier time, or for a "
                "strategy that is closer to what was done."
            )


def _within(analysis: Analysis, name: str) -> str:
    """Such as " in arm placebo". A cohort of one group needs no such words."""
    if group_noun(analysis) == "strategy":
        return f" under the strategy {name}"
    return f" in arm {name}" * (len(analysis.sample.arms) > 1)


def interval_notes(
    analysis: Analysis, estimates: Mapping[str, MethodEstimates], corrected: Collection[str]
) -> list[str]:
    """Warn of intervals that are too narrow. The `corrected` methods have small-sample limits."""
    sample, times = analysis.sample, analysis.sample.snap(analysis.times)
    with_limits = [method for method, each in estimates.items() if each.inference != "none"]
    if look_like_counts(sample):  # Such a table has few rows, not few subjects or events.
        return [counts_note(sample), *(_few_clusters(analysis) if with_limits else ())]
    if not with_limits:
        return []
    usual = [method for method in with_limits if method not in corrected]
    scarce = list(_few_events(analysis, times[times > 0])) if usual else []
    notes = [*scarce, *_few_clusters(analysis)]
    narrow = [] if notes or not usual else list(_too_narrow(analysis, estimates, usual))
    aside = [counts_note(sample)] if (scarce or narrow) and could_be_counts(sample) else []
    notes += narrow
    return [note + f" {REMEDY} gives wider limits." * bool(usual) for note in notes] + aside


def _too_narrow(
    analysis: Analysis, estimates: Mapping[str, MethodEstimates], usual: Sequence[str]
) -> Iterator[str]:
    """Name those of the `usual` methods whose intervals a small arm makes too narrow.

    If even the unadjusted method falls short, the arm is too small for all.
    """
    groups = groups_of(analysis)
    if groups.members.sum(axis=1).min() > LARGE_ARM:
        return
    short = {
        method: _shortfall(effective, estimate.risk, analysis.times, groups.followed_until)
        > TOO_NARROW
        for method, estimate in estimates.items()
        if (effective := effective_sample(analysis, groups, method))
    }
    passed = {method for method, arms in short.items() if not arms.any()}
    if passed == short.keys():
        return
    if any(short[method].any() for method in UNADJUSTED if method in short):
        passed = set()
    if methods := [method for method in usual if method not in passed]:
        arms = np.array(groups.names)[np.any(list(short.values()), axis=0)]
        which = "each of which" if len(arms) > 1 else "which"
        yield (
            f"The intervals of {listing(methods, 9)} are too narrow"
            f"{_within(analysis, listing(arms))}, "
            f"{which} has few subjects for its weights and the size of the models."
        )


def _shortfall(
    effective: EffectiveSample, estimate: Estimate, times: Floats, until: Floats
) -> Floats:
    """By arm, the most that allowing for leverage and uneven weights widens an interval."""
    factors = []
    for span in spans(estimate):
        se = completed(estimate.during(span), effective.sample, times[span], until).se
        risk = completed(
            effective.corrected(estimate.during(span)), effective.sample, times[span], until
        )
        assert risk.influence is not None
        wider = widening(
            effective.freedom(risk.influence),
            effective.subjects,
            critical_value(0.95),
        )
        factors.append(np.divide(wider * risk.se, se, out=np.ones(se.shape), where=se > NEGLIGIBLE))
    return np.concatenate(factors, axis=-1).max(axis=(0, 2))


def _few_events(analysis: Analysis, times: Floats) -> Iterator[str]:
    """The standard error then rests on those few events, and is smallest when they are fewest."""
    groups, events, scarce = groups_of(analysis), analysis.sample.events, []
    for (a, arm), (code, event) in product(enumerate(groups.names), enumerate(events, 1)):
        happened = np.sort(groups.time[a, groups.members[a] & (groups.event[a] == code)])
        counts = np.searchsorted(happened, times, side="right")
        if few := np.count_nonzero(counts < FEW_EVENTS):
            seen = f"{counts[few - 1]} by time {times[few - 1]:g}"
            scarce.append(f"{event}{_within(analysis, arm)} ({seen})")
    if scarce:
        yield (
            f"There are under {FEW_EVENTS} events of {listing(scarce)}. Intervals that rest on so "
            "few are too narrow. Try a later time, or report the counts themselves."
        )


def _few_clusters(analysis: Analysis) -> Iterator[str]:
    sample, groups = analysis.sample, groups_of(analysis)
    if sample.cluster is None:
        return
    by_arm = [len(np.unique(sample.cluster[members])) for members in groups.members]
    fewest, arm, clusters = min(by_arm), groups.names[np.argmin(by_arm)], sample.cluster.max() + 1
    where = _within(analysis, arm)
    if fewest == 1:
        whole = f"{group_noun(analysis).capitalize()} {arm}" if where else "The cohort"
        raise DataError(
            f"{whole} is a single cluster, so its risk has no standard error. Leave cluster "
            'out, name smaller clusters, or give inference="none".'
        )
    if clusters < FEW_CLUSTERS or fewest < FEW_CLUSTERS_IN_ARM:
        some = f" {fewest} of them{where}," * bool(where)
        yield (
            f"With only {clusters} clusters,{some} the standard errors "
            "are likely to be too small. If subjects are independent given their cluster, adjust "
            "for it as a covariate instead."
        )
