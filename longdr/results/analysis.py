"""What a family of estimators hands to a `Result`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import polars as pl

from longdr.arrays import Flags, Floats, Ints
from longdr.diagnostics.schemas import Row
from longdr.inference.effective_sample import EffectiveSample
from longdr.inference.estimate import Estimate
from longdr.models.statsmodels_fit import Regression
from longdr.results.method import Method
from longdr.sample.sample import Sample


@dataclass(frozen=True)
class MethodEstimates:
    """One method at the requested times, as (events, arms, times), by subject and unclipped."""

    risk: Estimate
    area: Estimate | None  # under the risk curve from 0; None if the method has no whole curve
    inference: str  # in words, such as "influence function" or "bootstrap, 200 replicates"
    extrapolates: bool = False  # it has a risk even for a strategy that nobody follows that long


@dataclass(frozen=True)
class Groups:
    """What the estimates compare: arms, or strategies. A subject may stand for several."""

    names: tuple[str, ...]
    members: Flags  # (groups, subjects): who stands for each
    time: Floats  # (groups, subjects): how long each followed it
    event: Ints  # (groups, subjects): the event seen while following, or 0
    followed_until: Floats  # (groups,)

    @classmethod
    def of_arms(cls, sample: Sample) -> "Groups":
        members = sample.arm == np.arange(len(sample.arms))[:, None]
        time = np.broadcast_to(sample.time, members.shape)
        event = np.broadcast_to(sample.event, members.shape)
        return cls(sample.arms, members, time, event, sample.followed_until)

    def observed_until(self, sample: Sample) -> Floats:
        """How long each group's members are under observation, whether or not they follow it."""
        by_subject = sample.followed_until[sample.arm]
        return np.where(self.members, by_subject, np.inf).min(axis=1)

    def known_until(self, sample: Sample, estimates: MethodEstimates) -> Floats:
        """The last time at which a method has a risk for each group."""
        return self.observed_until(sample) if estimates.extrapolates else self.followed_until


class Analysis(Protocol):
    """The fitted models behind a result, asked for the tables that are computed on first use.

    It may also have `groups`, if it compares anything but the sample's arms, and `bias_checks()`,
    which gives the rows of "fit" whose check ends in "_bias" without the cost of the others.
    With a sensitivity analysis it has `sensitivity()`, which gives `Shifts` or None.
    Wherever an array has an axis of arms, except in `propensity`, it runs over those groups.
    """

    @property
    def family(self) -> str:
        """Either "longitudinal" or "baseline"."""

    @property
    def sample(self) -> Sample: ...

    @property
    def times(self) -> Floats: ...

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments, with defaults filled in, spelt as in a plan; `level` and `seed` too."""

    @property
    def methods(self) -> Mapping[str, Method]:
        """The records of the methods that are run, as they apply to this analysis."""

    @property
    def hazard_ratio_methods(self) -> Sequence[str]: ...

    @property
    def propensity(self) -> Floats | None:
        """The probability of each arm, as (arms, subjects), if there is a treatment model."""

    def curve(self, method: str) -> tuple[Floats, Estimate]:
        """A sorted grid of times that includes the requested ones, and the risks on it."""

    def risks_at(self, method: str, times: Floats, influence: bool) -> Estimate:
        """A step curve at any sorted times of follow-up, with its influence function if asked."""

    def is_rough(self, method: str) -> bool:
        """Whether `risks_at` approximates when it is asked for an influence function."""

    def requested_risks(self, method: str) -> Estimate:
        """The risks at `times` again, since a result does not keep their influence function."""

    def effective_sample(self, method: str) -> EffectiveSample | None:
        """The method's weights and leverages, if its intervals come from an influence function."""

    def is_step(self, method: str) -> bool:
        """Whether the method's curve jumps at events, rather than running straight between."""

    def at_risk(self, method: str, times: Floats) -> Floats:
        """The numbers at risk (arms, times), weighted as the method weights them."""

    def hazard_ratio(self, method: str, codes: list[int]) -> tuple[Floats, Floats]:
        """Log hazard ratios against arm 0 and their standard errors, for the events so coded."""

    def weights(self) -> pl.DataFrame:
        """The table `Result.weights`."""

    def regression(self, model: str, arm: object, name: object) -> Regression:
        """The rows of one logistic or linear working model."""

    def diagnostics(self) -> Mapping[str, list[Row]]:
        """The rows of "balance", "weights", "models" and "fit"."""


def groups_of(analysis: Analysis) -> Groups:
    return getattr(analysis, "groups", None) or Groups.of_arms(analysis.sample)


def group_noun(analysis: Analysis) -> str:
    return "strategy" if analysis.settings.get("strategies") else "arm"


def effective_sample(analysis: Analysis, groups: Groups, method: str) -> EffectiveSample | None:
    """The method's weights and leverages, over those who stand for each group."""
    found = analysis.effective_sample(method)
    return found and replace(found, members=groups.members, time=groups.time, event=groups.event)
