"""What a family of estimators hands to a `Result`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from longdr.arrays import Flags, Floats
from longdr.diagnostics.schemas import Row
from longdr.inference.effective_sample import EffectiveSample
from longdr.inference.estimate import Estimate
from longdr.results.method import Method
from longdr.sample.sample import Sample


@dataclass(frozen=True)
class MethodEstimates:
    """One method at the requested times, as (events, arms, times), by subject and unclipped."""

    risk: Estimate
    area: Estimate | None  # under the risk curve from 0; None if the method has no whole curve
    inference: str  # in words, such as "influence function" or "bootstrap, 200 replicates"


class Analysis(Protocol):
    """The fitted models behind a result, asked for the tables that are computed on first use."""

    @property
    def family(self) -> str:
        """Either "longitudinal" or "baseline"."""

    @property
    def sample(self) -> Sample: ...

    @property
    def times(self) -> Floats: ...

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments, with defaults filled in, spelt as in a plan; `level` and `seed` too."""

    @property
    def methods(self) -> Mapping[str, Method]:
        """The records of the methods that are run, as they apply to this analysis."""

    @property
    def hazard_ratio_methods(self) -> Sequence[str]: ...

    @property
    def propensity(self) -> Floats | None:
        """The probability of each arm, as (arms, subjects), if there is a treatment model."""

    def curve(self, method: str) -> tuple[Floats, Estimate]:
        """A sorted grid of times that includes the requested ones, and the risks on it."""

    def effective_sample(self, method: str) -> EffectiveSample | None:
        """The method's weights and leverages, if its intervals come from an influence function."""

    def is_step(self, method: str) -> bool:
        """Whether the method's curve jumps at events, rather than running straight between."""

    def at_risk(self, method: str, times: Floats) -> Floats:
        """The numbers at risk (arms, times), weighted as the method weights them."""

    def hazard_ratio(self, method: str, happened: Flags) -> tuple[Floats, Floats]:
        """Log hazard ratios against arm 0 and their standard errors, for the marked events."""

    def diagnostics(self) -> Mapping[str, list[Row]]:
        """The rows of "balance", "weights", "models" and "fit"."""
