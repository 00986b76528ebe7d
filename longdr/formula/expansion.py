"""A right-hand side's terms, with *, /, ^ and - worked out.

patsy does the algebra, on placeholders: it never sees what the user typed.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from longdr.errors import PlanError
from longdr.formula.grammar import COMPARISONS, Expression, Token, expression
from longdr.formula.reader import Reader
from longdr.formula.syntax import Node
from longdr.formula.unsupported import RANDOM_EFFECTS

MOST_TERMS = 300
MOST_FACTORS_IN_TERM = 6
_OPERATORS = ("+", "-", "*", "/", ":", "**")
_NESTING = {"(": 1, "[": 1, "{": 1, ")": -1, "]": -1, "}": -1}
_ARITHMETIC = "Arithmetic belongs inside I(), as in I(age / 10) or I(age ^ 0.5)"


@dataclass(frozen=True)
class Expansion:
    terms: list[tuple[Node, ...]]
    notes: list[str]  # about what does not mean what it seems to


def split_sides(tokens: Sequence[Token]) -> tuple[Sequence[Token], Sequence[Token]]:
    """The tokens on the left of the ~, if there is one, and those on its right."""
    depth = 0
    for at, token in enumerate(tokens):
        if token.sign == "~" and depth == 0:
            return tokens[:at], tokens[at + 1 :]
        depth += _NESTING.get(token.sign or "", 0)
    return (), tokens


def expand(text: str, tokens: Sequence[Token], reader: Reader) -> Expansion:
    from patsy import PatsyError
    from patsy.parse_formula import parse_formula

    if not tokens:
        raise PlanError("it has no terms. Use '1' for a model without covariates")
    skeleton = _Skeleton(text, tokens, reader)
    try:
        tree = parse_formula(skeleton.code)
    except PatsyError:
        raise PlanError(
            "it cannot be read. Look for an unmatched bracket, or an operator that lacks a term"
        ) from None
    if _term_bound(tree) > MOST_TERMS:
        raise PlanError(f"it expands to more than the limit of {MOST_TERMS} terms")
    try:
        terms = _terms(skeleton.code)
        notes = [*skeleton.notes, *skeleton.vanishing(tree)]
    except PatsyError as error:
        raise PlanError(f"{error.message}. {_ARITHMETIC}") from None
    if not terms:
        raise PlanError("it has no terms. Use '1' for a model without covariates")
    if max(map(len, terms)) > MOST_FACTORS_IN_TERM:
        raise PlanError(f"an interaction may join at most {MOST_FACTORS_IN_TERM} factors")
    return Expansion([tuple(skeleton.nodes[name] for name in term) for term in terms], notes)


def _terms(code: str) -> list[tuple[str, ...]]:
    from patsy import ModelDesc

    terms = ModelDesc.from_formula(code).rhs_termlist
    return [tuple(factor.code for factor in term.factors) for term in terms]


def _term_bound(tree: Any) -> int:
    """An upper bound on the terms that expanding `tree` builds, found without expanding it."""
    sizes = [_term_bound(arg) for arg in tree.args]
    if len(sizes) < 2 or max(sizes) > MOST_TERMS:
        return max(sizes, default=1)
    left, right = sizes
    if tree.type == "**":
        power = int(tree.args[1].token.extra)
        return sum(math.comb(left, order) for order in range(1, min(power, left) + 1))
    return {":": left * right, "*": left * right + left + right}.get(tree.type, left + right)


def _code(tree: Any) -> str:
    if not tree.args:
        return str(tree.token.extra)
    parts = [_code(arg) for arg in tree.args]
    return f"({tree.type}{parts[0]})" if len(parts) == 1 else f"({tree.type.join(parts)})"


class _Skeleton:
    """The formula's operators and brackets, with a placeholder for each distinct factor."""

    def __init__(self, text: str, tokens: Sequence[Token], reader: Reader) -> None:
        self.text, self.tokens, self.reader = text, tokens, reader
        self.nodes: dict[str, Node] = {}
        self.typed: dict[str, str] = {}
        self.notes: list[str] = []
        self._placeholders: dict[str, str] = {}
        parts, at, depth = [], 0, 0
        while at < len(tokens):
            sign = self._sign(at)
            if sign in (*_OPERATORS, ")") or (sign == "(" and self._is_group(at)):
                self._check_operator(at)
                parts.append(sign)
                at, depth = at + 1, depth + _NESTING.get(sign, 0)
            else:
                end = self._factor_end(at)
                parts.append(self._factor(at, end, bracketed=depth > 0))
                at = end
        self.code = " ".join(parts)

    def _sign(self, at: int) -> str:
        """The sign at this place: "" outside the formula, and "value" for any other token."""
        return self.tokens[at].sign or "value" if 0 <= at < len(self.tokens) else ""

    def _is_number(self, at: int) -> bool:
        return at < len(self.tokens) and self.tokens[at].kind == "number"

    def _is_group(self, opening: int) -> bool:
        """Whether these brackets hold terms, as (a + b):c does and (a + b) > 1 does not."""
        depth = 0
        for at in range(opening, len(self.tokens)):
            depth += _NESTING.get(self._sign(at), 0)
            if depth == 0:
                return self._sign(at + 1) in (*_OPERATORS, ")", "")
        return True

    def _check_operator(self, at: int) -> None:
        if self._sign(at) != "**":
            return
        power = self.tokens[at + 1].value if self._is_number(at + 1) else 0
        if power < 1 or power % 1 or self._sign(at + 2) not in ("+", "-", "*", "/", ":", ")", ""):
            raise PlanError(
                f"^ and ** cross terms, as in (a + b)^2, and take a whole number. {_ARITHMETIC}"
            )

    def _factor_end(self, first: int) -> int:
        depth, listed = 0, False
        for at in range(first, len(self.tokens)):
            sign = self._sign(at)
            signed = sign in ("-", "+") and self._sign(at - 1) in (*COMPARISONS, "%in%")
            listed |= sign == "%in%"
            ranged = listed and sign == ":" and self._is_number(at + 1)
            if depth == 0 and sign in (*_OPERATORS, ")") and not (signed or ranged):
                return at
            depth += _NESTING.get(sign, 0)
        return len(self.tokens)

    def _factor(self, first: int, end: int, bracketed: bool) -> str:
        tree = expression(self.text, self.tokens[first:end])
        if tree.kind == "literal" and isinstance(tree.value, str):
            raise PlanError(f"{tree.source} is text. Name a column as `{tree.value}`")
        if tree.kind == "literal":
            if tree.value not in (0, 1) and self._sign(first - 1) != "**":
                raise PlanError(f"the number {tree.source} is not a term. {_ARITHMETIC}")
            return str(int(tree.value))
        if (tree.kind, tree.value) == ("infix", "|"):
            self._refuse_random_effect(tree, first, bracketed)
        node = self.reader.read(tree)
        if tree.kind == "chain" or node.op in ("&", "|") and tree.kind == "infix":
            self._note_bare_condition(tree, first, end, bracketed)
        name = self._placeholders.setdefault(node.text, f"f{len(self._placeholders)}")
        self.nodes[name] = node
        self.typed.setdefault(name, f"({tree.source})" if node.text[0] == "(" else tree.source)
        return name

    def _refuse_random_effect(self, tree: Expression, first: int, bracketed: bool) -> None:
        slope, group = tree.args
        after_intercept = self._sign(first - 1) == "+" and self._is_number(first - 2)
        if group.kind in ("name", "quoted") and (
            slope.kind == "literal"
            or (bracketed and (after_intercept or not self.reader.has(group.value)))
            or self.reader.read(slope).op == "time"
        ):
            raise PlanError(f"({tree.source}) is not allowed. {RANDOM_EFFECTS}")

    def _note_bare_condition(self, tree: Expression, first: int, end: int, bracketed: bool) -> None:
        """In `a / b > 2` the / joins terms, and whoever typed it may have meant a ratio."""
        beside = {self._sign(first - 1), self._sign(end)}
        adds = "+" in beside and (bracketed or self._is_number(end + 1))
        if adds or beside & {"-", "*", "/", "**"}:
            self.notes.append(
                f"{tree.source} is read as a term of its own, and the operator beside it as "
                f"joining terms. Write ({tree.source}) if that is meant, and otherwise put the "
                "whole condition inside I()."
            )

    def vanishing(self, tree: Any) -> Iterator[str]:
        """A note for each operator that looks like arithmetic, and does nothing."""
        for arg in tree.args:
            yield from self.vanishing(arg)
        if len(tree.args) < 2:
            return
        left, right = tree.args
        if tree.type == "**" and (power := int(right.token.extra)) > 1:
            terms = [term for term in _terms(_code(left)) if term]
            if len(terms) == 1:
                yield self._no_power(terms[0], power)
        elif tree.type in ("*", ":"):
            crossed = list(_crossed(tree))
            for name in sorted(set(_crossed(left)) & set(_crossed(right)) & set(self.nodes)):
                yield self._no_power((name,), crossed.count(name))
        elif tree.type == "-":
            present = {frozenset(term) for term in _terms(_code(left))}
            removed = [term for term in _terms(_code(right)) if term]
            if removed and present.isdisjoint(map(frozenset, removed)):
                yield (
                    f"{self._shown(removed[0], ':')} is subtracted from terms that do not include "
                    "it, which does nothing. For a difference write I(a - b)."
                )

    def _shown(self, term: tuple[str, ...], between: str) -> str:
        return between.join(self.typed[name] for name in term)

    def _no_power(self, term: tuple[str, ...], power: int) -> str:
        base = self._shown(term, " * ")
        base = base if len(term) == 1 else f"({base})"
        return (
            f"{self._shown(term, ':')} crossed with itself is just itself, so the model has no "
            f"power of it. For the power write I({base}^{power})."
        )


def _crossed(tree: Any) -> Iterator[str]:
    """The single factors in a run of * and :."""
    if tree.type in ("*", ":"):
        for arg in tree.args:
            yield from _crossed(arg)
    elif not tree.args:
        yield tree.token.extra
