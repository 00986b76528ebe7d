"""Markdown tables of a simulation summary. Every figure is multiplied by 100."""

from collections.abc import Iterable, Mapping

import polars as pl


def markdown(title: str, rows: Iterable[Mapping[str, object]]) -> str:
    """Return a titled table whose columns are the rows' keys."""
    rows = list(rows)
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return f"{title}\n\n" + "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def hundred(value: float | None, digits: int = 2) -> str:
    """Return 100 x value, or nothing for a null."""
    return "" if value is None else f"{100 * value:z.{digits}f}"


def with_error(cell: Mapping[str, float], name: str, digits: int = 2) -> str:
    """Return a figure, followed by its Monte Carlo error in brackets."""
    if cell[name] is None:
        return ""
    return f"{hundred(cell[name], digits)} ({hundred(cell[f'{name}_error'], digits)})"


def span(coverages: pl.Series) -> str:
    """Return the lowest and the highest, or nothing if all are null."""
    low, high = (hundred(end, 1) for end in (coverages.min(), coverages.max()))
    return low and f"{low} to {high}"


def measures(cell: Mapping[str, float]) -> dict[str, str]:
    """Return the four measures of performance."""
    return {
        "bias": with_error(cell, "bias"),
        "empirical SE": with_error(cell, "sd"),
        "mean SE": hundred(cell["se"]),
        "coverage": with_error(cell, "coverage", 1),
    }


def labels(cell: Mapping[str, object], summary: pl.DataFrame) -> dict[str, object]:
    """Name a row by whatever varies in the table. † marks a method whose assumptions fail."""
    varying = {name: cell[name] for name in ("study", "models") if summary[name].n_unique() > 1}
    return varying | {"method": f"`{cell['method']}`" + ("" if cell["holds"] else " †")}


def performance(title: str, summary: pl.DataFrame, estimand: str = "difference") -> str:
    """Tabulate one estimand for the first event at the last time, and the range of coverage."""
    rows = []
    for _, cells in summary.group_by("study", "models", "method", maintain_order=True):
        shown = cells.filter(estimand=estimand, event=cells["event"][0], time=cells["time"].max())
        cell = shown.row(0, named=True)
        spread = {
            "coverage, all estimands": span(cells["coverage"]),
            "the same, `small_sample`": span(cells["small_coverage"]),
        }
        rows.append(labels(cell, summary) | measures(cell) | spread)
    return markdown(title, rows)


def every_cell(summary: pl.DataFrame) -> str:
    """Tabulate every estimand, event and time."""
    rows = (
        labels(cell, summary)
        | {name: cell[name] for name in ("event", "estimand", "runs")}
        | {"time": f"{cell['time']:.4g}", "truth": hundred(cell["truth"])}
        | measures(cell)
        | {"mean SE": with_error(cell, "se")}
        | {"`small_sample`": with_error(cell, "small_coverage", 1)}
        for cell in summary.iter_rows(named=True)
    )
    return markdown("Estimands 0 and 1 are the arms' risks.", rows)


def coverage_tally(summary: pl.DataFrame) -> str:
    """Count the intervals that should cover 93 to 97%, and list those that do not."""
    judged = summary.filter("holds", pl.col("n") >= 500).drop_nulls("coverage")
    kinds = {
        "influence function": judged.filter(~pl.col("resampled"))["coverage"],
        "`small_sample`": judged["small_coverage"].drop_nulls(),
        "bootstrap": judged.filter("resampled")["coverage"],
    }
    rows = [
        {"intervals": kind, "cells": len(found)}
        | {"under 93": (found.round(6) < 0.93).sum(), "over 97": (found.round(6) > 0.97).sum()}
        | {"range": span(found), "mean": hundred(found.mean(), 1)}
        for kind, found in kinds.items()
        if len(found)
    ]
    wider = (judged["small_width"] / judged["width"]).median()
    tally = markdown("Coverage where the assumptions hold and n is at least 500:", rows) + "\n\n"
    if wider is not None:
        tally += f"Small-sample intervals are {hundred(wider - 1, 1)}% wider in the median cell. "
    tally += f"No cell lacks more than {summary['missing'].max()} estimates."
    inside = pl.col("coverage", "small_coverage").round(6).is_between(0.93, 0.97)
    outside = judged.filter(pl.any_horizontal(~inside))
    return tally if outside.is_empty() else f"{tally}\n\nOutside that range. {every_cell(outside)}"
