"""Reads a transfer function as a paper writes it: `0.87 (11.6s + 1) e^(-s) / (3.9s + 1)^2`.

    sum     = product {("+" | "-") product}
    product = signed {"*" signed | "/" signed | power}
    signed  = ["+" | "-"] power
    power   = atom ["^" whole number]
    atom    = number | "s" | "(" sum ")" | ("exp" | "e^") "(" sum ")" | "e^-" [number] "s"

Whatever two readers could take in two ways is refused, with both spellings.
"""

import re
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from controller.models.transfer import ZERO, Array, TransferFunction

MAX_LENGTH = 1000
MAX_NESTING = 20
MAX_ORDER = 16

_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\N{MINUS SIGN}\N{EN DASH}\N{EM DASH}\N{HYPHEN}\N{NON-BREAKING HYPHEN}", "-")
    | dict.fromkeys("\N{MULTIPLICATION SIGN}\N{MIDDLE DOT}\N{DOT OPERATOR}", "*")
    | {"\N{SUPERSCRIPT TWO}": "^2", "\N{SUPERSCRIPT THREE}": "^3", "\N{SUPERSCRIPT FOUR}": "^4"}
)
_TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?|exp|\S")
_EXPONENT_OR_DELAY = re.compile(r"([0-9.]+)e-([0-9]+(?:\.[0-9]*)?) ?s")
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_DEAD_TIME = "write a dead time as exp(-3s)"


class _Ratio(NamedTuple):
    """num / den * exp(-delay s), with the highest power first."""

    num: Array
    den: Array
    delay: float = 0.0


def parse_transfer(text: str, time_unit_s: float = 1.0) -> TransferFunction:
    """`time_unit_s` is the unit of the text's times. Raises ValueError, which gives the fix."""
    with np.errstate(all="ignore"):
        num, den, delay = _Parser(_tokens(text)).whole()
        if not num.any():
            return ZERO
        while num[-1] == 0 and den[-1] == 0:
            num, den = num[:-1], den[:-1]
        num, den = (p * time_unit_s ** np.arange(len(p))[::-1] for p in (num, den))
    if not all(n == 0 or 1e-100 < abs(n) < 1e100 for n in (*num.tolist(), *den.tolist(), delay)):
        raise ValueError("has a number that is too large or too small; check its exponents")
    if len(num) > len(den):
        raise ValueError(
            "has a higher power of s above the line than below, so it would answer a step "
            "with an impulse; add a lag, or check the brackets"
        )
    if delay < 0:
        raise ValueError(f"has a negative dead time; {_DEAD_TIME}, above the line")
    return TransferFunction(tuple(num.tolist()), tuple(den.tolist()), delay * time_unit_s + 0.0)


def _tokens(text: str) -> list[str]:
    if len(text) > MAX_LENGTH:
        raise ValueError(f"is longer than the limit of {MAX_LENGTH} characters")
    text = " ".join(text.translate(_TYPOGRAPHY).lower().replace("**", "^").split())
    if not text:
        raise ValueError('is empty; write "0" where there is no effect')
    if "," in text:
        raise ValueError("has a comma; write decimals with a point, as in 12.8")
    if match := _EXPONENT_OR_DELAY.search(text):
        gain, power = match.groups()
        raise ValueError(
            f"{match[0]} is ambiguous; write {gain} exp(-{power}s) for a dead time, "
            f"or {gain}e-{power} * s for a small number"
        )
    return _TOKEN.findall(text)


