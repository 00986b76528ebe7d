"""Simulates covariates forward from observed rows, and follows the event hazards along them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from longdr.arrays import Column, Flags, Floats, Ints
from longdr.errors import ModelError
from longdr.longitudinal.arm import in_turn
from longdr.longitudinal.simulation.frames import Observed, PathFrame, Simulated, remembered
from longdr.longitudinal.simulation.predictors import Predictor
from longdr.longitudinal.working_models import WorkingModels
from longdr.models.linear import LinearFit
from longdr.models.logistic import LINKS
from longdr.models.mixed import MixedFit
from longdr.models.multinomial import log_softmax
from longdr.models.ordinal import OrdinalFit

PATHS_AT_ONCE = 2**15


@dataclass(frozen=True)
class Origins:
    """The rows from which to simulate, sorted by period. Each draw is an independent copy."""

    subject: Ints  # (origins, draws) positions in the working models' subjects
    period: Ints  # (origins,)
    mass: Floats  # (origins,) the weight of each, of either sign
    # Whether the event can still happen in the origin's own period, or only from the next one on.
    inclusive: bool

    @classmethod
    def repeated(
        cls, subject: Ints, period: Ints, mass: Floats, inclusive: bool, draws: int
    ) -> "Origins":
        order = np.argsort(period, kind="stable")
        subjects = np.broadcast_to(subject[order, None], (len(order), draws))
        return cls(subjects, period[order], mass[order], inclusive)

    @classmethod
    def joined(cls, one: "Origins", other: "Origins") -> "Origins":
        period = np.concatenate([one.period, other.period])
        order = np.argsort(period, kind="stable")
        subject = np.concatenate([one.subject, other.subject])[order]
        mass = np.concatenate([one.mass, other.mass])[order]
        return cls(subject, period[order], mass, one.inclusive)

    @property
    def draws(self) -> int:
        return self.subject.shape[1]

    def chunks(self, paths: int = PATHS_AT_ONCE) -> Iterator["Origins"]:
        size = max(paths // self.draws, 1)
        for first in range(0, len(self.mass), size):
            part = slice(first, first + size)
            yield Origins(self.subject[part], self.period[part], self.mass[part], self.inclusive)


@dataclass(frozen=True)
class Step:
    """One period of the paths from some of the origins. Arrays are (origins, draws)."""

    period: int
    origins: slice
    alive: Floats  # the probability of being event-free at the period's start
    hazards: list[Floats]  # p, for each event
    frame: PathFrame


class Simulator:
    """The g-formula's models under one arm.

    When `strict`, a prediction for a level that the arm's model never saw is an error. A bootstrap
    replicate is not strict: there the level keeps its coefficient from the whole data.
    """

    def __init__(self, working: WorkingModels, arm: int, strict: bool) -> None:
        self.working, self.study = working, working.study
        self.table = self.study.under(arm)
        self.predictors = [
            Predictor(working, model, arm, strict)
            for model in self.study.models
            if model.kind != "censoring"
        ]
        self.by_key = {predictor.model.key: predictor for predictor in self.predictors}
        self.events, self.covariates = (
            [predictor for predictor in self.predictors if predictor.model.kind == kind]
            for kind in ("event", "covariate")
        )
        models = [predictor.model for predictor in self.predictors]
        changing = [
            f for m in models for b in m.formula.blocks if b.scope == "cell" for f in b.factors
        ]
        checked = [node for predictor in self.predictors for node, _ in predictor.unseen]
        self.remembered = remembered(changing)
        self.names = {name for node in changing + checked for name in node.columns()}
        self.names |= {name for m in models if m.response for name in m.response.columns()}

    def walk(self, origins: Origins, rng: np.random.Generator) -> Iterator[Step]:
        """Yield each period in turn. The caller must use a step before asking for the next."""
        subject, draws = origins.subject.ravel(), origins.draws
        position = self.working.subjects.position[subject]
        start = Observed(self.table, self.names, np.repeat(origins.period, draws), position)
        offsets: dict[Predictor, Floats] = {
            p: p.subject_part.take(subject, axis=1) for p in self.predictors
        }
        alive = np.ones(origins.subject.shape)
        if origins.inclusive:
            hazards = self._hazards(start, offsets, draws)
            for k in np.unique(origins.period):
                part = slice(*np.searchsorted(origins.period, [k, k + 1]))
                yield Step(k, part, alive[part], [hazard[part] for hazard in hazards], start)
            alive -= sum(hazards[1:], hazards[0])

        mixed = [p for p in self.covariates if isinstance(p.fit, MixedFit)]
        effects = {p: p.random_effects(start, subject, offsets[p], rng) for p in mixed}
        past = {node.text: _copy(start.single(node), start.size) for node in self.remembered}
        names = [predictor.model.outcome or "" for predictor in self.covariates]
        current = {name: _copy(start.columns[name], start.size) for name in names}
        for k in range(origins.period[0] + 1, self.study.periods):
            count = int(np.searchsorted(origins.period, k))
            frame = Simulated(start, past, k, count * draws)
            self._measure(frame, current, offsets, effects, rng)
            hazards = self._hazards(frame, offsets, draws)
            yield Step(k, slice(count), alive[:count], hazards, frame)
            alive[:count] *= 1 - sum(hazards[1:], hazards[0])
            # All are read before any is written, as one may be the lag of another.
            latest = [frame.single(node).values.copy() for node in self.remembered]
            for column, values in zip(past.values(), latest, strict=True):
                column.values[: frame.size] = values

    def _hazards(
        self, frame: PathFrame, offsets: dict[Predictor, Floats], draws: int
    ) -> list[Floats]:
        probability = LINKS[self.study.link].probability
        etas = [predictor(frame, offsets[predictor]) for predictor in self.events]
        return in_turn([probability(eta).reshape(-1, draws) for eta in etas])

    def _measure(
        self,
        frame: Simulated,
        current: dict[str, Column],
        offsets: dict[Predictor, Floats],
        effects: dict[Predictor, Floats],
        rng: np.random.Generator,
    ) -> None:
        """Draw one visit for all covariates, then a new value of each one that is measured."""
        visit = self.by_key.get(("visit", None))
        visited = _visits(visit, frame, offsets[visit], rng) if visit else None
        for predictor, (name, column) in zip(self.covariates, current.items(), strict=True):
            values, measured = column.values[: frame.size], None
            assert predictor.model.distribution is not None
            if change := self.by_key.get(("change", name)):
                measured = _visits(change, frame, offsets[change], rng)
            elif predictor.model.distribution.timing == "visit":
                measured = visited
                if predictor.rate < 1:
                    taken = rng.random(frame.size) < predictor.rate
                    measured = taken if visited is None else visited & taken
            if measured is None or measured.any():
                eta = predictor(frame, offsets[predictor], measured)
                drawn = _draw(predictor, eta, values, frame, effects.get(predictor), rng)
                if pile := self.by_key.get(("pile", name)):
                    which = _draw_class(pile(frame, offsets[pile]), None, rng)
                    piles = np.array([0, *predictor.model.distribution.piles])
                    drawn = np.where(which > 0, piles[which], drawn)
                values[:] = drawn if measured is None else np.where(measured, drawn, values)
                if not np.abs(values).max() < 1e100:
                    raise ModelError(
                        f"The simulated values of {name} grow without bound. Try a simpler "
                        "covariate model, with its lag on the scale that it is modelled on."
                    )
            frame.columns[name] = Column(values, column.levels)


def _copy(column: Column, size: int) -> Column:
    return Column(np.broadcast_to(column.values, size).copy(), column.levels)


def _visits(
    predictor: Predictor, frame: Simulated, offset: Floats, rng: np.random.Generator
) -> Flags | None:
    """Who has a visit, or a change, in this period; None if everyone does."""
    eta = predictor.period_part[:, frame.index]
    if eta[0] == np.inf:
        return None
    if eta[0] == -np.inf:
        return np.zeros(frame.size, dtype=bool)
    if predictor.model.formula.terms.columns():
        eta = predictor(frame, offset)[0]
    return rng.random(frame.size) < LINKS["logit"].probability(eta)


def _draw_class(eta: Floats, barred: Flags | None, rng: np.random.Generator) -> Ints:
    uniform, below = rng.random(eta.shape[1]), np.zeros(eta.shape[1])
    chosen = np.zeros(eta.shape[1], dtype=np.int64)
    probabilities = np.exp(log_softmax(eta, barred))
    uniform *= probabilities.sum(axis=0)  # Rounding error must not leave room for a barred class.
    for probability in probabilities[:-1]:
        below += probability
        chosen += uniform >= below
    return chosen


def _draw(
    predictor: Predictor,
    eta: Floats,
    last: Floats,
    frame: Simulated,
    effects: Floats | None,
    rng: np.random.Generator,
) -> Floats:
    model, fit, distribution = predictor.model, predictor.fit, predictor.model.distribution
    assert distribution is not None
    if (classes := distribution.classes) is not None:
        barred = distribution.barred
        barred = None if barred is None else barred[:, np.searchsorted(classes, last)]
        return classes[_draw_class(eta, barred, rng)]
    if isinstance(fit, OrdinalFit):
        latent = eta[0] + rng.standard_normal(frame.size)
        drawn = fit.scale.values[np.searchsorted(fit.thresholds, latent)]
        return np.clip(last + drawn, *distribution.limits) if distribution.direction else drawn
    assert isinstance(fit, LinearFit | MixedFit) and model.response is not None
    values = rng.standard_normal(frame.size)
    values *= fit.sigma
    values += eta[0]
    if isinstance(fit, MixedFit) and effects is not None:
        values += fit.z[frame.index] @ effects[:, : frame.size]
    return np.exp(np.clip(values, -300, 300)) if model.response.op == "log" else values
