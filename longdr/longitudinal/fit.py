"""The entry point of the longitudinal family."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from longdr.cohort.cohort import Cohort
from longdr.errors import DataError, PlanError, refuse_unknown
from longdr.formula.terms import needs
from longdr.inference.bootstrap import Bootstrap
from longdr.longitudinal.analysis import LongitudinalAnalysis
from longdr.longitudinal.arguments import Specification, specify
from longdr.longitudinal.covariate_models import CovariateOption
from longdr.longitudinal.design import build_study
from longdr.longitudinal.distribution_choice import check_class_count
from longdr.longitudinal.study import Study
from longdr.longitudinal.warnings import analysis_notes
from longdr.longitudinal.working_models import fit_working_models
from longdr.memory import FLOAT_BYTES, memory_errors_explained, require_memory
from longdr.models.treatment import check_positivity
from longdr.parallel.threads import one_blas_thread
from longdr.result import Result
from longdr.sample.grid import choose_grid
from longdr.sample.sample import Sample

LESS_MEMORY = "Give a longer step, fewer times, or fewer terms that change over time."


@memory_errors_explained("The analysis", LESS_MEMORY)
def fit_longitudinal(
    cohort: Cohort,
    times: float | Sequence[float] | None = None,
    *,
    step: float | None = None,
    horizon: float | None = None,
    event_model: str | Mapping[str, str] | None = None,
    censoring_model: str | Mapping[str, str] | None = None,
    covariate_models: Mapping[str, str | CovariateOption] | None = None,
    visit_model: str | None = None,
    treatment_model: str | None = None,
    methods: Sequence[str] | None = None,
    censoring_first: bool = False,
    link: str = "logit",
    truncate: float | None = None,
    draws: int | None = None,
    inference: str | Bootstrap = "auto",
    level: float = 0.95,
    seed: int = 0,
    **others: Any,
) -> Result:
    """Estimate each arm's risk at `times`, had nobody dropped out.

    Follow-up to `horizon` (default: the last of `times`) is cut into periods of length `step`.
    `event_model` and `censoring_model` are formulas for the hazards in a period, and
    `covariate_models` say how the time-varying covariates evolve. A formula that names the
    treatment is fitted over all arms, and any other within each arm. With `treatment_model` the
    arms are taken as confounded rather than randomised.

    `methods` picks from "km", "ipcw", "gformula", "dr" and "aipcw"; by default, all that the
    models allow. `inference` is "auto", "influence", "small_sample", "none" or a `Bootstrap`.
    """
    given = {name: value for name, value in locals().items() if name not in ("cohort", "others")}
    spec, sample, study = _prepare(cohort, given | others)
    with one_blas_thread():
        working = fit_working_models(study, study.subjects, sample.weight)
        notes = list(spec.notes)
        if working.propensity is not None and study.treatment_formula is not None:
            notes += check_positivity(working.propensity, study.treatment_formula)
        analysis = LongitudinalAnalysis(spec, sample, working)
        notes += analysis.bootstrap()
        estimates = {method: analysis.estimates(method) for method in spec.methods}
        return Result(analysis, estimates, [*notes, *analysis_notes(analysis)])


def check_longitudinal(cohort: Cohort, **options: Any) -> Sample:
    """Validate what `fit_longitudinal` would be given, fit nothing, and return the sample."""
    return _prepare(cohort, options)[1]


_DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(fit_longitudinal).parameters.items()
    if parameter.default is not parameter.empty
}


def _prepare(cohort: Cohort, options: dict[str, Any]) -> tuple[Specification, Sample, Study]:
    refuse_unknown("fit_longitudinal", options, _DEFAULTS)
    if not isinstance(cohort, Cohort):
        raise PlanError("The first argument must be a longdr.Cohort.")
    spec = specify(cohort, _DEFAULTS | options)
    columns, categories = needs([*spec.formulas, *filter(None, [spec.treatment])])
    sample = cohort.sample(columns | set(spec.covariates), categories)
    sample = sample.take(np.argsort(sample.arm, kind="stable"))
    step, count = choose_grid(sample.time, spec.step, spec.horizon)
    coded = {name for terms in spec.formulas for name in terms.operands(("C",))}
    for name in spec.covariates:
        values = sample.histories[name].values.unique().sort() if name in coded else ()
        check_class_count(name, sample.columns[name].levels or values)
    _check_memory(spec, sample, count)
    periods = sample.periods(step, count)
    for arm, followed in zip(sample.arms, np.bincount(sample.arm, periods.rows), strict=True):
        if not followed:
            raise DataError(f"Everyone in arm {arm} is censored at time 0. Check the time column.")
    return spec, sample, build_study(spec, sample, periods)


def _check_memory(spec: Specification, sample: Sample, periods: int) -> None:
    """Count the arrays of subjects by periods, and those of subjects by estimates."""
    changing = {
        (terms.text, term)
        for terms in spec.formulas
        for term in terms.terms
        if any(factor.columns(skip=("first",)) & set(sample.histories) for factor in term)
    }
    arrays = 6 + 2 * len(sample.histories) + 2 * len(changing) + 4 * len(spec.covariates)
    analytic = 0 if spec.inference == "none" else len({"km", "ipcw", "aipcw"} & {*spec.methods})
    estimates = 2 * len(sample.events) * len(sample.arms) * len(spec.times) * (analytic + 1)
    require_memory(
        FLOAT_BYTES * len(sample.arm) * (arrays * periods + estimates),
        f"An analysis of {len(sample.arm):,} subjects over {periods:,} periods, at "
        f"{len(spec.times):,} time(s),",
        LESS_MEMORY,
    )
