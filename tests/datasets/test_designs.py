"""The true risks against the papers' own figures, and against large uncensored samples."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy.special import expit

from longdr.datasets import (
    AustinFine,
    AustinFineRegistry,
    CommonEvents,
    Kawahara,
    Ozenne,
    Shinozaki,
    SparseVisits,
    VanHage,
)
from longdr.errors import PlanError

N = 200_000


def assert_share(happened, expected, weights=None, rounding=0.0):
    """The (weighted) share is within four standard errors of what is expected."""
    happened = np.asarray(happened, float)
    weights = np.ones(len(happened)) if weights is None else weights
    share = np.average(happened, weights=weights)
    se = np.linalg.norm(weights * (happened - share)) / weights.sum()
    assert abs(share - expected) < 4 * se + rounding


def had_event(subjects, design, row):
    codes = design.events.values() if row["event"] == "any" else [design.events[row["event"]]]
    return subjects["status"].is_in(list(codes)) & (subjects["time"] <= row["time"])


def risks(design, time, target="ate"):
    return design.truth([time]).filter(target=target)["risk"].to_list()


def test_kawahara_gives_the_published_true_survival_and_risk_ratio():
    for time, published in {3: (0.89, 0.92, 0.69), 5: (0.81, 0.86, 0.74)}.items():
        control, test = risks(Kawahara(), time)
        assert (1 - control, 1 - test, test / control) == pytest.approx(published, abs=0.01)
    # From a separate implementation, by simulation.
    assert risks(Kawahara(), 3) == pytest.approx([0.1125, 0.0771], abs=3e-4)
    assert risks(Kawahara(), 5) == pytest.approx([0.1912, 0.1402], abs=3e-4)


def test_shinozaki_gives_the_published_true_risks_and_censoring():
    assert risks(Shinozaki(), 1) == pytest.approx([0.195, 0.534], abs=1e-3)
    assert risks(Shinozaki(), 1, "att") == pytest.approx([0.285, 0.701], abs=1e-3)
    subjects = Shinozaki().sample(N).subjects
    lost = (subjects["status"] == 0) & (subjects["time"] < 1)
    assert_share(lost, 0.465, rounding=5e-4)
    assert_share(lost.filter(subjects["arm"] == 1), 0.322, rounding=5e-4)


@pytest.mark.parametrize(
    ("scenario", "time", "published"),
    [
        (1, 0.8, [-0.14006, 0.14016, 0.10121, -0.12433]),
        (3, 5.0, [-0.14269, 0.13332, 0.11556, -0.10810]),
    ],
)
def test_van_hage_gives_the_published_bias_of_the_crude_estimator(scenario, time, published):
    truth = VanHage(scenario).truth([time]).filter(pl.col("event") != "any")
    own_arm = pl.concat([truth.filter(target="atc", arm="0"), truth.filter(target="att", arm="1")])
    bias = own_arm["risk"] - truth.filter(target="ate")["risk"]
    # The published figures are means of 1,000 replicates, with errors of 0.0004.
    assert bias.to_list() == pytest.approx(published, abs=0.0016)


@pytest.mark.parametrize("steady", [False, True])
@pytest.mark.parametrize(
    ("scenario", "shares"), [(1, (0.30, 0.30)), (2, (0.20, 0.20)), (3, (0.09, 0.12))]
)
def test_kawahara_has_the_stated_dropout(scenario, shares, steady):
    subjects = Kawahara(scenario, steady).sample(N).subjects
    for arm, share in enumerate(shares):
        in_arm = subjects.filter(arm=arm)
        assert_share((in_arm["status"] == 0) & (in_arm["time"] < 5), share, rounding=0.002)


def test_common_events_has_the_stated_dropout():
    subjects = CommonEvents().sample(N).subjects
    assert_share((subjects["status"] == 0) & (subjects["time"] < 20), 0.39, rounding=0.005)


def test_austin_fine_has_the_stated_shares():
    design = AustinFine(prevalence=0.1, p=0.25, hazard_ratio=3)
    subjects = design.sample(N).subjects
    assert_share(subjects["arm"], 0.1)
    assert_share(subjects["status"] == 0, 0.2)
    registry = AustinFineRegistry().sample(N).subjects
    assert_share(registry["status"] > 0, 0.295)
    assert set(registry.filter(status=0)["time"]) == {1825}


@pytest.mark.parametrize("design", [Kawahara(), CommonEvents(), SparseVisits()], ids=repr)
def test_longitudinal_truth_is_the_share_when_nobody_drops_out(design, monkeypatch):
    follow = type(design)._follow
    monkeypatch.setattr(
        type(design), "_follow", lambda self, h, dropout, rng: follow(self, h, 0 * dropout, rng)
    )
    sample = design.sample(N)
    subjects, treated = sample.subjects, 0.5
    if "age" in subjects.columns:
        entry = sample.visits.filter(visit=0)["stage"]
        stage = entry.replace_strict({"mild": 0, "moderate": 1, "severe": 2})
        treated = expit((-0.5 + 0.5 * subjects["age"] + 0.7 * stage).to_numpy())
    arm = subjects["arm"].to_numpy()
    weights = {"0": (1 - arm) / (1 - treated), "1": arm / treated}
    for row in design.truth([2.5, design.follow_up]).iter_rows(named=True):
        assert_share(had_event(subjects, design, row), row["risk"], weights[row["arm"]])


@pytest.mark.parametrize("given", [0, 1])
@pytest.mark.parametrize(
    ("design", "time"),
    [
        (Ozenne(), 10),
        (VanHage(1), 0.8),
        (VanHage(2), 0.8),
        (VanHage(3), 5),
        (Shinozaki(), 0.7),
        (AustinFine(0.2, 0.75, 3), 0.6),
        (AustinFineRegistry(), 730),
    ],
    ids=repr,
)
def test_baseline_truth_is_the_share_when_everyone_takes_the_arm(design, time, given, monkeypatch):
    kind, first_event = type(design), type(design)._first_event
    monkeypatch.setattr(kind, "_censoring", lambda self, x, time, rng: time)
    monkeypatch.setattr(
        kind, "_first_event", lambda self, x, arm, rng: first_event(self, x, given, rng)
    )
    subjects = design.sample(N).subjects
    targets = {"ate": subjects, "att": subjects.filter(arm=1), "atc": subjects.filter(arm=0)}
    for row in design.truth([time]).filter(arm=str(given)).iter_rows(named=True):
        assert_share(had_event(targets[row["target"]], design, row), row["risk"])


@pytest.mark.parametrize(
    "design", [Kawahara(), CommonEvents(), SparseVisits(), Ozenne(), AustinFine()], ids=repr
)
def test_the_seed_decides_the_sample(design):
    assert_frame_equal(design.sample(50, seed=3).subjects, design.sample(50, seed=3).subjects)
    assert not design.sample(50, seed=3).subjects.equals(design.sample(50, seed=4).subjects)


def test_sparse_visits_skip_periods_and_end_with_follow_up():
    sample = SparseVisits().sample(20_000)
    later = sample.visits.filter(pl.col("visit") > 0).join(sample.subjects, on="id")
    assert (later["visit"] < later["time"]).all()
    chances = (sample.subjects["time"].ceil() - 1).sum()
    assert later.height / chances == pytest.approx(0.35, abs=0.006)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: Kawahara(4), "scenarios are 1, 2 and 3"),
        (lambda: VanHage(0), "scenarios are 1, 2 and 3"),
        (lambda: Kawahara().truth([6]), "from 0 to 5"),
        (lambda: Ozenne().sample(0), "number of subjects"),
        (lambda: AustinFine(prevalence=30), "between 0 and 1"),
        (lambda: AustinFine().event_time(20), "between 0 and 1"),
    ],
)
def test_mistakes_are_refused(mistake, message):
    with pytest.raises(PlanError, match=message):
        mistake()
