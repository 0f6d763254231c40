"""Reads and evaluates the expression of a calculated signal: `steam / max(feed, 1)`.

    sum     = product {("+" | "-") product}
    product = signed {("*" | "/") signed}
    signed  = ("+" | "-") signed | atom [("^" | "**") signed]
    atom    = number | input | function "(" sum {"," sum} ")" | "(" sum ")"

The tree is kept in postfix order, so that a long sum needs no deep recursion.
"""

import math
import operator
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

MAX_LENGTH = 1000
MAX_NESTING = 20

_OF_ONE: dict[str, Callable[[float], float]] = {
    "abs": abs,
    "sqrt": math.sqrt,
    "log": math.log,
    "log10": math.log10,
    "exp": math.exp,
    "negate": operator.neg,
}
_OF_TWO: dict[str, Callable[[float, float], float]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": math.pow,
    "min": min,
    "max": max,
}
FUNCTIONS = ("min", "max", "abs", "sqrt", "log", "log10", "exp")
NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|{NAME.pattern}|\*\*|\S")


class _Node(NamedTuple):
    kind: str  # "number", "input", or an operation on the nodes before it
    number: float = 0.0
    input: int = 0


@dataclass(frozen=True)
class Expression:
    """Two that differ only in their spacing, or in needless brackets, are equal."""

    inputs: tuple[str, ...]
    nodes: tuple[_Node, ...]
    text: str = field(compare=False)

    def __call__(self, values: Sequence[float]) -> float:
        """`values` follow `inputs`. NaN if any step is not finite, even if `min` would hide it."""
        stack: list[float] = []
        try:
            for kind, number, index in self.nodes:
                if kind in _OF_TWO:
                    right = stack.pop()
                    value = _OF_TWO[kind](stack.pop(), right)
                elif kind in _OF_ONE:
                    value = _OF_ONE[kind](stack.pop())
                else:
                    value = float(values[index]) if kind == "input" else number
                if not math.isfinite(value):
                    return math.nan
                stack.append(value)
        except (ArithmeticError, ValueError):
            return math.nan
        return stack[0]

    def over(self, sources: Sequence[str]) -> tuple[str | _Node, ...]:
        """What it calculates if its inputs are these, whatever their names and order."""
        return tuple(sources[node.input] if node.kind == "input" else node for node in self.nodes)


def parse_expression(text: str, inputs: Sequence[str]) -> Expression:
    """It must use each of `inputs`. Raises ValueError, which gives the place and the fix."""
    if len(text) > MAX_LENGTH:
        raise ValueError(f"is longer than the limit of {MAX_LENGTH} characters")
    if not text.strip():
        raise ValueError('is empty; write an expression, such as "a / b"')
    nodes = tuple(_Parser(text, tuple(inputs)).whole())
    used = {node.input for node in nodes if node.kind == "input"}
    if unused := [name for index, name in enumerate(inputs) if index not in used]:
        raise ValueError(f"does not use {', '.join(unused)}; use it, or remove it from inputs")
    return Expression(tuple(inputs), nodes, " ".join(text.split()))


class _Parser:
    def __init__(self, text: str, inputs: tuple[str, ...]) -> None:
        self._inputs = inputs
        self._rest = [(match[0], match.start() + 1) for match in _TOKEN.finditer(text)][::-1]

    def whole(self) -> Iterator[_Node]:
        yield from self._sum(0)
        if self._rest:
            raise self._unexpected("an operator, such as *")

    @property
    def _next(self) -> str:
        return self._rest[-1][0] if self._rest else ""

    def _take(self, *tokens: str) -> str:
        return self._rest.pop()[0] if self._next in tokens else ""

    def _sum(self, depth: int) -> Iterator[_Node]:
        yield from self._product(depth)
        while sign := self._take("+", "-"):
            yield from self._product(depth)
            yield _Node(sign)

    def _product(self, depth: int) -> Iterator[_Node]:
        yield from self._signed(depth)
        while sign := self._take("*", "/"):
            yield from self._signed(depth)
            yield _Node(sign)

    def _signed(self, depth: int) -> Iterator[_Node]:
        if depth > MAX_NESTING:
            raise self._error(f"is nested deeper than the limit of {MAX_NESTING}; simplify it")
        if sign := self._take("+", "-"):
            yield from self._signed(depth + 1)
            if sign == "-":
                yield _Node("negate")
            return
        yield from self._atom(depth)
        if self._take("^", "**"):
            yield from self._signed(depth + 1)
            yield _Node("^")

    def _atom(self, depth: int) -> Iterator[_Node]:
        token = self._next
        if self._take("("):
            yield from self._sum(depth + 1)
            self._require(")", "an operator or )")
        elif self._take(*FUNCTIONS):
            yield from self._call(token, depth + 1)
        elif self._take(*self._inputs):
            yield _Node("input", input=self._inputs.index(token))
        elif NAME.fullmatch(token):
            known = f"the inputs are {', '.join(self._inputs)}"
            functions = f"the functions {', '.join(FUNCTIONS)}"
            raise self._error(f'"{token[:64]}" is not known; {known}, and {functions}')
        elif not _NUMBER.fullmatch(token):
            raise self._unexpected("a number, an input or (")
        elif math.isinf(float(token)):
            raise self._error("the number is too large; check its exponent")
        else:
            yield _Node("number", float(self._take(token)))

    def _call(self, function: str, depth: int) -> Iterator[_Node]:
        self._require("(", f"( after {function}")
        yield from self._sum(depth)
        if function in _OF_ONE:
            self._require(")", f"an operator or ), since {function} takes one value")
            yield _Node(function)
            return
        self._require(",", f"an operator or a comma, since {function} takes two values or more")
        while True:
            yield from self._sum(depth)
            yield _Node(function)
            if not self._take(","):
                break
        self._require(")", "an operator, a comma or )")

    def _require(self, token: str, expected: str) -> None:
        if not self._take(token):
            raise self._unexpected(expected)

    def _unexpected(self, expected: str) -> ValueError:
        found = f"found {self._next[:64]!a}, but " if self._rest else ""
        hint = "; write decimals with a point" if self._next == "," else ""
        return self._error(f"{found}expected {expected}{hint}")

    def _error(self, message: str) -> ValueError:
        place = f"at character {self._rest[-1][1]}" if self._rest else "at its end"
        return ValueError(f"{place}: {message}")
