"""Each regression against statsmodels, on a design with all three kinds of column."""

import numpy as np
import pytest
from scipy.special import expit
from statsmodels.discrete.discrete_model import MNLogit
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.regression.linear_model import WLS
from statsmodels.regression.mixed_linear_model import MixedLM

from longdr.formula import design as design_module
from longdr.formula.design import Design
from longdr.models.linear import fit_linear
from longdr.models.logistic import fit_logistic
from longdr.models.mixed import fit_mixed
from longdr.models.multinomial import fit_multinomial
from longdr.sample.quantiles import weighted_quantile

PERIODS, SUBJECTS = 5, 200
RNG = np.random.default_rng(0)
DESIGN = Design(
    np.column_stack([np.ones(PERIODS), np.arange(PERIODS)]),
    RNG.normal(size=(SUBJECTS, 2)),
    RNG.normal(size=(2, PERIODS, SUBJECTS)),
)
USED = RNG.random((PERIODS, SUBJECTS)) < 0.8
COUNT = RNG.integers(1, 4, SUBJECTS)
WEIGHT = USED * COUNT.astype(float)
MATRIX = np.array([DESIGN.rows(k).T for k in range(PERIODS)])
ETA = MATRIX @ [-1, 0.2, 0.5, -0.3, 0.4, 0]
BINARY = RNG.random(ETA.shape) < expit(ETA)
CLASSES = np.argmax(np.multiply.outer([0, 1, -0.5], ETA) + RNG.gumbel(size=(3, *ETA.shape)), 0)
EFFECTS = RNG.multivariate_normal([0, 0], [[1, 0.2], [0.2, 0.3]], SUBJECTS)
NUMBERS = ETA + DESIGN.period @ EFFECTS.T + RNG.normal(size=ETA.shape)


@pytest.fixture(autouse=True)
def several_chunks(monkeypatch):
    monkeypatch.setattr(design_module, "CHUNK_CELLS", 300)


def repeated(*arrays):
    """The rows in use, each subject repeated by their weight, and last each copy's number."""
    who = np.repeat(np.arange(SUBJECTS), COUNT)
    copy = np.broadcast_to(np.arange(len(who)), (PERIODS, len(who)))
    return [array[:, who][USED[:, who]] for array in arrays] + [copy[USED[:, who]]]


@pytest.mark.parametrize("link", ["logit", "cloglog"])
def test_logistic(link):
    x, y, _ = repeated(MATRIX, BINARY)
    family = families.Binomial(
        families.links.Logit() if link == "logit" else families.links.CLogLog()
    )
    reference = GLM(y, x, family).fit(tol=1e-13)
    fit = fit_logistic(DESIGN, BINARY, WEIGHT, link).maximum
    assert fit.beta == pytest.approx(reference.params, abs=1e-8)
    assert fit.inverse == pytest.approx(
        -np.linalg.inv(reference.model.hessian(fit.beta)), rel=1e-4, abs=1e-9
    )
    assert fit.converged and not fit.diverged.any()


def test_a_refit_from_a_start_reaches_the_same_maximum():
    start = fit_logistic(DESIGN, BINARY, 1.0 * USED)
    warm, cold = (
        fit_logistic(DESIGN, BINARY, WEIGHT, start=start),
        fit_logistic(DESIGN, BINARY, WEIGHT),
    )
    assert warm.maximum.beta == pytest.approx(cold.maximum.beta, abs=1e-9)


@pytest.mark.parametrize("link", ["logit", "cloglog"])
def test_separation_gives_the_limiting_predictions(link):
    x = np.array([[1, 0], [1, 0], [1, 0], [1, 1], [1, 1.0]])
    fit = fit_logistic(Design.plain(x), np.array([[1, 0, 0, 1, 1]]), np.ones((1, 5)), link)
    assert fit.probability(Design.plain(x))[0] == pytest.approx([1 / 3] * 3 + [1, 1], abs=1e-10)
    assert fit.maximum.diverged.tolist() == [False, True]


def test_linear():
    x, y, _ = repeated(MATRIX, NUMBERS)
    reference, fit = WLS(y, x).fit(), fit_linear(DESIGN, NUMBERS, WEIGHT)
    assert fit.maximum.beta == pytest.approx(reference.params, abs=1e-10)
    assert np.sqrt(np.diag(fit.maximum.inverse)) == pytest.approx(reference.bse)
    assert fit.sigma**2 == pytest.approx(reference.ssr / reference.nobs)


def test_multinomial():
    x, y, _ = repeated(MATRIX, CLASSES)
    reference, fit = MNLogit(y, x).fit(disp=0), fit_multinomial(DESIGN, CLASSES, WEIGHT, 3).maximum
    assert fit.beta == pytest.approx(reference.params.T.ravel(), abs=1e-8)
    assert np.sqrt(np.diag(fit.inverse)) == pytest.approx(reference.bse.T.ravel(), rel=1e-4)


@pytest.mark.parametrize("effects", [1, 2])
def test_mixed(effects):
    x, y, groups = repeated(MATRIX, NUMBERS)
    reference = MixedLM(y, x, groups, x[:, :effects]).fit(reml=False, gtol=1e-9)
    fit = fit_mixed(DESIGN, DESIGN.period[:, :effects], NUMBERS, WEIGHT)
    assert fit.maximum.beta == pytest.approx(reference.fe_params, abs=1e-6)
    assert fit.covariance == pytest.approx(reference.cov_re, abs=1e-5)
    assert fit.sigma**2 == pytest.approx(reference.scale, rel=1e-5)
    assert fit.maximum.converged


def test_mixed_without_any_subject_effect_is_least_squares():
    noise = np.random.default_rng(1).normal(size=ETA.shape)
    y, weight = ETA + noise - noise.mean(axis=0), np.ones(ETA.shape)
    fit = fit_mixed(DESIGN, DESIGN.period[:, :1], y, weight)
    assert fit.covariance.item() == pytest.approx(0, abs=1e-9)
    assert fit.maximum.beta == pytest.approx(fit_linear(DESIGN, y, weight).maximum.beta, abs=1e-8)


@pytest.mark.parametrize(
    "fitter, y",
    [
        (fit_logistic, BINARY),
        (lambda *arrays: fit_logistic(*arrays, "cloglog"), BINARY),
        (fit_linear, NUMBERS),
        (lambda *arrays: fit_multinomial(*arrays, 3), CLASSES),
    ],
)
def test_influence_is_the_derivative_by_a_weight(fitter, y):
    nudge = 1e-4 * (np.arange(SUBJECTS) == 7)
    fits = (fitter(DESIGN, y, WEIGHT * (1 + s * nudge)) for s in (1, -1))
    up, down = (
        np.append(fit.maximum.beta, np.log(fit.sigma) if fitter is fit_linear else [])
        for fit in fits
    )
    influence = fitter(DESIGN, y, WEIGHT).influence(DESIGN, y, WEIGHT)
    assert influence[7] == pytest.approx((up - down) / 2e-4, rel=1e-4, abs=1e-8)


def test_weighted_quantiles_are_those_of_repeated_values():
    values, levels = NUMBERS[0], [0, 0.013, 0.5, 0.99, 1]
    expected = np.quantile(np.repeat(values, COUNT - 1), levels)
    assert weighted_quantile(values, COUNT - 1.0, levels) == pytest.approx(expected, abs=1e-12)
    tiny = np.full(SUBJECTS, 1e-3)
    assert weighted_quantile(values, tiny, levels) == pytest.approx(np.quantile(values, levels))
