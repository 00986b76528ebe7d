"""All the tables of a result, and its record."""

import platform
from importlib.metadata import version
from typing import Any

import polars as pl

from longdr.results.subjects import BySubject
from longdr.results.summaries import Summaries
from longdr.results.warnings import UNADJUSTED
from longdr.version import __version__

RECORDED_LIBRARIES = ("duckdb", "numba", "numpy", "patsy", "polars", "scipy")


class BaseResult(Summaries, BySubject):
    """All of `longdr.Result` but its display. The report reads this, and never the analysis.

    Besides what `Result` lists, the report uses `records` (each method's `Method`), `pointwise`
    (the methods with no whole curve), `cohort_arms`, `strategies` and `_biases`.
    """

    def tables(self) -> dict[str, pl.DataFrame]:
        """Every table that `save` writes by default.

        Returns
        -------
        dict of str to polars.DataFrame
            By the name of its file, without ".csv".

        Examples
        --------
        >>> import longdr
        >>> cohort = longdr.datasets.VanHage().sample(300).cohort
        >>> result = longdr.fit_baseline(cohort, times=[0.8])
        >>> list(result.tables())[:5]
        ['risks', 'contrasts', 'curves', 'hazard_ratios', 'counts']

        References
        ----------
        The tables, plots and report are described in docs/report.md.
        """
        self._prepare()
        names = ("risks", "contrasts", "curves", "hazard_ratios")
        tables = {name: getattr(self, name) for name in names} | self.diagnostics
        tables |= {"restricted_means": self.restricted_means, "tests": self.tests}
        tables["quantiles"] = self.quantiles(methods=self._main_methods)
        tables |= {} if self.subgroups is None else {"subgroups": self.subgroups}
        return tables | self._sensitivity

    @property
    def _main_methods(self) -> list[str]:
        """The unadjusted method and the recommended one."""
        return [x for x in self.methods if x == self.recommended or x in UNADJUSTED]

    @property
    def record(self) -> dict[str, Any]:
        """What is needed to repeat the analysis, ready for JSON.

        Returns
        -------
        dict
            family, cohort, settings, seed, inference, checksums, versions and warnings.

        Examples
        --------
        >>> import longdr
        >>> cohort = longdr.datasets.VanHage().sample(300).cohort
        >>> result = longdr.fit_baseline(cohort, times=[0.8])
        >>> result.record["settings"]["times"]
        [0.8]

        References
        ----------
        The tables, plots and report are described in docs/report.md.
        """
        sample = self._analysis.sample
        versions = {"longdr": __version__, "python": platform.python_version()}
        return {
            "family": self.family,
            "cohort": sample.settings,
            "settings": self.settings,
            "seed": self.settings["seed"],
            "inference": self.inference,
            "checksums": sample.checksums,
            "versions": versions | {name: version(name) for name in RECORDED_LIBRARIES},
            "warnings": list(self.warnings),
        }
