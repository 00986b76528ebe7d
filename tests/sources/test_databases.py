import shutil
import sqlite3
import traceback
from contextlib import closing
from datetime import date, datetime
from pathlib import PureWindowsPath

import duckdb
import pytest
import sqlalchemy
import sqlalchemy.orm
from adbc_driver_postgresql import dbapi

from longdr import DataError, LongdrWarning, PlanError, read
from longdr.sources.columns import from_cells
from longdr.sources.passwords import redact
from longdr.sources.sqlite import file_uri

ODD = 'a"; drop table labs; --'
SCHEMA = """
    create table labs (id integer, bili numeric(5, 2));
    insert into labs values (1, 1.25), (2, null);
    create table "a""; drop table labs; --" ("x ""y"" z" integer);
    insert into "a""; drop table labs; --" values (5);
"""
LABS = [(1, 1.25), (2, None)]


@pytest.fixture(scope="module", params=["sqlite", "duckdb", "postgres"])
def database(request, tmp_path_factory):
    if request.param == "postgres":
        server = request.getfixturevalue("postgres")
        server.psql(SCHEMA)
        return server.url
    path = tmp_path_factory.mktemp("a b#c") / "trial.db"
    with closing((sqlite3 if request.param == "sqlite" else duckdb).connect(path)) as connection:
        getattr(connection, "executescript", connection.execute)(SCHEMA)
    return path


def test_tables_and_queries(database):
    assert read(database, table="LABS").rows() == LABS
    assert read(database, table=ODD).to_dict(as_series=False) == {'x "y" z': [5]}
    assert read(database, query="select * from labs order by id; -- it's all").rows() == LABS
    assert read(database, query="select * from labs where id > 9").shape == (0, 2)
    joined = "select * from labs a join labs b on a.id = b.id order by a.id"
    assert read(database, query=joined).select("id", "bili").rows() == LABS


def test_mistakes_are_named(database):
    with pytest.raises(DataError, match="Did you mean 'labs'"):
        read(database, table="lab")
    with pytest.raises(DataError, match="several tables"):
        read(database)
    with pytest.raises(DataError, match="bilirubin"):
        read(database, query="select bilirubin from labs")
    with pytest.raises(PlanError, match="not both"):
        read(database, query="select 1", table="labs")


@pytest.mark.parametrize(
    "statement",
    [
        "delete from labs",
        "select 1; delete from labs",
        "commit; delete from labs; commit",
        "with gone as (delete from labs returning *) select * from gone",
        "select 1) q; commit; delete from labs; commit; select * from (select 1",
        "copy (select 1) to '{}'",
        "select 1) q) to '{}' --",
        "vacuum into '{}'",
        "attach '{}' as other",
    ],
)
def test_a_query_cannot_write(database, statement, tmp_path):
    with pytest.raises(DataError):
        read(database, query=statement.format(tmp_path / "written"))
    assert read(database, table="labs").rows() == LABS
    assert not list(tmp_path.iterdir())


def test_a_function_cannot_write_to_postgres(postgres):
    postgres.psql("create sequence counter")
    with pytest.raises(DataError, match="read-only transaction"):
        read(postgres.url, query="select nextval('counter')")


TYPES = """
    select 1.25::numeric(5, 2), 12345678901234567890::numeric(20), date '2020-01-03', true,
           'ab   '::char(5), interval '36 hours', '00000000-0000-0000-0000-00000000000a'::uuid,
           'high'::grade
"""
TYPED = (1.25, "12345678901234567890", date(2020, 1, 3), True, "ab", 1.5)
TYPED += ("00000000-0000-0000-0000-00000000000a", "high")
ENUM = "create type grade as enum ('low', 'high')"


def test_postgres_types_arrive_usable(postgres):
    postgres.psql(f"{ENUM}; create schema adam; create table adam.adsl as select 1.5 as age")
    assert read(postgres.url, query=TYPES).row(0) == TYPED
    assert read(postgres.url, table="adam.ADSL").rows() == [(1.5,)]
    with dbapi.connect(postgres.url) as connection:
        assert float(read(connection, table="adam.adsl").item()) == 1.5


def test_duckdb_types_arrive_usable():
    with duckdb.connect() as connection:
        connection.execute(ENUM)
        assert read(connection, query=TYPES).row(0) == TYPED


def test_sqlite_types_may_change_from_row_to_row():
    with closing(sqlite3.connect(":memory:")) as connection:
        query = "values (1, 1, 1), (2.5, '2.5', '<0.5'), (null, '', 3)"
        assert read(connection, query=query).rows() == [
            (1, 1, "1"),
            (2.5, 2.5, "<0.5"),
            (None, None, "3"),
        ]


