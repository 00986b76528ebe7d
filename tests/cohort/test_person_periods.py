import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from longdr.sample import expansion
from tests.cohort.trial import cohort, labs, subjects

ENDINGS = {0: (None, "lost"), 1: ("death", None), 2: ("relapse", None), 3: (None, "moved")}
CODES = {"events": {"death": 1, "relapse": 2}, "censored": {"lost": 0, "moved": 3}}

values = st.none() | st.integers(0, 99)
people = st.tuples(
    st.integers(0, 14),
    st.sampled_from(list(ENDINGS)),
    values,
    st.dictionaries(st.integers(-3, 15), st.tuples(values, st.sampled_from([None, "u", "v"]))),
)


def last_known(measurements, tick):
    earlier = [when for when in measurements if when <= tick]
    return (max(earlier), measurements[max(earlier)]) if earlier else (None, None)


def plain_loop(group, width, count):
    """Yield (id, period, event, censored, x, g, x is new), with time in whole ticks."""
    for id, (end, status, x0, visits) in enumerate(group):
        xs = {} if x0 is None else {0: x0}
        xs |= {when: x for when, (x, _) in visits.items() if x is not None}
        gs = {when: g for when, (_, g) in visits.items() if g is not None}
        event, reason = ENDINGS[status]
        for k in range(count):
            start, stop = k * width, (k + 1) * width
            if start < end or (k == end == 0 and event):
                when, x = last_known(xs, start)
                is_new = k == 0 or when != last_known(xs, start - width)[0]
                censored = reason if end <= stop and end < count * width else None
                g = last_known(gs, start)[1]
                yield id, k, event if end <= stop else None, censored, x, g, is_new


@settings(max_examples=60)
@given(
    st.lists(people, min_size=2, max_size=6),
    st.integers(1, 4),
    st.integers(1, 6),
    st.sampled_from([1, 0.1, 1 / 3, 91.25, 1e-7]),
    st.randoms(use_true_random=False),
)
def test_expansion_equals_a_plain_loop(group, width, count, tick, random):
    # Two subjects with a baseline keep both arms in the sample.
    group = [(5, 0, 1, {0: (2, "u")}), (3, 1, 1, {}), *group]
    table = [(i, end * tick, status, i % 2, x) for i, (end, status, x, _) in enumerate(group)]
    visits = [(i, t * tick, *cells) for i, row in enumerate(group) for t, cells in row[3].items()]
    random.shuffle(table)
    random.shuffle(visits)
    study = cohort(
        dict(zip(("id", "time", "status", "arm", "x"), zip(*table, strict=True), strict=True)),
        visits=dict(zip(("id", "day", "x", "g"), zip(*visits, strict=True), strict=True)),
        missing="drop",
        **CODES,
    )
    expected = list(plain_loop(group, width, count))

    frame = study.person_periods(width * tick, count * width * tick)
    shown = frame.select("id", "period", "event", "censored", "x", "g")
    assert shown.rows() == [row[:-1] for row in expected]

    sample = study.sample(["x"])
    sample = sample.take(np.arange(len(sample.time))[::-1])
    periods = sample.periods(width * tick, count)
    for i, id in enumerate(sample.ids):
        rows = [row for row in expected if row[0] == id]
        padding = count - len(rows)
        xs = [row[4] for row in rows]
        assert periods.rows[i] == len(rows)
        last = xs[-1] if rows else sample.columns["x"].values[i]
        assert periods.columns["x"].values[:, i].tolist() == xs + [last] * padding
        assert periods.measured["x"][:, i].tolist() == [row[6] for row in rows] + [False] * padding
        ending = (
            (None, *sample.events)[periods.event[i]],
            (None, *sample.reasons)[periods.reason[i]],
        )
        assert ending == (rows[-1][2:4] if rows else (None, None))


def test_layout_of_the_table():
    table = subjects(id=["d", "c", "b", "a"], time=[0, 0, 3, 5], age=[50, 60, 70, 80])
    visits = labs(("a", -1, 7), ("a", 2, 8), ("b", 0, 1), ("b", 2.5, 2), ("d", 0, 3))
    frame = cohort(table, visits=visits).person_periods(step=2, horizon=4)
    assert frame.columns == [
        "id",
        "period",
        "start",
        "stop",
        "event",
        "censored",
        "arm",
        "age",
        "x",
    ]
    assert frame.rows() == [
        ("a", 0, 0, 2, None, None, 1, 80, 7),
        ("a", 1, 2, 4, None, None, 1, 80, 8),
        ("b", 0, 0, 2, None, None, 1, 70, 1),
        ("b", 1, 2, 4, "death", None, 1, 70, 1),
        ("d", 0, 0, 2, "death", None, 0, 50, 3),
    ]


