"""Runs the small subset of Structured Text that deploy/plc uses, by translating it to Python.

This tries the logic alone: it checks only the types of arrays, and is no PLC.
"""

import re
from copy import copy
from pathlib import Path
from types import MappingProxyType

FOLDER = Path(__file__).parents[2] / "deploy" / "plc"
CYCLE_S = 0.1

_DECLARATION = re.compile(r"(\w+) : ([^:;]+?)(?: := (.+?))?;")
_WORDS = {"AND": "and", "OR": "or", "NOT": "not", "MOD": "%", "TRUE": "True", "FALSE": "False"}
_FUNCTIONS = {"ABS": abs, "LIMIT": lambda low, x, high: min(max(x, low), high), "copy": copy}


class OnDelay:
    """The standard TON."""

    in_out, types = (), MappingProxyType({})

    def __init__(self):
        self._cycles = -1

    def cycle(self):
        self._cycles = self._cycles + 1 if self.IN else -1
        self.Q = self._cycles * CYCLE_S >= self.PT


class Block:
    """An instance of a function block or program; its variables are its attributes."""

    def __init__(self, name):
        source = _source(name).rpartition("END_TYPE")[2]
        head, _, body = source.rpartition("END_VAR")
        self.types = {}
        for variable, kind, initial in _DECLARATION.findall(head):
            self.types[variable] = kind
            setattr(self, variable, eval(_expression(initial)) if initial else _default(kind))
        in_out = re.search("VAR_IN_OUT(.*?)END_VAR", source, re.DOTALL)
        self.in_out = re.findall(r"(\w+) : ", in_out[1]) if in_out else ()
        self._code = compile("\n".join(self._translate(body)), name, "exec")

    def cycle(self):
        exec(self._code, _FUNCTIONS, vars(self))

    def _translate(self, body):
        depth = 0
        for piece in re.split(r";|(?<=\bTHEN)|(?<=\bELSE)|(?<=\bDO)", body)[:-1]:
            statement = " ".join(piece.split())
            depth -= statement in ("ELSE", "END_IF", "END_FOR")
            lines = self._statement(statement)
            yield from ("    " * depth + line for line in lines)
            depth += bool(lines) and lines[0].endswith(":")

    @staticmethod
    def _check_array(given, wanted):
        """As in matiec, each anonymous array type differs from every other."""
        if given.startswith("ARRAY") or (given in _named_types() and given != wanted):
            raise TypeError(f"{given} is passed as {wanted}")

    def _statement(self, text):
        if text in ("ELSE", "END_IF", "END_FOR"):
            return ["else:"] if text == "ELSE" else []
        if match := re.fullmatch("IF (.*) THEN", text):
            return [f"if {_expression(match[1])}:"]
        if match := re.fullmatch(r"FOR (\w+) := (\w+) TO (\w+) DO", text):
            return [f"for {match[1]} in range({match[2]}, {match[3]} + 1):"]
        if match := re.fullmatch(r"(\w+)\((.*)\)", text):
            callee, pairs = match[1], [each.split(" := ") for each in match[2].split(", ")]
            shared = getattr(self, callee).in_out
            for name, value in pairs:
                self._check_array(self.types.get(value, ""), getattr(self, callee).types.get(name))
            return [
                *(f"{callee}.{name} = copy({_expression(value)})" for name, value in pairs),
                f"{callee}.cycle()",
                *(f"{value} = {callee}.{name}" for name, value in pairs if name in shared),
            ]
        target, value = text.split(" := ")
        return [f"{target} = {_expression(value)}"]


def _source(name):
    return re.sub(r"\(\*.*?\*\)", "", (FOLDER / f"{name}.st").read_text(), flags=re.DOTALL)


def _named_types():
    declared = _DECLARATION.findall(_source("SteadyloopFence").rpartition("END_TYPE")[0])
    return {name: kind for name, kind, _ in declared}


def _default(kind):
    if array := re.match(r"ARRAY\[0\.\.(\d+)\]", _named_types().get(kind, kind)):
        return [0.0] * (int(array[1]) + 1)
    if kind == "TON":
        return OnDelay()
    return 0 if kind in ("BOOL", "INT", "UDINT", "LREAL") else Block(kind)


def _expression(text):
    text = re.sub(r"T#(\d+)s", r"\1", text).replace(" = ", " == ").replace("<>", "!=")
    return re.sub(r"\w+", lambda word: _WORDS.get(word[0], word[0]), text)
