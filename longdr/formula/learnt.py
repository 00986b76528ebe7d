"""Knots and levels that pass from one analysis to related ones: imputations and subgroups."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

from longdr.errors import LongdrError
from longdr.formula.syntax import Node

Learnt = dict[tuple[str, int, bool], Node]
_sources: ContextVar[tuple[Mapping, Mapping, Learnt] | None] = ContextVar("learnt", default=None)


@contextmanager
def learning(same: Learnt, spare: Learnt) -> Iterator[Learnt]:
    """Yield what formulas learn meanwhile.

    They take their knots, breaks and means from `same`, if it has them. `spare` supplies whatever
    the data cannot, such as a reference level that a subgroup lacks.
    """
    found: Learnt = {}
    token = _sources.set((same, spare, found))
    try:
        yield found
    finally:
        _sources.reset(token)


def remembered(learn: Callable[[Node], Node], node: Node, periods: int, levels: bool) -> Node:
    """`levels` are the data's own wherever possible, since no estimate depends on their coding."""
    if (sources := _sources.get()) is None:
        return learn(node)
    (same, spare, found), key = sources, (node.text, periods, levels)
    try:
        found[key] = same[key] if key in same and not levels else learn(node)
    except LongdrError:
        if key not in same and key not in spare:
            raise
        found[key] = same.get(key) or spare[key]
    return found[key]
