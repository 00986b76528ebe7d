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
        low, high = (hundred(end, 1) for end in (cells["coverage"].min(), cells["coverage"].max()))
        spread = {"coverage, all estimands": low and f"{low} to {high}"}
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
        for cell in summary.iter_rows(named=True)
    )
    return markdown("Estimands 0 and 1 are the arms' risks.", rows)


def coverage_tally(summary: pl.DataFrame) -> str:
    """Count the intervals that should cover 93 to 97%, and list those that do not."""
    judged = summary.filter("holds", pl.col("n") >= 500).drop_nulls("coverage")
    outside = judged.filter(~pl.col("coverage").round(6).is_between(0.93, 0.97))
    tally = (
        f"Where the assumptions hold and n is at least 500, {judged.height - outside.height} of "
        f"{judged.height} coverages are within 93 to 97%; "
        f"their mean is {hundred(judged['coverage'].mean(), 1)}%. "
        f"No cell lacks more than {summary['missing'].max()} estimates."
    )
    return tally if outside.is_empty() else f"{tally}\n\nOutside that range. {every_cell(outside)}"
