import polars as pl
import pytest

from longdr.cohort.cohort import Cohort
from longdr.errors import DataError, LongdrWarning

ADTTE = {"USUBJID": list("abcd"), "PARAMCD": ["OS"] * 4, "AVAL": [90] * 4, "CNSR": [0] * 4}
ADTTE |= {"TRTP": list("xxyy")}


def row(day, value, **fields):
    return {"USUBJID": "a", "PARAMCD": "RNA", "ADY": day, "AVAL": value} | fields


def study(*rows, baseline="abcd", adtte=None, **options):
    """Subject a has these rows, after a baseline of 900."""
    first = [row(1, 900, USUBJID=who) for who in baseline]
    return Cohort.from_adam(ADTTE | (adtte or {}), visits=[*first, *rows], **options)


def course(cohort, step=30):
    return cohort.sample(["RNA"]).periods(step, 3).columns["RNA"].values[:, 0].tolist()


BELOW = row(20, None, AVALC="<50")
PAIR = [row(20, 100), row(20, 200)]


@pytest.mark.parametrize(
    ("rows", "value", "left_out"),
    [
        ([BELOW, row(20, 25, DTYPE="HALFLLOQ")], 25, 1),
        ([BELOW, row(20, 49, DTYPE="Imputed")], 49, 1),
        ([row(20, 50, AVALC="<50"), row(20, 25, DTYPE="LLOQ/2")], 25, 1),
        ([row(20, 50), row(20, 25, DTYPE="HALFLOD")], 25, 1),
        ([row(20, 1000, AVALC=">1000", DTYPE="ULOQ")], 1000, 0),
        ([*PAIR, row(20, 150, DTYPE="AVERAGE")], 150, 2),
        ([*PAIR, row(20, 150, DTYPE="AVERAGE", ANL01FL="Y")], 150, 2),
        ([*PAIR, row(20, 300, ANL01FL="Y"), row(20, 200, DTYPE="AVERAGE")], 300, 3),
        ([row(10, 100), row(20, 200), row(20, 150, DTYPE="AVERAGE")], 200, 1),
        ([*PAIR, row(20, 200, DTYPE="WORST", ANL01FL="Y")], 200, 2),
        ([row(10, 100, ANL01FL="Y"), row(20, 200)], 200, 0),
        ([row(-9, 700), row(20, None, AVALC="NOT DONE")], 900, 1),
        *(
            ([row(10, 100), row(20, 7, DTYPE=kind, ANL01FL="Y")], 100, 1)
            for kind in ("LOCF", "WOCF", "bocf", "MAXIMUM", "MINIMUM", "ENDPOINT", "LOV", "MI")
        ),
    ],
)
def test_the_measurement_of_a_day_is_used_and_the_rest_counted(rows, value, left_out):
    cohort = study(*rows)
    assert course(cohort) == [900, value, value]
    assert (sum(cohort.set_aside.values()), cohort.sample(["RNA"]).notes) == (left_out, ())


def test_two_samples_on_one_day_need_a_choice():
    with pytest.raises(DataError, match="two different values"):
        course(study(BELOW, row(20, 25, DTYPE="HALFLLOQ"), row(20, 80)))


@pytest.mark.parametrize(
    ("rows", "said"),
    [
        ([BELOW], "no number in AVAL: '<50'"),
        ([BELOW, row(20, 900, DTYPE="LOCF", ANL01FL="Y")], "'<50'"),
        ([row(20, None, AVALC="BLQ")], "'BLQ'"),
        ([row(20, None, LBSTRESC=">1000")], "'>1000'"),
        ([row(None, 5)], "have no ADY"),
        ([row(20, 5, DTYPE="RETEST")], "DTYPE RETEST"),
    ],
)
def test_a_lost_result_warns_whoever_uses_the_parameter(rows, said):
    cohort = study(*rows)
    assert (sum(cohort.set_aside.values()), cohort.sample().notes) == (len(rows), ())
    (note,) = cohort.sample(["rna"]).notes
    assert said in note and "subjects a" in note
    with pytest.warns(LongdrWarning, match=said):
        cohort.person_periods(30)


