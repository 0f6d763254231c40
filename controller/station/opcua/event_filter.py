"""A client's event filter (OPC UA part 4, 7.22.3 and 7.7): checked once, then applied to alarms.

As in SQL, a comparison with a field that an event lacks is unknown (None), and does not pass.
"""

import fnmatch
import operator
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeAlias

from asyncua import ua
from asyncua.common.event_objects import AlarmCondition

from controller.station.opcua.events import ALARM_TYPES, CONDITION_ID, Fields
from controller.station.opcua.nodes import status_code

MAX_FIELDS = 1000  # that one filter selects
MAX_OPERANDS = 1000  # in one where clause
MAX_PATTERN = 200  # characters

# Takes the event, and the results so far of the clause's elements, by index.
_Operand: TypeAlias = Callable[[Fields, dict[int, Any]], Any]

_Op = ua.FilterOperator
_NULL = ua.Variant()
_STANDARD_FIELDS = {CONDITION_ID, *AlarmCondition().data_types}  # type: ignore[no-untyped-call]
_WILDCARD = re.compile(r"\\(.)|\[(\^?)(.+?)\]|(.)", re.DOTALL)


class ItemRefused(Exception):
    """`status` names an OPC UA status code. `details` say which part of a filter is at fault."""

    def __init__(self, status: str, details: ua.EventFilterResult | None = None) -> None:
        self.status = status_code(status)
        self.details: Any = details or ua.ExtensionObject()


class EventFilter:
    def __init__(self, asked: ua.EventFilter) -> None:
        """Raises ItemRefused for whatever it would not apply as the client means it."""
        elements: list[Any] = asked.WhereClause.Elements or []
        size = sum(len(element.FilterOperands or ()) or 1 for element in elements)
        if not 0 < len(asked.SelectClauses or ()) <= MAX_FIELDS or size > MAX_OPERANDS:
            raise ItemRefused("BadEventFilterInvalid")
        self._paths = [_path(clause) for clause in asked.SelectClauses]
        self._elements: list[tuple[Callable[..., Any], list[_Operand]]] = []
        results = [ua.ContentFilterElementResult() for _ in elements]
        for index, element in enumerate(elements):
            try:
                self._elements.append(_compiled(element, range(index + 1, len(elements))))
            except ItemRefused as error:
                results[index].StatusCode = error.status
        if len(self._elements) < len(elements):
            details = ua.EventFilterResult(WhereClauseResult=ua.ContentFilterResult(results))
            raise ItemRefused("BadEventFilterInvalid", details)

    def passes(self, event: Fields) -> bool:
        # An element refers only to later ones, so each is worked out once, from the last.
        results: dict[int, Any] = {}
        for index, (function, operands) in reversed(list(enumerate(self._elements))):
            results[index] = function(*(operand(event, results) for operand in operands))
        return _truth(results.get(0, True)) is True

    def selected(self, event: Fields) -> list[ua.Variant]:
        return [event.get(path, _NULL) for path in self._paths]


def _path(operand: ua.SimpleAttributeOperand) -> str:
    if operand.BrowsePath:
        return "/".join(name.Name or "" for name in operand.BrowsePath)
    return CONDITION_ID if operand.AttributeId == ua.AttributeIds.NodeId else ""


def _compiled(element: Any, later: range) -> tuple[Callable[..., Any], list[_Operand]]:
    kind, operands = element.FilterOperator, element.FilterOperands or []
    if kind not in _OPERATORS:
        raise ItemRefused("BadFilterOperatorUnsupported")
    function, count = _OPERATORS[kind]
    if len(operands) < count or (len(operands) > count and kind != _Op.InList):
        raise ItemRefused("BadFilterOperandCountMismatch")
    last = _plain(operands[-1].Value) if isinstance(operands[-1], ua.LiteralOperand) else None
    if kind == _Op.OfType and not isinstance(last, ua.NodeId):
        raise ItemRefused("BadFilterOperandInvalid")
    if kind == _Op.Like and not (isinstance(last, str) and len(last) <= MAX_PATTERN):
        raise ItemRefused("BadFilterOperandInvalid")
    return function, [_operand(operand, later) for operand in operands]


