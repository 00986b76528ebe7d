"""What a result knows of each subject, so that others can check it and build on it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl

from longdr.errors import PlanError, one_of
from longdr.inference.estimate import Estimate
from longdr.memory import FLOAT_BYTES, memory_errors_explained, require_memory
from longdr.models.statsmodels_fit import refit
from longdr.parallel.threads import one_blas_thread
from longdr.results.core import NEED_LESS, CoreResult
from longdr.results.layout import completed, vanishing, zeroed

ROW_BYTES = 10 * FLOAT_BYTES


class BySubject(CoreResult):
    @property
    def propensities(self) -> pl.DataFrame | None:
        """Each subject's fitted probability of each of the cohort's arms.

        Returns
        -------
        polars.DataFrame or None
            id, arm, of, probability: that of the arm named in `of`. None without a treatment model.

        Examples
        --------
        >>> import longdr
        >>> cohort = longdr.datasets.VanHage().sample(300).cohort
        >>> result = longdr.fit_baseline(cohort, times=[0.8], treatment_model="X1")
        >>> round(result.propensities["probability"].sum())
        300

        References
        ----------
        The tables, plots and report are described in docs/report.md.
        """
        sample, probability = self._analysis.sample, self._analysis.propensity
        if probability is None:
            return None
        subjects = pl.DataFrame({"id": sample.ids, "arm": pl.Series(sample.arms)[sample.arm]})
        return pl.concat(
            subjects.with_columns(of=pl.lit(arm), probability=values)
            for arm, values in zip(sample.arms, probability, strict=True)
        )

    def _by_subject(self, table: Callable[[Any], pl.DataFrame]) -> pl.DataFrame:
        return table(self)

    def _one_copy(self, imputation: object) -> CoreResult:
        if imputation is not None:
            raise PlanError("This cohort has no imputations. Leave imputation out.")
        return self

    @property
    @memory_errors_explained("The table of weights", NEED_LESS)
    def weights(self) -> pl.DataFrame:
        """Each subject's stabilised weight, times any sampling weight.

        Returns
        -------
        polars.DataFrame
            id, arm, weight. In the baseline family that is the weight for treatment alone. In the
            longitudinal one it is that of `ipcw`, with a row for each period at risk of an event
            and the columns period, start and stop. Imputations are stacked, with their column.

        Examples
        --------
        >>> import longdr
        >>> cohort = longdr.datasets.VanHage().sample(300).cohort
        >>> result = longdr.fit_baseline(cohort, times=[0.8], treatment_model="X1")
        >>> round(result.weights["weight"].mean(), 1)
        1.0

        References
        ----------
        How to use them elsewhere is in docs/exports.md.
        """
        return self._by_subject(lambda result: result._analysis.weights())

    @memory_errors_explained("The table of influence values", NEED_LESS)
    def influence(self, method: str | None = None) -> pl.DataFrame:
        """Each subject's influence on each of a method's risks, through every working model.

        Summed within clusters, the root of their sum of squares is the large-sample `se`.

        Parameters
        ----------
        method : str, optional
            One of `methods`; by default the recommended one.

        Returns
        -------
        polars.DataFrame
            id, event, arm, time, value. `arm` is that of the risk, and not the subject's own.
            Imputations are stacked, with their column.

        Examples
        --------
        >>> import longdr
        >>> cohort = longdr.datasets.VanHage().sample(300).cohort
        >>> result = longdr.fit_baseline(cohort, times=[0.8])
        >>> values = result.influence().filter(event="event 1", arm="0")["value"]
        >>> round((values**2).sum() ** 0.5 / result.risks["se"][0], 6)
        1.0

        References
        ----------
        How to use them is in docs/exports.md.
        """
        method = one_of("method", method or self.recommended, self.methods)
        if not self._has_influence:
            raise PlanError('Influence values need a fit with inference="auto", the default.')
        return self._by_subject(lambda result: result._influence_table(method))

    @property
    def _has_influence(self) -> bool:
        return self.settings["inference"] != "none" and isinstance(self.settings["inference"], str)

    def _influence(self, method: str) -> Estimate:
        sample, times = self._analysis.sample, self._analysis.times
        with one_blas_thread():
            estimate = self._analysis.requested_risks(method)
        risk = completed(estimate, sample, times, self._until[method], clustered=False)
        return zeroed(risk, vanishing(risk))

    def _influence_table(self, method: str) -> pl.DataFrame:
        ids = self._analysis.sample.ids
        rows = len(ids) * len(self.risks) // len(self.methods)
        require_memory(ROW_BYTES * rows, f"A table of {rows:,} influence values", NEED_LESS)
        risk = self._influence(method)
        assert risk.influence is not None
        cells = self._layout(method, self._analysis.times).frame({}).drop("method")
        values = np.where(np.isnan(risk.value), np.nan, risk.influence).ravel()
        table = ids.alias("id").to_frame().join(cells, how="cross", maintain_order="left_right")
        return table.with_columns(pl.Series("value", values, nan_to_null=True))

    @memory_errors_explained("A statsmodels fit", NEED_LESS)
    def to_statsmodels(
        self, model: str, arm: Any = None, name: str | None = None, imputation: Any = None
    ) -> Any:
        """Refit a logistic or linear working model with statsmodels, on the same rows.

        It needs the extra `statsmodels`. The baseline family's only such model is the treatment's.

        Parameters
        ----------
        model : {"event", "censoring", "treatment", "exposure", "covariate", "visit"}
            As in `diagnostics["models"]`.
        arm : str, optional
            One of the cohort's arms, for a model that is fitted within each.
        name : str, optional
            The event, reason or covariate, if there are several.
        imputation : int, optional
            Which imputed copy; by default the first.

        Returns
        -------
        statsmodels results
            With `summary()`, `wald_test()` and the rest. Its rows are indexed by id and period.

        Examples
        --------
        >>> import longdr
        >>> cohort = longdr.datasets.CommonEvents().sample(300).cohort
        >>> result = longdr.fit_longitudinal(cohort, times=[10], censoring_model="L")
        >>> list(result.to_statsmodels("censoring", arm=1).params.index)
        ['Intercept', 'L']

        References
        ----------
        Seabold and Perktold (2010). See also docs/exports.md.
        """
        analysis = self._one_copy(imputation)._analysis
        return refit(analysis.regression(model, arm, name), analysis.sample)
