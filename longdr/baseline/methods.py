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


ALL = {EVENT, TREATMENT, CENSORING}
METHODS = {
    "crude": Method(set(), lambda s: s.crude),
    "weighted_aj": Method({TREATMENT, CENSORING}, lambda s: s.weighted_aj),
    "gformula": Method({EVENT}, lambda s: s.modelled(mF=1) / s.m),
    "iptw_ipcw": Method({TREATMENT, CENSORING}, lambda s: s.wy / s.m),
    "aiptw_ipcw": Method(ALL, lambda s: (s.wy + s.modelled(mF=1, wF=-1)) / s.m),
    "iptw_aipcw": Method(ALL | {HAZARDS}, lambda s: (s.wy + s.modelled(wI=1)) / s.m),
    "aiptw_aipcw": Method(ALL | {HAZARDS}, lambda s: (s.wy + s.modelled(mF=1, wF=-1, wI=1)) / s.m),
    "pseudo_dr": Method({EVENT, TREATMENT}, lambda s: (s.wy_star + s.modelled(mF=1, wF=-1)) / s.m),
    "augmented_aj": Method(
        ALL, lambda s: s.weighted_aj + s.modelled(mF=1) / s.m - s.modelled(wF=1) / s.w
    ),
}


def share_sweeps(methods: list[str]) -> bool:
    return sum(EVENT in METHODS[name].uses for name in methods) > 1


# The most robust first.
PREFERENCE = (
    "aiptw_aipcw", "aiptw_ipcw", "augmented_aj", "iptw_aipcw", "pseudo_dr", "weighted_aj",
    "iptw_ipcw", "gformula", "crude",
)  # fmt: skip
