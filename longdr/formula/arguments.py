"""The arguments of a function in a formula: which are expressions, and the constants' values."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from longdr.errors import PlanError, suggest
from longdr.formula.evaluate import ARITHMETIC
from longdr.formula.grammar import Expression
from longdr.formula.syntax import (
    ARITY,
    FUNCTIONS,
    MOST_SPLINE_COLUMNS,
    OPTION_SYNONYMS,
    Node,
    Quantiles,
    is_number,
)
from longdr.formula.unsupported import CONTRASTS, OPTIONS

TRUTH_WORDS = {"TRUE": True, "True": True, "T": True, "FALSE": False, "False": False, "F": False}
NUMBER_WORDS = {
    **dict.fromkeys(("pi", "np.pi", "math.pi"), math.pi),
    **dict.fromkeys(("Inf", "inf", "np.inf", "math.inf"), math.inf),
}
_BRANCHES = {"test": 0, "condition": 0, "yes": 1, "true": 1, "no": 2, "false": 2}
_QUARTILES = [0.0, 0.25, 0.5, 0.75, 1.0]


def arguments(
    name: str, tree: Expression, read: Callable[[Expression], Node]
) -> tuple[list[Node], dict[str, Any]]:
    """The expressions of a call of `name`, and its options under the names that FUNCTIONS has."""
    known, args, keywords = FUNCTIONS[name], list(tree.args), []
    places = _BRANCHES if name == "ifelse" else {"x": 0}
    for key, value in sorted(tree.keywords, key=lambda pair: places.get(pair[0], 0)):
        if key in places:
            args.insert(places[key], value)
        else:
            meant = [other for other in OPTION_SYNONYMS.get(key, ()) if other in known]
            keywords.append((meant[0] if meant else key, value))
    count = ARITY.get(name, 1) or max(len(args), 1)
    if keywords and name in ("I", "ifelse"):
        raise PlanError(f"{name}() has no option {keywords[0][0]!r}. Compare with ==")
    if not args:
        raise PlanError(f"{name}() needs a column as its first argument")
    if name in ("min", "max") and len(args) > 1:
        raise PlanError(f"{name}() takes one column. For each subject's own, write p{name}()")
    if len(args) < count or len(args) > count + len(known):
        limit = f"at most {count + len(known)}" if known else count
        raise PlanError(f"{name}() takes {limit} argument(s)")
    nodes = [read(arg) for arg in args[:count]]
    options = {}
    for option, argument in [*zip(known, args[count:], strict=False), *keywords]:
        if option not in known:
            advice = OPTIONS.get((name, option)) or suggest(option, known)
            raise PlanError(f"{name}() has no option {option!r}. {advice}")
        if option in options:
            raise PlanError(f"{name}() is given {option} twice")
        if option == "reference" and (level := _reference(argument)) is not argument:
            if level is None:
                continue
            argument = level
        options[option] = _quantiles(argument, nodes[0], read) or constant_value(argument)
        description, accepts = known[option]
        if not accepts(options[option]):
            raise PlanError(f"{option} in {name}() must be {description}")
    return nodes, options


def _reference(tree: Expression) -> Expression | None:
    """patsy spells a reference level Treatment("b"), and formulaic contr.treatment("b")."""
    if tree.kind in ("name", "call") and tree.value in CONTRASTS:
        raise PlanError(
            f"{tree.source} is not allowed. The coding of categories changes no risk, so leave it "
            "out"
        )
    if tree.kind not in ("name", "call") or tree.value not in ("Treatment", "contr.treatment"):
        return tree
    levels = [*tree.args, *(value for key, value in tree.keywords if key in ("reference", "base"))]
    if len(tree.args) + len(tree.keywords) > len(levels[:1]):
        raise PlanError(f'{tree.source} is not allowed. Name one level, as in Treatment("b")')
    return levels[0] if levels else None


def _quantiles(tree: Expression, x: Node, read: Callable[[Expression], Node]) -> Quantiles | None:
    if not tree.calls("quantile", "np.quantile", "median", "np.median", "range") or not tree.args:
        return None
    given = [*tree.args[1:], *(value for key, value in tree.keywords if key in ("probs", "q"))]
    default = {"range": [0.0, 1.0], "median": [0.5]}.get(tree.value.removeprefix("np."))
    probabilities = as_list(constant_value(given[0])) if given else default or _QUARTILES
    if (
        read(tree.args[0]).text != x.text
        or len(given) > (default is None)
        or any(key not in ("probs", "q", "na.rm") for key, _ in tree.keywords)
        or not 0 < len(probabilities) <= MOST_SPLINE_COLUMNS
        or not all(is_number(p) and 0 <= p <= 1 for p in probabilities)
    ):
        raise PlanError(
            f"{tree.source} is not allowed here: give numbers, or quantiles of the same column, "
            f"as in quantile({x.text}, c(0.25, 0.5, 0.75))"
        )
    return Quantiles(tuple(probabilities))


def as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def constant_value(tree: Expression) -> Any:
    """A number, a text, a truth value, or a list of them."""
    if tree.kind == "literal":
        return tree.value
    if tree.kind == "name" and tree.value in TRUTH_WORDS | NUMBER_WORDS:
        return (TRUTH_WORDS | NUMBER_WORDS)[tree.value]
    if tree.calls("c", "np.array") and not tree.keywords:
        return [item for arg in tree.args for item in as_list(constant_value(arg))]
    if tree.calls("seq") or (tree.kind, tree.value) == ("infix", ":"):
        return _sequence(tree)
    op = tree.value.removeprefix("np.") if tree.kind in ("infix", "prefix", "call") else None
    if op in ARITHMETIC and len(tree.args) == ARITHMETIC[op].nin and not tree.keywords:
        sides = [constant_value(arg) for arg in tree.args]
        numeric = all(type(item) in (int, float) for side in sides for item in as_list(side))
        if numeric and sum(isinstance(side, list) for side in sides) < 2:
            with np.errstate(all="ignore"):
                value = ARITHMETIC[op](*(np.array(side, float) for side in sides))
            if not np.isnan(value).any():
                return _plain(value.tolist())
    raise PlanError(
        f"{tree.source} is not allowed here: give a number, a text in quotes or a list such as "
        "c(1, 2)"
    )


def _plain(value: Any) -> Any:
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return int(value) if abs(value) < 1e15 and not value % 1 else value


def _sequence(tree: Expression) -> Any:
    """R's a:b and seq(from, to, by)."""
    given = dict(zip(("from", "to", "by"), tree.args, strict=False)) | dict(tree.keywords)
    values = {key: constant_value(value) for key, value in given.items()}
    complete = len(values) == len(tree.args) + len(tree.keywords)
    if complete and set(values) - {"by"} == {"from", "to"} and all(map(is_number, values.values())):
        first, last = values["from"], values["to"]
        step = values.get("by", 1 if first <= last else -1)
        if step and 0 <= (steps := (last - first) / step + 1e-10) < MOST_SPLINE_COLUMNS:
            return _plain([float(f"{first + k * step:.15g}") for k in range(int(steps) + 1)])
    raise PlanError(
        f"{tree.source} is not allowed. Write a sequence of at most {MOST_SPLINE_COLUMNS} numbers "
        "as 1:4 or seq(0, 1, by=0.25)"
    )
