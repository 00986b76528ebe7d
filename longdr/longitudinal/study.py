"""The arrays of a longitudinal analysis, built once: all that a refit under new weights needs."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from longdr.data.arrays import Flags, Floats, Ints, Periods
from longdr.data.sample import Sample
from longdr.longitudinal.covariates import classes_of
from longdr.longitudinal.specification import Specification
from longdr.models.confounding import check_arms_distinct
from longdr.models.design import Design
from longdr.models.evaluate import Frame, Table
from longdr.models.formula import Formula, baseline_table, bind
from longdr.models.quantiles import repeat_counts
from longdr.models.syntax import Node, call, column


@dataclass(frozen=True)
class Model:
    """One working model on person-periods."""

    kind: str  # "event", "censoring", "visit" or "covariate"
    outcome: str | None
    formula: Formula
    pooled: bool  # fitted once over all arms, since it names the treatment
    code: int = 0  # the event or censoring reason: 1, 2, ...
    response: Node | None = None  # a covariate, on the scale that it is modelled on
    classes: Floats | None = None  # the values that a categorical covariate can take
    random: Formula | None = None  # a mixed model's random effects
    first_period: int = 0

    @property
    def key(self) -> tuple[str, str | None]:
        return self.kind, self.outcome

    def summaries(self, frame: Frame) -> dict[str, Floats]:
        """What to average to describe a covariate: its modelled value, or each level's share."""
        assert self.response is not None
        value = frame.value(self.response)
        if value.levels is None:
            return {self.response.text: value.values}
        levels = enumerate(value.levels)
        return {f"{self.response.text}[{name}]": 1.0 * (value.values == j) for j, name in levels}


@dataclass(frozen=True)
class Subjects:
    """Everything that has a subject axis. Subjects are sorted by arm."""

    position: Ints  # in the sample, and so in `Study.table`
    arm: Ints
    rows: Ints
    event: Ints
    reason: Ints
    designs: dict[str, Design]  # by formula text
    responses: dict[str, NDArray]  # by covariate: its modelled value, or its class
    measured: dict[str, Flags]
    treatment_design: Design | None

    def take(self, chosen: Ints | slice) -> "Subjects":
        def cells(array: NDArray) -> NDArray:
            return array[:, chosen] if isinstance(chosen, slice) else array.take(chosen, 1)

        return Subjects(
            self.position[chosen],
            self.arm[chosen],
            self.rows[chosen],
            self.event[chosen],
            self.reason[chosen],
            {text: design.take(chosen) for text, design in self.designs.items()},
            {name: cells(values) for name, values in self.responses.items()},
            {name: cells(flags) for name, flags in self.measured.items()},
            self.treatment_design and self.treatment_design.take(chosen),
        )

    def of_arm(self, arm: int) -> slice:
        first, last = np.searchsorted(self.arm, [arm, arm + 1])
        return slice(int(first), int(last))

    def design(self, model: Model) -> Design:
        return self.designs[model.formula.terms.text]


@dataclass(frozen=True)
class Study:
    periods: int
    step: float
    arms: tuple[str, ...]
    events: int
    treatment: str
    censoring_first: bool
    link: str
    truncate: float | None
    models: tuple[Model, ...]
    treatment_formula: Formula | None
    table: Table
    subjects: Subjects

    def of_kind(self, kind: str) -> list[Model]:
        return [model for model in self.models if model.kind == kind]

    @cached_property
    def period(self) -> Ints:
        return np.arange(self.periods, dtype=np.int64)[:, None]

    def leading(self, counts: Ints) -> Flags:
        """Mark the first `counts[i]` periods of each subject."""
        return self.period.astype(np.int32) < counts.astype(np.int32)

    def risk_set(self, kind: str, subjects: Subjects, code: int = 1) -> Ints:
        """How many of each subject's rows are at risk of an event, or a reason for censoring.

        Only a last row can be left out: for something that came before in the same period.
        """
        own, other = subjects.event, subjects.reason
        if kind == "censoring":
            own, other = other, own
        other_first = self.censoring_first == (kind == "event")
        count = subjects.rows - (((own > 0) & (own < code)) | ((other > 0) & other_first))
        if kind == "censoring" and not self.censoring_first:
            count = np.minimum(count, self.periods - 1)  # Censoring then can hide no event.
        return np.maximum(count, 0)

    def observations(self, model: Model, subjects: Subjects) -> tuple[NDArray, Flags]:
        """A model's outcome and the rows that it is fitted on, as (periods, subjects)."""
        if model.kind in ("event", "censoring"):
            ended = subjects.event if model.kind == "event" else subjects.reason
            cases = np.flatnonzero((ended == model.code) & (subjects.rows > 0))
            y = np.zeros((self.periods, len(ended)), dtype=bool)
            y[subjects.rows[cases] - 1, cases] = True
            return y, self.leading(self.risk_set(model.kind, subjects, model.code))
        if model.outcome is None:
            visited = np.logical_or.reduce(list(subjects.measured.values()))
            return visited, self.leading(subjects.rows) & (self.period > 0)
        measured = subjects.measured[model.outcome] & (self.period >= model.first_period)
        return subjects.responses[model.outcome], measured

    def under(self, arm: int) -> Table:
        """The data as they would be with everyone in one arm."""
        if not any(model.pooled for model in self.models):
            return self.table
        return self._tables_by_arm[arm]

    @cached_property
    def _tables_by_arm(self) -> list[Table]:
        return [self.table.with_level(self.treatment, arm) for arm in range(len(self.arms))]


