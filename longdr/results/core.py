"""The estimates, diagnostics and warnings of one analysis."""

import sys
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from types import FrameType
from typing import Any

import numpy as np
import polars as pl

from longdr.arguments import check_times
from longdr.arrays import Flags, Floats
from longdr.diagnostics.schemas import SCHEMAS, table
from longdr.diagnostics.weights import effective_size
from longdr.errors import LongdrWarning, listing, one_of
from longdr.inference.bootstrap import SMALL_SAMPLE
from longdr.inference.contrasts import against_reference
from longdr.inference.curve_tests import Sizes, supremum_test
from longdr.inference.estimate import Estimate
from longdr.inference.intervals import exponentiated, wald
from longdr.inference.large_sample import LargeSample
from longdr.inference.small_sample import SmallSample
from longdr.memory import FLOAT_BYTES, memory_errors_explained, require_memory
from longdr.parallel.threads import one_blas_thread
from longdr.results.analysis import (
    Analysis,
    MethodEstimates,
    effective_sample,
    group_noun,
    groups_of,
)
from longdr.results.footprint import COPIES_FOR_CURVES, spans
from longdr.results.layout import (
    ANY,
    Curve,
    Layout,
    Rule,
    clipped,
    completed,
    event_names,
    joined,
    vanishing,
    zeroed,
)
from longdr.results.sensitivity import Shifts, assumed, reference_tipping_points, sensitivity_tables
from longdr.results.subgroups import Subgroups
from longdr.results.warnings import follow_up_notes, interval_notes

NEED_LESS = "Ask for fewer times, or in fit_longitudinal a longer step."