def test_a_baseline_below_the_limit():
    flagged = row(-2, None, AVALC="<50", ABLFL="Y")
    with pytest.raises(DataError, match="at time 0 is missing.*'<50'"):
        course(study(flagged, baseline="bcd"))
    assert course(study(flagged, row(-2, 25, DTYPE="HALFLLOQ"))) == [25] * 3


def test_a_first_measurement_after_day_1_can_be_flagged():
    with pytest.raises(DataError, match='at time 8 .*ABLFL = "Y"'):
        course(study(row(8, 5), baseline="bcd"))
    assert course(study(row(8, 5, ABLFL="Y"), baseline="bcd")) == [5] * 3


def test_only_the_baseline_of_follow_up_counts_among_several_basetypes():
    days = {-20: 1, -1: 2, 25: 3, 50: 4}
    rows = [
        row(day, value, BASETYPE=kind, ABLFL="Y" * (day == flagged))
        for kind, flagged in {"RUN-IN": -20, "BLINDED": -1, "OPEN": 50}.items()
        for day, value in days.items()
    ]
    cohort = study(*rows, row(1, 1, BASETYPE="LOWEST", DTYPE="MINIMUM", ABLFL="Y"), baseline="bcd")
    assert (course(cohort), cohort.sample(["RNA"]).notes) == ([2, 3, 4], ())
    assert sum(cohort.set_aside.values()) == 13 - 3


def test_parameters_are_told_apart():
    cohort = study(row(1, 1, PARAMCD="Rna"), row(1, 2, PARAMCD="*"), row(1, 3, PARAMCD="repeat"))
    first = cohort.person_periods(90).row(0, named=True)
    assert [first[name] for name in ("RNA", "Rna", "*", "REPEAT")] == [900, 1, 2, 3]
    assert course(study(row(20, 5, PARAMCD="rna"))) == [900, 5, 5]
    mixed = study(row(20, 5, AVALU="log10"), row(40, 500, AVALU="copies/mL"))
    assert "differ in AVALU" in mixed.sample(["RNA"]).notes[0]


def test_a_parameter_without_days_says_why_it_cannot_be_used():
    with pytest.raises(DataError, match="results for HYLAW .* have no ADY"):
        study(row(None, 1, PARAMCD="HYLAW")).sample(["hylaw"])


def test_adsl_keeps_a_column_that_only_resembles_one_of_adtte():
    adsl = pl.DataFrame({"usubjid": list("abcd"), "age": [1, 2, 3, 4], "dose": [5, 6, 7, 8]})
    cohort = study(adtte={"AGE": [1, 2, 3, 4], "DOSE": [0] * 4}, adsl=adsl)
    assert cohort.resolve("age") == "AGE"
    assert cohort.sample(["dose"]).columns["dose"].values.tolist() == [5, 6, 7, 8]


@pytest.mark.parametrize(
    ("column", "text", "days"),
    [
        *(("AVALU", text, 30.4375) for text in ("MONTHS", "Month(s)", "mo", "mos.", "mths")),
        ("AVALU", "wk", 7),
        ("AVALU", "Yrs", 365.25),
        ("AVALU", "d", 1),
        ("PARAM", "Overall Survival in months", 30.4375),
        ("PARAM", "Overall Survival [Months]", 30.4375),
        ("PARAM", "OS, mo", 30.4375),
        ("PARAM", "PFS (months, investigator)", 30.4375),
        ("PARAM", "Months to Relapse", 30.4375),
        ("PARAM", "OS_years", 365.25),
        ("PARAM", "Time to Death - Year", 365.25),
        ("PARAM", "Time to 12-Week Confirmed Progression (wks)", 7),
        ("PARAM", "Survival at 2 years (days)", 1),
        ("PARAM", "Time to 12-Week Confirmed Progression", 1),
        ("PARAM", "Time to Death within six months", 1),
        ("PARAM", "Time to Relapse up to Week 24", 1),
        ("PARAM", "Time to Relapse in Weeks 1-24", 1),
        ("PARAM", "Time to Progression (24 weeks)", 1),
    ],
)
def test_the_unit_in_any_spelling(column, text, days):
    cohort = study(row(20, 5), adtte={column: [text] * 4})
    assert cohort.visits.time.max() == 20 / days


def test_two_units_are_refused():
    with pytest.raises(DataError, match="PARAM speaks of month, week.*AVALU"):
        study(adtte={"PARAM": ["Weeks or months to relapse"] * 4})
