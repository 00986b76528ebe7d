"""A result as plain text, for a terminal or a log."""

import textwrap
from collections.abc import Sequence

import polars as pl

from longdr.report import bias
from longdr.report.wording import arm_label, decimals, event_label, risk_digits
from longdr.results.base import BaseResult

WIDTH = 100


def with_limits(value: float | None, lower: float | None, upper: float | None, digits: int) -> str:
    """Such as "0.538 (0.431, 0.651)"."""
    if value is None:
        return "-"
    if lower is None or upper is None:
        return decimals(value, digits)
    return "{} ({}, {})".format(*(decimals(each, digits) for each in (value, lower, upper)))


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Lines of a table whose first row is its header."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    ruled = [rows[0], ["-" * width for width in widths], *rows[1:]]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in ruled]


def counts_lines(counts: pl.DataFrame) -> list[str]:
    """Subjects, events and censorings, an arm to a line, so that a reversed coding is seen."""
    lines = []
    for (arm,), rows in counts.group_by("arm", maintain_order=True):
        parts = [
            f"{count:,} subjects" if kind == "subjects" else f"{count:,} {_counted(kind, name)}"
            for _, kind, name, count in rows.iter_rows()
        ]
        lines.append(("" if arm is None else f"Arm {arm}: ") + ", ".join(parts))
    return lines


def _counted(kind: str, name: str) -> str:
    return kind if name == kind else f"{kind} ({name})"


def result_text(result: BaseResult) -> str:
    reference = arm_label(result, result.arms[0])
    lines = [f"{result.family.capitalize()} analysis of {result.treatment}, against {reference}"]
    lines += counts_lines(result.counts)
    biased = {time: bias.biased(result, time) for time in result.times}
    for (event, time), risks in result.risks.group_by("event", "time", maintain_order=True):
        contrasts = result.contrasts.filter(event=event, time=time)
        limits = f", with {result.level * 100:g}% intervals" * risks["se"].is_not_null().any()
        lines += ["", f"Risk of {event_label(result, event)} by time {time:g}{limits}"]
        lines += aligned(_rows(risks, contrasts, biased[time]))
    kinds: dict[str, list[str]] = {}
    for method, kind in result.inference.items():
        kinds.setdefault(kind, []).append(method)
    notes = [bias.NOTE] * any(biased.values())
    notes += [f"Intervals for {', '.join(methods)}: {kind}." for kind, methods in kinds.items()]
    notes += [f"hazard_ratios covers follow-up to time {result.hazard_ratio_horizon:g}."]
    notes += [f"Recommended method: {result.recommended}."]
    notes += [f"Warning: {warning}" for warning in result.warnings]
    wrapped = [textwrap.fill(note, WIDTH, subsequent_indent="  ") for note in notes]
    return "\n".join([*lines, "", *wrapped])


def _rows(risks: pl.DataFrame, contrasts: pl.DataFrame, biased: set[str]) -> list[list[str]]:
    digits = risk_digits(risks)
    compared = {(row["method"], row["arm"], row["measure"]): row for row in contrasts.to_dicts()}
    rows = [["method", "arm", "risk", "difference", "ratio"]]
    for risk in risks.to_dicts():
        cells = [bias.label(risk["method"], risk["arm"] in biased), risk["arm"]]
        cells.append(with_limits(risk["risk"], risk["lower"], risk["upper"], digits))
        for measure, places in (("difference", digits), ("ratio", 2)):
            row = compared.get((risk["method"], risk["arm"], measure))
            shown = row and with_limits(row["estimate"], row["lower"], row["upper"], places)
            cells.append(shown or "")
        rows.append(cells)
    return rows
