"""Models for a time-varying covariate."""

from dataclasses import dataclass
from typing import Any

from longdr.errors import one_of, refuse_unknown


def _transform(transform: object) -> str | None:
    return None if transform is None else one_of("transform", transform, ("log",))


@dataclass(frozen=True, init=False)
class Linear:
    """A linear model with normal errors for the covariate, or with transform="log" for its log."""

    formula: str
    transform: str | None

    def __init__(self, formula: str, transform: str | None = None, **others: Any) -> None:
        refuse_unknown("Linear", others, ("formula", "transform"))
        vars(self).update(formula=formula, transform=_transform(transform))


@dataclass(frozen=True, init=False)
class Mixed:
    """A linear mixed model. `random` is a formula in time for each subject's own trajectory."""

    formula: str
    random: str
    transform: str | None

    def __init__(
        self, formula: str, random: str = "1 + start", transform: str | None = None, **others: Any
    ) -> None:
        refuse_unknown("Mixed", others, ("formula", "random", "transform"))
        vars(self).update(formula=formula, random=random, transform=_transform(transform))


@dataclass(frozen=True, init=False)
class Ordinal:
    """A cumulative probit model, which draws from the observed values in their order."""

    formula: str

    def __init__(self, formula: str, **others: Any) -> None:
        refuse_unknown("Ordinal", others, ("formula",))
        vars(self).update(formula=formula)


@dataclass(frozen=True, init=False)
class Categorical:
    """A logistic or multinomial model, which draws from the observed values as categories."""

    formula: str

    def __init__(self, formula: str, **others: Any) -> None:
        refuse_unknown("Categorical", others, ("formula",))
        vars(self).update(formula=formula)


CovariateOption = Linear | Mixed | Ordinal | Categorical
