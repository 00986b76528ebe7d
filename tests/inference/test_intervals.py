import numpy as np
import pytest
from scipy.stats import norm

from longdr.inference import contrasts
from longdr.inference.estimate import Estimate
from longdr.inference.intervals import risk_band, risk_interval

Z = norm.ppf(0.975)


def independent(risks, errors):
    """Risks (arms, times) whose errors come from a different subject each."""
    risks, errors = np.array(risks, float)[None], np.array(errors, float)
    return Estimate(risks, np.diag(errors.ravel()).reshape(-1, *risks.shape))


def test_risk_limits_are_symmetric_on_the_log_minus_log_scale():
    limits = risk_interval(independent([[0.2]], [[0.05]]), 0.95)
    factor = np.exp(Z * 0.05 / (0.8 * -np.log(0.8)))
    assert limits.lower.item() == pytest.approx(1 - 0.8 ** (1 / factor))
    assert limits.upper.item() == pytest.approx(1 - 0.8**factor)


def test_contrasts():
    risk = independent([[0.4], [0.2]], [[0.04], [0.03]])
    difference, (ratio, _) = contrasts.difference(risk, 0.95), contrasts.ratio(risk, 0.95)
    expected = [-0.2, 0.05, -0.2 - Z * 0.05, -0.2 + Z * 0.05, 2 * norm.sf(4)]
    assert np.ravel(list(vars(difference).values())) == pytest.approx(expected)
    se = np.hypot(0.04 / 0.4, 0.03 / 0.2)
    expected = [0.5, se, 0.5 / np.exp(Z * se), 0.5 * np.exp(Z * se), 2 * norm.sf(np.log(2) / se)]
    assert np.ravel(list(vars(ratio).values())) == pytest.approx(expected)
    needed = contrasts.number_needed(difference)
    expected = [5, 1 / (0.2 + Z * 0.05), 1 / (0.2 - Z * 0.05)]
    assert np.ravel([needed.estimate, needed.lower, needed.upper]) == pytest.approx(expected)
    assert np.isnan(needed.se)


def test_the_number_needed_runs_through_infinity_when_the_difference_may_be_zero():
    difference = contrasts.difference(independent([[0.4], [0.38]], [[0.04], [0.03]]), 0.95)
    needed = contrasts.number_needed(difference)
    assert needed.upper.item() < 0 < needed.lower.item() < needed.estimate.item()


def test_percentile_limits_are_order_statistics():
    replicates = np.arange(1, 200).reshape(-1, 1, 1, 1) / 1000
    limits = risk_interval(Estimate(np.full((1, 1, 1), 0.1), replicates=replicates), 0.95)
    assert [limits.lower.item(), limits.upper.item()] == pytest.approx([0.005, 0.195])


@pytest.mark.parametrize("resampled", [False, True])
def test_a_band_over_independent_times_has_sidaks_level(resampled):
    curve = independent([[0.3] * 10], [[0.01] * 10])
    expected = risk_interval(curve, 0.95 ** (1 / 10))
    if resampled:
        noise = np.random.default_rng(0).normal(0, 0.01, (20_000, 1, 1, 10))
        curve = Estimate(curve.value, replicates=curve.value + noise)
    lower, upper = risk_band(curve, 0.95, seed=0)
    assert upper - lower == pytest.approx(expected.upper - expected.lower, rel=0.025)


def test_a_band_over_one_source_of_error_is_pointwise():
    curve = Estimate(np.full((1, 1, 5), 0.3), np.full((1, 1, 1, 5), 0.01))
    (lower, upper), expected = risk_band(curve, 0.95, seed=0), risk_interval(curve, 0.95)
    assert upper - lower == pytest.approx(expected.upper - expected.lower, rel=0.025)


def test_a_risk_within_a_standard_error_of_an_end_keeps_a_useful_far_limit():
    limits = risk_interval(independent([[1e-6, 1e-3, 1 - 1e-3, 1 - 1e-9]], [[1e-3] * 4]), 0.95)
    lower, upper = limits.lower.ravel(), limits.upper.ravel()
    assert upper[0] == upper[1] == pytest.approx(1e-3 * np.exp(Z), rel=0.01)
    assert lower[3] == lower[2] > 0.99
    assert lower[0] <= 1e-6 and upper[3] >= 1 - 1e-9


def test_a_compact_influence_function_has_the_same_covariance():
    terms = np.random.default_rng(0).normal(size=(20_000, 2, 2, 3)).cumsum(axis=-1)
    terms *= [0, 1e-6, 1]
    compact = Estimate(np.ones((2, 2, 3)), terms).compact().influence.reshape(12, 12)
    whole = terms.reshape(-1, 12)
    np.testing.assert_allclose(compact.T @ compact, whole.T @ whole, rtol=1e-8)
