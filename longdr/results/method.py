"""Everything that is known about a method, in one record."""

from dataclasses import dataclass
from typing import Generic, TypeVar

Function = TypeVar("Function")

# The working models.
EVENT, TREATMENT, CENSORING, COVARIATE = "event", "treatment", "censoring", "covariate"
EXPOSURE = "exposure"


@dataclass(frozen=True)
class Method(Generic[Function]):
    name: str
    needs: tuple[str, ...]  # the working models that must be given for it to run
    function: Function  # one arm's estimate, from its family's fitted models
    summary: str  # what it does, in words
    # Its assumptions: it is consistent if all the models of any one of these sets are right.
    right_if: tuple[tuple[str, ...], ...]
    source: str
    rank: int  # of the methods that were run, the one with the lowest is recommended
    # Identifies its random numbers. It never changes, so no other method can move them.
    stream: int = 0
    needs_cox: bool = False  # it follows the risk over time, which a Binomial model does not
    # A sentence for where a check of the fit, whose name ends in "_bias", finds it biased.
    caveat: str = ""

    def relies_on(self, model: str) -> bool:
        return any(model in models for models in self.right_if)
