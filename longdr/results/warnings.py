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
from longdr.results.analysis import Analysis, MethodEstimates
from longdr.results.footprint import spans
from longdr.results.frequencies import could_be_counts, counts_note, look_like_counts
from longdr.results.tables import completed
from longdr.sample.sample import Sample

FEW_EVENTS = 5
FEW_CLUSTERS = 20
FEW_CLUSTERS_IN_ARM = 10
# A 95% interval that should be this many times as wide covers 92.5%.
TOO_NARROW = 1.1
# With more in every arm, leverage is slight, and extreme weights have a warning of their own.
LARGE_ARM = 2000
UNADJUSTED = ("km", "crude")
REMEDY = f'inference="{SMALL_SAMPLE}"'


def sample_notes(sample: Sample, times: Floats) -> Iterator[str]:
    times = sample.snap(times)
    for arm, last in zip(sample.arms, sample.followed_until, strict=True):
        if late := [f"{time:g}" for time in times[times > last]]:
            yield (
                f"Follow-up in arm {arm} ends at {last:g}, so its risk at {listing(late)} is "
                "null. Ask for an earlier time, and check the unit of time."
            )


def interval_notes(
    analysis: Analysis, estimates: Mapping[str, MethodEstimates], corrected: Collection[str]
) -> list[str]:
    """Warn of intervals that are too narrow. The `corrected` methods have small-sample limits."""
    sample, times = analysis.sample, analysis.sample.snap(analysis.times)
    with_limits = [method for method, each in estimates.items() if each.inference != "none"]
    if look_like_counts(sample):  # Such a table has few rows, not few subjects or events.
        return [counts_note(sample), *(_few_clusters(sample) if with_limits else ())]
    if not with_limits:
        return []
    usual = [method for method in with_limits if method not in corrected]
    setting = analysis.settings["inference"]
    scarce = list(_few_events(sample, times[times > 0])) if usual else []
    notes = [*scarce, *_few_clusters(sample)]
    narrow = [] if notes or not usual else list(_too_narrow(analysis, estimates, usual))
    aside = [counts_note(sample)] if (scarce or narrow) and could_be_counts(sample) else []
    notes += narrow
    if setting == SMALL_SAMPLE:
        kept = f"{REMEDY} leaves the bootstrap intervals of {listing(usual)} as they are."
        return [kept] * bool(scarce or narrow or not corrected) + notes + aside
    # Under "auto", a method is resampled only if it has no influence function to correct.
    if setting == "auto" and all(each.risk.influence is None for each in estimates.values()):
        return notes + aside
    helped = [method for method in usual if notes and analysis.effective_sample(method)]
    only = f", for {listing(helped, 9)} only" if 0 < len(helped) < len(usual) else ""
    return [f"{note} {REMEDY} gives wider limits{only}." for note in notes] + aside


def _too_narrow(
    analysis: Analysis, estimates: Mapping[str, MethodEstimates], usual: Sequence[str]
) -> Iterator[str]:
    """Name those of the `usual` methods whose intervals a small arm makes too narrow.

    A method without an influence function cannot be checked, and is no better off than those
    that can. If even the unadjusted method falls short, the arm is too small for all.
    """
    sample = analysis.sample
    if np.bincount(sample.arm).min() > LARGE_ARM:
        return
    short = {
        method: _shortfall(effective, estimate.risk, analysis.times) > TOO_NARROW
        for method, estimate in estimates.items()
        if (effective := analysis.effective_sample(method))
    }
    passed = {method for method, arms in short.items() if not arms.any()}
    if passed == short.keys():
        return
    if any(short[method].any() for method in UNADJUSTED if method in short):
        passed = set()
    if methods := [method for method in usual if method not in passed]:
        arms = np.array(sample.arms)[np.any(list(short.values()), axis=0)]
        yield (
            f"The intervals of {listing(methods, 9)} are too narrow in arm {listing(arms)}, which "
            "has few subjects for its weights and the size of the models."
        )


def _shortfall(effective: EffectiveSample, estimate: Estimate, times: Floats) -> Floats:
    """By arm, the most that allowing for leverage and uneven weights widens an interval."""
    factors = []
    for span in spans(estimate):
        se = completed(estimate.during(span), effective.sample, times[span]).se
        risk = completed(effective.corrected(estimate.during(span)), effective.sample, times[span])
        assert risk.influence is not None
        wider = widening(
            effective.freedom(risk.influence),
            effective.subjects,
            critical_value(0.95),
        )
        factors.append(np.divide(wider * risk.se, se, out=np.ones(se.shape), where=se > NEGLIGIBLE))
    return np.concatenate(factors, axis=-1).max(axis=(0, 2))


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
