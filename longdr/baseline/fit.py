"""`fit_baseline`: each arm's risk, adjusted for confounders measured at baseline."""

from collections.abc import Mapping, Sequence
from typing import Any

from longdr.baseline.analysis import BaselineAnalysis
from longdr.baseline.arguments import Binomial, Options, check_options
from longdr.baseline.design import prepare
from longdr.baseline.footprint import require_room_for_curve, require_room_to_fit
from longdr.baseline.warnings import findings, positivity_notes
from longdr.baseline.working_models import fit_models, fit_treatment
from longdr.cohort.cohort import Cohort
from longdr.errors import PlanError, listing
from longdr.formula.terms import needs
from longdr.inference.bootstrap import Bootstrap
from longdr.memory import memory_errors_explained
from longdr.parallel.threads import one_blas_thread
from longdr.result import Result
from longdr.sample.sample import Sample


@memory_errors_explained("fit_baseline", "Ask for fewer times or methods, or use smaller models.")
def fit_baseline(
    cohort: Cohort,
    times: float | Sequence[float] | None = None,
    *,
    event_model: str | Binomial | Mapping[str, str | Binomial] | None = None,
    treatment_model: str | None = None,
    censoring_model: str = "1",
    target: str = "ate",
    methods: str | Sequence[str] | None = None,
    truncate: float | None = None,
    round_times: bool | str = "auto",
    inference: str | Bootstrap = "auto",
    level: float = 0.95,
    seed: int = 0,
    **others: Any,
) -> Result:
    """Estimate each event's risk at `times`, had the `target` population all been in each arm.

    event_model: a cause-specific Cox formula, {event: formula}, or `Binomial(formula)`.
    treatment_model: a logistic formula; multinomial for three or more arms.
    censoring_model: a Cox formula; "1" is Kaplan-Meier within arm. Like an event formula, it is
        fitted over all arms if it names the treatment, and otherwise within each.
    target: "ate" or, for two arms, "att", "atc", "overlap", "matching" or "entropy".
    methods: by default, every method that the given models allow.
    truncate: the quantile, such as 0.99, at which treatment and censoring weights are capped.
    round_times: whether to round continuous times onto a few thousand quantiles. "auto" does so,
        with a warning, only when the exact computation would be slow.
    inference: "auto" or "influence" (the influence function), "small_sample" (the same, with
        limits for small arms, few events and uneven weights), "none", or `Bootstrap(...)`.
    """
    arguments = {name: value for name, value in locals().items() if name != "others"} | others
    options, sample = _checked(arguments.pop("cohort"), arguments)
    with one_blas_thread():
        study, formulas = prepare(sample, options)
        require_room_to_fit(study, options)
        weight = sample.weight[study.order]
        propensity = fit_treatment(study, weight)
        notes = positivity_notes(propensity, formulas, options)
        models = fit_models(study, weight, propensity)
        analysis = BaselineAnalysis(sample, options, formulas, models)
        notes += findings(analysis.checks)
        if isinstance(options.inference, Bootstrap):
            notes += analysis.bootstrap(options.inference)
        return Result(analysis, analysis.estimates(), notes)


def check_baseline(cohort: Cohort, **options: Any) -> Sample:
    """Validate the arguments of `fit_baseline` on the cohort, and fit nothing."""
    checked, sample = _checked(cohort, options)
    study, _ = prepare(sample, checked)
    require_room_to_fit(study, checked)
    if isinstance(checked.inference, str) and checked.inference != "none":
        require_room_for_curve(study, len(study.grid))  # A plan always saves its curves.
    return sample


def _checked(cohort: Cohort, arguments: Mapping[str, Any]) -> tuple[Options, Sample]:
    if not isinstance(cohort, Cohort):
        raise PlanError(
            f"fit_baseline takes a longdr.Cohort, not a {type(cohort).__name__}. Describe the "
            "table first, as in longdr.Cohort(table, time=..., status=..., treatment=..., "
            "events=...)."
        )
    options = check_options(cohort, arguments)
    sample = cohort.sample(*needs(options.terms))
    if options.target != "ate" and len(sample.arms) != 2:
        raise PlanError(
            f"The target {options.target!r} compares two arms, and there are {len(sample.arms)}: "
            f'{listing(sample.arms)}. Use target="ate", or keep two of the arms.'
        )
    return options, sample
