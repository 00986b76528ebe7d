import numpy as np
import pytest
from statsmodels.miscmodels.ordinal_model import OrderedModel

from longdr.formula.design import Design
from longdr.models.ordinal import OrdinalScale, fit_ordinal

RNG = np.random.default_rng(0)
X = RNG.normal(size=(600, 2))
LATENT = X @ [0.8, -0.5] + RNG.normal(size=600)
DESIGN = Design.plain(np.column_stack([np.ones(600), X]))


def fitted(y, weight=None, scale=None):
    scale = scale or OrdinalScale.of(*np.unique(y, return_counts=True))
    weight = np.ones(600) if weight is None else weight
    return fit_ordinal(DESIGN, scale.classify(y)[None], weight[None], scale)


def test_few_classes_give_the_ordered_probit_model():
    y = np.digitize(LATENT, [-1, 0, 0.4, 1.5])
    fit, model = fitted(y), OrderedModel(y, X, distr="probit")
    expected = model.fit(method="newton", disp=False)
    # The restraint on the slopes moves the fit by a small multiple of 1e-5.
    assert fit.maximum.beta[1:] == pytest.approx(expected.params[:2], abs=1e-4)
    cuts = model.transform_threshold_params(expected.params)[1:-1]
    assert fit.thresholds - fit.maximum.beta[0] == pytest.approx(cuts, abs=1e-4)
    assert np.sqrt(np.diag(fit.maximum.inverse))[1:] == pytest.approx(expected.bse[:2], rel=1e-3)


def test_the_scale_of_the_outcome_does_not_matter():
    plain, skewed = fitted(LATENT), fitted(np.exp(LATENT))
    assert skewed.maximum.beta == pytest.approx(plain.maximum.beta)
    assert plain.maximum.beta[1:] == pytest.approx([0.8, -0.5], abs=0.15)


def test_influence_is_the_derivative_by_a_weight():
    fit, nudge = fitted(LATENT), 1e-4 * (np.arange(600) == 7)
    found = fit.influence(DESIGN, fit.scale.classify(LATENT)[None], np.ones((1, 600)))[7]
    up, down = (fitted(LATENT, 1 + sign * nudge).whole.beta for sign in (1, -1))
    assert found == pytest.approx((up - down) / 2e-4, abs=1e-6)


def test_a_resample_without_the_top_or_a_middle_class_converges():
    y = np.digitize(LATENT, [-1, 0, 0.4, 1.5])
    fit = fitted(y, 1.0 * ~np.isin(y, (2, 4)))
    assert fit.maximum.converged and np.all(np.diff(fit.thresholds) > 0)
    assert fit.thresholds[2] - fit.thresholds[1] < 1e-3