def test_a_sqlite_file_cut_short_is_refused(tmp_path):
    with closing(sqlite3.connect(tmp_path / "a.db")) as connection:
        connection.executescript(SCHEMA)
    (tmp_path / "a.db").write_bytes((tmp_path / "a.db").read_bytes()[:-1])
    with pytest.raises(DataError, match="not a whole"):
        read(tmp_path / "a.db", table=ODD)


def test_open_connections_are_used_and_left_open(tmp_path):
    engine = sqlalchemy.create_engine(f"sqlite:///{tmp_path}/a.db")
    with (
        closing(sqlite3.connect(tmp_path / "a.db")) as plain,
        engine.connect() as connection,
        sqlalchemy.orm.Session(engine) as session,
    ):
        plain.executescript(SCHEMA)
        for source in (plain, engine, connection, session, f"sqlite:///{tmp_path}/a.db"):
            assert read(source, table=ODD).item() == 5
            assert read(source, query="select ':a%' as x").item() == ":a%"
            with pytest.raises(DataError, match="no such table"):
                read(source, query="select * from visits")
    engine.dispose()


@pytest.mark.parametrize(
    "password", ["hunter2", "a@hunter2", "a/hunter2?", "%zhunter2", "a hunter2"]
)
@pytest.mark.parametrize(
    "address",
    [
        "postgresql://nobody:{}@/trial?host={}",
        "mysql://nobody:{}@/trial?host={}",
        "postgresql:///trial?password={}&host={}",
        "user=nobody password='{}' host={}",
    ],
)
def test_a_password_reaches_no_message(address, password, tmp_path):
    with pytest.raises(DataError) as caught:
        read(address.format(password, tmp_path), table="labs")
    assert "hunter2" not in "".join(traceback.format_exception(caught.value))


def test_redaction_keeps_the_rest_of_an_address():
    assert redact("postgresql://ann:p@ss@db:5432/a") == "postgresql://ann:***@db:5432/a"
    for harmless in ("postgresql://ann:${SECRET}@db/a", "postgresql://db:5432/a?user=ann@lab"):
        assert redact(harmless) == harmless


@pytest.mark.parametrize("encoding", ["LATIN1", "WIN1252"])
def test_postgres_in_another_encoding(postgres, encoding):
    name = encoding.lower()
    postgres.psql(
        f"create database {name} encoding '{encoding}' template template0;\n\\c {name}\n"
        "create table sites as select 'Z' || chr(252) || 'rich' as site union select 'Bern'"
    )
    url = postgres.url.replace("/postgres?", f"/{name}?")
    query = "select site as größe from sites where site = 'Zürich'"
    with dbapi.connect(url) as connection:
        for source in (url, connection):
            assert read(source, query=query).to_dicts() == [{"größe": "Zürich"}]
        with connection.cursor() as cursor:
            cursor.execute("select current_setting('client_encoding')")
            assert cursor.fetchone() == (encoding,)


def test_postgres_zones_infinities_and_domains(postgres):
    postgres.psql("""
        create domain positive as numeric not null check (value > 0);
        create domain dose as positive; create domain day as date; create domain n as integer;
        create table odd (dose dose, n n, ended day, seen timestamptz);
        insert into odd values (1.5, 1, '2020-01-03', '2020-01-10 23:00-05'),
                               (2, 2, 'infinity', '-infinity');
    """)
    with pytest.warns(LongdrWarning, match="'(ended|seen)' has 1 date") as caught:
        frame = read(postgres.url + "&options=-cTimeZone%3DAmerica/New_York", table="odd")
    assert len(caught) == 2
    assert frame.rows() == [
        (1.5, 1, date(2020, 1, 3), datetime(2020, 1, 10, 23)),
        (2, 2, None, None),
    ]


def test_a_drivers_times_keep_their_clock():
    evening = datetime.fromisoformat("2020-01-10 23:00-05:00")
    assert from_cells([evening, None]).to_list() == [datetime(2020, 1, 10, 23), None]


@pytest.mark.parametrize("in_log", [False, True])
def test_sqlite_in_wal_mode_where_no_index_can_be_made(tmp_path, in_log):
    with closing(sqlite3.connect(tmp_path / "live.db")) as connection:
        connection.executescript("pragma journal_mode = wal;" + SCHEMA)
        if in_log:
            shutil.copy(tmp_path / "live.db-wal", tmp_path / "a.db-wal")
        else:
            connection.execute("pragma wal_checkpoint")
        shutil.copy(tmp_path / "live.db", tmp_path / "a.db")
    # A read-only folder would not stop root, but a link to nowhere does.
    (tmp_path / "a.db-shm").symlink_to(tmp_path / "absent" / "index")
    assert read(tmp_path / "a.db", table="labs").rows() == LABS


def test_a_windows_share_is_not_taken_for_a_host():
    assert file_uri(PureWindowsPath(r"\\nas\trial\a #1.db")) == "file:////nas/trial/a%20%231.db"
    assert file_uri(PureWindowsPath(r"C:\a.db")) == "file:///C:/a.db"
