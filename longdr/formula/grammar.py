"""From text to tokens, and from tokens to an expression whose names mean nothing yet.

Operators bind as they do in R. Those that only Python has keep the place that Python gives them.
"""

import ast
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from longdr.errors import PlanError

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_INFIX = {
    "or": 1, "and": 2, "|": 4, "&": 5, **dict.fromkeys((*COMPARISONS, "in", "not"), 7),
    "+": 8, "-": 8, "*": 9, "/": 9, "//": 9, "%": 9, "%%": 10, "%/%": 10, "%in%": 10, ":": 11,
    "**": 13,
}  # fmt: skip
_PREFIX = {"not": 3, "!": 6, "-": 12, "+": 12, "~": 12}
_SAME_MEANING = {"or": "|", "and": "&", "%%": "%", "%/%": "//", "%in%": "in"}
# Word processors change quotes and signs, and formulas are pasted from analysis plans.
_SPELLINGS = {
    "^": "**", "&&": "&", "||": "|", "\u2212": "-", "\u2013": "-", "\u00d7": "*", "\u2264": "<=",
    "\u2265": ">=", "\u2260": "!=", "\u223c": "~",
}  # fmt: skip
_LETTER = r"[^\s\x00-/:-@\[-^`{-\x7f\u00d7\u200b\u2013\u2018-\u201e\u2200-\u22ff\ufeff]"
_TOKEN = re.compile(
    rf"""(?P<space>[\s\u200b\ufeff]+|\\\r?\n)
    |(?P<text>'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"
        |[\u2018\u2019][^\u2018\u2019]*[\u2018\u2019]|[\u201c-\u201e][^\u201c\u201d]*[\u201c\u201d])
    |(?P<quoted>`[^`]+`)
    |(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?L?)
    |(?P<name>(?:\w+:::?(?=[^\W\d]))?(?:{_LETTER}|\.)+)
    |(?P<sign>%in%|%/%|%%|\*\*|//|&&|\|\||[<>=!]=|.)""",
    re.VERBOSE | re.DOTALL,
)
_ESCAPE = re.compile(r"""\\(u[0-9a-fA-F]{4}|x[0-9a-fA-F]{2}|[\\'"tn])""")
_STRAYS = {
    "=": "Compare with ==",
    "#": "Write an interaction as a:b or a * b, and leave comments out",
    "$": "Name the column alone, without its table",
    "[": "Name the column alone, without its table or an index",
    "if": "Write ifelse(condition, a, b)",
    ",": "Join terms with +",
    **dict.fromkeys("'\"`)]}", "Look for an unmatched bracket or quote"),
}


@dataclass(frozen=True)
class Token:
    kind: str  # "name", "quoted", "number", "text" or "sign"
    value: Any
    start: int
    end: int

    @property
    def sign(self) -> str | None:
        return self.value if self.kind == "sign" else None


@dataclass(frozen=True)
class Expression:
    # "name", "quoted", "literal", "call", "prefix", "infix", or "chain" for comparisons
    kind: str
    value: Any  # the name, the literal, the function, the operator, or a chain's operators
    source: str
    args: tuple["Expression", ...] = ()
    keywords: tuple[tuple[str, "Expression"], ...] = ()

    def calls(self, *functions: str) -> bool:
        return self.kind == "call" and self.value in functions


def tokenise(text: str) -> list[Token]:
    return [
        Token(kind, _token_value(kind, found[0]), *found.span())
        for found in _TOKEN.finditer(text)
        if (kind := str(found.lastgroup)) != "space"
    ]


def _token_value(kind: str, typed: str) -> Any:
    if kind == "text":
        return _ESCAPE.sub(lambda escape: ast.literal_eval(f"'{escape[0]}'"), typed[1:-1])
    if kind == "number":
        number = float(typed.removesuffix("L"))
        if number >= 1e300:
            raise PlanError(f"the number {typed} is too large")
        return int(number) if typed.isdecimal() or (typed[-1] == "L" and not number % 1) else number
    return typed[1:-1] if kind == "quoted" else _SPELLINGS.get(typed, typed)


def expression(text: str, tokens: Sequence[Token]) -> Expression:
    """Read `tokens`, which are some of those of `text`, as one expression."""
    parser = _Parser(text, tokens)
    whole = parser.operation(0)
    if parser.at < len(tokens):
        raise parser.stray()
    return whole


