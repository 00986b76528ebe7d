"""Whether a time-varying covariate is simulated as a number or drawn from its observed values."""

import numpy as np

from longdr.data.arrays import Column, Flags, Floats
from longdr.errors import PlanError, listing
from longdr.longitudinal.specification import Specification

MOST_CLASSES = 50
FEW_VALUES = 10
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")


def classes_of(name: str, column: Column, present: Flags, spec: Specification) -> Floats | None:
    """The values that the covariate is drawn from, or None if it is simulated as a number.

    A score with a few values is drawn from them as soon as a formula compares it with a constant:
    a normal draw would fall on the wrong side of `score > 0` half of the time.
    """

    def used_in(*operations: str) -> bool:
        return any(name in terms.operands(operations) for terms in spec.formulas)

    categorical = column.levels is not None or used_in("C", "==", "!=")
    if not isinstance(spec.covariates[name].given, str):
        if categorical:
            raise PlanError(
                f"{name} is used as categories, so it cannot have a Linear or Mixed model. Give a "
                "plain formula for it in covariate_models."
            )
        return None
    if column.levels is not None:
        classes = np.arange(len(column.levels), dtype=float)
    elif categorical:
        classes = np.unique(column.values[present])
    else:
        few = few_values(column, present)
        return few if few is not None and (len(few) == 2 or used_in(*COMPARISONS)) else None
    if len(classes) > MOST_CLASSES:
        raise PlanError(
            f"{name} is used as categories and has {len(classes)} of them "
            f"({listing(column.levels or classes)}), but a covariate model takes at most "
            f"{MOST_CLASSES}. Merge some, or use it as a number."
        )
    return classes


def few_values(column: Column, present: Flags) -> Floats | None:
    """The distinct values, if they are few."""
    if len(np.unique(column.values[0])) > FEW_VALUES:  # The baseline alone usually settles it.
        return None
    distinct = np.unique(column.values[present])
    return distinct if len(distinct) <= FEW_VALUES else None
