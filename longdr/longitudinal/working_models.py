"""Fits every working model under one set of subject weights."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from longdr.arrays import Flags, Floats
from longdr.longitudinal.study import Key, Model, Study, Subjects
from longdr.models.linear import LinearFit, fit_linear
from longdr.models.logistic import LogisticFit, fit_logistic
from longdr.models.mixed import MixedFit, fit_mixed
from longdr.models.multinomial import MultinomialFit, fit_multinomial
from longdr.models.ordinal import OrdinalFit, fit_ordinal
from longdr.models.treatment import Propensity, cap_within_arm, fit_propensity

Fit = LogisticFit | LinearFit | MixedFit | MultinomialFit | OrdinalFit


@dataclass(frozen=True)
class WorkingModels:
    study: Study
    subjects: Subjects
    weight: Floats  # u
    fits: dict[Key, list[Fit]]  # one fit, or one for each arm
    propensity: Propensity | None

    def fit(self, model: Model, arm: int) -> Fit:
        return self.fits[model.key][0 if model.pooled else arm]

    def logistic(self, model: Model, arm: int) -> LogisticFit:
        fit = self.fit(model, arm)
        assert isinstance(fit, LogisticFit)
        return fit

    def fitted_on(self, model: Model, arm: int) -> slice:
        return slice(None) if model.pooled else self.subjects.of_arm(arm)

    def each_fit(self) -> Iterator[tuple[Model, int]]:
        """Every fit once, with its arm (0 for a fit over all arms)."""
        for model in self.study.models:
            yield from ((model, arm) for arm in range(len(self.fits[model.key])))

    def influence(self, model: Model, arm: int) -> Floats:
        """u_i d(parameters)/du_i, as (the subjects that it is fitted on, parameters).

        The formula's coefficients come first.
        """
        key = model.key, 0 if model.pooled else arm
        if key not in self._influences:
            part = self.fitted_on(model, arm)
            subjects = self.subjects.take(part)
            y, rows = self.study.observations(model, subjects)
            arrays = subjects.design(model), y, rows * self.weight[part]
            self._influences[key] = self.fit(model, arm).influence(*arrays)
        return self._influences[key]

    @cached_property
    def _influences(self) -> dict[tuple[Key, int], Floats]:
        return {}

    def _measurements(self, name: str | None, arm: int) -> tuple[Floats, Floats]:
        """Each subject's weight times their later visits: those with this covariate, and all."""
        subjects, part = self.subjects, self.subjects.of_arm(arm)
        own = subjects.measured.get(("pile", name), subjects.measured["covariate", name])
        visited = subjects.responses["visit", None]
        return own[1:, part].sum(0) * self.weight[part], visited[1:, part].sum(0) * self.weight[
            part
        ]

    def rate(self, name: str | None, arm: int) -> float:
        """The share of an arm's visits at which a covariate is measured."""
        own, visits = self._measurements(name, arm)
        return float(own.sum() / (visits.sum() or 1))

    def rate_influence(self, name: str | None, arm: int) -> Floats:
        """On the log odds of that share, as (the arm's subjects, 1)."""
        (own, visits), rate = self._measurements(name, arm), self.rate(name, arm)
        return (own - rate * visits)[:, None] / (visits.sum() * rate * (1 - rate) or 1)

    @cached_property
    def treatment_weight(self) -> tuple[Floats, Flags]:
        """w = 1 / P(own arm | baseline), or 1 for randomised arms; and where it was capped."""
        if self.propensity is None:
            return np.ones(len(self.weight)), np.zeros(len(self.weight), dtype=bool)
        inverse = np.where(self.weight > 0, 1 / self.propensity.own, 1)
        return cap_within_arm(inverse, self.subjects.arm, self.weight, self.study.truncate)

    @property
    def converged(self) -> bool:
        fits = [fit for group in self.fits.values() for fit in group]
        fits += [self.propensity.fit] if self.propensity else []
        return all(fit.maximum.converged for fit in fits)


def fit_working_models(
    study: Study, subjects: Subjects, weight: Floats, start: WorkingModels | None = None
) -> WorkingModels:
    """Fit under the subject weights, starting from the fits in `start` if there are any."""
    weight = weight * (subjects.rows > 0)
    working = WorkingModels(study, subjects, weight, {}, None)
    for model in study.models:
        fits = working.fits[model.key] = []
        for arm in range(1 if model.pooled else len(study.arms)):
            part = working.fitted_on(model, arm)
            earlier = start.fit(model, arm) if start else None
            fits.append(_fit(study, model, subjects.take(part), weight[part], earlier))
    propensity = None
    if subjects.treatment_design is not None:
        before = start.propensity.fit if start and start.propensity else None
        design, arms = subjects.treatment_design, len(study.arms)
        propensity = fit_propensity(design, subjects.arm, weight, arms, before)
    return WorkingModels(study, subjects, weight, working.fits, propensity)


def _fit(study: Study, model: Model, subjects: Subjects, weight: Floats, start: Fit | None) -> Fit:
    y, rows = study.observations(model, subjects)
    arrays = subjects.design(model), y, rows * weight
    distribution = model.distribution
    if distribution is None:
        assert isinstance(start, LogisticFit | None)
        return fit_logistic(*arrays, study.link if model.code else "logit", start)
    if model.kind == "pile":
        assert isinstance(start, MultinomialFit | None)
        return fit_multinomial(*arrays, len(distribution.piles) + 1, start)
    if distribution.classes is not None:
        assert isinstance(start, MultinomialFit | None)
        return fit_multinomial(*arrays, len(distribution.classes), start, distribution.barred)
    if distribution.scale is not None:
        assert isinstance(start, OrdinalFit | None)
        return fit_ordinal(*arrays, distribution.scale, start)
    if model.random is not None:
        assert isinstance(start, MixedFit | None)
        z = subjects.designs[model.random.terms.text].period
        return fit_mixed(arrays[0], z, *arrays[1:], start)
    assert isinstance(start, LinearFit | None)
    return fit_linear(*arrays, start)
