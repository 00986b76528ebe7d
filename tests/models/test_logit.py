"""The logit link's own exp and log, against scipy's."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, log_expit

from longdr.models import logit


def test_probabilities_are_exact_to_rounding():
    for reach, tolerance in ((30, 3e-15), (700, 1e-13)):
        eta = np.linspace(-reach, reach, 20_001)
        assert_allclose(logit.probability(eta), expit(eta), rtol=tolerance)


def test_limits_are_reached_and_a_missing_value_stays_missing():
    eta = np.array([-np.inf, -1e300, -750, 0, 750, 1e300, np.inf, np.nan] * 9)
    assert_array_equal(logit.probability(eta), [0, 0, 0, 0.5, 1, 1, 1, np.nan] * 9)


def test_the_likelihood_and_its_derivatives_in_any_layout():
    rng = np.random.default_rng(0)
    for centre in (-200, -20, -3, 0, 3, 20, 200):
        eta = rng.normal(centre, size=(37, 5)).T
        y, w = (rng.random((74, 5)) < 0.5)[::2].T, rng.random((37, 5)).T
        given = eta.copy(), w.copy()
        value, residual, curvature = logit.terms(eta, y, w)
        assert_allclose(value, np.sum(w * log_expit(np.where(y, eta, -eta))), rtol=1e-14)
        assert_allclose(residual, w * (y - expit(eta)), rtol=1e-13, atol=1e-15)
        assert_allclose(curvature, w * expit(eta) * expit(-eta), rtol=1e-13)
        assert_array_equal((eta, w), given)
