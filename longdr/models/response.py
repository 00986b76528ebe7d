"""A formula's left side. The cohort defines the outcome, so a left side is only checked."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Response:
    """What a model predicts, and so what the left side of its formula may name.

    names: for "event" and "censoring", the events or reasons that this formula is used for: all
        of them for one formula, and just its key for an entry of a mapping. For "covariate", the
        covariate's exact name. Empty for "treatment" and "visit".
    transform: that of a covariate's model, such as "log".
    """

    model: Literal["treatment", "event", "censoring", "covariate", "visit"]
    names: tuple[str, ...] = ()
    transform: str | None = None
