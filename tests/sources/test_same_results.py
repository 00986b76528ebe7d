"""One cohort, stored in every kind of source, gives the same numbers to the last bit."""

import sqlite3
from contextlib import closing

import duckdb
import polars as pl
import pyreadstat
import pytest
from polars.testing import assert_frame_equal

import longdr


def tables():
    subjects, visits = longdr.datasets.pbc()
    name = pl.col("id").cast(pl.String).str.zfill(4)
    return {
        "subjects": subjects.with_columns(name, pl.col("age").round(6)),
        "visits": visits.select(name, "day", "bili", "chol"),
    }


def analysis(subjects, visits):
    cohort = longdr.Cohort(
        subjects,
        id="id",
        time="futime",
        status="status",
        treatment="trt",
        events={"death": 2},
        censored=[0, 1],
        visits=visits,
        visit_time="day",
    )
    return longdr.fit_longitudinal(
        cohort, times=[3650], step=365, censoring_model="age + sex + log(bili)"
    ).risks


@pytest.fixture(scope="module")
def expected():
    return analysis(**tables())


def european(table, path):
    text = table.write_csv(separator=";", decimal_comma=True, null_value=".")
    header, rows = text.split("\n", 1)
    path.write_text(f"PBC trial\n\n{header.upper()}\n{rows}", encoding="utf-16", newline="\r\n")


def in_sqlite(table, path):
    with closing(sqlite3.connect(path)) as database:
        table.to_pandas().to_sql("only", database, index=False)


def in_duckdb(table, path):
    with duckdb.connect(path) as database:
        database.from_arrow(table.to_arrow()).create("data")


WRITERS = {
    "csv": pl.DataFrame.write_csv,
    "tsv": lambda table, path: table.write_csv(path, separator="\t", null_value="NA"),
    "txt": european,
    "parquet": pl.DataFrame.write_parquet,
    "xlsx": pl.DataFrame.write_excel,
    "xpt": pyreadstat.write_xport,
    "sas7bdat": pyreadstat.write_sas7bdat,
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "sqlite": in_sqlite,
    "duckdb": in_duckdb,
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_files(suffix, tmp_path, expected):
    paths = {name: tmp_path / f"{name}.{suffix}" for name in ("subjects", "visits")}
    for name, table in tables().items():
        WRITERS[suffix](table, paths[name])
    assert_frame_equal(analysis(**paths), expected, check_exact=True)


def test_postgres(postgres, tmp_path, expected):
    postgres.psql("""
        create type sex as enum ('m', 'f');
        create table subjects (id char(8), futime numeric, status smallint, trt int,
                               age numeric(9, 6), sex sex);
        create table visits (id varchar(8), day bigint, bili numeric, chol real)
    """)
    for name, table in tables().items():
        table.write_csv(tmp_path / name)
        postgres.psql(f"\\copy {name} from '{tmp_path / name}' csv header")
    read = {name: longdr.read(postgres.url, table=name) for name in tables()}
    assert_frame_equal(analysis(**read), expected, check_exact=True)
