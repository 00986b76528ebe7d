"""Weighted linear regression with normal errors."""

from dataclasses import dataclass

import numpy as np

from longdr.arrays import Floats
from longdr.formula.design import Design
from longdr.models.newton import Maximum, independent_columns


@dataclass(frozen=True)
class LinearFit:
    maximum: Maximum
    sigma: float  # by maximum likelihood, so that it does not depend on the scale of the weights
    gram_inverse: Floats

    def influence(self, design: Design, y: Floats, weight: Floats) -> Floats:
        """u_i d(beta)/du_i, as (subjects, columns)."""
        residual = weight * (y - design.predictor(self.maximum.beta))
        return design.by_subject(residual) @ self.gram_inverse


def fit_linear(
    design: Design, y: Floats, weight: Floats, start: LinearFit | None = None
) -> LinearFit:
    """Minimise the sum of w (y - x . beta)^2, with `y` and `weight` as (periods, subjects).

    A coefficient that has no data under these weights keeps its value in `start`.
    """
    total = float(weight.sum()) or 1.0
    basis = independent_columns(design.whole_gram(weight) / total)
    inverse = basis.directions @ basis.directions.T / total
    beta = np.zeros(design.width) if start is None else start.maximum.beta
    residual = y if start is None else y - design.predictor(beta)
    beta = beta + inverse @ design.total(weight * residual)
    residual = y - design.predictor(beta)
    squares = float(np.einsum("ki,ki,ki->", weight, residual, residual))
    covariance = inverse * squares / max(total - basis.kept.sum(), 1)
    maximum = Maximum(beta, covariance, basis, np.zeros(design.width, dtype=bool), True)
    return LinearFit(maximum, np.sqrt(squares / total), inverse)
