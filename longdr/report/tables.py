"""The tables of estimates, as text that a template lays out."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

from longdr.diagnostics.tables import Row
from longdr.report import wording
from longdr.report.text import with_limits
from longdr.report.wording import MISSING, arm_heading, arm_label, event_label, p_value

if TYPE_CHECKING:
    from longdr.result import Result

Cells = Sequence[str]


@dataclass(frozen=True)
class Table:
    """Rows come in headed groups, so that a long label is written once and has the full width."""

    caption: str
    header: Cells
    groups: Sequence[tuple[str, Sequence[Cells]]]
    note: str = ""
    marked: str | None = None  # the first cell of the rows that stand out
    prose: bool = False  # whether the cells hold words rather than numbers


def _limits(row: Row, show: Callable[[float], str]) -> str:
    if row["lower"] is None or row["upper"] is None:
        return MISSING
    return f"{show(row['lower'])} to {show(row['upper'])}"


def _shown(row: Row | None, show: Callable[[float], str], column: str = "estimate") -> str:
    if row is None or row[column] is None:
        return "" if row is None else MISSING
    return show(row[column]) + ("" if row["lower"] is None else f" ({_limits(row, show)})")


def _as_printed(row: Row | None, digits: int, column: str = "estimate") -> str:
    if row is None:
        return ""
    return with_limits(row[column], row["lower"], row["upper"], digits).replace("-", "−")


def _brackets(result: "Result") -> str:
    computed = result.risks["lower"].is_not_null().any()
    return f"Brackets hold {wording.confidence(result)} intervals. " if computed else ""


def _against(result: "Result", arm: str) -> str:
    return f"{arm_label(result, arm)}, against {arm_label(result, result.arms[0])}"


_ratio = partial(wording.fixed, digits=2)


def summary(result: "Result") -> Table:
    """The recommended method at the main time, in percent."""
    time, groups = wording.main_time(result), []
    for event in result.events:
        where = {"method": result.recommended, "event": event, "time": time}
        risks = result.risks.filter(**where)
        digits = wording.risk_digits(risks)
        compared = {
            (r["arm"], r["measure"]): r for r in result.contrasts.filter(**where).to_dicts()
        }
        rows = [
            [
                arm_heading(result, row["arm"]),
                _shown(row, partial(wording.percent, digits=digits), "risk"),
                _shown(
                    compared.get((row["arm"], "difference")), partial(wording.points, digits=digits)
                ),
                _shown(compared.get((row["arm"], "ratio")), _ratio),
            ]
            for row in risks.to_dicts()
        ]
        groups.append((f"Risk of {event_label(result, event)}", rows))
    several = len(result.arms) > 2 or len(result.events) > 1
    note = _brackets(result)
    note += "They are not adjusted for the number of comparisons." * (several and bool(note))
    header = ["Arm", "Risk", "Difference, percentage points", "Ratio"]
    return Table(f"By time {time:g}", header, groups, note)


def effects(result: "Result", event: str) -> Table:
    """The recommended method's four measures of effect, at the main time."""
    time, groups = wording.main_time(result), []
    where = {"method": result.recommended, "event": event, "time": time}
    digits = wording.risk_digits(result.risks.filter(**where))
    measures: dict[str, tuple[str, Callable[[float], str]]] = {
        "difference": ("Difference, percentage points", partial(wording.points, digits=digits)),
        "ratio": ("Risk ratio", _ratio),
        "nnt": ("Number needed to treat", wording.number_needed),
        "time_lost": ("Difference in mean time lost", _signed),
    }
    for arm in result.arms[1:]:
        rows = []
        for row in result.contrasts.filter(**where, arm=arm).to_dicts():
            name, show = measures[row["measure"]]
            limits = _limits(row, show)
            if row["measure"] == "nnt" and limits != MISSING:
                limits = wording.number_needed_limits(row["lower"], row["upper"])
            estimate = MISSING if row["estimate"] is None else show(row["estimate"])
            rows.append([name, estimate, limits, p_value(row["p"])])
        groups.append((_against(result, arm), rows))
    header = ["Measure", "Estimate", f"{wording.confidence(result)} interval", "p"]
    return Table(f"Effect on {event_label(result, event)} by time {time:g}", header, groups)


def _signed(value: float) -> str:
    return ("−" if value < 0 else "+") + wording.number(abs(value))


def by_method(result: "Result", event: str) -> Iterator[Table]:
    """Every row of `risks` for an event with its contrasts, a table for each time."""
    for time in result.times:
        risks = result.risks.filter(event=event, time=time)
        contrasts = result.contrasts.filter(event=event, time=time).to_dicts()
        compared = {(row["method"], row["arm"], row["measure"]): row for row in contrasts}
        digits, groups = wording.risk_digits(risks), []
        for arm in result.arms:
            rows = [
                [
                    row["method"],
                    _as_printed(row, digits, "risk"),
                    _as_printed(compared.get((row["method"], arm, "difference")), digits),
                    _as_printed(compared.get((row["method"], arm, "ratio")), 2),
                ]
                for row in risks.filter(arm=arm).to_dicts()
            ]
            groups.append((arm_heading(result, arm), rows))
        yield Table(
            f"Risk of {event_label(result, event)} by time {time:g}",
            ["Method", "Risk", "Difference", "Ratio"],
            groups,
            f"Risks are proportions. {_brackets(result)}The recommended method is in bold.",
            marked=result.recommended,
        )


def hazard_ratios(result: "Result") -> Table:
    groups = [
        (
            f"{event_label(result, event)}: {_against(result, arm)}",
            [[row["method"], _as_printed(row, 2), p_value(row["p"])] for row in rows.to_dicts()],
        )
        for (event, arm), rows in result.hazard_ratios.group_by("event", "arm", maintain_order=True)
    ]
    span = "over all follow-up"
    if result.family == "longitudinal":
        span = f"up to time {result.settings['horizon']:g}"
    note = (
        f"Cause-specific Cox models, {span}, with robust {wording.confidence(result)} intervals. "
        "A hazard ratio compares rates among those still free of events. It is not a ratio of "
        "risks, and it averages over time if the hazards are not proportional."
    )
    return Table("Hazard ratios", ["Weighting", "Hazard ratio", "p"], groups, note)