class _Parser:
    def __init__(self, tokens: list[str]) -> None:
        self._rest = tokens[::-1]
        self._depth = 0

    def whole(self) -> _Ratio:
        value = self._sum()
        if self._rest:
            raise _unexpected(self._next)
        return value

    @property
    def _next(self) -> str:
        return self._rest[-1] if self._rest else ""

    def _take(self, *tokens: str) -> str:
        return self._rest.pop() if self._next in tokens else ""

    def _sum(self) -> _Ratio:
        value = self._product()
        while self._next in ("+", "-"):
            value = _add(value, self._product())
        return value

    def _product(self) -> _Ratio:
        value, dividing = self._signed(), False
        while True:
            if operator := self._take("*", "/"):
                dividing = operator == "/"
                factor = self._signed()
                value = _multiply(value, _inverse(factor) if dividing else factor)
            elif self._next in ("s", "e", "exp", *_CLOSERS):
                # A dead time can only belong above the line.
                if dividing and self._next not in ("e", "exp"):
                    raise ValueError(
                        "a product after / is ambiguous; bracket all that is below the line, "
                        "as in 1 / (2s) or 1 / ((s + 1)(2s + 1)), or put * before what is not"
                    )
                value = _multiply(value, self._power())
            else:
                return value

    def _signed(self) -> _Ratio:
        # The second sign is for terms that a script has joined, as in 2.5s + -1.
        negative = (self._take("+", "-") == "-") != (self._take("-") == "-")
        value = self._power()
        return value._replace(num=-value.num) if negative else value

    def _power(self) -> _Ratio:
        base = self._atom()
        if not self._take("^"):
            return base
        opener = self._take(*_CLOSERS)
        digits = self._rest.pop() if self._rest else ""
        closed = not opener or self._take(_CLOSERS[opener])
        if not (closed and re.fullmatch("[0-9]+", digits) and int(digits) <= MAX_ORDER):
            raise ValueError(f"a power must be a whole number up to {MAX_ORDER}, as in (s + 1)^2")
        value = _constant(1.0)
        for _ in range(int(digits)):
            value = _multiply(value, base)
        return value

    def _atom(self) -> _Ratio:
        if _is_number(self._next):
            return _constant(float(self._rest.pop()))
        if self._take("s"):
            return _Ratio(np.array([1.0, 0.0]), np.ones(1))
        if self._next in _CLOSERS:
            return self._bracketed()
        if word := self._take("exp", "e"):
            if word == "e" and not self._take("^"):
                raise ValueError(f"e has no power; {_DEAD_TIME} or e^(-3s)")
            return _Ratio(np.ones(1), np.ones(1), self._dead_time())
        raise _unexpected(self._next)

    def _bracketed(self) -> _Ratio:
        opener = self._rest.pop()
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise ValueError(f"has brackets nested deeper than the limit of {MAX_NESTING}")
        value = self._sum()
        if not self._rest:
            raise ValueError(f'a "{opener}" is never closed; add "{_CLOSERS[opener]}"')
        if not self._take(_CLOSERS[opener]):
            raise _unexpected(self._next)
        self._depth -= 1
        return value

    def _dead_time(self) -> float:
        if self._next in _CLOSERS:
            num, den, inner = self._bracketed()
            if not inner and len(den) == 1 and len(num) <= 2 and num[-1] == 0:
                return float(-num[0] / den[0])
        elif self._take("-"):
            delay = float(self._rest.pop()) if _is_number(self._next) else 1.0
            if self._take("s"):
                return delay
        raise ValueError(f"the exponent must be a time multiplied by s; {_DEAD_TIME}")


def _is_number(token: str) -> bool:
    return bool(re.match(r"\.?[0-9]", token))


def _unexpected(token: str) -> ValueError:
    if not token:
        return ValueError("ends too soon; a number, s or a bracket must follow")
    if _is_number(token):
        return ValueError(f"{token} has no operator before it; write 2s, s * 2 or s^2")
    if token in _CLOSERS.values():
        return ValueError(f'"{token}" is out of place; check the brackets')
    return ValueError(
        f"{token!r} is not understood here; use numbers, s, exp(), brackets and + - * / ^, "
        "as in 12.8 exp(-1s) / (16.7s + 1)"
    )


def _constant(value: float) -> _Ratio:
    return _Ratio(np.array([value]), np.ones(1))


def _ratio(above: ArrayLike, below: ArrayLike, delay: float) -> _Ratio:
    num, den = np.asarray(above, dtype=float), np.asarray(below, dtype=float)
    while len(num) > 1 and num[0] == 0:
        num = num[1:]
    if max(len(num), len(den)) > MAX_ORDER + 1:
        raise ValueError(f"has a power of s above the limit of {MAX_ORDER}")
    if den[0] == 0:
        raise ValueError("divides by zero")
    return _Ratio(num, den, delay)


def _multiply(a: _Ratio, b: _Ratio) -> _Ratio:
    return _ratio(np.convolve(a.num, b.num), np.convolve(a.den, b.den), a.delay + b.delay)


def _inverse(a: _Ratio) -> _Ratio:
    return _ratio(a.den, a.num, -a.delay)


def _add(a: _Ratio, b: _Ratio) -> _Ratio:
    if a.delay != b.delay:
        raise ValueError(
            "adds terms with different dead times; an entry has one dead time, "
            "so check the brackets, or give a step_response"
        )
    if a.den.tolist() == b.den.tolist():
        return _ratio(np.polyadd(a.num, b.num), a.den, a.delay)
    num = np.polyadd(np.convolve(a.num, b.den), np.convolve(b.num, a.den))
    return _ratio(num, np.convolve(a.den, b.den), a.delay)
