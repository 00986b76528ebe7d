"""One table from the same table of every imputed copy."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from longdr.arrays import Floats
from longdr.inference.contrasts import against_reference, number_needed
from longdr.inference.curve_tests import Sizes, supremum_test
from longdr.inference.estimate import Estimate, covariance_root
from longdr.inference.intervals import (
    Interval,
    band_critical,
    covariance_over_time,
    critical_value,
    exponentiated,
)
from longdr.inference.rubin import Pooled, between, mean, pooled_chi_square, rubin
from longdr.results.layout import MEASURES, Curve, Layout

Tables = Sequence[pl.DataFrame]


def _column(tables: Tables, name: str) -> Floats:
    return np.array([table[name].to_numpy() for table in tables])


def _with(table: pl.DataFrame, columns: dict[str, Floats], also: str = "") -> pl.DataFrame:
    known = {name: x for name, x in columns.items() if name in table.columns or name == also}
    return table.with_columns(pl.Series(n, x.ravel(), nan_to_null=True) for n, x in known.items())


def pool_risks(tables: Tables, level: float, information: bool = False) -> pl.DataFrame:
    pooled = rubin(_column(tables, "risk"), _column(tables, "se"))
    lower, upper = pooled.risk_limits(critical_value(level))
    columns = vars(pooled) | {"risk": pooled.estimate, "lower": lower, "upper": upper}
    return _with(tables[0], columns, "missing_information" * information)


def pool_estimates(tables: Tables, level: float, logs: bool = False) -> pl.DataFrame:
    values = _column(tables, "estimate")
    limits = rubin(np.log(values) if logs else values, _column(tables, "se")).interval(level)
    return _with(tables[0], vars(exponentiated(limits) if logs else limits))


def pool_contrasts(tables: Tables, level: float) -> pl.DataFrame:
    shape = len(tables), -1, len(MEASURES)
    values, errors = (_column(tables, name).reshape(shape) for name in ("estimate", "se"))
    difference, lost = (rubin(values[..., m], errors[..., m]) for m in (0, 3))
    ratio, limits = rubin(np.log(values[..., 1]), errors[..., 1]), difference.interval(level)
    measures = (
        limits,
        exponentiated(ratio.interval(level)),
        number_needed(limits),
        lost.interval(level),
    )
    columns = {name: np.stack([vars(m)[name] for m in measures], -1) for name in vars(limits)}
    sources = (difference, ratio, difference, lost)
    columns["missing_information"] = np.stack([x.missing_information for x in sources], -1)
    return _with(tables[0], columns, "missing_information")


def pool_diagnostics(tables: Tables) -> pl.DataFrame:
    """Coefficients and tests are pooled, and other numbers averaged. Any copy raises a flag."""
    schema = tables[0].schema
    keys = [name for name, kind in schema.items() if kind == pl.String or name == "time"]
    # A check of the trend over time stands at its own time in each copy.
    tables = [_timeless_trends(table) for table in tables] if "check" in schema else tables
    numbered = (t.with_columns(nth=pl.int_range(pl.len()).over(keys)) for t in tables)
    rules = {name: pl.col(name).mean() for name in schema if name not in keys}
    rules |= {name: rules[name].round() for name in rules if schema[name] == pl.Int64}
    rules |= {name: pl.col(name).any() for name in rules if schema[name] == pl.Boolean}
    if "se" in schema:
        added = (1 + 1 / len(tables)) * pl.col("estimate").var().fill_null(0)
        total = (pl.col("se") ** 2).mean() + added
        rules |= {"se": pl.when(~pl.col("se").has_nulls()).then(total.sqrt())}
        rules |= {"converged": pl.col("converged").all()}
    if "p" in schema:
        rules |= {"p": pl.col("p").drop_nulls(), "statistics": pl.col("statistic")}
    pooled = pl.concat(numbered).group_by(*keys, "nth", maintain_order=True).agg(**rules)
    if "p" in schema:
        tests = pooled.select("p", "statistics", "df").iter_rows()
        pooled = pooled.with_columns(
            p=pl.Series([_p_value(*row) for row in tests], dtype=pl.Float64)
        )
    return pooled.select(list(schema)).cast(schema)


def _p_value(own: list[float], statistics: list[float], freedom: float) -> float | None:
    if len(set(own)) < 2:
        return own[0] if own else None
    return pooled_chi_square(np.array([x for x in statistics if x is not None]), freedom)


def _timeless_trends(table: pl.DataFrame) -> pl.DataFrame:
    return table.with_columns(time=pl.when(pl.col("check") != "time_trend").then("time"))


@dataclass
class CurvePool:
    """Keeps each copy's risks, and only the sum of their covariances over time."""

    values: list[Floats] = field(default_factory=list)
    within: list[Floats] = field(default_factory=list)  # of the risks, and of their differences

    def add(self, risk: Estimate) -> None:
        self.values.append(risk.value)
        own = [covariance_over_time(each) for each in (risk, risk.linear(against_reference))]
        self.within = list(map(np.add, own, self.within)) if self.within else own

    def _pooled(self, values: Floats, within: Floats) -> tuple[Pooled, Estimate]:
        """Rubin's rules at each time, and an estimate with the total covariance over time."""
        within = within / len(values)
        errors = np.sqrt(np.einsum("...tt->...t", within))
        if np.isnan(within).all():
            return rubin(values, errors[None]), Estimate(mean(values))
        added = np.nan_to_num(between(values))
        total = within + np.einsum("m...s,m...t->...st", added, added)
        root = covariance_root(total)
        return rubin(values, errors[None]), Estimate(mean(values), np.moveaxis(root, -1, 0))

    def curve(self, layout: Layout, level: float, seed: int, tested: slice, sizes: Sizes) -> Curve:
        values = np.array(self.values)
        risk, whole = self._pooled(values, self.within[0])
        columns = {"risk": risk.estimate}
        columns["lower"], columns["upper"] = risk.risk_limits(critical_value(level))
        band = risk.risk_limits(band_critical(whole, level, seed))
        columns["band_lower"], columns["band_upper"] = band
        difference, apart = self._pooled(against_reference(values), self.within[1])
        limits: Interval = difference.interval(level)
        compared = apart.during(tested), limits.during(tested)
        sizes = Sizes(sizes.subjects, np.minimum(difference.freedom[..., tested], sizes.freedom))
        supremum = supremum_test(whole.during(tested), *compared, sizes, seed)
        return Curve(layout.frame(columns), layout.comparison(limits).drop("p"), supremum)
