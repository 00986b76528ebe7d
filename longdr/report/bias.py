"""The mark on the rows of `dr` where its known bias matters."""

import polars as pl

from longdr.results.base import BaseResult

METHOD, MARK = "dr", "*"
NOTE = f"{MARK} {METHOD} is biased when events are common, as they are here: report aipcw instead."


def biased(result: BaseResult, time: float) -> set[str]:
    """The arms whose row of `dr` is biased by `time`. Each row compares with the reference."""
    if METHOD not in result.methods:
        return set()
    over = result.diagnostics["fit"].filter(
        pl.col("value") > pl.col("comparison"),
        pl.col("time").fill_null(0) <= time * (1 + 1e-9),
        check="dr_bias",
    )
    arms = set(over["arm"])
    return set(result.arms) if arms & {None, result.arms[0]} else arms


def label(method: str, is_biased: bool) -> str:
    return method + MARK * (is_biased and method == METHOD)
