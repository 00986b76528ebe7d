import polars as pl
import pytest
from polars.testing import assert_frame_equal

from tests.reference.record import ANALYSES, STORED, numbers

RECORDED = pl.read_csv(STORED, schema_overrides={"arm": pl.String})


@pytest.mark.parametrize("name", ANALYSES)
def test_no_number_has_moved(name):
    assert_frame_equal(numbers(name), RECORDED.filter(analysis=name), rel_tol=1e-6, abs_tol=1e-9)
