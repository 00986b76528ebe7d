import sys
from datetime import date, datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest

from longdr import DataError, read
from longdr.sources.labels import value_labels

FILES = Path(__file__).with_name("r")
TRIAL = {
    "id": [1, 2, 3],
    "code": ["7", None, "9"],
    "site": ["Zürich", None, "NA"],
    "arm": ["placebo", "drug", None],
    "unasked": [None] * 3,
    "smoker": [True, None, False],
    "visits": [None, 2, 3],
    "seen": [date(2020, 1, 3), None, date(1969, 12, 31)],
    "at": [datetime(2020, 1, 10, 23, tzinfo=ZoneInfo("America/New_York")), None, None],
    "stay": [1.5, None, 1],
    "status": [0, 1, None],
    "y.time": [1.5, 2, 3],
    "y.status": [1, 0, 1],
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("name", "table"), [("trial.rds", None), ("workspace.rda", "trial")])
def test_a_tibble_keeps_its_types(name, table):
    frame = read(FILES / name, table=table)
    assert frame.to_dict(as_series=False) == TRIAL
    assert frame["arm"].dtype.categories.to_list() == ["placebo", "drug"]
    assert frame["at"].dt.day()[0] == 10
    assert value_labels(frame) == {"status": {0: "alive", 1: "dead"}}


def test_a_workspace_offers_its_data_frames():
    assert read(FILES / "workspace.rda", table="labs").rows() == [(1.5, "a"), (None, "b")]
    with pytest.raises(DataError, match="several data frames: 'trial', 'labs'. "):
        read(FILES / "workspace.rda")


def test_the_library_is_asked_for_by_name(monkeypatch):
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(DataError, match="is an R data file.*pip install rdata"):
        read(FILES / "trial.rds")