def _operand(operand: object, later: range) -> _Operand:
    if isinstance(operand, ua.LiteralOperand) and not operand.Value.is_array:
        value = _plain(operand.Value)
        return lambda event, results: value
    if isinstance(operand, ua.ElementOperand) and operand.Index in later:
        return lambda event, results: results[operand.Index]
    if isinstance(operand, ua.SimpleAttributeOperand):
        path, of_type = _path(operand), operand.TypeDefinitionId
        if not (of_type in ALARM_TYPES or of_type.is_null()):
            return lambda event, results: None
        if path in _STANDARD_FIELDS:  # a mistyped name would silence every alarm
            return lambda event, results: _plain(event.get(path, _NULL))
    raise ItemRefused("BadFilterOperandInvalid")


def _plain(variant: ua.Variant) -> Any:
    value = variant.Value
    if isinstance(value, ua.LocalizedText):
        return value.Text
    if isinstance(value, ua.QualifiedName):
        return value.Name
    return value.value if isinstance(value, ua.StatusCode) else value


def _truth(value: Any) -> bool | None:
    value = _converted(value, True)
    return value if isinstance(value, bool) else None


def _converted(value: Any, other: Any) -> Any:
    """Text takes the type of what it is compared with, if it can."""
    if isinstance(value, str):
        if isinstance(other, bool):
            return {"true": True, "1": True, "false": False, "0": False}.get(value.lower(), value)
        with suppress(ValueError, ua.UaError):
            if isinstance(other, int | float):
                return float(value)
            if isinstance(other, ua.NodeId):
                return ua.NodeId.from_string(value)
    return value


def _comparison(compare: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    def compared(one: Any, other: Any) -> Any:
        if one is None or other is None:
            return None
        try:
            return compare(_converted(one, other), _converted(other, one))
        except (TypeError, AttributeError):
            return False

    return compared


def _any(*values: Any) -> bool | None:
    truths = set(map(_truth, values))
    return True if True in truths else None if None in truths else False


def _not(value: Any) -> bool | None:
    return None if (truth := _truth(value)) is None else not truth


def _both(one: Any, other: Any) -> bool | None:
    return _not(_any(_not(one), _not(other)))


def _like(text: Any, pattern: str) -> bool | None:
    """By way of a shell pattern, whose matching cannot take exponential time."""

    def translated(found: re.Match[str]) -> str:
        escaped, negation, members, plain = found.groups()
        if members:
            return f"[{'!' * len(negation)}{members}]"
        literal: str = escaped or plain
        return {"%": "*", "_": "?"}.get(plain, f"[{literal}]" if literal in "*?[" else literal)

    if text is None:
        return None
    return isinstance(text, str) and fnmatch.fnmatchcase(text, _WILDCARD.sub(translated, pattern))


_equals, _at_least, _at_most = map(_comparison, (operator.eq, operator.ge, operator.le))

# Each with its number of operands; InList takes more as well.
_OPERATORS: dict[ua.FilterOperator, tuple[Callable[..., Any], int]] = {
    _Op.Equals: (_equals, 2),
    _Op.GreaterThan: (_comparison(operator.gt), 2),
    _Op.LessThan: (_comparison(operator.lt), 2),
    _Op.GreaterThanOrEqual: (_at_least, 2),
    _Op.LessThanOrEqual: (_at_most, 2),
    _Op.Between: (lambda x, low, high: _both(_at_least(x, low), _at_most(x, high)), 3),
    _Op.InList: (lambda x, *choices: _any(*(_equals(x, choice) for choice in choices)), 2),
    _Op.IsNull: (lambda x: x is None, 1),
    _Op.Like: (_like, 2),
    _Op.Not: (_not, 1),
    _Op.And: (_both, 2),
    _Op.Or: (_any, 2),
    _Op.OfType: (ALARM_TYPES.__contains__, 1),
}
