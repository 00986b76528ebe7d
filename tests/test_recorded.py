import polars as pl
import pytest
from polars.testing import assert_frame_equal

from tests.reference.record import ANALYSES, STORED, numbers

RECORDED = pl.read_csv(STORED, schema_overrides={"arm": pl.String})


@pytest.mark.parametrize("name", ANALYSES)
def test_no_number_has_moved(name):
    recorded = RECORDED.filter(analysis=name)
    assert recorded.height
    # A method that is added has no record, and must leave these as they are.
    found = numbers(name).filter(pl.col("method").is_in(recorded["method"].to_list()))
    assert_frame_equal(found, recorded, rel_tol=1e-6, abs_tol=1e-9)
