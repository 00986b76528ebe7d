"""From a formula's text to its terms. patsy expands the operators; `syntax` reads each factor."""

import math
import re
from dataclasses import dataclass
from typing import Any, Literal, Protocol

from longdr.errors import LongdrError, PlanError
from longdr.models.response import Response
from longdr.models.syntax import HISTORY, Node, Reader, column

MOST_CHARACTERS = 5000
MOST_TERMS = 300
MOST_FACTORS_IN_TERM = 6
MOST_DEPTH = 150
TIME = ("period", "start")
# Line breaks and no-break spaces, as pasted from a document, are spaces except inside quotes.
_SPACE_OR_QUOTED = re.compile(r"""('[^']*'|"[^"]*")|\s+""")

Kind = Literal["baseline", "cox", "periods"]


class Names(Protocol):
    """What a formula needs to know of a cohort."""

    @property
    def varying(self) -> frozenset[str]: ...

    @property
    def treatment(self) -> str: ...

    def resolve(self, name: str) -> str: ...

    def has(self, name: str) -> bool: ...


@dataclass(frozen=True)
class Terms:
    """A checked formula that has not yet seen data. The intercept is the term with no factors."""

    text: str
    role: str  # such as "event_model", for messages
    terms: tuple[tuple[Node, ...], ...]
    strata: tuple[Node, ...]
    notes: tuple[str, ...] = ()  # whole sentences, for the caller to add to the result's warnings

    @property
    def factors(self) -> list[Node]:
        nodes = [*(node for term in self.terms for node in term), *self.strata]
        return list({node.text: node for node in nodes}.values())

    def columns(self, skip: tuple[str, ...] = ()) -> set[str]:
        """The columns used, leaving out uses inside the functions in `skip`."""
        return {name for node in self.factors for name in node.columns(skip)}

    def operands(self, operations: tuple[str, ...]) -> list[str]:
        """The columns that these operations take as they are, or lagged, with no other column.

        A column is listed once for each such use.
        """
        names = []
        for node in (node for factor in self.factors for node in factor.walk()):
            variables = [arg for arg in node.args if arg.columns()]
            if node.op in operations and len(variables) == 1:
                inner = variables[0]
                while inner.op in ("lag", "first"):
                    inner = inner.args[0]
                names += [inner.value] if inner.op == "column" else []
        return names


def needs(formulas: list[Terms]) -> tuple[set[str], set[str]]:
    """The columns that the formulas use, and those among them used only as categories."""
    coded = [name for terms in formulas for name in terms.operands(("C", "strata"))]
    used = [
        node.value
        for terms in formulas
        for factor in terms.factors
        for node in factor.walk()
        if node.op == "column"
    ]
    return set(used), {name for name in coded if coded.count(name) == used.count(name)}


def parse(
    text: object,
    names: Names,
    role: str,
    kind: Kind = "baseline",
    *,
    response: Response | None = None,
) -> Terms:
    """Check a formula and resolve its names.

    `response` says what a left side may name, such as `Response("event", ("death",))` or
    `Response("covariate", ("bili",), "log")`. Without it a left side is refused.
    Only "periods" formulas may use time and history, and only "cox" formulas strata().
    """
    if not isinstance(text, str) or not text.strip():
        raise PlanError(f"{role} must be a formula such as 'age + sex', or '1'; got {text!r}.")
    if len(text) > MOST_CHARACTERS:
        raise PlanError(f"{role} is too long: the limit is {MOST_CHARACTERS} characters.")

    def lookup(name: str, quoted: bool) -> Node:
        is_time = name in TIME or (name.casefold() in TIME and not names.has(name))
        if kind == "periods" and is_time and not quoted:
            return Node(name.casefold(), "time", value=name.casefold())
        return column(names.resolve(name))

    try:
        reader = Reader(lookup)
        terms = [tuple(reader.read(code) for code in term) for term in _expand(text)]
        for term in terms:
            for factor in term:
                _check_factor(factor, len(term), kind, names.varying)
    except RecursionError:
        raise PlanError(f"{role} has too many terms, or nests them too deeply.") from None
    except LongdrError as error:
        message = str(error).rstrip()
        stop = "" if message.endswith((".", "?")) else "."
        raise type(error)(f"In {role} {text!r}: {message}{stop}") from None

    # The treatment comes first, so that it is never the one dropped from two collinear terms.
    terms.sort(key=lambda term: any(node.columns() != {names.treatment} for node in term))
    # Names that differ only in case are one column, so terms can repeat after patsy's own check.
    distinct = {
        frozenset(node.text for node in term): tuple({node.text: node for node in term}.values())
        for term in terms
    }.values()
    strata = tuple(term[0] for term in distinct if term and term[0].op == "strata")
    return Terms(text, role, tuple(t for t in distinct if not t or t[0].op != "strata"), strata)


