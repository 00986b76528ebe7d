"""Sensitivity to informative dropout: identities, tipping points, words and refusals."""

import json
import math
from functools import cache

import numpy as np
import polars as pl
import pytest

import longdr
from longdr import Sensitivity
from tests.cohorts import cohort_of, column, followed, spelt, warned

TRIAL = longdr.datasets.CommonEvents().sample(3000, seed=1).cohort
MODELS = {"event_model": "L", "censoring_model": "L", "covariate_models": {"L": "lag(L)"}}
BY_PERIOD = {"event_model": "C(period)", "censoring_model": "C(period)"}


@cache
def fit(deltas=None, jump=False, **options):
    asked = Sensitivity("censored", deltas, jump)
    options = {"methods": ("aipcw",), **MODELS, **options}
    return longdr.fit_longitudinal(TRIAL, [10], sensitivity=asked, **options)


@pytest.mark.parametrize("inference", ["auto", "small_sample", longdr.Bootstrap(10, workers=1)])
def test_delta_one_is_the_main_analysis_and_the_risk_rises_with_delta(inference):
    cohort = cohort_of(*followed(300))
    models = {"event_model": "lab", "censoring_model": "lab", "treatment_model": "x"}
    asked = Sensitivity(["lost"], [0, 1, 3, math.inf])
    plain, result = (
        longdr.fit_longitudinal(cohort, [2, 4], inference=inference, sensitivity=s, **models)
        for s in (None, asked)
    )
    assert result.risks.equals(plain.risks) and plain.sensitivity is None
    names = ["event", "arm", "time", "se", "lower", "upper"]
    main = result.sensitivity_risks.filter(delta=1).select("risk", *names)
    assert main.equals(result.risks.filter(method="aipcw").select("risk", *names))
    pair = result.sensitivity.filter(delta=1, reference_delta=1).select("p", *names)
    assert pair.equals(
        result.contrasts.filter(method="aipcw", measure="difference").select("p", *names)
    )
    rises = result.sensitivity_risks.select(pl.col("risk").diff().over("event", "arm", "time"))
    assert rises["risk"].min() > 0


@pytest.mark.parametrize("censoring_model", ["C(period)", None])
def test_the_extremes_count_no_dropout_or_every_dropout_as_an_event(censoring_model):
    # Three of ten have the event, and three drop out with a period still to run, in which the
    # fitted hazard is 0.
    cohort = spelt("1:1 1:1 2:1 1:0 2:0 2:0 3:0 3:0 3:0 3:0")
    models = BY_PERIOD | {"censoring_model": censoring_model}
    asked = Sensitivity("censored", [0, math.inf])
    result = longdr.fit_longitudinal(cohort, [3], sensitivity=asked, **models)
    rows = result.sensitivity_risks.filter(arm="a")
    assert rows["risk"].to_list() == pytest.approx([0.3, 0.6])
    assert rows["se"].to_list() == pytest.approx(np.sqrt([0.021, 0.024]), rel=1e-6)
    assert result.sensitivity_method == ("aipcw" if censoring_model else "gformula")


def test_a_jump_to_the_reference_on_paper():
    # One of four leaves arm b after period 0. The hazard in period 1 is 1/3 there, and 2/3 in a.
    table = {"time": [1, 2, 2, 2] * 2, "status": [0, 1, 1, 0, 0, 1, 0, 0], "arm": list("aaaabbbb")}
    cohort = longdr.Cohort(table, time="time", status="status", treatment="arm", events={"e": 1})
    asked = Sensitivity("censored", [1], jump_to_reference=True)
    result = longdr.fit_longitudinal(cohort, [2], sensitivity=asked, **BY_PERIOD)
    rows = result.sensitivity_risks.filter(assumption="jump_to_reference")
    assert rows["risk"].to_list() == pytest.approx([2 / 3, 1 / 4 + 1 / 4 * 2 / 3])
    # In b, the variance of the mean of (2/3, 1, 0, 0), and a sixteenth of that of a's 2/3.
    own = np.var([2 / 3, 1, 0, 0]) / 4
    assert rows["se"][1] == pytest.approx(np.sqrt(own + 2 / 27 / 16), rel=1e-6)
    assert "went on as those with arm = a do" in " ".join(str(result).split())


def test_at_a_tipping_point_the_interval_or_the_estimate_is_zero():
    point = fit().tipping_points.filter(reference_delta=1).row(0, named=True)
    assert 1 < point["significance"] < point["sign"]
    rows = fit((1, point["significance"], point["sign"])).sensitivity.filter(reference_delta=1)
    assert (rows["upper"][1], rows["estimate"][2]) == pytest.approx((0, 0), abs=5e-5)
    words = f"unless subjects who left arm = 1 had more than {point['significance']:.3g} times"
    assert words in " ".join(str(fit()).split())


@pytest.mark.parametrize(
    ("status", "words"),
    [([1] * 45 + [0] * 5 + [1] * 5 + [0] * 45, "no tipping point"), ([1, 0] * 50, "to begin with")],
)
def test_a_result_that_cannot_tip_says_so(status, words):
    table = {"time": [2] * 99 + [1], "status": status, "arm": [0] * 50 + [1] * 50}
    cohort = longdr.Cohort(table, time="time", status="status", treatment="arm", events={"e": 1})
    result = longdr.fit_longitudinal(cohort, [2], sensitivity=Sensitivity("censored"), **BY_PERIOD)
    assert words in " ".join(str(result).split())


