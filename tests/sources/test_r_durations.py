from pathlib import Path

from longdr import read


def test_a_difftime_in_any_unit_is_read_as_days():
    frame = read(Path(__file__).with_name("r") / "durations.rds")
    assert frame.to_dicts() == [dict.fromkeys(["secs", "mins", "hours", "days", "weeks"], 3.5)]
