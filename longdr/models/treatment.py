"""The treatment model: each subject's probability of each arm, given their baseline."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from longdr.arrays import Flags, Floats, Ints
from longdr.errors import ModelError, PlanError, listing
from longdr.formula.design import Design
from longdr.formula.formula import Formula
from longdr.formula.response import Response
from longdr.formula.syntax import INTERCEPT
from longdr.formula.terms import Names, Terms, parse
from longdr.models.leverage import hat_values
from longdr.models.multinomial import MultinomialFit, fit_multinomial
from longdr.sample.quantiles import weighted_quantile

NO_CHANCE = 1e-6
# Separation that touches a smaller share of the subjects, such as a rare level, only warns.
TOLERATED_SHARE = 0.05


@dataclass(frozen=True)
class Propensity:
    fit: MultinomialFit
    design: Design
    arm: Ints
    weight: Floats
    probability: Floats  # (arms, subjects)

    @property
    def own(self) -> Floats:
        """Each subject's probability of the arm that they are in."""
        return np.maximum(self.probability[self.arm, np.arange(len(self.arm))], 1e-300)

    def coefficient_influence(self) -> Floats:
        """u_i d(beta)/du_i, as (subjects, coefficients)."""
        return self.fit.influence(self.design, self.arm[None], self.weight[None])

    @cached_property
    def leverage(self) -> Floats:
        """The hat values of the scores, on which an estimate's influence is in effect regressed."""
        return hat_values(self.coefficient_influence())

    def pull_back(self, by_probability: Floats) -> Floats:
        """Turn an estimate's derivative by `probability` into its derivative by the coefficients.

        `coefficient_influence() @` the answer is then the model's share of u_i d(estimate)/du_i.
        """
        p = self.probability
        by_eta = p * (by_probability - np.sum(p * by_probability, axis=0))
        return np.concatenate([self.design.total(row[None]) for row in by_eta[1:]])


def parse_treatment_model(text: object, names: Names, treatment: str) -> Terms:
    terms = parse(text, names, "treatment_model", response=Response("treatment"))
    if treatment in terms.columns():
        raise PlanError(f"treatment_model predicts {treatment!r}, so it cannot use it as a term.")
    return terms


def fit_propensity(
    design: Design, arm: Ints, weight: Floats, arms: int, start: MultinomialFit | None = None
) -> Propensity:
    fit = fit_multinomial(design, arm[None], weight[None], arms, start)
    return Propensity(fit, design, arm, weight, fit.probability(design)[:, 0])


def check_positivity(
    propensity: Propensity, formula: Formula, needed: Flags | None = None
) -> list[str]:
    """Refuse a model that separates the arms, or warn if it separates only a few subjects.

    `needed` marks the subjects who must have a chance of every arm; by default all of them.
    """
    diverged = propensity.fit.maximum.diverged.reshape(-1, len(formula.names)).sum(axis=0) > 0
    if not diverged.any():
        return []
    stranded = propensity.probability.min(axis=0) < NO_CHANCE
    needed = np.ones_like(stranded) if needed is None else needed
    weight = propensity.weight * needed
    culprits = _culprits(propensity, formula, diverged)
    finding = (
        f"Positivity fails: in treatment_model, {listing(culprits)} predicts the arm perfectly "
        f"for {np.count_nonzero(stranded & (propensity.weight > 0))} subject(s), who have no "
        "counterpart in some other arm. Leave those subjects out, merge rare levels, or drop the "
        "term if it is no confounder."
    )
    if weight @ stranded > TOLERATED_SHARE * weight.sum() or stranded.all():
        raise ModelError(finding)
    return [finding]


def _culprits(propensity: Propensity, formula: Formula, diverged: Flags) -> list[str]:
    """The diverged terms, those that move the linear predictor most first."""
    maximum = propensity.fit.maximum
    size = np.abs(maximum.beta * maximum.basis.scale).reshape(-1, len(diverged)).max(axis=0)
    names = [formula.names[j] for j in np.argsort(-size) if diverged[j]]
    return [name for name in names if name != INTERCEPT] or names


def cap_within_arm(
    values: Floats, arm: Ints, weight: Floats, truncate: float | None
) -> tuple[Floats, Flags]:
    """Cap treatment weights at their `truncate` quantile within arm; also say which were capped."""
    if truncate is None:
        return values, np.zeros(len(values), dtype=bool)
    cap = np.full(len(values), np.inf)
    for a in np.unique(arm[weight > 0]):
        cap[arm == a] = weighted_quantile(values[arm == a], weight[arm == a], truncate)
    return np.minimum(values, cap), values > cap
