"""What other packages' formulas have and these lack, each with the way out."""


def _each(names: str, advice: str) -> dict[str, str]:
    return dict.fromkeys(names.split(), advice)


RANDOM_EFFECTS = (
    "A formula has no random effects. Give the Cohort cluster= for standard errors that allow for "
    "the groups, and add C(site), or in a Cox model strata(site), to adjust for them. A covariate "
    "model with effects for each subject is Mixed(formula, random='1 + start')"
)
MISSING_VALUES = (
    "A formula never sees a missing value. Fill the values in, and add a column that marks them, "
    "before making the Cohort; or give it missing='drop'"
)
FUNCTIONS = {
    "offset": "No coefficient can be fixed. Use the column as an ordinary term",
    "cluster": "Leave it out, and name the column as the Cohort's cluster=",
    "weights": "Leave it out, and name the column as the Cohort's weights=",
    **_each("frailty frailty.gamma frailty.gaussian frailty.t re", RANDOM_EFFECTS),
    **_each(
        "tt timevar",
        "For an effect that changes with time use strata(x) in a Cox model, Binomial(formula) as "
        "the event model, or x:start in fit_longitudinal",
    ),
    **_each(
        "pspline s te ti lo ridge cc nsk mfp fp",
        "Use a spline with fixed knots and no penalty, such as ns(x, df=4) or rcs(x, 4)",
    ),
    **_each("const prop", "Write the column alone"),
    **_each("is.na isna isnull isnan notna notnull coalesce fillna replace_na", MISSING_VALUES),
    **_each("case_when recode switch select", "Nest ifelse(condition, a, b)"),
    **_each("ntile cut2", "Write qcut(x, 4) for quartiles, or cut(x, c(0, 50, 65, Inf))"),
    **_each("shift L", "Write lag(x)"),
    **_each("lead last", "A model cannot use the future. The current value is the column itself"),
    "diff": "Write I(x - lag(x))",
    "cummax": "For a condition that has ever held, write ever(x > 0)",
    "polym": "Write poly(x, 2) * poly(z, 2), or spell out the terms",
    **_each("c cbind", "Join terms with +. Categories are C(x), with a capital"),
    **_each("Surv Hist", "It belongs on the left of the ~"),
}
OPTIONS = {
    ("lag", "default"): "Before the first period lag(x) is the first value. For 0, write "
    "ifelse(period == 0, 0, lag(x))",
    ("lag", "order_by"): "Periods are in order already, so leave it out",
    ("rcs", "df"): "Give the number of knots, which is one more, as in rcs(x, 4)",
    ("rcs", "nk"): "Give the number of knots alone, as in rcs(x, 4)",
}
CONTRASTS = (
    "Sum", "Poly", "Helmert", "Diff", "sum", "poly", "helmert", "contr.sum", "contr.poly",
    "contr.helmert", "contr.SAS", "contr.diff",
)  # fmt: skip
