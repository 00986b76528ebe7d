"""A result over imputed copies of the data. It holds the fitted models of the first copy alone."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from longdr.arrays import Floats
from longdr.cohort.imputations import stacked
from longdr.errors import one_of
from longdr.inference.bootstrap import SMALL_SAMPLE
from longdr.inference.intervals import critical_value
from longdr.inference.rubin import mean, rubin
from longdr.parallel.progress import tracked
from longdr.parallel.threads import one_blas_thread
from longdr.results import pooling
from longdr.results.base import BaseResult
from longdr.results.layout import Curve
from longdr.results.repeated_warnings import over_imputations
from longdr.results.subgroups import MISSING, pool_subgroups

AT_ONCE = ("risks", "contrasts", "restricted_means", "counts")
ON_FIRST_USE = ("hazard_ratios", "diagnostics", "propensities")


class Pooled(BaseResult):
    """What is computed on first use refits the other copies, so that memory stays flat."""

    def __init__(
        self,
        copies: Iterable[BaseResult],
        labels: Sequence[str],
        refit: Callable[[str], BaseResult],
    ) -> None:
        kept: list[dict[str, Any]] = []
        for copy in copies:
            if not kept:
                vars(self).update(vars(copy), _first=copy, _curves={}, warnings=[])
                self._pools: dict[str, pooling.CurvePool] = {}
                self._grids: dict[str, Floats] = {}
                self._gathered: dict[str, list[Any]] = {}
                self._times_seen: Floats = np.empty(0)
            names = (*AT_ONCE, "_assumed", "_subgroups", "warnings", "_biases")
            kept.append({name: getattr(copy, name) for name in names})
            kept[-1]["checksums"] = copy._analysis.sample.checksums
            self._times_seen = np.union1d(self._times_seen, copy._event_times)
            if isinstance(self.settings["inference"], dict):  # A bootstrap is not to be repeated.
                self._gather(copy, self.methods, ("diagnostics",))
            del copy
        self._first: BaseResult
        self._labels, self._refit, self.imputations = labels, refit, len(labels)
        self._pool({name: [each[name] for each in kept] for name in kept[0]})

    def _pool(self, every: dict[str, list[Any]]) -> None:
        level = self.level
        self.risks = pooling.pool_risks(every["risks"], level, information=True)
        self.contrasts = pooling.pool_contrasts(every["contrasts"], level)
        means = pooling.pool_estimates(every["restricted_means"], level)
        self.restricted_means = means.with_columns(pl.col("lower", "upper").clip(0, "time"))
        self._counts, self._checksums = (
            pooling.pool_diagnostics(every["counts"]),
            every["checksums"],
        )
        self._biases = pooling.pool_diagnostics(every["_biases"])
        if self._assumed is not None:
            risks, differences = zip(*every["_assumed"], strict=True)
            self._assume(
                pooling.pool_risks(risks, level), pooling.pool_estimates(differences, level)
            )
        by_variable = zip(*every["_subgroups"], strict=True)
        self._divide([pool_subgroups(copies, level) for copies in by_variable])
        self._warn(
            f"The subgroup {each.variable} = {name} is not in every imputation, so it is null."
            for k, each in enumerate(self._subgroups)
            for name in each.levels
            if name != MISSING and any(name not in own[k].levels for own in every["_subgroups"])
        )
        self.inference = {
            method: kind.partition(", with")[0] + f", pooled over {self.imputations} imputations"
            for method, kind in self.inference.items()
        }
        self._warn(over_imputations(every["warnings"]))
        if self.settings["inference"] == SMALL_SAMPLE:
            self._warn(
                [
                    f'With imputations, inference="{SMALL_SAMPLE}" corrects the standard errors '
                    "for leverage, but the limits are Rubin's, which do not allow for few events."
                ]
            )

    def _copies(self) -> Iterator[BaseResult]:
        yield self._first
        yield from tracked("Refitting the imputations", self._refit, self._labels[1:])

    def _gather(self, copy: BaseResult, curves: Iterable[str], tables: Iterable[str]) -> None:
        for method in curves:
            with one_blas_thread():
                self._grids[method], risk = copy._whole_curve(method, self._grids.get(method))
                self._pools.setdefault(method, pooling.CurvePool()).add(risk)
        for name in tables:
            found, so_far = getattr(copy, name), self._gathered.setdefault(name, [])
            if name == "propensities" and so_far and found is not None:  # by subject, so summed
                earlier = so_far.pop().join(found, ["id", "of"], maintain_order="left")
                total = pl.sum_horizontal("probability", "probability_right")
                found = earlier.select("id", "arm", "of", probability=total)
            so_far.append(found)

    def _prepare(self, curves: Iterable[str] | None = None, tables: Iterable[str] = ()) -> None:
        """One pass over the copies gathers these, or by default all that `save` needs."""
        if curves is None:
            curves, tables = self.methods, ON_FIRST_USE
        curves = [method for method in curves if method not in self._pools]
        tables = [name for name in tables if name not in self._gathered]
        try:
            for copy in self._copies() if curves or tables else ():
                self._gather(copy, curves, tables)
                del copy
        except BaseException:  # A later call must not pool only some of the copies.
            self._pools = {name: x for name, x in self._pools.items() if name not in curves}
            self._gathered = {name: x for name, x in self._gathered.items() if name not in tables}
            raise

    def _tables(self, name: str) -> list[Any]:
        self._prepare((), [name])
        return self._gathered[name]

    def _compute_curve(self, method: str) -> Curve:
        self._prepare([method])
        grid = self._grids[method]
        arguments = self.level, self.settings["seed"], self._tested(grid), self._sizes
        return self._pools[method].curve(self._layout(method, grid), *arguments)

    def _hazard_ratios(self) -> pl.DataFrame:
        return pooling.pool_estimates(self._tables("hazard_ratios"), self.level, logs=True)

    def _diagnostics(self) -> dict[str, pl.DataFrame]:
        copies = self._tables("diagnostics")
        return {name: pooling.pool_diagnostics([x[name] for x in copies]) for name in copies[0]}

    @property
    def counts(self) -> pl.DataFrame:
        return self._counts

    @property
    def propensities(self) -> pl.DataFrame | None:
        if self._analysis.propensity is None:
            return None
        (total,) = self._tables("propensities")
        return total.with_columns(pl.col("probability") / self.imputations)

    def _at_risk(self, method: str, times: Floats) -> Floats:
        key = method, times.tobytes()
        if key not in self._numbers:
            self._numbers[key] = mean(np.array([x._at_risk(method, times) for x in self._copies()]))
        return self._numbers[key]

    @cached_property
    def _numbers(self) -> dict[tuple[str, bytes], Floats]:
        return {}

    @property
    def _event_times(self) -> Floats:
        return self._times_seen

    def _risks_at(self, asked: Mapping[str, Floats], limits: bool) -> dict[str, Floats]:
        copies, found = [copy._risks_at(asked, limits) for copy in self._copies()], {}
        for method in asked:
            values = np.array([copy[method] for copy in copies])
            found[method] = mean(values)
            if limits:
                pooled = rubin(values[:, 0], values[:, 1])
                lower, upper = pooled.risk_limits(critical_value(self.level))
                found[method] = np.array([pooled.estimate, pooled.se, lower, upper])
        return found

    def _by_subject(self, table: Callable[[Any], pl.DataFrame]) -> pl.DataFrame:
        return stacked(map(table, self._copies()), self._labels, "imputation")

    def _one_copy(self, imputation: object) -> BaseResult:
        label = self._labels[0] if imputation is None else str(imputation)
        one_of("imputation", label, self._labels)
        return self._first if label == self._labels[0] else self._refit(label)

    @property
    def record(self) -> dict[str, Any]:
        pairs = zip(self._labels, self._checksums, strict=True)
        checksums = {f"{name} {label}": x for label, each in pairs for name, x in each.items()}
        return super().record | {"checksums": checksums, "imputations": self.imputations}
