import re

import polars as pl
import pytest

import longdr
from longdr.report.estimand import estimand
from longdr.report.page import render
from longdr.report.plots.chart import NothingToPlot
from tests.report import results
from tests.report.test_page import text_of, trial


def test_the_answer_comes_first_and_any_console_can_print_it():
    text = str(trial(40, 20))
    assert text.isascii()
    assert " ".join(text.split()).startswith(
        "By time 2, the estimated risk of death is 20.0% with drug and 40.0% with control: a "
        "difference of -20.0 percentage points (95% confidence interval -32.4 to -7.6)."
    )


def test_nine_methods_at_many_times_and_events_fit_a_screen():
    cohort = results.cohort(events=("a", "b", "c", "d", "e"))
    models = {"event_model": "arm + age", "treatment_model": "age", "censoring_model": "age"}
    result = longdr.fit_baseline(cohort, times=[4, 5, 6, 7], **models)
    lines = str(result).split("\nWarning")[0].splitlines()
    assert len(result.methods) == 9 and len(lines) <= 25 and max(map(len, lines)) <= 102
    first_words = [line.split()[0].rstrip("*") for line in lines if line]
    assert [word for word in first_words if word in result.methods][0] == result.recommended
    assert set(result.methods) <= set(first_words)


@pytest.mark.parametrize("fit", [longdr.fit_baseline, longdr.fit_longitudinal])
def test_one_group_is_shown_without_a_comparison(fit, tmp_path):
    table = results.subjects(("control", "drug"), 2).drop("arm")
    cohort = longdr.Cohort(table, time="time", status="status", events={"death": 1, "stroke": 2})
    options = {"step": 1, "inference": "influence"} if fit is longdr.fit_longitudinal else {}
    result = fit(cohort, 6, event_model="age", censoring_model="age", **options)
    risk = result.risks.filter(method=result.recommended, event="death")["risk"].item()
    result.save(tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8")
    for text in (str(result), text_of(page), text_of(result._repr_html_())):
        assert f"the estimated risk of death is {risk:.1%} (95%" in text
        assert not re.search(r"\b(None|reference)\b", text.split("Record of the run")[0])
    with pytest.raises(NothingToPlot, match="one group"):
        result.plot("difference")


@pytest.mark.parametrize(
    ("strategy", "phrase"),
    [
        ("treatment_policy", "whether or not it happens"),
        ("hypothetical", "had it never happened"),
        ("composite", "it counts as death"),
        ("while_on_treatment", "only outcomes before it count"),
    ],
)
def test_the_estimand_counts_each_intercurrent_event_by_arm(strategy, phrase):
    table = results.subjects(("control", "drug"), 1)
    table = table.with_columns(switch_day=pl.when(pl.col("id") % 5 == 0).then(2.0))
    cohort = results.cohort(table=table)
    cohort = cohort.with_intercurrent("switch", time="switch_day", strategy=strategy)
    result = longdr.fit_baseline(cohort, 6)
    switched = table.filter(pl.col("switch_day") < pl.col("time"))["arm"].to_list()
    (said,) = dict(estimand(result))["Intercurrent events"]
    assert f"{switched.count('control')} with control, {switched.count('drug')} with drug" in said
    assert phrase in said
    if strategy == "hypothetical":
        page = text_of(render(result))
        assert page.index(said) < page.index("the estimated risk")
