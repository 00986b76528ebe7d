"""The five methods. Adding one is a record here."""

from collections.abc import Callable
from dataclasses import dataclass

from longdr.arrays import Floats
from longdr.longitudinal import estimators, influence
from longdr.longitudinal.estimators import Increments, Run
from longdr.longitudinal.group import Group
from longdr.longitudinal.influence import Effort
from longdr.results.method import CENSORING, COVARIATE, EVENT, TREATMENT, Method


@dataclass(frozen=True)
class Estimator:
    """A method on the grid of periods. Without an influence function it is resampled."""

    increments: Callable[[Group, Run], Increments]
    influence: Callable[[Group, Increments, Floats, Effort], Floats] | None = None


_WEIGHTS, _SIMULATION = (TREATMENT, CENSORING), (EVENT, COVARIATE)
_METHODS: list[Method[Estimator | None]] = [
    Method(
        "km",
        needs=(),
        function=None,  # It is computed on the exact times, not on the grid.
        summary="the observed risk (Kaplan-Meier or Aalen-Johansen), unadjusted",
        right_if=(),
        source="Aalen and Johansen (1978)",
        rank=9,
    ),
    Method(
        "ipcw",
        needs=(CENSORING,),
        function=Estimator(estimators.ipcw, influence.ipcw),
        summary="weights those who stay, so that they stand in for similar subjects who were "
        "censored",
        right_if=(_WEIGHTS,),
        source="Robins and Finkelstein (2000)",
        rank=2,
        stream=0,
    ),
    Method(
        "gformula",
        needs=(EVENT,),
        function=Estimator(estimators.gformula, influence.gformula),
        summary="predicts each subject's course from baseline, as if nobody were censored",
        right_if=(_SIMULATION,),
        source="Robins (1986)",
        rank=4,
        stream=1,
    ),
    Method(
        "dr",
        needs=(CENSORING, EVENT),
        function=Estimator(estimators.dr, influence.dr),
        summary="Kawahara's doubly robust estimator, which is biased when events are common",
        # It predicts the censored from simulated covariates, which its weights never correct.
        right_if=(_SIMULATION, (*_WEIGHTS, COVARIATE)),
        source="Kawahara, Shinozaki and Matsuyama (2020)",
        rank=3,
        stream=2,
        caveat="dr is biased when events are common, as they are here: report aipcw instead.",
    ),
    Method(
        "aipcw",
        needs=(CENSORING, EVENT),
        function=Estimator(estimators.aipcw, influence.aipcw),
        summary="weights those who stay and predicts the course of those who were censored",
        right_if=(_SIMULATION, _WEIGHTS),
        source="Bang and Robins (2005)",
        rank=1,
        stream=3,
    ),
]
METHODS = {method.name: method for method in _METHODS}


def estimator(method: str) -> Estimator:
    function = METHODS[method].function
    assert function is not None
    return function