def _expand(text: str) -> list[list[str]]:
    """The code of each term's factors, with *, /, ** and - worked out."""
    from tokenize import TokenError

    from patsy import ModelDesc, PatsyError
    from patsy.parse_formula import parse_formula

    try:
        tree = parse_formula(_SPACE_OR_QUOTED.sub(lambda found: found[1] or " ", text).strip())
        if tree.type == "~" and len(tree.args) == 2:
            raise PlanError("give only the right-hand side; the outcome comes from the cohort")
        if _term_bound(tree) > MOST_TERMS:
            raise PlanError(f"it expands to more than the limit of {MOST_TERMS} terms")
        terms = ModelDesc.from_formula(tree).rhs_termlist
    except PatsyError as error:
        raise PlanError(error.message) from None
    except (TokenError, SyntaxError, ValueError, AssertionError):
        raise PlanError("it cannot be read. Look for an unmatched bracket or quote") from None
    if not terms:
        raise PlanError("it has no terms. Use '1' for a model without covariates")
    if max(len(term.factors) for term in terms) > MOST_FACTORS_IN_TERM:
        raise PlanError(f"an interaction may join at most {MOST_FACTORS_IN_TERM} factors")
    return [[factor.code for factor in term.factors] for term in terms]


def _term_bound(tree: Any) -> int:
    """An upper bound on the terms that expanding `tree` builds, found without expanding it."""
    sizes = [_term_bound(arg) for arg in tree.args]
    if len(sizes) < 2 or max(sizes) > MOST_TERMS:
        return max(sizes, default=1)
    left, right = sizes
    if tree.type == "**":
        token = tree.args[1].token
        power = int(token.extra) if token and str(token.extra).isdecimal() else 1
        return sum(math.comb(left, order) for order in range(1, min(power, left) + 1))
    return {":": left * right, "*": left * right + left + right}.get(tree.type, left + right)


def _depth(node: Node) -> int:
    return 1 + max(map(_depth, node.args), default=0)


def _check_factor(factor: Node, term_size: int, kind: Kind, varying: frozenset[str]) -> None:
    if _depth(factor) > MOST_DEPTH:
        raise PlanError(f"a term may nest at most {MOST_DEPTH} operations")
    if not any(node.op in ("column", "time") for node in factor.walk()):
        raise PlanError(f"{factor.text} uses no column")
    for node in factor.walk():
        if node.op == "strata" and kind != "cox":
            raise PlanError("strata() belongs in Cox models. Use C() here")
        if node.op == "strata" and (node is not factor or term_size > 1):
            raise PlanError("strata() must be a term of its own, as in 'age + strata(site)'")
        if node.op in HISTORY and kind != "periods" and node.op != "first":
            raise PlanError(f"this model sees only values at time 0, so {node.op}() has no meaning")
        if node.op in HISTORY and not node.columns() & varying:
            raise PlanError(f"{node.text} needs a time-varying covariate, a column of the visits")