class _Parser:
    """Precedence climbing."""

    def __init__(self, text: str, tokens: Sequence[Token]) -> None:
        self.text, self.tokens, self.at = text, tokens, 0

    def peek(self, ahead: int = 0) -> Token:
        at = self.at + ahead
        return self.tokens[at] if at < len(self.tokens) else Token("end", None, 0, 0)

    def take(self, sign: str) -> bool:
        found = self.peek().sign == sign
        self.at += found
        return found

    def source(self, first: int) -> str:
        return " ".join(self.text[self.tokens[first].start : self.tokens[self.at - 1].end].split())

    def stray(self) -> PlanError:
        token = self.peek()
        if token.kind == "end":
            return PlanError("it ends too soon. Look for an unmatched bracket or a missing value")
        typed = self.text[token.start : token.end]
        place = f"after {self.source(0)!r}" if self.at else "at the start of a term"
        advice = _STRAYS.get(
            typed,
            "Join terms with +, and put a name with spaces or punctuation in back quotes, as in "
            "`my column`",
        )
        return PlanError(f"{typed!r} is not allowed {place}. {advice}")

    def infix(self) -> str:
        """The operator that comes next, or "". Where a value is due, `in` and `or` are columns."""
        token = self.peek()
        if token.kind not in ("sign", "name") or token.value not in _INFIX:
            return ""
        return "" if token.value == "not" and self.peek(1).value != "in" else token.value

    def operation(self, weakest: int) -> Expression:
        first = self.at
        left = self.operand()
        while (sign := self.infix()) and (power := _INFIX[sign]) > weakest:
            if sign in COMPARISONS:
                signs, sides = [], [left]
                while (sign := self.infix()) in COMPARISONS:
                    self.at += 1
                    signs.append(sign)
                    sides.append(self.operation(power))
                left = Expression("chain", tuple(signs), self.source(first), tuple(sides))
                continue
            self.at += 2 if sign == "not" else 1
            right = self.operation(power - (sign == "**"))
            meaning = "not in" if sign == "not" else _SAME_MEANING.get(sign, sign)
            left = Expression("infix", meaning, self.source(first), (left, right))
        return left

    def operand(self) -> Expression:
        first, token, following = self.at, self.peek(), self.peek(1)
        before_value = following.kind not in ("sign", "end") or following.sign in ("(", *_PREFIX)
        if token.sign in _PREFIX or ((token.kind, token.value) == ("name", "not") and before_value):
            self.at += 1
            inner = self.operation(_PREFIX[token.value])
            meaning = {"-": "negative", "+": "positive"}.get(token.value, "not")
            return Expression("prefix", meaning, self.source(first), (inner,))
        value = self.atom()
        while (method := self.peek()).kind == "name" and method.value.startswith("."):
            if self.peek(1).sign != "(":
                break
            self.at += 2
            args, keywords = self.arguments(")")
            value = Expression("call", method.value, self.source(first), (value, *args), keywords)
        return value

    def atom(self) -> Expression:
        first, token = self.at, self.peek()
        if token.kind == "end" or token.sign not in (None, "(", "[", "{"):
            raise self.stray()
        self.at += 1
        if token.kind in ("number", "text"):
            return Expression("literal", token.value, self.source(first))
        if token.kind == "name" and self.take("("):
            function, (args, keywords) = token.value.rpartition(":")[2], self.arguments(")")
            return Expression("call", function, self.source(first), args, keywords)
        if token.sign is None:
            return Expression(token.kind, token.value, self.source(first))
        args, keywords = self.arguments({"(": ")", "[": "]", "{": "}"}[token.sign])
        if keywords:
            raise PlanError(f"{self.source(first)} is not allowed. {_STRAYS['=']}")
        if token.sign == "(" and len(args) == 1 and self.peek(-2).sign != ",":
            return args[0]
        return Expression("call", "I" if token.sign == "{" else "c", self.source(first), args)

    def arguments(
        self, closing: str
    ) -> tuple[tuple[Expression, ...], tuple[tuple[str, Expression], ...]]:
        args, keywords = [], []
        while not self.take(closing):
            if (name := self.peek()).kind == "name" and self.peek(1).sign == "=":
                self.at += 2
                keywords.append((name.value, self.operation(0)))
            else:
                args.append(self.operation(0))
            if not self.take(",") and self.peek().sign != closing:
                raise self.stray()
        return tuple(args), tuple(keywords)
