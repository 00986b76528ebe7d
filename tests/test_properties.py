"""What must hold on any small cohort, in both families."""

import numpy as np
import polars as pl
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import longdr
from tests.cohorts import COLUMNS, warned

SUBJECT = st.fixed_dictionaries(
    {
        "time": st.sampled_from([0, 0.5, 1, 1, 1.7, 2, 2, 3, 3.2, 4, 4, 5]),
        "status": st.sampled_from([0, 0, 1, 1, 2, 3]),
        "arm": st.sampled_from("ab") | st.sampled_from("abc"),
        "x": st.sampled_from([0, 1]) | st.integers(-30, 30).map(lambda v: v / 10) | st.just(50),
        "site": st.sampled_from("pqr"),
        "u": st.sampled_from([1, 1, 2, 0.5]),
        "labs": st.lists(st.none() | st.integers(1, 30), min_size=3, max_size=3),
    }
)
AWKWARD = st.lists(SUBJECT, min_size=2, max_size=25)
FORMULAS = ["1", "x", "arm + x", "site", "x * site", "rcs(x, 3)", "arm + lab"]
IN_TIME = ["C(period)", "start + log(lab)", "rcs(start, 3) + lag(lab) + arm"]
SHARED = {
    "times": st.sampled_from([[1], [2, 4], [0, 3], [6]]),
    "truncate": st.sampled_from([None, None, 0.9]),
    "inference": st.sampled_from(
        ["influence", "small_sample", "none", longdr.Bootstrap(4, workers=1)]
    ),
}
LONGITUDINAL = st.fixed_dictionaries(
    {
        "step": st.just(1.0),
        "event_model": st.sampled_from(FORMULAS + IN_TIME),
        "censoring_model": st.sampled_from(FORMULAS + IN_TIME),
        "covariate_models": st.sampled_from(
            [
                "lag(lab)",
                longdr.Linear("log(lag(lab))", "log"),
                longdr.Mixed("start", transform="log"),
            ]
        ).map(lambda model: {"lab": model}),
        "treatment_model": st.sampled_from([None, None, "1", "x"]),
        "censoring_first": st.booleans(),
        "link": st.sampled_from(["logit", "cloglog"]),
        "draws": st.just(3),
        **SHARED,
    }
)
BASELINE = st.fixed_dictionaries(
    {
        "event_model": st.sampled_from([*FORMULAS, "x + strata(site)", longdr.Binomial("x")]),
        "censoring_model": st.sampled_from([*FORMULAS, "strata(site)"]),
        "treatment_model": st.sampled_from(["1", "x", "site"]),
        "target": st.sampled_from(["ate"] * 4 + ["att", "atc", "overlap", "matching", "entropy"]),
        **SHARED,
    }
)
FAMILIES = [(longdr.fit_longitudinal, LONGITUDINAL), (longdr.fit_baseline, BASELINE)]


def tables(rows):
    subjects = pl.DataFrame(rows, strict=False, infer_schema_length=None).with_row_index("id")
    visits = [(i, day, lab) for i, row in enumerate(rows) for day, lab in enumerate(row["labs"], 1)]
    visits = pl.DataFrame(
        visits, {"id": pl.UInt32, "day": pl.Float64, "lab": pl.Float64}, orient="row"
    )
    return subjects.drop("labs").with_columns(lab=pl.col("x").abs() + 5), visits


def cohort(subjects, visits, **options):
    codes = {"events": {"one": 1, "two": 2}, "censored": {"lost": 0, "moved": 3}}
    return longdr.Cohort(
        subjects, **COLUMNS, **codes, visits=visits, visit_time="day", weights="u", **options
    )


@pytest.mark.parametrize("fit, choices", FAMILIES, ids=["longitudinal", "baseline"])
@settings(max_examples=100)
@given(rows=AWKWARD, data=st.data())
def test_a_run_ends_in_valid_risks_or_our_error(fit, choices, rows, data):
    options = data.draw(choices)
    if fit is longdr.fit_longitudinal and options["inference"] == "small_sample":
        options |= {"methods": ["km", "ipcw"]}  # The others would take 200 replicates.
    try:
        result = fit(cohort(*tables(rows)), **options)
    except longdr.LongdrError as error:
        assert str(error)
        return
    for name, table in result.tables().items():
        assert not any(table.select(pl.col(pl.Float64).is_nan().any()).to_numpy().flat), name
    for table in (result.risks, result.curves):
        values = table.select("risk", "lower", "upper").to_numpy()
        assert not np.any((values < 0) | (values > 1))
        assert not (table["lower"] > table["upper"]).any()
    if options["inference"] == "small_sample":
        differences = result.contrasts.filter(measure="difference").drop_nulls()
        lower, upper, p = differences.select("lower", "upper", "p").to_numpy().T
        assert np.all((lower >= -1) & (upper <= 1) & ((p < 0.05) == (lower * upper > 0)))
    assert result.risks["risk"].null_count() == 0 or warned(result, "is null")
    if not warned(result, "clipped"):
        one, two, either = (result.risks.filter(event=e)["risk"].to_numpy() for e in result.events)
        assert one + two == pytest.approx(either, abs=1e-8, nan_ok=True)
    assert "Risk of any" in str(result)


def regular(seed, size=90):
    """A cohort with enough of every kind of ending that its models have finite estimates."""
    rng = np.random.default_rng(seed)
    columns = {
        "time": rng.choice([0.5, 1, 1.7, 2, 3, 3.2, 4, 5], size),
        "status": np.arange(size) // 2 % 4,
        "arm": np.array(["a", "b"])[np.arange(size) % 2],
        "x": rng.normal(size=size),
        "u": rng.uniform(0.5, 2, size),
    }
    return tables(
        pl.DataFrame(columns | {"labs": rng.uniform(1, 9, (size, 3)).tolist()}).to_dicts()
    )


@pytest.mark.parametrize("fit", [longdr.fit_longitudinal, longdr.fit_baseline])
@settings(max_examples=20)
@given(
    seed=st.integers(0, 10**6),
    days=st.sampled_from([1, 1 / 365.25, 86400, 0.1]),
    unit=st.sampled_from([1, 1e-9, -1e9]),
    labels=st.permutations(["z", "10", "9", "placebo"]),
)
@example(seed=0, days=0.1, unit=1e-9, labels=["z", "9"])
def test_order_ids_labels_and_units_do_not_matter(fit, seed, days, unit, labels):
    def run(subjects, visits, days, reference):
        options = {
            "event_model": "arm + rcs(x, 3)",
            "censoring_model": "x + lab",
            "treatment_model": "x",
        }
        if fit is longdr.fit_longitudinal:
            options |= {"step": 0.5 * days, "censoring_model": "start + lab"}
        study = cohort(subjects, visits, reference=reference)
        result = fit(study, times=[1.7 * days, 3 * days], inference="influence", **options)
        return result.risks.select("risk", "se").to_numpy()

    subjects, visits = regular(seed)
    renamed = pl.format("s{}", pl.col("id") * 37 % 101).alias("id")
    arm = pl.col("arm").replace(dict(zip("ab", labels, strict=False)))
    changed = (
        subjects.with_columns(renamed, arm, pl.col("time") * days, pl.col("x", "lab") * unit),
        visits.with_columns(renamed, pl.col("day") * days, pl.col("lab") * unit),
    )
    shuffled = (table.sample(fraction=1, shuffle=True, seed=seed) for table in changed)
    expected = run(subjects, visits, 1, "a")
    assert run(*shuffled, days, labels[0]) == pytest.approx(expected, abs=1e-7, nan_ok=True)