def test_without_a_horizon_the_periods_cover_all_follow_up():
    frame = cohort().person_periods(step=3)
    assert frame.filter(id=4).select("stop", "censored").rows() == [(3, None), (6, "censored")]


@pytest.mark.parametrize("kind", [pl.Float64, pl.Float32])
@pytest.mark.parametrize(("step", "boundary"), [(0.1, 0.3), (0.1, 0.1 * 3), (0.3, 0.9), (0.7, 2.1)])
def test_rounding_never_moves_a_time_across_a_boundary(step, boundary, kind):
    table = subjects(time=pl.Series([boundary, 9, 9, 9], dtype=kind), x=[0, 0, 0, 0])
    visits = {"id": [2], "day": pl.Series([boundary], dtype=kind), "x": [1]}
    periods = cohort(table, visits=visits).sample(["x"]).periods(step, 5)
    assert periods.rows[0] == 3
    assert periods.columns["x"].values[:, 1].tolist() == [0, 0, 0, 1, 1]


def test_chunks_and_threads_give_the_same_periods(monkeypatch):
    visits = labs(*((id, day, 10 * id + day) for id in range(1, 5) for day in range(id)))
    sample = cohort(visits=visits).sample(["x"])
    monkeypatch.setattr(expansion, "CELLS_AT_ONCE", 9)
    with ThreadPoolExecutor(2) as pool:
        for periods in pool.map(lambda _: sample.periods(1, 3), range(2)):
            expected = [[10, 20, 30, 40], [10, 21, 31, 41], [10, 21, 32, 42]]
            assert periods.columns["x"].values.tolist() == expected


@pytest.mark.parametrize(
    "name",
    ['a"b', "it's", "x; DROP TABLE subjects; --", "$step", "^arm (x) *$", "*", "cell", "größe µ"],
)
def test_column_names_are_just_names(name):
    visits = labs((1, 0, 1), (2, 0, 2), (3, 0, 3), (4, 0, 4), (4, 1, 5), (4, 1, 5), column=name)
    table = subjects(**{f"{name} 2": list("aabb")})
    study = cohort(table, visits=visits, treatment=f"{name} 2", events={name: 1})
    frame = study.person_periods(1, 2)
    assert frame[name].to_list() == [1, 2, 2, 3, 3, 4, 5]
    assert frame["event"][0] == name
    (column,) = study.sample([name]).periods(1, 2).columns.values()
    assert column.values[1].tolist() == [1, 2, 3, 5]
    for role in ("id", "time", "status", "arm"):
        renamed = {name if key == role else key: cells for key, cells in subjects().items()}
        study = cohort(renamed, **{"treatment" if role == "arm" else role: name})
        assert study.person_periods(4, 4).rows() == cohort().person_periods(4, 4).rows()


def test_a_covariate_named_like_a_column_of_the_layout_is_kept():
    frame = cohort(subjects(start=list("abcd"))).person_periods(4, 4)
    assert frame.select("start", "start_").rows() == [(0, "a"), (0, "b"), (0, "c"), (0, "d")]


def test_pandas_and_the_expansion_work_without_pyarrow():
    script = """
import sys
sys.modules["pyarrow"] = None
import pandas as pd
from longdr.cohort.cohort import Cohort
arm = pd.Categorical(["x", "y"])
subjects = pd.DataFrame({"id": ["a", "b"], "t": [1, 2], "s": [1, 0], "arm": arm})
visits = pd.DataFrame({"id": ["a", "b"], "day": [0, 0], "n": pd.array([5, None], dtype="Int64")})
cohort = Cohort(subjects, id="id", time="t", status="s", treatment="arm", events=1,
                visits=visits, visit_time="day")
print(cohort.person_periods(1, 2)["n"].to_list())
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.stdout.strip() == "[5, None, None]", run.stderr
