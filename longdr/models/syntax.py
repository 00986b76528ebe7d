"""The syntax that a formula's factors may use, and the tree that it is read into.

Formula text never reaches `eval`. Whatever is not listed here is refused, and what is listed
becomes a `Node` that `longdr.models.evaluate` interprets on arrays.
"""

import ast
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from longdr.errors import PlanError, suggest

MOST_SPLINE_COLUMNS = 100
MOST_LAG = 100

OPERATORS: dict[type, str] = {
    ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**", ast.FloorDiv: "//",
    ast.Mod: "%", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==",
    ast.NotEq: "!=", ast.BitAnd: "&", ast.And: "&", ast.BitOr: "|", ast.Or: "|",
    ast.USub: "negative", ast.UAdd: "positive", ast.Invert: "not", ast.Not: "not",
}  # fmt: skip
HISTORY = ("lag", "first", "cummean")


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e300


def _whole(least: int, most: int) -> tuple[str, Callable[[Any], bool]]:
    return f"a whole number from {least} to {most}", lambda v: type(v) is int and least <= v <= most


def _list_of(value: object, accepts: Callable[[Any], bool]) -> bool:
    return (
        isinstance(value, list | tuple)
        and len(value) <= MOST_SPLINE_COLUMNS
        and all(map(accepts, value))
    )


def _is_level(value: object) -> bool:
    return isinstance(value, str | bool) or _is_number(value)


_NUMBER = ("a number", _is_number)
_KNOTS = ("a list of numbers", lambda v: _list_of(v, _is_number))
_COUNT = _whole(1, MOST_SPLINE_COLUMNS)
_BOUNDS = {"lower_bound": _NUMBER, "upper_bound": _NUMBER}

# Each function takes one expression, then these constants: name -> (description, test).
FUNCTIONS: dict[str, dict[str, tuple[str, Callable[[Any], bool]]]] = {
    **{name: {} for name in ("log", "exp", "sqrt", "I", "Q", "center", "strata")},
    "standardize": {"ddof": _whole(0, 1)},
    "C": {
        "reference": ("a level", _is_level),
        "levels": ("a list of levels", lambda v: _list_of(v, _is_level)),
    },
    "rcs": {"knots": ("a number of knots or a list", lambda v: _COUNT[1](v) or _KNOTS[1](v))},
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
        "include_intercept": ("True or False", lambda v: isinstance(v, bool)),
        **_BOUNDS,
    },
    "lag": {"k": _whole(1, MOST_LAG)},
    "first": {},
    "cummean": {},
}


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


def column(name: str) -> Node:
    plain = name.isidentifier() and name not in ("period", "start", "True", "False")
    return Node(name if plain else f"Q({name!r})", "column", value=name)


def call(function: str, arg: Node, **options: Any) -> Node:
    shown = "".join(f", {name}={value!r}" for name, value in options.items())
    inner = arg.text[1:-1] if arg.text.startswith("(") else arg.text
    return Node(f"{function}({inner}{shown})", function, (arg,), options)


def _operation(op: str, *args: Node) -> Node:
    if len(args) == 2:
        return Node(f"({args[0].text} {op} {args[1].text})", op, args)
    sign = {"negative": "-", "positive": "+", "not": "~"}[op]
    return Node(f"({sign}{args[0].text})", op, args)