class CoreResult:
    imputations = 0
    _announced = False

    def __init__(
        self, analysis: Analysis, estimates: Mapping[str, MethodEstimates], notes: Iterable[str]
    ) -> None:
        self._analysis = analysis
        self._curves: dict[str, Curve] = {}
        sample, groups = analysis.sample, groups_of(analysis)
        self._until = {name: groups.known_until(sample, each) for name, each in estimates.items()}
        self.family = analysis.family
        self.settings = analysis.settings
        self.level: float = self.settings["level"]
        self.methods = tuple(estimates)
        # Without their functions, which need not pickle.
        self.records = {name: replace(x, function=None) for name, x in analysis.methods.items()}
        self.pointwise = tuple(name for name, each in estimates.items() if each.area is None)
        self.recommended = min(analysis.methods.values(), key=lambda method: method.rank).name
        asked = self.methods if self.settings["inference"] == SMALL_SAMPLE else ()
        self._small = {
            name: found for name in asked if (found := effective_sample(analysis, groups, name))
        }
        self.inference = {
            name: estimate.inference + ", with small-sample limits" * (name in self._small)
            for name, estimate in estimates.items()
        }
        self.events, self.arms, self.cohort_arms = event_names(sample), groups.names, sample.arms
        self.treatment = None if sample.settings["treatment"] is None else sample.treatment
        self.strategies: dict[str, dict[str, Any]] = self.settings.get("strategies") or {}
        self.times: tuple[float, ...] = tuple(analysis.times.tolist())
        self.cohort_settings = sample.settings
        self.warnings: list[str] = []
        self._warn([*sample.notes, *notes, *follow_up_notes(analysis, estimates)])
        self._warn(interval_notes(analysis, estimates, self._small))
        self.risks, self.contrasts, self.restricted_means = self._tabulate(estimates)
        shifts = analysis.sensitivity() if hasattr(analysis, "sensitivity") else None
        self.sensitivity_method = shifts.method if shifts else None
        self._assumed: tuple[pl.DataFrame, pl.DataFrame] | None = None
        self._sensitivity: dict[str, pl.DataFrame] = {}
        self.sensitivity_risks: pl.DataFrame | None = None
        self.sensitivity: pl.DataFrame | None = None
        self.tipping_points: pl.DataFrame | None = None
        if shifts:
            self._assume(*self._tabulate_sensitivity(shifts, estimates))
        self._divide([])

    def _assume(self, risks: pl.DataFrame, differences: pl.DataFrame) -> None:
        self._assumed, layout = (risks, differences), self._layout("", self._analysis.times)
        self._sensitivity = sensitivity_tables(risks, differences, layout)
        self._reference_tipping = reference_tipping_points(differences, layout)
        vars(self).update(self._sensitivity)

    def _divide(self, subgroups: list[Subgroups]) -> None:
        layouts = [self._layout(method, self._analysis.times) for method in self.methods]
        self._subgroups = subgroups
        self.subgroups = pl.concat(each.table(layouts) for each in subgroups) if subgroups else None

    def _warn(self, notes: Iterable[str]) -> None:
        for note in notes:
            if note not in self.warnings:
                self.warnings.append(note)
                if self._announced:
                    warnings.warn(note, LongdrWarning, stacklevel=_frames_inside_package())

    def _announce(self) -> None:
        """Raise the warnings, now that this is known to be the result that the user gets."""
        notes, self.warnings, self._announced = self.warnings, [], True
        self._warn(notes)

    def _completed(self, method: str, estimate: Estimate, times: Floats) -> Estimate:
        prepared = self._rule(method, times).prepared(estimate)
        sample, until = self._analysis.sample, self._until[method]
        by_unit = prepared.clustered(sample.cluster)
        by_unit = by_unit if method in self._small else by_unit.compact()
        risk = completed(by_unit, sample, times, until, clustered=False)
        return zeroed(risk, vanishing(risk))

    def _rule(self, method: str, times: Floats) -> Rule:
        if method in self._small:
            return SmallSample(self.level, self._small[method], times)
        return LargeSample(self.level)

    def _layout(self, method: str, times: Floats) -> Layout:
        return Layout(method, self.events, self.arms, times)

    def _tabulate(self, estimates: Mapping[str, MethodEstimates]) -> tuple[pl.DataFrame, ...]:
        tables, outside, zero, sparse = [], {}, {}, {}
        for method, estimate in estimates.items():
            pieces = [self._tabulate_span(method, estimate, span) for span in spans(estimate.risk)]
            risks, contrasts, means, *flags = zip(*pieces, strict=True)
            tables.append([joined(each) for each in (risks, contrasts, means)])
            outside[method], zero[method], sparse[method] = (np.concatenate(x, -1) for x in flags)
        self._warn_where(
            outside,
            "An estimated risk fell outside [0, 1] and is clipped ({}). Extreme weights or very "
            "few events are the usual cause: see diagnostics['weights'], or try truncate=0.99.",
        )
        self._warn_where(
            zero, "A risk is zero, so the risk ratio is null ({}). Use the risk difference there."
        )
        self._warn_where(
            sparse,
            "Events are so few that some bootstrap replicates have a zero risk, so the risk "
            "ratio's limits come from the delta method ({}). Prefer the risk difference there.",
        )
        return tuple(pl.concat(each) for each in zip(*tables, strict=True))

    def _tabulate_span(
        self, method: str, estimate: MethodEstimates, span: slice
    ) -> tuple[pl.DataFrame, pl.DataFrame, pl.DataFrame, Flags, Flags, Flags]:
        sample, times = self._analysis.sample, self._analysis.times[span]
        layout, rule = self._layout(method, times), self._rule(method, times)
        until = self._until[method]
        risk = completed(rule.prepared(estimate.risk.during(span)), sample, times, until)
        none = vanishing(risk)
        risk, outside = clipped(zeroed(risk, none))
        area = estimate.area and completed(
            rule.prepared(estimate.area.during(span)), sample, times, until
        )
        area = area and zeroed(area, none)
        contrasts, zero, sparse = layout.contrasts(risk, area, rule)
        means = layout.restricted_means(area, rule)
        return layout.risks(risk, rule), contrasts, means, outside, zero, sparse

    def _tabulate_sensitivity(
        self, shifts: Shifts, estimates: Mapping[str, MethodEstimates]
    ) -> tuple[pl.DataFrame, pl.DataFrame]:
        sample, times, method = self._analysis.sample, self._analysis.times, shifts.method
        rule, shape = self._rule(method, times), shifts.shift.value.shape
        main = completed(rule.prepared(estimates[method].risk), sample, times, self._until[method])
        # A rule takes (events, groups, times), so the assumptions pass for further events.
        flat = shifts.shift.linear(lambda x: x.reshape(*x.shape[:-4], -1, *shape[2:]))
        flat = rule.prepared(flat).clustered(sample.cluster)
        shift = flat.linear(lambda x: x.reshape(*x.shape[:-3], *shape))
        return assumed(shifts, main, shift, self._layout(method, times), rule)

    def _warn_where(self, flagged: dict[str, Flags], template: str) -> None:
        if methods := [method for method, flags in flagged.items() if flags.any()]:
            anywhere = np.any(list(flagged.values()), axis=(0, 2))
            events = listing(np.array(self.events)[anywhere.any(axis=1)])
            times = listing(f"{time:g}" for time in np.array(self.times)[anywhere.any(axis=0)])
            self._warn([template.format(f"{events} at time {times}, by {listing(methods, 9)}")])

    @memory_errors_explained("A curve", NEED_LESS)
    def _curve(self, method: str | None) -> Curve:
        method = one_of("method", method or self.recommended, self.methods)
        if method not in self._curves:
            with one_blas_thread():
                self._curves[method] = self._compute_curve(method)
        return self._curves[method]

    def _whole_curve(self, method: str, times: Floats | None = None) -> tuple[Floats, Estimate]:
        """`times` are another imputation's, and differ only if outcomes were imputed."""
        grid, estimate = self._analysis.curve(method)
        if times is not None and not np.array_equal(times, grid):
            errors = self.settings["inference"] != "none"
            grid, estimate = times, self._analysis.risks_at(method, times, errors)
        size = COPIES_FOR_CURVES * FLOAT_BYTES * estimate.size
        require_memory(size, f"A band at {len(grid):,} times", NEED_LESS)
        estimate = self._completed(method, estimate, grid)
        return grid, clipped(estimate)[0]

    @property
    def _sizes(self) -> Sizes:
        sample, members = self._analysis.sample, groups_of(self._analysis).members
        units = len(sample.arm) if sample.cluster is None else int(sample.cluster.max()) + 1
        subjects = [effective_size(sample.weight[own]) if own.any() else 1 for own in members]
        return Sizes(np.array(subjects, dtype=float), max(units - 2, 1))

    def _tested(self, grid: Floats) -> slice:
        return slice(int(np.searchsorted(grid, self.times[-1], side="right")))

    def _compute_curve(self, method: str) -> Curve:
        (grid, risk), seed = self._whole_curve(method), self.settings["seed"]
        layout, rule, tested = (
            self._layout(method, grid),
            self._rule(method, grid),
            self._tested(grid),
        )
        table, limits = layout.curves(risk, rule, seed), rule.difference(risk)
        early = risk.during(tested)
        compared = early.linear(against_reference), limits.during(tested)
        supremum = supremum_test(early, *compared, self._sizes, seed)
        return Curve(table, layout.comparison(limits).drop("p"), supremum)

    def _prepare(self, curves: Iterable[str] | None = None, tables: Iterable[str] = ()) -> None:
        """Says what will be asked for, so that imputations are refitted once for it all."""

    def curve(self, method: str | None = None) -> pl.DataFrame:
        """One method's rows of `curves`.

        Parameters
        ----------
        method : str, optional
            One of `methods`; by default the recommended one.

        Returns
        -------
        polars.DataFrame
            The columns of `curves`.

        Examples
        --------
        >>> import longdr
        >>> cohort = longdr.datasets.VanHage().sample(300).cohort
        >>> result = longdr.fit_baseline(cohort, times=[0.8])
        >>> result.curve().select("time", "risk").row(0)
        (0.0, 0.0)

        References
        ----------
        The tables, plots and report are described in docs/report.md.
        """
        return self._curve(method).risks

    def difference_curve(self, method: str | None = None) -> pl.DataFrame:
        """One method's risk difference over time, with pointwise limits.

        Parameters
        ----------
        method : str, optional
            One of `methods`; by default the recommended one.

        Returns
        -------
        polars.DataFrame
            method, event, arm, reference, time, estimate, se, lower, upper. Empty if there is
            only one group.

        Examples
        --------
        >>> import longdr
        >>> cohort = longdr.datasets.VanHage().sample(300).cohort
        >>> result = longdr.fit_baseline(cohort, times=[0.8])
        >>> result.difference_curve().select("time", "estimate").row(0)
        (0.0, 0.0)

        References
        ----------
        Limits and tables are defined in docs/inference.md.
        """
        return self._curve(method).differences

    def is_step(self, method: str) -> bool:
        """Whether a method's curve is a step function, rather than linear between its times.

        Parameters
        ----------
        method : str
            One of `methods`.

        Returns
        -------
        bool

        Examples
        --------
        >>> import longdr
        >>> cohort = longdr.datasets.VanHage().sample(300).cohort
        >>> result = longdr.fit_baseline(cohort, times=[0.8])
        >>> result.is_step("crude")
        True

        References
        ----------
        The tables, plots and report are described in docs/report.md.
        """
        return self._analysis.is_step(one_of("method", method, self.methods))

    @cached_property
    def curves(self) -> pl.DataFrame:
        """Risks over time, with pointwise limits and a band for each whole curve.

        Returns
        -------
        polars.DataFrame
            method, event, arm, time, risk, lower, upper, band_lower, band_upper.

        Examples
        --------
        >>> import longdr
        >>> cohort = longdr.datasets.VanHage().sample(300).cohort
        >>> result = longdr.fit_baseline(cohort, times=[0.8])
        >>> (result.curves["band_lower"] <= result.curves["lower"]).all()
        True

        References
        ----------
        Limits and tables are defined in docs/inference.md.
        """
        self._prepare(self.methods)
        return pl.concat([self.curve(method) for method in self.methods])

    @property
    def hazard_ratio_horizon(self) -> float:
        """The end of the follow-up that the hazard ratios average over.

        Returns
        -------
        float
            The analysis's `horizon` if it has one, and otherwise the last follow-up time.

        Examples
        --------
        >>> import longdr
        >>> cohort = longdr.datasets.VanHage().sample(300).cohort
        >>> result = longdr.fit_baseline(cohort, times=[0.8])
        >>> result.hazard_ratio_horizon > 0.8
        True

        References
        ----------
        Limits and tables are defined in docs/inference.md.
        """
        horizon = self.settings.get("horizon")
        return float(self._analysis.sample.time.max() if horizon is None else horizon)

    @cached_property
    @memory_errors_explained("A hazard ratio", NEED_LESS)
    def hazard_ratios(self) -> pl.DataFrame:
        """Cause-specific hazard ratios against the reference, up to `hazard_ratio_horizon`.

        Returns
        -------
        polars.DataFrame
            method, event, arm, reference, estimate, se, lower, upper, p, horizon. `se` is robust
            and on the log scale. Empty if there is only one group.

        Examples
        --------
        >>> import longdr
        >>> cohort = longdr.datasets.VanHage().sample(300).cohort
        >>> result = longdr.fit_baseline(cohort, times=[0.8])
        >>> result.hazard_ratios.select("method", "arm", "reference").row(0)
        ('crude', '1', '0')

        References
        ----------
        Limits and tables are defined in docs/inference.md.
        """
        ratios = self._hazard_ratios()
        if events := ratios.filter(pl.col("estimate").is_null())["event"].to_list():
            one = "an arm" if group_noun(self._analysis) == "arm" else "a strategy"
            self._warn(
                [
                    f"A hazard ratio for {listing(dict.fromkeys(events))} is null: {one} has no "
                    "such event while another is at risk. Use the risk difference."
                ]
            )
        return ratios

    def _hazard_ratios(self) -> pl.DataFrame:
        codes, frames = list(range(1, len(self.events) + 1)), []
        marks = [codes if name == ANY else [code] for code, name in enumerate(self.events, 1)]
        for method in self._analysis.hazard_ratio_methods if len(self.arms) > 1 else [""]:
            fits = np.empty((len(marks), 2, 0))
            if len(self.arms) > 1:
                fits = np.array([self._analysis.hazard_ratio(method, each) for each in marks])
            log_ratio, se = np.moveaxis(fits, 1, 0)[..., None]
            limits = exponentiated(wald(log_ratio, se, self.level))
            frames.append(self._layout(method, np.zeros(1)).comparison(limits).drop("time"))
        return pl.concat(frames).with_columns(horizon=pl.lit(self.hazard_ratio_horizon))

    @cached_property
    @memory_errors_explained("A diagnostic table", NEED_LESS)
    def diagnostics(self) -> dict[str, pl.DataFrame]:
        """The checks of the data, the weights and the working models.

        Returns
        -------
        dict of str to polars.DataFrame
            A frame that does not apply is empty. The manual's page on the report has the columns.

        Examples
        --------
        >>> import longdr
        >>> cohort = longdr.datasets.VanHage().sample(300).cohort
        >>> result = longdr.fit_baseline(cohort, times=[0.8])
        >>> list(result.diagnostics)
        ['counts', 'balance', 'weights', 'models', 'fit']

        References
        ----------
        The tables, plots and report are described in docs/report.md.
        """
        return self._diagnostics()

    def _diagnostics(self) -> dict[str, pl.DataFrame]:
        rows = self._analysis.diagnostics()
        return {"counts": self.counts, **{name: table(name, rows[name]) for name in SCHEMAS}}

    @cached_property
    def _biases(self) -> pl.DataFrame:
        """The rows of "fit" that find a method biased. Printing asks, so it is kept cheap."""
        if not any(method.right_if or method.caveat for method in self.records.values()):
            checks = table("fit", [])
        elif "diagnostics" not in vars(self) and hasattr(self._analysis, "bias_checks"):
            checks = table("fit", self._analysis.bias_checks())
        else:
            checks = self.diagnostics["fit"]
        return checks.filter(
            pl.col("check").str.ends_with("_bias"),
            pl.col("model").is_in(self.methods),
            pl.col("value") > pl.col("comparison"),
        )

    @property
    def counts(self) -> pl.DataFrame:
        """Subjects, exclusions, events and censorings by the cohort's arms, over all follow-up.

        Returns
        -------
        polars.DataFrame
            arm, kind, name, count.

        Examples
        --------
        >>> import longdr
        >>> cohort = longdr.datasets.VanHage().sample(300).cohort
        >>> result = longdr.fit_baseline(cohort, times=[0.8])
        >>> result.counts.filter(kind="subjects")["count"].sum()
        300

        References
        ----------
        The tables, plots and report are described in docs/report.md.
        """
        return self._analysis.sample.counts

    def at_risk(self, times: Any, method: str | None = None) -> pl.DataFrame:
        """The numbers at risk by arm or strategy, weighted where the method weights.

        Parameters
        ----------
        times : float or sequence of float
            Any times, in the unit of follow-up.
        method : str, optional
            One of `methods`; by default the recommended one.

        Returns
        -------
        polars.DataFrame
            arm, time, at_risk.

        Examples
        --------
        >>> import longdr
        >>> cohort = longdr.datasets.VanHage().sample(300).cohort
        >>> result = longdr.fit_baseline(cohort, times=[0.8])
        >>> result.at_risk([0])["at_risk"].sum()
        300.0

        References
        ----------
        The tables, plots and report are described in docs/report.md.
        """
        times = check_times(times)
        method = one_of("method", method or self.recommended, self.methods)
        numbers = self._at_risk(method, times)
        arms = [arm for arm in self.arms for _ in times]
        return pl.DataFrame(
            {"arm": arms, "time": np.tile(times, len(self.arms)), "at_risk": numbers.ravel()}
        )

    def _at_risk(self, method: str, times: Floats) -> Floats:
        return self._analysis.at_risk(method, self._analysis.sample.snap(times))


def _frames_inside_package() -> int:
    """The stack level that makes a warning point at the user's own line."""
    package = str(Path(__file__).parents[1])
    frame: FrameType | None = sys._getframe(1)
    level = 1
    while frame is not None and (
        frame.f_code.co_filename.startswith(package)
        or frame.f_globals.get("__name__") in ("functools", "contextlib")
    ):
        frame, level = frame.f_back, level + 1
    return level
