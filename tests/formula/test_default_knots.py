import numpy as np
import pytest

from tests.formula.test_formula import DATA, at

# Harrell's quantiles are evenly spaced between the outer two.
QUANTILES = {
    6: [0.05, 0.23, 0.41, 0.59, 0.77, 0.95],
    7: [0.025, 0.55 / 3, 1.025 / 3, 0.5, 1.975 / 3, 2.45 / 3, 0.975],
}


@pytest.mark.parametrize("count", QUANTILES)
def test_the_outer_knots_of_rcs_move_out_from_seven_knots_on(count):
    knots, x = np.quantile(DATA["x"], QUANTILES[count]).tolist(), np.linspace(-3, 3, 20)
    assert at(f"rcs(x, {count})", x) == pytest.approx(at(f"rcs(x, knots={knots})", x))
