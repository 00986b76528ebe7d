import numpy as np
import pytest

from longdr.errors import PlanError
from longdr.sample.grid import choose_grid, settle


@pytest.mark.parametrize(
    ("times", "horizon", "expected"),
    [
        ([1, 2, 3, 5, 5.5], 5, (1, 5)),
        ([0, 6, 18, 24], 24, (6, 4)),
        ([0.1, 0.1 * 3, 0.7], 0.7, (0.1, 7)),
        ([1, 2, 3], 2.5, (0.5, 5)),
        ([1, 17, 300], 365, (365 / 60, 60)),
        ([np.pi, np.e], 6, (0.1, 60)),
        ([7, 8], 6, (0.1, 60)),
    ],
)
def test_default_step(times, horizon, expected):
    assert choose_grid(np.array(times, dtype=float), None, horizon) == pytest.approx(expected)


def test_a_step_that_does_not_fit_names_those_that_do():
    with pytest.raises(
        PlanError, match=r"whole number.*91.25 \(20 periods\) or 86.9047619048 \(21"
    ):
        choose_grid(np.ones(3), 90, 1825)
    assert choose_grid(np.ones(3), 86.9047619048, 1825)[1] == 21
    with pytest.raises(PlanError, match=r"step of 5 \(1 period\)"):
        choose_grid(np.ones(3), 30, 5)


@pytest.mark.parametrize("bad", [0, -1, float("nan"), float("inf"), "30", True])
def test_step_and_horizon_are_positive_numbers(bad):
    with pytest.raises(PlanError, match="step must be a positive number"):
        choose_grid(np.ones(3), bad, 60)
    with pytest.raises(PlanError, match="horizon must be a positive number"):
        choose_grid(np.ones(3), 1, bad)


def test_limits():
    assert choose_grid(np.ones(500_000), 1, 60) == (1, 60)
    for step in (1 / 365, 5e-324):
        with pytest.raises(PlanError, match="limit is 20,000. Is the step in the same unit"):
            choose_grid(np.ones(3), step, 1825)
    with pytest.raises(PlanError, match="912,500,000 person-period rows.*at most 400 periods"):
        choose_grid(np.ones(500_000), 1, 1825)


def test_only_times_within_a_billionth_are_one():
    times = np.array([0.1 * 3, 1e-12, 0.3, 0, 0.3 + 1e-8, -0.1 * 3, -0.3])
    assert settle(times).tolist() == [0.3, 1e-12, 0.3, 0, 0.3 + 1e-8, -0.1 * 3, -0.1 * 3]
