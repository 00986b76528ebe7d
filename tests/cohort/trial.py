"""A tiny trial for the tests of the data layer to vary."""

from longdr.cohort.cohort import Cohort

ROLES = {"id": "id", "time": "time", "status": "status", "treatment": "arm", "events": {"death": 1}}


def subjects(**columns):
    table = {"id": [1, 2, 3, 4], "time": [1, 2, 3, 4], "status": [1, 0, 1, 0], "arm": [0, 0, 1, 1]}
    return table | columns


def cohort(table=None, *, visits=None, **options):
    timed = {} if visits is None else {"visits": visits, "visit_time": "day"}
    return Cohort(subjects() if table is None else table, **(ROLES | timed | options))


def labs(*rows, column="x"):
    """Return a visit table from (id, day, value) rows."""
    return dict(zip(("id", "day", column), map(list, zip(*rows, strict=True)), strict=True))


def counted(sample, kind):
    rows = sample.counts.filter(kind=kind).iter_rows()
    return {(arm, name): count for arm, _, name, count in rows}
