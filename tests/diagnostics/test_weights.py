import numpy as np
import pytest

from longdr.diagnostics.schemas import SCHEMAS, table
from longdr.diagnostics.weights import effective_size, weight_notes, weight_row


def test_the_effective_size_on_paper():
    # (1 + 1 + 4)^2 / (1 + 1 + 16), at any scale.
    for scale in (1e-200, 1, 1e200):
        assert effective_size(scale * np.array([1.0, 1, 4])) == pytest.approx(2)
    assert effective_size(np.zeros(3)) == 0


def test_sampling_weights_count_in_the_size_and_not_in_the_quantiles():
    row = weight_row("censoring", "a", 2.0, np.array([1.0, 2, 4]), np.array([4.0, 2, 1]))
    assert (row["subjects"], row["median"], row["max"]) == (3, 2, 4)
    assert row["ess"] == pytest.approx(3)


@pytest.mark.parametrize(("largest", "warnings"), [(20, 0), (24, 1)])
def test_uneven_weights_warn_under_a_quarter(largest, warnings):
    # With 99 weights of 1, the size is 119^2 / 499 = 28.4 at 20, and 123^2 / 675 = 22.4 at 24.
    weight = np.append(np.ones(99), largest)
    row = weight_row("treatment", "a", None, weight, np.ones(100))
    assert len(weight_notes([row])) == warnings


@pytest.mark.parametrize(("least", "warnings"), [(0.051, 0), (0.049, 1)])
def test_a_small_chance_to_stay_warns(least, warnings):
    row = weight_row("censoring", "a", 2.0, np.ones(2), np.ones(2), np.array([1, least]))
    assert sum("positivity" in note for note in weight_notes([row])) == warnings


def test_a_table_has_its_columns_whatever_its_rows():
    frame = table("weights", [{"kind": "censoring", "ess": np.nan, "unlisted": 1}])
    assert frame.columns == table("weights", []).columns == list(SCHEMAS["weights"])
    assert frame["kind", "ess", "time"].row(0) == ("censoring", None, None)
