"""How a Modbus tag is spelled: `coil:5`, `input:10:int16`, `holding:7:bit3`."""

import re
from functools import lru_cache
from typing import NamedTuple

from controller.config import values

REGISTERS, BITS = ("input", "holding"), ("discrete", "coil")
WRITABLE = ("holding", "coil")
WIDTHS = {"int16": 1, "uint16": 1, "int32": 2, "uint32": 2, "float32": 2, "float64": 4}
LAST_ADDRESS = 65535
MAX_WRITE = 123  # registers in one request
# Where the emulator shows what it is, and its clock. No other device is written there.
SIGNATURE, EMULATOR = "input:65520:uint32", 0x53544C50
CLOCK_TAGS = "input:65524:float64", "holding:65524:float64"

_TAG = re.compile(r"([a-z_ -]+?) *: *([0-9]{1,9})(?: *: *(.*))?")
_BIT = re.compile(r"bit([0-9]|1[0-5])")
_ARRAY = re.compile(r"float64\[([1-9][0-9]?)\]")
_NUMBERED = re.compile(r"([0-9]{1,6})(?::(\w+))?")
_BY_FIRST_DIGIT = {"0": "coil", "1": "discrete", "3": "input", "4": "holding"}
_TYPES = f"{', '.join(WIDTHS)}, or bit0 to bit15"
_FORM = 'write it like "holding:100:float32", "input:10:int16", "coil:5" or "discrete:3"'


class Address(NamedTuple):
    table: str
    start: int  # counted from 0, as on the wire
    end: int  # the first address after it
    type: str = ""  # one of WIDTHS; empty for a coil, a discrete input and a register's bit
    bit: int | None = None  # of a register; 0 is the lowest
    is_array: bool = False  # for a fence

    @property
    def width(self) -> int:
        return self.end - self.start


@lru_cache(maxsize=65536)
def parse_address(tag: str) -> Address:
    """Raises ValueError, with the fix."""
    spelled = tag.strip().lower()
    if not (match := _TAG.fullmatch(spelled)):
        raise ValueError(f"{values.shown(tag)} {_why_not(spelled)}")
    table, start, kind = match[1], int(match[2]), match[3] or ""
    if table in BITS and kind:
        raise ValueError(f'a {table} is one bit and has no type; write "{table}:{start}"')
    if table in BITS:
        address = Address(table, start, start + 1)
    elif table not in REGISTERS:
        raise ValueError(values.unknown(table, "a Modbus table", (*REGISTERS, *BITS)))
    elif kind in WIDTHS:
        address = Address(table, start, start + WIDTHS[kind], kind)
    elif bit := _BIT.fullmatch(kind):
        address = Address(table, start, start + 1, bit=int(bit[1]))
    elif array := _ARRAY.fullmatch(kind):
        address = Address(table, start, start + 4 * int(array[1]), "float64", is_array=True)
    else:
        wrong = f"{values.shown(kind)} is not a type" if kind else "a register needs a type"
        raise ValueError(f'{wrong}; write it like "{table}:{start}:int16", with {_TYPES}')
    if address.end > LAST_ADDRESS + 1:
        fix = from_a_manual(str(start), kind)
        fix = f'in a manual, {start} may mean "{fix}"' if fix else "lower it"
        raise ValueError(f"{values.shown(tag)} goes past the last address, {LAST_ADDRESS}; {fix}")
    return address


def is_address(tag: str) -> bool:
    match = _TAG.fullmatch(tag.strip().lower())
    return bool(match and match[1] in REGISTERS + BITS)


def from_a_manual(number: str, kind: str) -> str:
    """The tag that a number such as 40101 stands for where its first digit names the table."""
    table = _BY_FIRST_DIGIT.get(number[0])
    if table and len(number) in (5, 6) and 1 <= int(number[1:]) <= LAST_ADDRESS + 1:
        return _tag(table, int(number[1:]) - 1, kind)
    return ""


def _tag(table: str, start: int, kind: str) -> str:
    return f"{table}:{start}" + (f":{kind or 'TYPE'}" if table in REGISTERS else "")


def _why_not(spelled: str) -> str:
    match = _NUMBERED.fullmatch(spelled)
    if not (match and (usual := from_a_manual(match[1], match[2]))):
        return f"is not a Modbus address; {_FORM}"
    table, digits, kind = usual.partition(":")[0], match[1], match[2]
    zero = digits[0].ljust(len(digits), "0")
    why = (
        f'can be read in two ways; write "{usual}" if the device\'s manual starts at {zero[:-1]}1, '
        f'or "{_tag(table, int(digits[1:]), kind)}" if it starts at {zero}. Addresses count from 0'
    )
    if digits[0] != "0" and int(digits) <= LAST_ADDRESS:
        why += f'; if this is the address on the wire, write "{_tag(table, int(digits), kind)}"'
    return why
