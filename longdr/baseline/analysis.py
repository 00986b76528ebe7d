"""A fitted baseline analysis, as a `Result` asks for it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from longdr.arrays import Flags, Floats
from longdr.baseline.arguments import Specification
from longdr.baseline.estimands import Estimands
from longdr.baseline.footprint import require_room_for_curve, times_at_once
from longdr.baseline.influence import Sums, sums_by_arm
from longdr.baseline.methods import METHODS, estimate, in_one_group, share_sweeps
from longdr.baseline.replicate import Replicate
from longdr.baseline.study import Formulas
from longdr.baseline.tables import Diagnostics
from longdr.baseline.working_models import WorkingModels
from longdr.diagnostics.schemas import Row
from longdr.inference.bootstrap import SMALL_SAMPLE, Bootstrap, run_bootstrap
from longdr.inference.effective_sample import EffectiveSample
from longdr.inference.estimate import Estimate
from longdr.models.hazard_ratio import hazard_ratio
from longdr.results.analysis import MethodEstimates
from longdr.results.method import EVENT, TREATMENT, Method
from longdr.sample.sample import Sample

# Curves of up to this many (subject, event, time) cells keep their sums for the next method.
CELLS_KEPT = 2_500_000


class BaselineAnalysis:
    family = "baseline"

    def __init__(
        self, sample: Sample, spec: Specification, formulas: Formulas, models: WorkingModels
    ) -> None:
        self.sample, self.spec, self.models, self.study = sample, spec, models, models.study
        self.times = spec.times
        self.settings: dict[str, Any] = spec.settings
        self.tables = Diagnostics(sample, spec, formulas, models)
        self.hazard_ratio_methods = ["crude", "weighted"][: 2 if spec.treatment_terms else 1]
        self._analytic = spec.inference in ("auto", "influence", SMALL_SAMPLE)
        self._bootstrapped: dict[str, Estimate] = {}  # risks and areas on the curves' grid
        self._curve_sums: list[Sums] = []

    @property
    def methods(self) -> dict[str, Method]:
        records = (METHODS[name] for name in self.spec.methods)
        return {each.name: each if self.sample.has_arms else in_one_group(each) for each in records}

    def _sums(self, times: Floats, areas: bool, kept: bool = True) -> list[Sums]:
        estimands, shared = (
            Estimands(times, self.study.events, areas),
            share_sweeps(self.spec.methods),
        )
        return sums_by_arm(self.models, estimands, self._analytic, shared and kept)

    def bootstrap(self, bootstrap: Bootstrap) -> list[str]:
        """Resample once for the requested times and the curves alike; return any warning."""
        sample, methods = self.sample, self.spec.methods
        whole = self._in_pieces(methods, self.study.grid, areas=True)
        values = np.array([each.value for each in whole.values()])
        statistic = Replicate(self.study, methods, self.models.start, ~np.isnan(values))
        replicates, notes = run_bootstrap(
            statistic, sample.weight, sample.arm, sample.cluster, bootstrap, self.spec.seed
        )
        for k, method in enumerate(methods):
            self._bootstrapped[method] = Estimate(values[k], replicates=replicates[:, k])
        return notes

    def estimates(self) -> dict[str, MethodEstimates]:
        methods, is_binomial = self.spec.methods, self.spec.is_binomial
        times, areas = self.study.times, not all(map(is_binomial, methods))
        direct = {} if self._bootstrapped else self._in_pieces(methods, times, areas)
        estimates = {}
        for method in methods:
            both = self._replicated(method, times) or direct[method]
            area = None if is_binomial(method) else _kind(both, 1)
            estimates[method] = MethodEstimates(_kind(both, 0), area, self._describe(method, both))
        return estimates

    def _in_pieces(self, methods: list[str], times: Floats, areas: bool) -> dict[str, Estimate]:
        """A few times at once, since a sweep holds many arrays of subjects by times."""
        study, kept = self.study, len(methods) > 1
        # Without an influence function, only the pseudo-values are kept by subject and time.
        by_subject = self._analytic or "pseudo_dr" in methods
        at_once = times_at_once(study, areas) if by_subject else len(times)
        if len(times) <= at_once:
            sums = self._sums(times, areas, kept)
            return {method: estimate(sums, method) for method in methods}
        shape = (1 + areas, study.events, len(study.arms), len(times))
        whole = {
            method: Estimate(
                np.empty(shape), np.empty((len(study.order), *shape)) if self._analytic else None
            )
            for method in methods
        }
        for first in range(0, len(times), at_once):
            part = slice(first, first + at_once)
            sums = self._sums(times[part], areas, kept)
            for method, each in whole.items():
                piece = estimate(sums, method)
                each.value[..., part] = piece.value
                if each.influence is not None:
                    each.influence[..., part] = piece.influence
        return whole

    def _replicated(self, method: str, times: Floats) -> Estimate | None:
        if method not in self._bootstrapped:
            return None
        places = np.searchsorted(self.study.grid, times)
        return self._bootstrapped[method].linear(lambda values: values[..., places])

    def _describe(self, method: str, estimate: Estimate) -> str:
        if estimate.replicates is not None:
            return f"bootstrap, {len(estimate.replicates)} replicates"
        if estimate.influence is None:
            return "none"
        return "influence function" + (", pseudo-values held fixed" * (method == "pseudo_dr"))

    def curve(self, method: str) -> tuple[Floats, Estimate]:
        # The requested times keep the user's own spelling, which may differ in the last digits.
        between = np.setdiff1d(self.study.grid, self.study.times)
        shown = self.times if self.spec.is_binomial(method) else np.union1d(between, self.times)
        grid = self.sample.snap(shown)
        return shown, _kind(self._replicated(method, grid) or self._on_grid(method, grid), 0)

    def _on_grid(self, method: str, grid: Floats) -> Estimate:
        cells = len(self.study.order) * self.study.events
        if self._analytic:
            require_room_for_curve(self.study, len(grid))
            if cells * len(grid) <= CELLS_KEPT and not self.spec.is_binomial(method):
                self._curve_sums = self._curve_sums or self._sums(grid, areas=False)
                return estimate(self._curve_sums, method)
        return self._in_pieces([method], grid, areas=False)[method]

    def effective_sample(self, method: str) -> EffectiveSample | None:
        if not self._analytic:
            return None
        uses, propensity = METHODS[method].needs, self.models.population.propensity
        leverage = self.models.event_leverage if EVENT in uses else np.zeros(len(self.study.arm))
        if TREATMENT in uses and propensity is not None:
            leverage = np.maximum(leverage, propensity.leverage)
        weight = self._subject_weight(TREATMENT in uses)
        return EffectiveSample(self.sample, weight, self.study.unsorted(leverage))

    def is_step(self, method: str) -> bool:
        return not self.spec.is_binomial(method)

    @property
    def propensity(self) -> Floats | None:
        fitted = self.models.population.propensity
        return None if fitted is None else self.study.unsorted(fitted.probability.T).T

    def _subject_weight(self, for_treatment: bool) -> Floats:
        """Sampling weights, times treatment weights that for the ate are stabilised."""
        sample = self.sample
        if not for_treatment:
            return sample.weight
        weight = sample.weight * self.tables.treatment_weight
        if self.spec.target == "ate":
            weight *= (np.bincount(sample.arm, sample.weight) / sample.weight.sum())[sample.arm]
        return weight

    def at_risk(self, method: str, times: Floats) -> Floats:
        sample, weight = self.sample, self._subject_weight(TREATMENT in METHODS[method].needs)
        return np.transpose([np.bincount(sample.arm, weight * (sample.time >= t)) for t in times])

    def hazard_ratio(self, method: str, happened: Flags) -> tuple[Floats, Floats]:
        sample, weight = self.sample, self._subject_weight(method == "weighted")
        unit = np.arange(len(weight)) if sample.cluster is None else sample.cluster
        rows = None, sample.time, happened, sample.arm, weight, unit
        return hazard_ratio(*rows, len(sample.arms), self.tables.formulas.adjustment)

    def diagnostics(self) -> Mapping[str, list[Row]]:
        return self.tables.rows()


def _kind(both: Estimate, kind: int) -> Estimate:
    """The risks (0) or the areas (1)."""
    return both.linear(lambda values: values[..., kind, :, :, :])
