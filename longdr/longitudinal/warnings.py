"""The warnings of a longitudinal analysis. Each says what to try."""

from collections.abc import Iterator

import numpy as np

from longdr.arrays import Floats
from longdr.diagnostics.balance import balance_notes
from longdr.diagnostics.models import model_notes
from longdr.diagnostics.randomisation import randomisation_notes
from longdr.diagnostics.weights import effective_size, weight_notes
from longdr.errors import listing
from longdr.inference.intervals import critical_value
from longdr.longitudinal import tables
from longdr.longitudinal.agreement import drift_notes
from longdr.longitudinal.analysis import DR_SPENT, LongitudinalAnalysis
from longdr.longitudinal.interpolation import head_start, in_steps
from longdr.longitudinal.methods import ratio
from longdr.longitudinal.time_trend import time_trend_notes
from longdr.longitudinal.time_zero import share_at_zero
from longdr.models.aalen_johansen import increments

COARSE_GRID = 0.25  # of the crude risk's standard error
MONTE_CARLO = 0.1  # of the standard error
# The chance of a false alarm over all risks, if the g-formula were exact. It is far smaller in
# fact, since the two estimates share their data.
RISKS_APART = 0.1


def analysis_notes(analysis: LongitudinalAnalysis) -> Iterator[str]:
    sample, working, spec = analysis.sample, analysis.working, analysis.spec
    yield from model_notes(tables.summaries(sample, working))
    if not analysis.runs:
        return
    yield from _no_rows(analysis)
    yield from time_trend_notes(analysis.time_trends)
    yield from randomisation_notes(analysis.randomisation)
    if working.propensity is not None:
        balance = tables.balance(spec, sample, working)
        yield from balance_notes(balance, sample, working.treatment_weight[0])
    periods = np.unique(np.ceil(in_steps(analysis.times, analysis.study.step)).clip(1).astype(int))
    yield from weight_notes(tables.weights(sample, analysis.arms, periods - 1))
    crude = analysis.crude.estimate(sample.weight, sample.snap(analysis.times), influence=True)
    followed = sample.snap(analysis.times) <= sample.followed_until[:, None]
    crude_se = np.where(followed, crude.clustered(sample.cluster).se, np.nan)
    yield from _coarse_grid(analysis, crude.value, crude_se)
    yield from _dr_bias(analysis)
    yield from _risks_apart(analysis, crude_se)
    explicit = {n for n, m in spec.covariates.items() if not isinstance(m.given, str | None)}
    yield from drift_notes(analysis.covariate_means, explicit)
    yield from _monte_carlo(analysis)
    if spec.inference == "influence" and "aipcw" in spec.methods:
        yield (
            "The standard errors of aipcw are the variance of its summand, which is too small if "
            'the censoring model is wrong. Use inference="auto" for intervals to publish.'
        )


def _no_rows(analysis: LongitudinalAnalysis) -> Iterator[str]:
    if len(who := np.flatnonzero(analysis.study.subjects.rows == 0)):
        yield (
            f"{len(who)} subject(s) censored at time 0 have no person-periods, and enter only km: "
            f"{listing(analysis.sample.ids[who])}. Check their follow-up times."
        )


def _worst(score: Floats, threshold: float) -> tuple[int, ...] | None:
    """The index of the largest score, if that passes the threshold."""
    score = np.nan_to_num(score, nan=0.0)
    index = np.unravel_index(np.argmax(score), score.shape)
    return tuple(map(int, index)) if score[index] > threshold else None


def _where(analysis: LongitudinalAnalysis, index: tuple[int, ...]) -> str:
    (e, a, t), sample = index, analysis.sample
    return f"{sample.events[e]} in arm {sample.arms[a]} at time {analysis.times[t]:g}"


