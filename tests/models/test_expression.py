"""Expressions against Python's own reading of the same text."""

import ast
import math
import operator
import pickle
import random

import pytest

from controller.models.expression import MAX_LENGTH, MAX_NESTING, parse_expression

OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
FUNCTIONS = {"min": min, "max": max, "abs": abs} | {
    name: getattr(math, name) for name in ("sqrt", "log", "log10", "exp")
}
PIECES = [*"ab+-*/^(),. \n\0'\"[]_=e1", "**", "min", "max", "log", "1e999", "2.5", "é", "٣", "²"]


def by_python(text, values):
    """Python's grammar and arithmetic. NaN if any step has no finite real value."""

    def value(node):
        match node:
            case ast.Constant(number):
                found = float(number)
            case ast.Name(name):
                found = values[name]
            case ast.UnaryOp(sign, operand):
                found = OPERATORS[type(sign)](value(operand))
            case ast.BinOp(left, sign, right):
                found = OPERATORS[type(sign)](value(left), value(right))
            case ast.Call(ast.Name(name), arguments):
                found = FUNCTIONS[name](*map(value, arguments))
        if isinstance(found, complex) or not math.isfinite(found):
            raise ValueError
        return found

    try:
        return value(ast.parse(" ".join(text.replace("^", "**").split()), mode="eval").body)
    except (ArithmeticError, ValueError):
        return math.nan


def random_text(rng, depth):
    """Mostly without brackets, so that precedence decides."""
    if depth == 0:
        return rng.choice(["a", "b", "a", "b", "2", "0", ".5", "3.", "1e-2", "1.5E2"])
    one, two, three = (random_text(rng, rng.randrange(depth)) for _ in range(3))
    return rng.choice(
        [
            *(f"{one}{sign}{two}" for sign in (" + ", "-", " * ", "/", "^", " ** ", " - ", " / ")),
            *(f"-{one}", f"+{one}", f"({one})", f"min({one}, {two})", f"max({one},{two},{three})"),
            rng.choice(["abs", "sqrt", "log", "log10", "exp"]) + f"({one})",
        ]
    )


def same(one, other):
    return one == other or (math.isnan(one) and math.isnan(other))


def test_random_expressions_have_the_values_that_python_gives_them():
    rng, finite = random.Random(0), 0
    for _ in range(1000):
        text = f"{random_text(rng, 5)} + a - b"
        values = {"a": rng.uniform(-1, 5), "b": rng.uniform(-1, 5)}
        found = parse_expression(text, "ab")([*values.values()])
        assert same(found, by_python(text, values)), text
        finite += math.isfinite(found)
    assert 500 < finite < 950


def test_damaged_text_is_refused_or_read_as_python_reads_it():
    rng, accepted = random.Random(1), 0
    for _ in range(3000):
        text = f"a * b - {random_text(rng, 3)}"
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(text))
            text = text[:at] + rng.choice(["", *PIECES]) + text[at + rng.randrange(2) :]
        try:
            expression = parse_expression(text, "ab")
        except ValueError as error:
            assert str(error).startswith(("at character", "at its end", "does not use")), text  # noqa: PT017
        else:
            if "0" not in text:  # Python alone refuses 01
                assert same(expression([1.5, 2.0]), by_python(text, {"a": 1.5, "b": 2.0})), text
                accepted += 1
    assert accepted > 100


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a +", "at its end: expected a number"),
        ("2a", "at character 2: found 'a', but expected an operator"),
        ("a * 1,5", "write decimals with a point"),
        ("a / fed", 'at character 5: "fed" is not known; the inputs are a'),
        ("sqrt(a, 2)", "sqrt takes one value"),
        ("max(a)", "max takes two values or more"),
        ("(a", "at its end: expected an operator or )"),
        ("a * 1e999", "at character 5: the number is too large"),
        ("__import__('os')", '"__import__" is not known'),
        ("a.real", "at character 2"),
        ("3", "does not use a"),
        (" ", "is empty"),
        ("a" + " " * MAX_LENGTH, "limit of 1000 characters"),
        ("(" * 400 + "a" + ")" * 400, "at character 22: is nested deeper than the limit of 20"),
        ("-" * 900 + "a", "nested deeper"),
        ("a^" * 400 + "a", "nested deeper"),
    ],
)
def test_an_error_names_its_place(text, words):
    with pytest.raises(ValueError, match=r".") as refusal:
        parse_expression(text, ["a"])
    assert words in str(refusal.value)


def test_the_largest_expressions_work():
    longest = parse_expression("+".join("a" * (MAX_LENGTH // 2)), ["a"])
    assert pickle.loads(pickle.dumps(longest))([2]) == MAX_LENGTH
    assert parse_expression("abs(" * MAX_NESTING + "a" + ")" * MAX_NESTING, ["a"])([-3]) == 3


@pytest.mark.parametrize("text", ["min(1 / a, 5)", "max(5, log(a))", "9^9^9^9 * a", "(a - 8)^0.5"])
def test_a_step_with_no_finite_value_spoils_the_result(text):
    assert math.isnan(parse_expression(text, ["a"])([0.0]))
