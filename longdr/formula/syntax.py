"""The functions that a formula may use, and the tree that its factors are read into.

Formula text never reaches `eval`. Whatever is not listed here is refused, and what is listed
becomes a `Node` that `longdr.formula.evaluate` interprets on arrays.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

MOST_SPLINE_COLUMNS = 100
MOST_LAG = 100
MOST_DEGREE = 10

INTERCEPT = "Intercept"
HISTORY = ("lag", "first", "cummean", "cumsum", "ever")
# Each is one number, learnt from all the data as knots are.
SUMMARIES = ("mean", "median", "sd", "std", "min", "max", "quantile", "root_mean_square")
# A column with one of these names is shown in Q(), so that it passes for nothing else.
_RESERVED = ("period", "start", "True", "False", INTERCEPT, "GLOBAL")


@dataclass(frozen=True)
class Quantiles:
    """Knots or breaks at these quantiles of the function's first argument."""

    probabilities: tuple[float, ...]

    def __repr__(self) -> str:
        return f"quantiles({', '.join(f'{p:.15g}' for p in self.probabilities)})"


Option = tuple[str, Callable[[Any], bool]]  # a description, and the test


def is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e300


def is_level(value: object) -> bool:
    return isinstance(value, str | bool) or is_number(value)


def _whole(least: int, most: int) -> Option:
    return f"a whole number from {least} to {most}", lambda v: type(v) is int and least <= v <= most


def _list_of(value: object, accepts: Callable[[Any], bool]) -> bool:
    return (
        isinstance(value, list) and len(value) <= MOST_SPLINE_COLUMNS and all(map(accepts, value))
    )


def _are_knots(value: object) -> bool:
    return isinstance(value, Quantiles) or _list_of(value, is_number)


def _are_two_knots(value: Any) -> bool:
    knots = value.probabilities if isinstance(value, Quantiles) else value
    return _are_knots(value) and len(knots) == 2


def _are_breaks(value: Any) -> bool:
    if _list_of(value, lambda v: type(v) in (int, float)):
        return len(set(value)) == len(value) > 1
    return isinstance(value, Quantiles) or _whole(2, MOST_SPLINE_COLUMNS)[1](value)


_NUMBER: Option = ("a number", is_number)
_FLAG: Option = ("TRUE or FALSE", lambda v: isinstance(v, bool))
_LEVEL: Option = ("a level", is_level)
_LEVELS: Option = ("a list of levels", lambda v: _list_of(v, is_level))
_KNOTS: Option = ("a list of numbers", lambda v: is_number(v) or _are_knots(v))
_COUNT = _whole(1, MOST_SPLINE_COLUMNS)
_BOUNDS = {"lower_bound": _NUMBER, "upper_bound": _NUMBER}
_BOUNDARY: Option = ("two numbers", _are_two_knots)
_SCALING: Option = ("TRUE, FALSE or a number", lambda v: isinstance(v, bool) or is_number(v))
_NA_RM = {"na.rm": _FLAG}  # no value is missing by the time that a formula sees it

ELEMENTWISE = (
    "exp", "sqrt", "abs", "floor", "ceiling", "trunc", "sign", "log1p", "expm1", "log2", "log10",
    "cbrt", "sin", "cos", "tanh", "asinh", "plogis", "qlogis",
)  # fmt: skip

