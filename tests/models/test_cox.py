import numpy as np
import pytest
from numpy.testing import assert_allclose

from longdr.models.cox import fit_cox
from tests.reference.stored import TIED, R

X = TIED.select("x", "z").to_numpy(order="c")
TIME, EVENT, WEIGHT = TIED["time"].to_numpy(), TIED["status"].to_numpy() == 1, TIED["u"].to_numpy()
SITE = np.unique(TIED["site"], return_inverse=True)[1]


def fit(x=X, weight=WEIGHT, event=EVENT, start=None):
    return fit_cox(x, TIME, event, SITE, weight, start)


def cumulative_hazards(fitted, x):
    return np.outer(fitted.score(x), np.bincount(fitted.sets.stratum, fitted.jumps))


def test_equals_coxph():
    fitted = fit()
    assert_allclose(fitted.maximum.beta, R["cox"]["beta"], rtol=1e-9)
    assert_allclose(np.sqrt(np.diag(fitted.maximum.inverse)), R["cox"]["naive"], rtol=1e-6)
    assert_allclose(
        np.linalg.norm(fitted.coefficient_influence(), axis=0), R["cox"]["robust"], 1e-6
    )
    assert_allclose(cumulative_hazards(fitted, np.zeros((1, 2)))[0], R["cox"]["hazard"], rtol=1e-9)


def test_on_paper():
    # Events at 1 (x = 1) and 2 (x = 0), and x = 1 censored at 3. The likelihood in r = exp(beta)
    # is r / (2 r + 1) / (r + 1), greatest at r = 1 / sqrt(2).
    x, time = np.array([[1.0], [0], [1]]), np.array([1.0, 2, 3])
    fitted, r = fit_cox(x, time, time < 3, np.zeros(3, int), np.ones(3)), 0.5**0.5
    assert_allclose(np.exp(fitted.maximum.beta), r)
    assert_allclose(fitted.jumps * fitted.score(x[1:2]), [1 / (2 * r + 1), 1 / (r + 1)])


def test_pull_back_equals_finite_differences():
    rng, fitted = np.random.default_rng(0), fit()
    by_jump, by_beta = rng.normal(size=(len(fitted.jumps), 1)), rng.normal(size=(2, 1))
    influence = fitted.pull_back(by_jump, by_beta)[:, 0]

    def value(subject, by):
        moved = fit(weight=WEIGHT * (1 + by * (np.arange(len(TIME)) == subject)))
        return (moved.jumps @ by_jump + moved.maximum.beta @ by_beta)[0]

    slopes = [(value(i, 1e-5) - value(i, -1e-5)) / 2e-5 for i in range(20)]
    assert_allclose(influence[:20], slopes, atol=1e-8)


def test_a_warm_start_with_zero_weights_equals_leaving_the_rows_out():
    kept = np.arange(len(TIME)) % 3 > 0
    warm = fit(weight=WEIGHT * kept, start=fit().maximum)
    cold = fit_cox(X[kept], TIME[kept], EVENT[kept], SITE[kept], WEIGHT[kept])
    assert_allclose(cumulative_hazards(warm, X), cumulative_hazards(cold, X), rtol=1e-9)


def test_aliased_columns_are_dropped():
    wide = np.column_stack([X, X @ [0.3, 2] + 1, SITE * 0.1, np.full(len(X), 0.7)])
    fitted = fit(wide)
    assert fitted.maximum.basis.kept.tolist() == [True, True, False, False, False]
    assert_allclose(cumulative_hazards(fitted, wide), cumulative_hazards(fit(), X), rtol=1e-9)


def test_a_level_without_events_has_the_limiting_hazard_of_zero():
    spared = ~EVENT & (np.arange(len(TIME)) % 5 == 0)
    wide = np.column_stack([X, spared])
    fitted, others = fit(wide), fit(weight=WEIGHT * ~spared)
    assert fitted.maximum.diverged.tolist() == [False, False, True]
    expected = cumulative_hazards(others, X) * ~spared[:, None]
    assert_allclose(cumulative_hazards(fitted, wide), expected, atol=1e-7)


@pytest.mark.parametrize("n", [5, 60, 2000])
def test_a_covariate_that_orders_the_events_is_flagged(n):
    time = np.random.default_rng(0).exponential(size=n)
    fitted = fit_cox(-time[:, None], time, np.ones(n, bool), np.zeros(n, int), np.ones(n))
    assert fitted.maximum.diverged.all() or not fitted.maximum.converged
    assert np.isfinite(fitted.jumps).all() and np.isfinite(fitted.coefficient_influence()).all()


def test_an_outlier_who_can_have_no_event_changes_nothing():
    outlier = np.argmax(~EVENT & (TIME > 3))
    x, weight = X.copy(), WEIGHT.copy()
    x[outlier, 0], weight[outlier] = -1e5, 0
    assert_allclose(fit(x).maximum.beta, fit(weight=weight).maximum.beta, rtol=1e-6)


def test_no_events():
    fitted = fit(event=EVENT & False)
    assert len(fitted.jumps) == 0 and not fitted.coefficient_influence().any()
