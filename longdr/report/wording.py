"""Numbers and names as a reader sees them, and the answer in a sentence."""

import math
import re

import polars as pl

from longdr.diagnostics.schemas import Row
from longdr.results.base import BaseResult
from longdr.results.layout import ANY

MISSING = "–"
IN_FULL = 1e9


def arm_label(result: BaseResult, arm: str) -> str:
    """A bare code means little, so it comes with its column: "trt = 1", but "placebo"."""
    coded = all(re.fullmatch(r"[-+.\d]+|.", each) for each in result.arms)
    return f"{result.treatment} = {arm}" if coded else arm


def arm_heading(result: BaseResult, arm: str) -> str:
    return arm_label(result, arm) + " (reference)" * (arm == result.arms[0])


def event_label(result: BaseResult, event: str) -> str:
    return "any event" if event == ANY and len(result.events) > 1 else event


def time_unit(result: BaseResult) -> str | None:
    """What says most about the unit of time: days for dates, and otherwise the column's name."""
    columns = result.cohort_settings
    name = "days" if columns.get("origin") else columns.get("stop") or columns["time"]
    return None if name.casefold() in ("time", "stop") else name


def time_label(result: BaseResult) -> str:
    unit = time_unit(result)
    return "Time from the start of follow-up" + (f" ({unit})" if unit else "")


def confidence(result: BaseResult) -> str:
    return f"{result.level * 100:g}% confidence"


def number(value: float | None) -> str:
    """Three significant digits, and thousands in full."""
    if value is None:
        return MISSING
    whole = value == round(value) or abs(value) >= 99.95
    return f"{value:z,.0f}" if whole and abs(value) < IN_FULL else f"{value:#.3g}"


def decimals(value: float, digits: int, flags: str = "") -> str:
    """With an exponent if huge, as a ratio's upper limit is when its denominator may be near 0."""
    return f"{value:{flags}.{digits}{'f' if abs(value) < IN_FULL else 'e'}}"


def fixed(value: float | None, digits: int, sign: str = "") -> str:
    return MISSING if value is None else decimals(value, digits, f"{sign}z,").replace("-", "−")


def p_value(p: float | None) -> str:
    if p is None:
        return MISSING
    return "<0.001" if p < 0.001 else f"{p:.3f}" if p < 0.1 else f"{p:.2f}"


def risk_digits(risks: pl.DataFrame) -> int:
    """Decimal places that show rare risks as well as common ones."""
    largest = max(risks["risk"].drop_nulls(), default=1.0)
    return 3 if largest >= 0.1 or largest == 0 else 4 if largest >= 0.01 else 6


def percent(risk: float | None, digits: int) -> str:
    """`digits` counts the decimal places of the proportion."""
    return MISSING if risk is None else f"{fixed(100 * risk, digits - 2)}%"


def points(difference: float | None, digits: int) -> str:
    return fixed(None if difference is None else 100 * difference, digits - 2, "+")


def number_needed(value: float | None) -> str:
    if value is None:
        return MISSING
    if math.isinf(value):
        return "∞"
    size = fixed(abs(value), 1 if abs(value) < 100 else 0)
    return f"{size} for one to {'benefit' if value > 0 else 'be harmed'}"


def number_needed_limits(lower: float, upper: float) -> str:
    through = ", through ∞ (no effect)," if math.inf > lower > 0 > upper > -math.inf else ""
    return f"{number_needed(lower)}{through} to {number_needed(upper)}"


def main_time(result: BaseResult) -> float:
    """The last requested time that most arms are followed to."""
    known = result.risks.filter(method=result.recommended).drop_nulls("risk")["time"].to_list()
    return max(result.times, key=lambda time: (known.count(time), time))


def answer(result: BaseResult, event: str) -> list[tuple[str, str]]:
    """A sentence on each compared arm, and one on how to read its interval."""
    time, name = main_time(result), event_label(result, event)
    where = {"method": result.recommended, "event": event, "time": time}
    risks = result.risks.filter(**where)
    digits, risk = risk_digits(risks), dict(risks.select("arm", "risk").iter_rows())
    sentences = []
    for row in result.contrasts.filter(**where, measure="difference").to_dicts():
        pair = row["arm"], row["reference"]
        if row["estimate"] is None:
            ended = " and with ".join(arm_label(result, arm) for arm in pair if risk[arm] is None)
            sentence = f"The risks of {name} by time {time:g} cannot be compared."
            sentences.append((sentence, f"There is no estimate with {ended}: see the warnings."))
            continue
        both = (f"{percent(risk[arm], digits)} with {arm_label(result, arm)}" for arm in pair)
        sentence = (
            f"By time {time:g}, the estimated risk of {name} is {' and '.join(both)}: a "
            f"difference of {points(row['estimate'], digits)} percentage points"
        )
        if row["lower"] is not None:
            limits = " to ".join(points(row[limit], digits) for limit in ("lower", "upper"))
            sentence += f" ({confidence(result)} interval {limits})"
        sentences.append((f"{sentence}.", _reading(row, arm_label(result, row["arm"]))))
    return sentences


def _reading(difference: Row, arm: str) -> str:
    lower, upper = difference["lower"], difference["upper"]
    if lower is None:
        return "No interval was computed, so this does not say how much may be chance."
    if lower == upper:
        return "The interval has no width because the outcomes do not vary: it is no evidence."
    if lower <= 0 <= upper:
        return f"The interval includes zero: the risk with {arm} may be lower or higher."
    side, direction = ("below", "lower") if upper < 0 else ("above", "higher")
    return f"The whole interval lies {side} zero, which points to a {direction} risk with {arm}."
