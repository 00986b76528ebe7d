"""What a trial report takes from whole curves: restricted means, quantiles and tests."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from longdr.arguments import check_methods, check_probabilities
from longdr.arrays import Floats
from longdr.inference.quantiles import LimitSearch, quantiles
from longdr.memory import memory_errors_explained
from longdr.parallel.threads import one_blas_thread
from longdr.results.analysis import groups_of
from longdr.results.core import NEED_LESS, CoreResult
from longdr.results.layout import clipped


class Summaries(CoreResult):
    @cached_property
    def tests(self) -> pl.DataFrame:
        """Tests that an arm's whole curve, up to the last of `times`, is the reference's.

        Returns
        -------
        polars.DataFrame
            method, event, arm, reference, test, statistic, p. The "supremum" test's statistic is
            the largest difference in standard errors, and the "area" test's is the signed area
            between the curves. Null for a `Binomial` model, which has no curve.

        Examples
        --------
        >>> import longdr
        >>> cohort = longdr.datasets.VanHage().sample(300).cohort
        >>> result = longdr.fit_baseline(cohort, times=[0.8])
        >>> result.tests.filter(event="any")["test"].to_list()
        ['supremum', 'area']

        References
        ----------
        The tests are described in docs/summaries.md.
        """
        self._prepare(self.methods)
        return pl.concat(self._tests(method) for method in self.methods)

    def _tests(self, method: str) -> pl.DataFrame:
        area = self.contrasts.filter(method=method, measure="time_lost", time=self.times[-1])
        supremum = self._curve(method).supremum * (np.nan if method in self.pointwise else 1)
        by_area = area.select("estimate", "p").to_numpy().T.reshape(supremum.shape)
        statistic, p = np.stack([supremum, by_area], axis=-1)
        table = self._layout(method, np.zeros(2)).frame({"statistic": statistic, "p": p}, True)
        names = pl.Series("test", ["supremum", "area"] * len(area), pl.String)
        return table.drop("time").insert_column(4, names)

    @memory_errors_explained("A quantile", NEED_LESS)
    def quantiles(self, probabilities: Any = None, methods: Any = None) -> pl.DataFrame:
        """The times by which the risk reaches given probabilities, such as the median.

        They cover all follow-up, or in the longitudinal family that up to the horizon.

        Parameters
        ----------
        probabilities : float or sequence of float, optional
            Risks between 0 and 1. By default those of the analysis: 0.25 and 0.5.
        methods : str or sequence of str, optional
            By default all that were run.

        Returns
        -------
        polars.DataFrame
            method, event, arm, probability, time, lower, upper. Each is null if it is not reached,
            and for a `Binomial` model, which has no curve.

        Examples
        --------
        >>> import longdr
        >>> table = {"days": [2, 3, 5, 8], "died": [1, 1, 1, 0]}
        >>> cohort = longdr.Cohort(table, time="days", status="died", events={"death": 1})
        >>> result = longdr.fit_baseline(cohort, times=[4], methods="crude")
        >>> result.quantiles([0.5, 0.9])["time"].to_list()
        [4.0, None]

        References
        ----------
        Brookmeyer and Crowley (1982). See also docs/summaries.md.
        """
        asked = self.settings["probabilities"] if probabilities is None else probabilities
        chosen = check_probabilities(asked)
        methods = check_methods(methods, dict.fromkeys(self.methods))
        keys = {method: (method, *chosen) for method in methods}
        if new := [method for method in methods if keys[method] not in self._quantiles]:
            with one_blas_thread():
                found = self._find_quantiles(new, chosen)
            self._quantiles |= {keys[method]: table for method, table in found.items()}
        return pl.concat(self._quantiles[key] for key in keys.values())

    @cached_property
    def _quantiles(self) -> dict[tuple[Any, ...], pl.DataFrame]:
        return {}

    @property
    def _event_times(self) -> Floats:
        sample = self._analysis.sample
        end = sample.snap([self.hazard_ratio_horizon])[0]
        return np.unique(sample.time[(sample.event > 0) & (sample.time <= end)])

    def _find_quantiles(self, methods: list[str], probabilities: Floats) -> dict[str, pl.DataFrame]:
        groups, end = groups_of(self._analysis), self.hazard_ratio_horizon
        ends = np.minimum(np.max(groups.time * groups.members, axis=1), end)
        steps = [method for method in methods if self.is_step(method)]
        self._prepare({*methods} - {*steps, *self.pointwise})
        searched, tables = self._search(steps, probabilities), {}
        for method in methods:
            times = self._event_times
            if method in searched:
                curves = searched[method].curves
            elif method in self.pointwise or not len(times):
                curves = np.full((3, len(self.events), len(self.arms), len(times)), np.nan)
            else:
                times = np.union1d(times, [end])
                curves = self._interpolated(method, times)
            found = quantiles(times, curves, probabilities, ends)
            columns = dict(zip(("reached", "lower", "upper"), found, strict=True))
            table = self._layout(method, probabilities).frame(columns)
            tables[method] = table.rename({"time": "probability", "reached": "time"})
        return tables

    def _interpolated(self, method: str, times: Floats) -> Floats:
        table, shape = self.curve(method), (3, len(self.events), len(self.arms), -1)
        curves = table.select("risk", "lower", "upper").to_numpy().T.reshape(shape)
        grid = table["time"].to_numpy()[: curves.shape[-1]]
        return np.apply_along_axis(lambda values: np.interp(times, grid, values), -1, curves)

    def _search(self, methods: list[str], probabilities: Floats) -> dict[str, LimitSearch]:
        """The methods go through each round together, since imputations are refitted for it."""
        times = self._event_times
        if not methods or not len(times):
            return {}
        searches = {
            method: LimitSearch(risk[0], probabilities, self._analysis.is_rough(method))
            for method, risk in self._risks_at(dict.fromkeys(methods, times), False).items()
        }
        while self.settings["inference"] != "none":
            wanted = {method: search.wanted() for method, search in searches.items()}
            if not (asked := {m: times[places] for m, places in wanted.items() if len(places)}):
                break
            for method, (risk, _, *limits) in self._risks_at(asked, True).items():
                searches[method].add(wanted[method], np.array(limits) - risk)
        return searches

    def _risks_at(self, asked: Mapping[str, Floats], limits: bool) -> dict[str, Floats]:
        """Each method's risk, with `limits` also its se, lower and upper, as (4, events, ...)."""
        found = {}
        for method, times in asked.items():
            estimate = self._analysis.risks_at(method, times, limits)
            risk = clipped(self._completed(method, estimate, times))[0]
            found[method] = risk.value[None]
            if limits:
                at = self._rule(method, times).risk(risk)
                found[method] = np.array([risk.value, at.se, at.lower, at.upper])
        return found