def build_study(spec: Specification, sample: Sample, periods: Periods) -> Study:
    """`sample` is sorted by arm."""
    present = np.arange(periods.count)[:, None] < periods.rows
    frequency = present * repeat_counts(sample.weight)
    table = Table(sample.columns | periods.columns, frequency, sample.ids, periods.step)
    distinct = {terms.text: terms for terms in spec.formulas}
    formulas = {text: bind(terms, table) for text, terms in distinct.items()}

    def model(kind: str, outcome: str | None, text: str, code: int = 0) -> Model:
        pooled = sample.treatment in formulas[text].terms.columns()
        return Model(kind, outcome, formulas[text], pooled, code)

    models = [
        model(kind, outcome, terms.text, code)
        for kind, given in (("event", spec.event), ("censoring", spec.censoring))
        for code, (outcome, terms) in enumerate(given.items(), 1)
    ]
    if spec.visit is not None:
        models.append(model("visit", None, spec.visit.text))
    responses = {}
    for name, covariate in spec.covariates.items():
        response = call("log", column(name)) if covariate.transform else column(name)
        classes = classes_of(name, table.columns[name], present, spec)
        values = table.numbers(response) if classes is None else table.columns[name].values
        responses[name] = values if classes is None else np.searchsorted(classes, values)
        # In row 0 a covariate's history is the value itself, which must not predict itself.
        from_baseline = covariate.random is not None and name not in covariate.terms.columns()
        models.append(
            replace(
                model("covariate", name, covariate.terms.text),
                response=response,
                classes=classes,
                random=formulas[covariate.random.text] if covariate.random else None,
                first_period=0 if from_baseline else 1,
            )
        )

    baseline = baseline_table(sample)
    treatment_formula = bind(spec.treatment, baseline) if spec.treatment else None
    # Only with a treatment model is anyone's risk predicted under an arm other than their own.
    if treatment_formula:
        pooled = (each for each in models if each.kind == "event" and each.pooled)
        for text in dict.fromkeys(each.formula.terms.text for each in pooled):
            _check_arms_distinct(formulas[text], table, sample)
    subjects = Subjects(
        np.arange(len(sample.arm)),
        sample.arm,
        periods.rows,
        periods.event,
        periods.reason,
        {text: formula.design(table) for text, formula in formulas.items()},
        responses,
        {name: periods.measured[name] & present for name in spec.covariates},
        treatment_formula.design(baseline) if treatment_formula else None,
    )
    return Study(
        periods.count,
        periods.step,
        sample.arms,
        len(sample.events),
        sample.treatment,
        spec.censoring_first,
        spec.link,
        spec.truncate,
        tuple(models),
        treatment_formula,
        # Without the cached factors, and with ids that a worker needs no data frames to hold.
        Table(table.columns, present, sample.ids.to_list(), periods.step),
        subjects,
    )


def _check_arms_distinct(formula: Formula, table: Table, sample: Sample) -> None:
    names = [name for block in formula.blocks if block.scope == "subject" for name in block.names]
    columns = list(formula.columns(table.with_level(sample.treatment, 0), "subject"))
    x, stratum = np.reshape(columns, (len(names), len(sample.arm))).T, np.zeros_like(sample.arm)
    check_arms_distinct(formula, sample.treatment, x, names, stratum, sample.arm)