@dataclass(frozen=True)
class Reader:
    """Reads one factor of a formula. `lookup(name, quoted)` gives the node for a name."""

    lookup: Callable[[str, bool], Node]

    def read(self, code: str) -> Node:
        try:
            tree = ast.parse(code.strip(), mode="eval").body
        except (SyntaxError, ValueError):
            raise PlanError(
                f"cannot read {code!r}. Join terms with +, and write a column whose name has "
                'spaces or punctuation as Q("my column")'
            ) from None
        return self._node(tree)

    def _node(self, tree: ast.expr) -> Node:
        match tree:
            case ast.Name(id=name):
                return self.lookup(name, False)
            case ast.Constant(value=value) if _is_level(value):
                return Node(repr(value), "constant", value=value)
            case ast.UnaryOp(op=op, operand=operand):
                return _operation(OPERATORS[type(op)], self._node(operand))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in OPERATORS:
                return _operation(OPERATORS[type(op)], self._node(left), self._node(right))
            case ast.BoolOp(op=op, values=values):
                return _joined(OPERATORS[type(op)], [self._node(value) for value in values])
            case ast.Compare(left=left, ops=ops, comparators=rights) if all(
                type(op) in OPERATORS for op in ops
            ):
                sides = [self._node(side) for side in (left, *rights)]
                pairs = zip(ops, sides, sides[1:], strict=False)
                return _joined("&", [_operation(OPERATORS[type(op)], a, b) for op, a, b in pairs])
            case ast.Call(func=ast.Name(id=name)):
                return self._call(name, tree)
            case ast.Attribute() | ast.Call(func=ast.Attribute()):
                raise PlanError(
                    f"attributes are not allowed: {ast.unparse(tree)}. Write log(x), not "
                    'np.log(x), and a column with a dot in its name as Q("alk.phos")'
                )
        raise PlanError(
            f"{ast.unparse(tree)} is not allowed. A formula holds columns, numbers, arithmetic, "
            f"comparisons and the functions {', '.join(FUNCTIONS)}"
        )

    def _call(self, name: str, tree: ast.Call) -> Node:
        if name not in FUNCTIONS:
            raise PlanError(f"the function {name!r} is not allowed. {suggest(name, FUNCTIONS)}")
        if not tree.args:
            raise PlanError(f"{name}() needs a column as its first argument")
        options = _options(name, tree)
        if name == "Q":
            quoted = _constant(tree.args[0])
            if not isinstance(quoted, str):
                raise PlanError('Q() takes a column name in quotes, as in Q("my column")')
            return self.lookup(quoted, True)
        node = self._node(tree.args[0])
        if name != "lag":
            return call(name, node, **options)
        for _ in range(options.get("k", 1)):
            node = call("lag", node) if node.op != "lag" else _lag_again(node)
        return node


def _lag_again(lagged: Node) -> Node:
    """lag(x, k + 1) is held as the lag of lag(x, k), so that a simulation keeps one period."""
    inner, depth = lagged, 1
    while inner.op == "lag":
        inner, depth = inner.args[0], depth + 1
    return Node(call("lag", inner, k=depth).text, "lag", (lagged,), {})


def _joined(op: str, nodes: list[Node]) -> Node:
    return nodes[0] if len(nodes) == 1 else _operation(op, _joined(op, nodes[:-1]), nodes[-1])


def _constant(tree: ast.expr) -> Any:
    match tree:
        case ast.Constant(value=value) if not isinstance(value, float) or math.isfinite(value):
            return value
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float() as value)):
            return -value
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return [_constant(item) for item in items]
    raise PlanError(f"{ast.unparse(tree)} is not allowed here: give a number, a text or a list")


def _options(name: str, tree: ast.Call) -> dict[str, Any]:
    known = FUNCTIONS[name]
    if len(tree.args) - 1 > len(known):
        raise PlanError(f"{name}() takes at most {len(known) + 1} argument(s)")
    given = [*zip(known, tree.args[1:], strict=False), *((k.arg, k.value) for k in tree.keywords)]
    options = {}
    for option, argument in given:
        if option not in known:
            raise PlanError(f"{name}() has no option {option!r}. {suggest(option, known)}")
        if option in options:
            raise PlanError(f"{name}() is given {option} twice")
        match argument:  # patsy spells a reference level C(x, Treatment("level"))
            case (
                ast.Call(func=ast.Name(id="Treatment"), args=[level], keywords=[])
                | ast.Call(
                    func=ast.Name(id="Treatment"),
                    args=[],
                    keywords=[ast.keyword(arg="reference", value=level)],
                )
            ) if option == "reference":
                argument = level
        options[option] = _constant(argument)
        description, accepts = known[option]
        if not accepts(options[option]):
            raise PlanError(f"{option} in {name}() must be {description}")
    return options
