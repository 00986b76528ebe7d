"""Columns that differ only in case, value labels, and arms that cannot be meant."""

import numpy as np
import polars as pl
import pyreadstat
import pytest

import longdr
from longdr.cohort.cohort import Cohort
from longdr.errors import DataError, PlanError
from longdr.plan.inputs import load_cohort
from longdr.sources.labels import with_value_labels
from tests.cohort.trial import cohort, labs, subjects

DOSES = [(1, 0, 1), (2, 0, 2), (3, 0, 3), (4, 0, 4), (4, 1, 5)]


def test_a_fixed_and_a_changing_column_stay_apart_in_every_layout():
    fixed = subjects(Dose=[50, 60, 70, 80])
    visits = labs(*DOSES, column="dose")
    rows = {name: [*cells, cells[-1]] for name, cells in fixed.items()}
    rows |= visits | {"time": [1, 2, 3, 1, 4]}
    roles = {"id": "id", "start": "day", "stop": "time", "status": "status", "treatment": "arm"}
    adtte = {"USUBJID": fixed["id"], "PARAMCD": ["OS"] * 4, "AVAL": [1, 2, 3, 4]}
    adtte |= {"CNSR": [0] * 4, "TRTP": fixed["arm"]}
    adex = {"USUBJID": visits["id"], "PARAMCD": ["dose"] * 5, "AVAL": visits["dose"]}
    adsl = {"USUBJID": fixed["id"], "Dose": fixed["Dose"]}
    for study in (
        cohort(fixed, visits=visits),
        Cohort.from_intervals(rows, events=1, **roles),
        Cohort.from_adam(adtte, adsl=adsl, visits=adex | {"ADY": [1, 1, 1, 1, 2]}),
    ):
        last = study.person_periods(2, 4).tail(2)
        assert (last["Dose"].to_list(), last["dose"].to_list()) == ([80, 80], [4, 5])
        assert study.sample(["Dose", "dose"]).notes == ()


def test_columns_that_agree_are_one_with_a_warning_for_whoever_uses_them():
    study = cohort(subjects(CD4=[1, 2, 3, 4]), visits=labs(*DOSES, column="cd4"))
    assert (study.varying, study.sample().notes) == ({"CD4"}, ())
    assert "are taken as one time-varying covariate" in study.sample(["cd4"]).notes[0]


def test_a_covariate_may_be_named_like_the_outcome_in_another_case():
    study = cohort(visits=labs(*DOSES, column="Status"))
    assert study.sample(["Status"]).columns["Status"].values.tolist() == [1, 2, 3, 4]


LABELS = {"status": {0: "Alive", 1: "Dead"}, "arm": {0: "drug", 1: "placebo"}}


def labelled(labels):
    return with_value_labels(pl.DataFrame(subjects()), labels)


def test_labels_name_codes_in_every_layout(tmp_path):
    def stata(name, table, labels):
        pyreadstat.write_dta(pl.DataFrame(table), tmp_path / name, variable_value_labels=labels)
        return tmp_path / name

    named = {"events": {"death": "dead"}, "censored": "alive", "reference": "Placebo"}
    path = stata("a.dta", subjects(start=[0] * 4), LABELS)
    roles = {"id": "id", "start": "start", "stop": "time", "status": "status", "treatment": "arm"}
    adtte = {"USUBJID": [1, 2, 3, 4], "PARAMCD": ["OS"] * 4, "AVAL": [1] * 4, "CNSR": [0, 1, 0, 1]}
    adtte = stata("adtte.dta", adtte, {"CNSR": {0: "dead", 1: "alive"}})
    adsl = stata(
        "adsl.dta", {"USUBJID": [1, 2, 3, 4], "TRTP": [0, 0, 1, 1]}, {"TRTP": LABELS["arm"]}
    )
    for study in (
        cohort(path, **named),
        Cohort.from_intervals(longdr.read(path), **roles, **named),
        Cohort.from_adam(adtte, adsl=adsl, **named),
        Cohort.from_adam(adtte, adsl=adsl, **named | {"censored": None}),
    ):
        sample = study.sample()
        assert (sample.arms, sample.event.tolist(), sample.notes) == (("1", "0"), [1, 0, 1, 0], ())


def test_labels_name_codes_in_a_plan(tmp_path):
    pyreadstat.write_sav(pl.DataFrame(subjects()), tmp_path / "a.sav", variable_value_labels=LABELS)
    settings = {"time": "time", "status": "status", "treatment": "arm", "reference": "placebo"}
    study, _ = load_cohort({"subjects": "a.sav"}, settings | {"events": "dead"}, tmp_path)
    assert (study.arms, study.sample().event.tolist()) == (("1", "0"), [1, 0, 1, 0])


def test_labels_that_contradict_the_codes_never_match_in_silence():
    table = labelled({"status": {0: "1", 1: "0"}})
    with pytest.raises(PlanError, match="could be a code, or the value label.*as a number"):
        cohort(table, events="1")
    sample = cohort(table).sample()
    assert sample.event.tolist() == [1, 0, 1, 0]
    assert "It is taken as a code" in sample.notes[0]
    assert cohort(labelled({"status": {0: "0", 1: "1"}}), events="1").notes == ()
    words = labelled({"status": {0: "True", 1: "False"}})
    assert cohort(words, events="true", censored="false").sample().event.tolist() == [0, 1, 0, 1]


def test_an_unknown_or_shared_label_is_explained():
    with pytest.raises(DataError, match="value labels are 0 = 'drug', 1 = 'placebo'"):
        cohort(labelled(LABELS), reference="control")
    with pytest.raises(DataError, match="labels the arms 0, 1"):
        cohort(labelled({"arm": {0: "drug", 1: "drug"}}), reference="drug")


def trial(arm):
    n = len(arm)
    return {"id": range(n), "time": np.arange(n) + 1, "status": [1] * n, "arm": arm, "x": range(n)}


@pytest.mark.parametrize("fit", [longdr.fit_baseline, longdr.fit_longitudinal])
def test_an_arm_of_one_subject_is_named(fit):
    study = cohort(trial([11, *[0, 1] * 30]))
    said = r"Arm '11' of column 'arm' has only 1 subject \(0\)"
    with pytest.warns(longdr.LongdrWarning, match=said):
        fit(study, times=[1])
    with pytest.raises(DataError, match=said):
        fit(study, times=[1], event_model="x", treatment_model="x")


@pytest.mark.parametrize("arm", [np.arange(60), np.arange(600) % 30 / 10, np.arange(2000) % 150])
def test_a_dose_is_not_arms(arm):
    with pytest.raises(DataError, match="each would be an arm"):
        cohort(trial(arm))


def test_many_large_groups_are_arms():
    assert len(cohort(trial(np.arange(600) % 30)).arms) == 30
