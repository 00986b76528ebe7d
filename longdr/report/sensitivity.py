"""A sensitivity analysis in sentences that a clinician can follow."""

from collections.abc import Iterator

import polars as pl

from longdr.cohort.outcomes import UNNAMED_REASON
from longdr.errors import listing
from longdr.report import wording
from longdr.results.base import BaseResult


def caveat(result: BaseResult) -> str:
    reasons = result.settings["sensitivity"]["reasons"]
    who = "were censored" if reasons == [UNNAMED_REASON] else f"left ({listing(reasons, 9)})"
    return (
        f"The main analysis takes subjects who {who} to have had the same hazard as those who "
        "stayed with the same history. No data can check that, so here their hazard is multiplied "
        'by delta. "The same history" means the covariates of the event model. Only delta = 1 can '
        "be doubly robust: any other needs the event and covariate models, and those of the other "
        "reasons, to be right."
    )


def sentences(result: BaseResult, event: str) -> Iterator[str]:
    """For each compared arm at the main time, with the reference's dropouts as assumed."""
    if result.sensitivity is None or result.tipping_points is None:
        return
    where = {"event": event, "time": wording.main_time(result)}
    main = result.contrasts.filter(method=result.sensitivity_method, measure="difference", **where)
    for row in main.drop_nulls("estimate").iter_rows(named=True):
        arm, reference = (wording.arm_label(result, row[key]) for key in ("arm", "reference"))
        point = result.tipping_points.filter(arm=row["arm"], reference_delta=1.0, **where)
        yield _tipping(row, point.row(0, named=True), arm, reference)
        jumped = result.sensitivity.filter(pl.col("delta").is_null(), arm=row["arm"], **where)
        for each in jumped.iter_rows(named=True):
            shown = [wording.points(each[key], 3) for key in ("estimate", "lower", "upper")]
            limits = "" if each["lower"] is None else f" ({shown[1]} to {shown[2]})"
            yield (
                f"If subjects who left {arm} went on as those with {reference} do, the difference "
                f"is {shown[0]} percentage points{limits}."
            )


def _tipping(main: dict, point: dict, arm: str, reference: str) -> str:
    def unless(delta: float) -> str:
        return (
            f"subjects who left {arm} had {'more' if delta > 1 else 'less'} than {delta:,.3g} "
            "times the hazard of similar subjects who stayed"
        )

    effect = f"The {'lower' if main['estimate'] < 0 else 'higher'} risk with {arm}"
    sign, significance = point["sign"], point["significance"]
    turns = "No hazard among those who left that group would reverse its direction."
    if sign is not None:
        turns = f"Its direction reverses if {unless(sign)}."
    if main["lower"] is None:
        return f"{effect}, against {reference}, has no interval. {turns}"
    if main["lower"] <= 0 <= main["upper"]:
        return f"{effect}, against {reference}, is not significant to begin with. {turns}"
    if significance is None:
        return (
            f"{effect}, against {reference}, stays significant whatever the hazard of those who "
            "left that group: there is no tipping point."
        )
    return (
        f"{effect}, against {reference}, stays significant unless {unless(significance)}. {turns}"
    )
