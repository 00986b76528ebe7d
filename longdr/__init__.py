"""Treatment effects on time-to-event outcomes, when Kaplan-Meier is not enough."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from longdr.errors import DataError, LongdrError, LongdrWarning, ModelError, PlanError
from longdr.version import __version__ as __version__

if TYPE_CHECKING:
    from longdr import datasets
    from longdr.baseline.fit import fit_baseline
    from longdr.baseline.options import Binomial
    from longdr.data.cohort import Cohort
    from longdr.data.read import read
    from longdr.inference.bootstrap import Bootstrap
    from longdr.inference.parallel import repeat
    from longdr.longitudinal.fit import fit_longitudinal
    from longdr.longitudinal.options import Categorical, Linear, Mixed, Ordinal
    from longdr.result import Result

__all__ = [
    "Binomial",
    "Bootstrap",
    "Categorical",
    "Cohort",
    "DataError",
    "Linear",
    "LongdrError",
    "LongdrWarning",
    "Mixed",
    "ModelError",
    "Ordinal",
    "PlanError",
    "Result",
    "datasets",
    "fit_baseline",
    "fit_longitudinal",
    "read",
    "repeat",
]

# Names load on first use, so that `import longdr`, `longdr --help` and workers start quickly.
_HOMES = {
    "Binomial": "baseline.options",
    "Bootstrap": "inference.bootstrap",
    "Categorical": "longitudinal.options",
    "Cohort": "data.cohort",
    "Linear": "longitudinal.options",
    "Mixed": "longitudinal.options",
    "Ordinal": "longitudinal.options",
    "Result": "result",
    "fit_baseline": "baseline.fit",
    "fit_longitudinal": "longitudinal.fit",
    "read": "data.read",
    "repeat": "inference.parallel",
}


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return import_module("longdr.datasets")
    if name in _HOMES:
        return getattr(import_module(f"longdr.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'longdr' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