def test_the_plot_shows_percentage_points_with_the_arms_delta_across():
    (text,) = [
        each for each in fit().plot("tipping").axes[0].texts if each.get_position() == (9, 0)
    ]
    corner = fit().sensitivity.filter(delta=math.inf, reference_delta=0)["estimate"].item()
    assert float(text.get_text()) == round(100 * corner)


def test_the_tables_are_saved_and_leave_with_their_result(tmp_path):
    fit().save(tmp_path)
    assert pl.read_csv(tmp_path / "sensitivity.csv").height == 100
    assert "Only delta = 1 can be doubly robust" in (tmp_path / "report.html").read_text()
    record = json.loads((tmp_path / "run.json").read_text(), parse_constant=pytest.fail)
    assert Sensitivity(**record["settings"]["sensitivity"]) == Sensitivity("censored")
    longdr.fit_longitudinal(TRIAL, [10]).save(tmp_path)
    assert not list(tmp_path.glob("*sensitivity*")) + list(tmp_path.glob("tipping*"))


def test_a_plan_asks_for_it(tmp_path):
    from longdr.plan.run import run

    longdr.datasets.CommonEvents().sample(200).subjects.write_csv(tmp_path / "s.csv")
    (tmp_path / "plan.toml").write_text(
        '[data]\nsubjects = "s.csv"\n[cohort]\ntime = "time"\nstatus = "status"\n'
        'treatment = "arm"\nevents = { e = 1 }\n[longitudinal]\ntimes = [5]\nevent_model = "1"\n'
        '[longitudinal.sensitivity]\nreasons = ["censored"]\ndeltas = [1, inf]\n'
    )
    (result,) = run(tmp_path / "plan.toml", tmp_path / "out").values()
    assert result.sensitivity_risks["delta"].unique().sort().to_list() == [1, math.inf]


def test_a_reason_that_nobody_has_is_flat_and_all_reasons_are_warned_of():
    cohort = cohort_of(*followed(200), censored={"lost": [0, 3], "moved": 9})

    def run(*reasons):
        return longdr.fit_longitudinal(
            cohort, [4], event_model="x", sensitivity=Sensitivity(*reasons)
        )

    flat = run("moved")
    assert set(flat.sensitivity_risks.filter(event="one", arm="0")["risk"]) == {
        column(flat, "gformula", event="one", arm="0").item()
    }
    assert warned(flat, "is flat") and warned(run(), "end of the study")
    assert not warned(run("lost"), "sensitivity")


@pytest.mark.parametrize(
    ("asked", "options", "message"),
    [
        ({"reasons": ["censord"]}, {}, "Did you mean 'censored'"),
        ({"deltas": [1, -2]}, {}, "from 0 to infinity"),
        ({"deltas": [None]}, {}, "from 0 to infinity"),
        ({"deltas": [math.nan]}, {}, "from 0 to infinity"),
        ({"deltas": []}, {}, "leave them out"),
        ({}, {"event_model": None}, "needs an event_model"),
        ({}, {"methods": ["ipcw"]}, "aipcw or gformula"),
    ],
)
def test_refusals(asked, options, message):
    with pytest.raises(longdr.PlanError, match=message):
        longdr.fit_longitudinal(TRIAL, [10], sensitivity=Sensitivity(**asked), **MODELS | options)


def lost_early(time, reference=0, **options):
    """Of 100 in each arm, 20 and 5 have the event. Another 20 are lost, in arm 0 only."""
    table = {"time": [1] * 20 + [time] * 20 + [3] * 60 + [1] * 5 + [3] * 95}
    table |= {"status": [1] * 20 + [2] * 20 + [0] * 60 + [1] * 5 + [0] * 95}
    roles = {"time": "time", "status": "status", "treatment": "arm", "reference": reference}
    codes = {"events": {"death": 1}, "censored": {"end": 0, "lost": 2}}
    cohort = longdr.Cohort(table | {"arm": [0] * 100 + [1] * 100}, **roles, **codes)
    asked = longdr.Sensitivity("lost", deltas=[0, 1, float("inf")])
    models = {"event_model": "C(period)", "censoring_model": "C(period)"}
    return longdr.fit_longitudinal(cohort, 2, step=1, sensitivity=asked, **models, **options)


def test_those_lost_at_time_zero_are_warned_of_with_advice_that_works():
    assert warned(lost_early(0), "leaves out 20") and not warned(lost_early(0), "Nobody leaves")
    risks = lost_early(0.01, censoring_first=True).sensitivity_risks.filter(arm="0")["risk"]
    assert risks.to_list() == pytest.approx([0.2, 0.25, 0.4])


def test_the_references_dropouts_can_tip_the_sentence_too():
    options = {"censoring_first": True, "level": 0.9995}
    point = lost_early(0.01, reference=1, **options).tipping_points.filter(reference_delta=1)
    words = f"who left arm = 0 had less than {point['significance'].item():.3g} times"
    assert words in " ".join(repr(lost_early(0.01, **options)).split())
    assert "By gformula, the" in repr(lost_early(0.01, methods=["ipcw", "gformula"]))
