"""The g-formula beside the data, weighted for dropout: risks and covariates, period by period."""

from collections.abc import Iterator

import numpy as np

from longdr.arrays import Floats
from longdr.diagnostics.schemas import Row
from longdr.longitudinal.arm import LEAST_STAY, Arm
from longdr.longitudinal.methods import Increments, ipcw_increments, ratio
from longdr.models.logistic import fit_logistic
from longdr.sample.sample import Sample

APART = 0.25  # of a standard deviation, and also
APART_ERRORS = 5.0
LEAST_SUBJECTS = 20


def risk_rows(sample: Sample, arm: Arm, simulated: Increments) -> list[Row]:
    modelled, weighted = simulated.value.cumsum(axis=1), ipcw_increments(arm).cumsum(axis=1)
    return [
        {"check": "risk", "model": "gformula", "name": event, "arm": sample.arms[arm.index]}
        | {"time": (k + 1) * arm.study.step, "value": modelled[e, k], "comparison": weighted[e, k]}
        for e, event in enumerate(sample.events)
        for k in np.flatnonzero(arm.at_risk.any(axis=1))
    ]


def covariate_rows(sample: Sample, arm: Arm, simulated: Increments) -> Iterator[Row]:
    """Means among the event-free, with the data's standard deviation and effective size."""
    study = arm.study
    if not study.of_kind("covariate"):
        return
    weight = arm.row_weight if study.of_kind("censoring") else _weights_by_event_terms(arm)
    total, followed = weight.sum(axis=1), np.flatnonzero(arm.at_risk.any(axis=1))
    size = ratio(total**2, np.einsum("ki,ki->k", weight, weight))
    for model in study.of_kind("covariate"):
        for node in model.watched:
            check = "covariate_mean" if node is model.response else "covariate_term"
            for term, cells in model.summaries(node, study.table).items():
                values, means = cells[:, arm.part], simulated.extras[term]
                mean = ratio(np.einsum("ki,ki->k", weight, values), total)
                centred = values - mean[:, None]
                variance = ratio(np.einsum("ki,ki,ki->k", weight, centred, centred), total)
                if study.table.value(node).levels is not None:  # The data may have none of a level.
                    variance = np.maximum(variance, means * (1 - means))
                for k in followed:
                    yield (
                        {"check": check, "model": "gformula", "name": model.outcome, "term": term}
                        | {"arm": sample.arms[arm.index], "time": k * study.step, "value": means[k]}
                        | {"comparison": mean[k], "sd": np.sqrt(variance[k]), "size": size[k]}
                    )


def _weights_by_event_terms(arm: Arm) -> Floats:
    """Without a censoring model, weight for dropout as it depends on the event model's terms."""
    design = arm.subjects.design(arm.study.of_kind("event")[0])
    left = np.zeros(arm.censorable.shape, dtype=bool)
    left[arm.last[arm.censored], arm.censored] = True
    hazard = fit_logistic(design, left, arm.censorable * arm.sampling).probability(design)
    stay = np.maximum(1 - hazard * arm.censorable, LEAST_STAY)
    logs = np.cumsum(np.log(stay), axis=0) - np.log(stay) * (not arm.study.censoring_first)
    return arm.row_weight * np.exp(np.minimum(-logs, 100))


def drift_notes(rows: list[Row], explicit: set[str]) -> Iterator[str]:
    """`explicit` names the covariates whose distribution the user chose."""

    def distance(row: Row) -> float:
        allowed = max(APART, APART_ERRORS / np.sqrt(max(row["size"], 1))) * row["sd"]
        if row["size"] < LEAST_SUBJECTS or not allowed > 1e-9 * abs(row["value"]):
            return 0.0
        return float(np.nan_to_num(abs(row["value"] - row["comparison"]) / allowed))

    drifting = sorted((row for row in rows if distance(row) > 1), key=distance)
    for name, row in {row["name"]: row for row in drifting}.items():
        other = " Or give it as a plain formula, so that the data choose its distribution."
        yield (
            f"The simulated values of {name} drift from the weighted data: in arm {row['arm']} at "
            f"time {row['time']:g} the mean of {row['term']} is {row['value']:.3g} against "
            f"{row['comparison']:.3g}. Try C(period), or further lags, in its covariate model."
            + other
            * (name in explicit)
        )