# Each function takes its expressions, then these constants in this order.
FUNCTIONS: dict[str, dict[str, Option]] = {
    "log": {"base": ("a positive number other than 1", lambda v: is_number(v) and 0 < v != 1)},
    **{name: {} for name in (*ELEMENTWISE, "I", "Q", "center", "strata")},
    **{name: {} for name in ("first", "cummean", "cumsum", "ever")},
    **{name: {} for name in ("ifelse", "between", "clip", "square", "power", "xor")},
    **{name: {} for name in ("logical_and", "logical_or", "logical_not")},
    **{name: {} for name in ("as.numeric", "as.integer", "as.logical", "as.character")},
    **dict.fromkeys(("mean", "median", "sd", "std", "min", "max", "pmin", "pmax"), _NA_RM),
    "quantile": {"probs": ("a number from 0 to 1", lambda v: is_number(v) and 0 <= v <= 1)}
    | _NA_RM,
    "round": {"digits": _whole(-15, 15)},
    "standardize": {"ddof": _whole(0, 1)},
    "scale": {"center": _SCALING, "scale": _SCALING},
    "C": {"reference": _LEVEL, "levels": _LEVELS},
    "factor": {"levels": _LEVELS, "labels": _LEVELS, "ordered": _FLAG},
    "relevel": {"ref": _LEVEL},
    "interaction": {"drop": _FLAG, "sep": ("text", lambda v: isinstance(v, str))},
    "cut": {
        "breaks": ("a number of intervals, or a list of distinct numbers", _are_breaks),
        "labels": ("a list of labels; as.numeric(cut(...)) numbers the intervals", _LEVELS[1]),
        "include.lowest": _FLAG,
        "right": _FLAG,
    },
    "qcut": {"q": _whole(2, MOST_SPLINE_COLUMNS)},
    "poly": {"degree": _whole(1, MOST_DEGREE), "raw": _FLAG},
    "pol": {"degree": _whole(1, MOST_DEGREE)},
    "lsp": {"knots": _KNOTS},
    "rcs": {"knots": ("a number of knots or a list", lambda v: _COUNT[1](v) or _are_knots(v))},
    "ns": {"df": _COUNT, "knots": _KNOTS, "include_intercept": _FLAG, "boundary": _BOUNDARY},
    "cr": {
        "df": _COUNT,
        "knots": _KNOTS,
        **_BOUNDS,
        "constraints": ("'center'", lambda v: v == "center"),
    },
    "bs": {
        "df": _COUNT,
        "knots": _KNOTS,
        "degree": _whole(0, 5),
        "include_intercept": _FLAG,
        **_BOUNDS,
        "boundary": _BOUNDARY,
    },
    "lag": {"k": _whole(1, MOST_LAG)},
}
# How many expressions a function takes, if not one. None is any number.
ARITY: dict[str, int | None] = {
    **dict.fromkeys(("pmin", "pmax", "interaction", "strata")),
    **dict.fromkeys(("power", "xor", "logical_and", "logical_or"), 2),
    **dict.fromkeys(("ifelse", "between", "clip"), 3),
}
SYNONYMS = {
    "ln": "log", "absolute": "abs", "fabs": "abs", "ceil": "ceiling", "around": "round",
    "arcsinh": "asinh", "expit": "plogis", "logit": "qlogis", "pow": "power", "minimum": "pmin",
    "maximum": "pmax", "fmin": "pmin", "fmax": "pmax", "if_else": "ifelse", "fifelse": "ifelse",
    "where": "ifelse", "as.double": "as.numeric", "float": "as.numeric", "int": "as.integer",
    "strat": "strata", "standardise": "standardize", "centre": "center", "cumany": "ever",
    **dict.fromkeys(("as.factor", "ordered", "as.ordered", "catg", "Categorical"), "factor"),
}  # fmt: skip
OPTION_SYNONYMS = {
    "n": ("k",), "parms": ("knots", "degree"), "intercept": ("include_intercept",),
    "Boundary.knots": ("boundary",), "bins": ("breaks",), "include_lowest": ("include.lowest",),
    "decimals": ("digits",), "categories": ("levels",), "ref": ("reference",), "q": ("probs",),
}  # fmt: skip


@dataclass(frozen=True, eq=False)
class Node:
    """One step of an expression. Nodes with the same `text` have the same values."""

    text: str
    op: str  # "column", "time", "constant", an operator or a function
    args: tuple["Node", ...] = ()
    value: Any = None  # the column's name, the constant, or the function's options
    state: Any = field(default=None, repr=False)  # knots, levels or a mean, once learnt from data

    def walk(self, skip: tuple[str, ...] = ()) -> Iterator["Node"]:
        """Yield this node and those below it, without entering the functions in `skip`."""
        yield self
        if self.op not in skip:
            for arg in self.args:
                yield from arg.walk(skip)

    def columns(self, skip: tuple[str, ...] = ()) -> set[str]:
        return {node.value for node in self.walk(skip) if node.op == "column"}

    @cached_property
    def size(self) -> int:
        """How many nodes `walk` yields. Shared ones make that grow faster than the text."""
        return 1 + sum(arg.size for arg in self.args)

    @cached_property
    def depth(self) -> int:
        return 1 + max((arg.depth for arg in self.args), default=0)


def column(name: str) -> Node:
    plain = name.isidentifier() and name not in _RESERVED
    return Node(name if plain else f"Q({name!r})", "column", value=name)


def constant(value: str | float) -> Node:
    return Node(repr(value), "constant", value=value)


def call(function: str, *args: Node, **options: Any) -> Node:
    shown = [arg.text[1:-1] if arg.text.startswith("(") else arg.text for arg in args]
    shown += [f"{name}={value!r}" for name, value in options.items()]
    return Node(f"{function}({', '.join(shown)})", function, args, options)


def operation(op: str, *args: Node) -> Node:
    if len(args) == 2:
        return Node(f"({args[0].text} {op} {args[1].text})", op, args)
    sign = {"negative": "-", "positive": "+", "not": "~"}[op]
    return Node(f"({sign}{args[0].text})", op, args)
