"""The nine methods: the working models that each uses, and its risk under one arm."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from longdr.baseline.readouts import Linearised

if TYPE_CHECKING:
    from longdr.baseline.sums import Sums

EVENT, TREATMENT, CENSORING = "event", "treatment", "censoring"
HAZARDS = "hazards"  # the event model must give whole curves, which a binomial one does not


@dataclass(frozen=True)
class Method:
    uses: set[str]
    risk: Callable[["Sums"], Linearised]


METHODS = {
    "crude": Method(set(), lambda s: s.crude),
    "weighted_aj": Method({TREATMENT, CENSORING}, lambda s: s.weighted_aj),
    "gformula": Method({EVENT}, lambda s: s.mF / s.m),
    "iptw_ipcw": Method({TREATMENT, CENSORING}, lambda s: s.wy / s.m),
    "aiptw_ipcw": Method({EVENT, TREATMENT, CENSORING}, lambda s: (s.wy + s.mF - s.wF) / s.m),
    "iptw_aipcw": Method({EVENT, HAZARDS, TREATMENT, CENSORING}, lambda s: (s.wy + s.wI) / s.m),
    "aiptw_aipcw": Method(
        {EVENT, HAZARDS, TREATMENT, CENSORING}, lambda s: (s.wy + s.wI + s.mF - s.wF) / s.m
    ),
    "pseudo_dr": Method({EVENT, TREATMENT}, lambda s: (s.wy_star + s.mF - s.wF) / s.m),
    "augmented_aj": Method(
        {EVENT, TREATMENT, CENSORING}, lambda s: s.weighted_aj + s.mF / s.m - s.wF / s.w
    ),
}

# The most robust first.
PREFERENCE = (
    "aiptw_aipcw", "aiptw_ipcw", "augmented_aj", "iptw_aipcw", "pseudo_dr", "weighted_aj",
    "iptw_ipcw", "gformula", "crude",
)  # fmt: skip
