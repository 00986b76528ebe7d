"""A fitted longitudinal analysis: its estimates, with the uncertainty that each method gets."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from longdr.arrays import Flags, Floats
from longdr.diagnostics.randomisation import randomisation_rows
from longdr.diagnostics.schemas import Row
from longdr.inference.bootstrap import AUTO_REPLICATES, SMALL_SAMPLE, Bootstrap, run_bootstrap
from longdr.inference.effective_sample import EffectiveSample
from longdr.inference.estimate import Estimate
from longdr.longitudinal import tables
from longdr.longitudinal.agreement import covariate_rows, risk_rows
from longdr.longitudinal.arguments import Specification
from longdr.longitudinal.arm import Arm
from longdr.longitudinal.draws import run_method, stream
from longdr.longitudinal.influence import aipcw_summands, ipcw_influence
from longdr.longitudinal.interpolation import Crude, head_start, in_steps, period_weights
from longdr.longitudinal.methods import METHODS, Run
from longdr.longitudinal.replicate import Replicate
from longdr.longitudinal.time_trend import time_trend_rows
from longdr.longitudinal.time_zero import share_at_zero, share_influence
from longdr.longitudinal.working_models import WorkingModels
from longdr.models.aalen_johansen import curve_grid
from longdr.models.hazard_ratio import hazard_ratio
from longdr.results.analysis import MethodEstimates
from longdr.results.method import CENSORING
from longdr.sample.sample import Sample

CRUDE_CURVE_POINTS = 100
CHECKED_PATHS = 2000
DR_SPENT = 0.01
INFLUENCE = "influence function"
SUMMAND = "variance of the summand, too small if the censoring model is wrong"


class LongitudinalAnalysis:
    family = "longitudinal"

    def __init__(self, spec: Specification, sample: Sample, working: WorkingModels) -> None:
        self.spec, self.sample, self.working, self.study = spec, sample, working, working.study
        self.times = spec.times
        self.methods = {name: METHODS[name] for name in spec.methods}
        if "ipcw" in self.methods and not spec.censoring:  # It then corrects for treatment alone.
            self.methods["ipcw"] = replace(METHODS["ipcw"], rank=METHODS["gformula"].rank + 1)
        self.starts_with_events = bool(np.any(sample.event[sample.time == 0]))
        self.settings: dict[str, Any] = spec.settings | {"step": self.study.step}
        self.arms = [Arm(working, index) for index in range(len(sample.arms))]
        self.crude = Crude(sample.time, sample.event, sample.arm, len(sample.events))
        self.runs = {
            method: run_method(method, self.arms, spec.draws, spec.seed)
            for method in spec.methods
            if method != "km"
        }
        self._replicates: dict[str, Floats] = {}
        self.errors: dict[str, Floats] = {}  # each method's standard errors, once estimated

    def _analytic(self, method: str) -> str | None:
        """The kind of analytic standard error that the method gets, if any."""
        if self.spec.inference in ("auto", "influence", SMALL_SAMPLE) and method in ("km", "ipcw"):
            return INFLUENCE
        return SUMMAND if self.spec.inference == "influence" and method == "aipcw" else None

    def bootstrap(self) -> list[str]:
        """Resample the methods that have no analytic standard error; return any warnings."""
        options = self.spec.inference
        options = Bootstrap(AUTO_REPLICATES) if options in ("auto", SMALL_SAMPLE) else options
        methods = [method for method in self.spec.methods if not self._analytic(method)]
        if not isinstance(options, Bootstrap) or not methods:
            return []
        sample, draws = self.sample, {m: self.runs[m].replicate_draws for m in methods if m != "km"}
        statistic = Replicate(
            self.working,
            draws,
            self.crude if "km" in methods else None,
            sample.snap(self._grid("km")),
            sample.snap(self.times),
            sample.time == 0,
        )
        values, notes = run_bootstrap(
            statistic, sample.weight, sample.arm, sample.cluster, options, self.spec.seed
        )
        pieces = np.split(values, (self.study.periods + 1) * np.arange(1, len(draws) + 1), axis=-1)
        self._replicates = {m: x for m, x in zip([*draws, "km"], pieces, strict=True) if x.size}
        return notes

    def estimates(self, method: str) -> MethodEstimates:
        count = len(self.times)
        if method == "km":
            risk, area = self._crude(self.times), self._crude(self.times, area=True)
        else:
            both = self._on_grid(method, self.times, (False, True))
            risk, area = (
                both.linear(lambda x: x[..., :count]),
                both.linear(lambda x: x[..., count:]),
            )
        label = self._analytic(method) or "none"
        if risk.replicates is not None:
            label = f"bootstrap, {len(risk.replicates)} replicates"
        self.errors[method] = risk.clustered(self.sample.cluster).se
        return MethodEstimates(risk, area, label)

    def monte_carlo(self) -> list[Row]:
        """The Monte Carlo error of each simulated risk, beside its standard error."""
        return [
            {"check": "monte_carlo", "model": method, "statistic": run.draws}
            | {"name": self.sample.events[e], "arm": self.sample.arms[a], "time": self.times[t]}
            | {"value": error, "comparison": self.errors[method][e, a, t]}
            for method, run in self.runs.items()
            if run.simulated
            for (e, a, t), error in np.ndenumerate(
                run.monte_carlo_error(self.period_weights(self.times))
            )
        ]

    def period_weights(self, times: Floats, area: bool = False) -> Floats:
        return period_weights(times, self.study.step, self.study.periods, area)

    def _crude(self, times: Floats, area: bool = False) -> Estimate:
        sample = self.sample
        fit = self.crude.estimate(
            sample.weight, sample.snap(times), area, bool(self._analytic("km"))
        )
        if "km" not in self._replicates:
            return fit
        grid = self._grid("km")
        columns = len(grid) + np.arange(len(times)) if area else np.searchsorted(grid, times)
        return Estimate(fit.value, replicates=self._replicates["km"][..., columns])

    def _on_grid(self, method: str, times: Floats, areas: tuple[bool, ...] = (False,)) -> Estimate:
        """The risks at `times`, or the areas up to them, for each of `areas` in turn."""
        weights = np.vstack([self.period_weights(times, area) for area in areas])
        if not self.starts_with_events:
            return self._weighted_increments(method, weights)
        both = self._weighted_increments(
            method, np.vstack([weights, np.eye(1, self.study.periods)])
        )
        head = np.concatenate([head_start(times, self.study.step, area) for area in areas])
        pairs = [(arm, self.sample.time[arm.part] == 0) for arm in self.arms]
        share = np.stack([share_at_zero(*pair) for pair in pairs], axis=1)[..., None]

        def with_jump(values: Floats, share: Floats) -> Floats:
            return values[..., :-1] + values[..., -1:] * share * head

        influence = replicates = None
        if both.replicates is not None:
            replicates = with_jump(both.replicates, self._replicates[method][..., -1:])
        if both.influence is not None:
            of_share = np.stack([share_influence(*pair) for pair in pairs], axis=2)[..., None]
            influence = with_jump(both.influence, share) + of_share * both.value[..., -1:] * head
        return Estimate(with_jump(both.value, share), influence, replicates)

    def _weighted_increments(self, method: str, weights: Floats) -> Estimate:
        value = self.runs[method].increments @ weights.T
        if method in self._replicates:
            return Estimate(value, replicates=self._replicates[method][..., :-1] @ weights.T)
        if not self._analytic(method):
            return Estimate(value)
        influence = np.empty((len(self.sample.arm), *value.shape))
        for arm in self.arms:
            if method == "ipcw":
                influence[:, :, arm.index] = ipcw_influence(arm, weights)
            else:
                rng = stream(self.spec.seed, method, arm.index, 2)
                run = Run(self.runs[method].draws, rng, whole_data=False)
                influence[:, :, arm.index] = aipcw_summands(arm, run, weights)
        return Estimate(value, influence)

    def _grid(self, method: str) -> Floats:
        sample, study = self.sample, self.study
        if method == "km":
            event_times = sample.time[sample.event > 0]
            return curve_grid(event_times, self.times, self.spec.horizon, CRUDE_CURVE_POINTS)
        edges = np.setdiff1d(np.arange(study.periods + 1), in_steps(self.times, study.step))
        return np.sort(np.concatenate([edges * study.step, self.times]))

    def curve(self, method: str) -> tuple[Floats, Estimate]:
        grid = self._grid(method)
        return grid, self._crude(grid) if method == "km" else self._on_grid(method, grid)

    def effective_sample(self, method: str) -> EffectiveSample | None:
        sample, propensity = self.sample, self.working.propensity
        if self._analytic(method) != INFLUENCE:
            return None
        if method == "km" or propensity is None:
            return EffectiveSample(sample, sample.weight, np.zeros(len(sample.arm)))
        return EffectiveSample(
            sample, sample.weight * self.working.treatment_weight[0], propensity.leverage
        )

    def is_step(self, method: str) -> bool:
        return method == "km"

    @property
    def propensity(self) -> Floats | None:
        return self.working.propensity.probability if self.working.propensity else None

    def at_risk(self, method: str, times: Floats) -> Floats:
        """A weighted method counts each subject at their stabilised weight."""
        period = np.clip(np.ceil(in_steps(times, self.study.step)) - 1, 0, self.study.periods - 1)
        numbers = []
        for arm in self.arms:
            weight = self.sample.weight[arm.part]
            if CENSORING in METHODS[method].needs:
                weight = arm.stabilised()[period.astype(int)]
            numbers.append(np.sum((self.sample.time[arm.part] >= times[:, None]) * weight, axis=1))
        return np.array(numbers)

    @property
    def hazard_ratio_methods(self) -> tuple[str, ...]:
        return ("crude", "ipcw") if self.spec.censoring or "ipcw" in self.runs else ("crude",)

    def hazard_ratio(self, method: str, happened: Flags) -> tuple[Floats, Floats]:
        sample, study, arms = self.sample, self.study, len(self.arms)
        unit = np.arange(len(sample.arm)) if sample.cluster is None else sample.cluster
        happened = happened & (study.subjects.event > 0)  # by the horizon
        if method == "crude":
            return hazard_ratio(None, sample.time, happened, sample.arm, sample.weight, unit, arms)
        weight = np.hstack([arm.stabilised() for arm in self.arms])
        period, who = np.nonzero(weight)
        edges = sample.snap(np.arange(study.periods + 1) * study.step)
        edges[0] = -1  # Period 0 includes time 0.
        last = period == study.subjects.rows[who] - 1
        stop = np.minimum(edges[period + 1], sample.time[who])
        rows = edges[period], stop, last & happened[who], sample.arm[who], weight[period, who]
        return hazard_ratio(*rows, unit[who], arms)

    def _risks_compared(self) -> list[Row]:
        if "gformula" not in self.runs or not self.spec.censoring:
            return []
        pairs = zip(self.arms, self.runs["gformula"].by_arm, strict=True)
        return [row for pair in pairs for row in risk_rows(self.sample, *pair)]

    @cached_property
    def covariate_means(self) -> list[Row]:
        if not self.spec.covariates:
            return []
        # The other methods set out from the dropouts' rows, whose future no data show.
        draws = max(CHECKED_PATHS // int(np.bincount(self.sample.arm).min()), 1)
        run = self.runs.get("gformula") or run_method("gformula", self.arms, draws, self.spec.seed)
        pairs = zip(self.arms, run.by_arm, strict=True)
        return [row for pair in pairs for row in covariate_rows(self.sample, *pair)]

    @cached_property
    def time_trends(self) -> list[Row]:
        return time_trend_rows(self.working, self.sample.cluster)

    @cached_property
    def randomisation(self) -> list[Row]:
        return [] if self.spec.treatment else randomisation_rows(self.sample, self.spec.formulas)

    def dr_bias(self) -> list[Row]:
        """The share of `dr`'s risk set that would already have had an event, by each time."""
        if "dr" not in self.runs:
            return []
        reached = np.ceil(in_steps(self.times, self.study.step)).clip(1).astype(int)
        return [
            {"check": "dr_bias", "model": "dr", "arm": arm, "time": time}
            | {"value": gains.extras["spent"][:periods].max(), "comparison": DR_SPENT}
            for arm, gains in zip(self.sample.arms, self.runs["dr"].by_arm, strict=True)
            for time, periods in zip(self.times, reached, strict=True)
        ]

    def diagnostics(self) -> Mapping[str, list[Row]]:
        return {
            "balance": tables.balance(self.spec, self.sample, self.working),
            "weights": tables.weights(self.sample, self.arms, np.arange(self.study.periods)),
            "models": tables.models(self.sample, self.working),
            "fit": [
                *self._risks_compared(),
                *self.covariate_means,
                *self.monte_carlo(),
                *tables.distributions(self.spec, self.study),
                *self.time_trends,
                *self.randomisation,
                *self.dr_bias(),
            ],
        }