def _coarse_grid(analysis: LongitudinalAnalysis, exact: Floats, se: Floats) -> Iterator[str]:
    gridded = np.empty_like(exact)
    for arm in analysis.arms:
        events, (event, period, who) = np.zeros((len(exact), arm.study.periods)), arm.cases
        np.add.at(events, (event, period), arm.sampling[who])
        hazard = ratio(events, arm.at_risk @ arm.sampling)
        gains = increments(hazard)
        gridded[:, arm.index] = gains @ analysis.period_weights(analysis.times).T
        if analysis.starts_with_events:
            at_zero = gains[:, 0] * share_at_zero(arm, analysis.sample.time[arm.part] == 0)
            gridded[:, arm.index] += np.outer(at_zero, head_start(analysis.times, arm.study.step))
    if index := _worst((np.abs(gridded - exact) - 1e-9) / np.maximum(se, 1e-12), COARSE_GRID):
        order = " If many leave at once, try censoring_first=False." * analysis.spec.censoring_first
        yield (
            f"The grid is too coarse: with step={analysis.study.step:g} the crude risk of "
            f"{_where(analysis, index)} is {gridded[index]:.4f}, against {exact[index]:.4f} on the "
            f"exact times. Try a smaller step, and times that are whole numbers of steps.{order}"
        )


def _dr_bias(analysis: LongitudinalAnalysis) -> Iterator[str]:
    """Among the default methods `dr` is only marked, in the report."""
    spent = max((row["value"] for row in analysis.dr_bias()), default=0)
    if analysis.spec.named and spent > DR_SPENT:
        yield (
            "dr is biased here: it keeps censored subjects in its risk set after they would "
            f"have had an event, and those make up {spent:.1%} of it. Report aipcw instead."
        )


def _risks_apart(analysis: LongitudinalAnalysis, crude_se: Floats) -> Iterator[str]:
    if not {"gformula", "ipcw"} <= set(analysis.runs) or not analysis.spec.censoring:
        return
    at_times = analysis.period_weights(analysis.times).T
    modelled, weighted = (analysis.runs[m].increments @ at_times for m in ("gformula", "ipcw"))
    se = analysis.errors["ipcw"]
    if np.isnan(se).all():
        # Without inference, widen the crude error by the unevenness of the weights.
        weights = [arm.row_weight[arm.at_risk] for arm in analysis.arms]
        effects = [np.sqrt(ratio(len(w) * (w @ w), w.sum() ** 2)) for w in weights]
        se = crude_se * np.array(effects)[:, None]
    # Few events understate their own error, so it is at least the binomial one under the model.
    sizes = np.array([max(effective_size(arm.sampling), 1) for arm in analysis.arms])[:, None]
    binomial = np.sqrt(np.abs(modelled * (1 - modelled)) / sizes)
    se = np.where(np.isnan(crude_se), np.nan, np.maximum(se, binomial))
    threshold = critical_value(1 - RISKS_APART / se.size)
    if index := _worst(ratio(np.abs(modelled - weighted) - 1e-9, se), threshold):
        yield (
            f"gformula and ipcw disagree on {_where(analysis, index)}: {modelled[index]:.4f} "
            f"against {weighted[index]:.4f}. At least one of the event, covariate and censoring "
            "models is wrong. See diagnostics['fit'], and try more flexible terms for time."
        )


def _monte_carlo(analysis: LongitudinalAnalysis) -> Iterator[str]:
    """The error is itself estimated from the draws, so it must pass the limit beyond its noise."""
    for method in analysis.runs:
        rows = [
            r for r in analysis.monte_carlo() if r["model"] == method and r["comparison"] > 1e-9
        ]
        if not rows:
            continue
        draws, share = rows[0]["statistic"], max(r["value"] / r["comparison"] for r in rows)
        if share > MONTE_CARLO * (1 + 2 / np.sqrt(2 * draws)):
            yield (
                f"The Monte Carlo error of {method} reaches {share:.0%} of its standard error. "
                f"Try draws={int(np.ceil(2 * draws * (share / MONTE_CARLO) ** 2))}."
            )
        elif draws == 1:
            yield f"With draws=1 the Monte Carlo error of {method} is unknown. Leave draws out."
