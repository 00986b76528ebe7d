"""Limits for small arms, few events and uneven weights: `inference="small_sample"`.

A risk gets binomial limits at its effective sample size, and a contrast combines its two risks'
limits. docs/inference.md has the formulas and their sources.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv, ndtr, stdtrit

from longdr.data.arrays import Flags, Floats
from longdr.inference.contrasts import against_reference, log_of
from longdr.inference.estimate import Estimate
from longdr.inference.footing import Footing
from longdr.inference.intervals import Interval, band_critical, critical_value, exponentiated

FARTHEST_SCORE = 8.2  # so no p-value is below 2.4e-16
HALVINGS = 30


def widening(freedom: Floats, subjects: Floats, score: Floats | float) -> Floats:
    """Student's quantile at these degrees of freedom, over that of an unweighted arm."""
    tail = ndtr(-np.maximum(score, 0.01))  # At 0 both vanish, and their ratio has levelled off.
    return stdtrit(freedom, tail) / stdtrit(subjects, tail)


@dataclass(frozen=True)
class _Proportions:
    """Values in [0, 1], each as precise as a binomial proportion of `trials`. One shape."""

    value: Floats
    trials: Floats
    freedom: Floats
    subjects: Floats

    def of_arms(self, arms: slice) -> "_Proportions":
        return _Proportions(*(field[:, arms] for field in vars(self).values()))

    def limit(self, score: Floats | float, side: Floats | float) -> Floats:
        """The lower (side -1) or upper (+1) limit that matches a normal score.

        Jeffreys' limit, which turns into Clopper and Pearson's within half an event of the end.
        """
        trials = self.trials / widening(self.freedom, self.subjects, score) ** 2
        room = np.where(np.asarray(side) < 0, self.value, 1 - self.value)
        shape = np.minimum(trials * room + 0.5, trials)
        left = np.minimum(betaincinv(shape, trials + 1 - shape, ndtr(-np.asarray(score))), room)
        limit = np.where(np.asarray(side) < 0, left, 1 - left)
        return np.where(left == room, self.value, limit)


@dataclass(frozen=True)
class SmallSample:
    """Takes estimates (events, arms, times) whose influence is `corrected` and summed by unit."""

    level: float
    footing: Footing
    times: Floats

    def prepared(self, estimate: Estimate) -> Estimate:
        return self.footing.corrected(estimate)

    def _proportions(self, risk: Estimate) -> _Proportions:
        """One imagined event of typical weight steadies trials = p (1 - p) / se^2 near p = 0."""
        assert risk.influence is not None
        value, event = np.clip(risk.value, 0, 1), 1 / self.footing.size(self.times)
        trials = (value * (1 - value) + event) / (risk.se**2 + event**2)
        freedom = self.footing.freedom(risk.influence)
        return _Proportions(*np.broadcast_arrays(value, trials, freedom, self.footing.subjects))

    def _limits(self, risk: Estimate, score: Floats | float) -> tuple[Floats, Floats]:
        proportions = self._proportions(risk)
        return proportions.limit(score, -1), proportions.limit(score, 1)

    def risk(self, risk: Estimate) -> Interval:
        limits = self._limits(risk, critical_value(self.level))
        return Interval(risk.value, risk.se, *limits, np.full(risk.value.shape, np.nan))

    def band(self, risk: Estimate, seed: int) -> tuple[Floats, Floats]:
        return self._limits(risk, band_critical(risk, self.level, seed))

    def difference(self, risk: Estimate) -> Interval:
        return self._contrast(risk, risk, lambda values: values)

    def ratio(self, risk: Estimate) -> tuple[Interval, Flags]:
        logs = log_of(risk.value)
        linearised = Estimate(logs, risk.linear(lambda x: x * np.exp(-logs)).influence)
        limits = self._contrast(risk, linearised, lambda x: np.log(np.maximum(x, 1e-300)))
        return exponentiated(limits), np.zeros(limits.se.shape, dtype=bool)

    def time_lost(self, area: Estimate) -> Interval:
        """The share of the time that is lost lies in [0, 1], and is treated as a risk."""
        span = np.where(self.times > 0, self.times, np.inf)
        return self._contrast(area.linear(lambda x: x / span), area, lambda x: x * self.times)

    def _contrast(
        self, risk: Estimate, scaled: Estimate, scale: Callable[[Floats], Floats]
    ) -> Interval:
        """Square and add the two arms' margins, on the scale on which they are subtracted.

        The sum is scaled by the share of the two variances that their covariance leaves.
        """
        both, contrast = self._proportions(risk), scaled.linear(against_reference)
        compared, reference = both.of_arms(slice(1, None)), both.of_arms(slice(1))
        apart = np.hypot(scaled.se[:, 1:], scaled.se[:, :1])
        left = np.where(apart > 0, contrast.se / np.where(apart > 0, apart, 1), 1)

        def margin(score: Floats | float, side: Floats | float) -> Floats:
            own = scale(compared.limit(score, side)) - scale(compared.value)
            other = scale(reference.limit(score, -side)) - scale(reference.value)
            return left * np.hypot(own, other)

        value, score = contrast.value, critical_value(self.level)
        p = _p_value(value, margin)
        return Interval(value, contrast.se, value - margin(score, -1), value + margin(score, 1), p)


def _p_value(value: Floats, margin: Callable[[Floats, Floats], Floats]) -> Floats:
    """One minus the level at which the interval just reaches 0."""
    score, towards_zero = np.zeros(value.shape), np.where(value > 0, -1.0, 1.0)
    for step in FARTHEST_SCORE / 2 ** np.arange(1, HALVINGS + 1):
        score += step * (margin(score + step, towards_zero) < np.abs(value))
    return np.where(np.isnan(value), np.nan, 2 * ndtr(-score))
