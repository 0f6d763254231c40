"""Where a table's names, units and data are, and which column a user means."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from controller.errors import InputError
from controller.workbench.records.numbers import is_number
from controller.workbench.records.preambles import labview_heading, labview_period_s, scope_clocks
from controller.workbench.records.rows import SPACES, Row, Sheet, is_value, split_line
from controller.workbench.records.stamps import split_stamp
from controller.workbench.records.time_units import unit_in

_TIME_NAME = re.compile(
    r"(t|(elapsed |local |sample |clock )?(time|zeit|temps|tiempo|tempo|tijd|tid|czas)"
    r"( ?stamp|stempel)?|elapsed|date ?time)( \w+)?"
    r"|date|x value|millis|seconds|minutes|hours|(epoch|unix)( \w+)?"
)
_SHORTCUT = re.compile(r"^.*::\[[^\[\]]*\](?:Program:)?(?=.)")


@dataclass(frozen=True)
class SheetLayout:
    """`names` and `units` (of time) have `width` entries, empty where the file gives none."""

    where: str
    names: list[str]
    units: list[str]
    sample: list[Row]
    width: int
    clocks: tuple[int, ...] = ()  # columns that the lines above the table show to be times
    period_s: float | None = None  # as those lines state it, for rows that have no times

    def label(self, column: int) -> str:
        name = self.names[column]
        return name if name and self.names.count(name) == 1 else f"column{column + 1}"

    def cells(self, column: int) -> list[str]:
        """The column's filled cells among the first rows."""
        cells = (row.cells[column].strip() for row in self.sample if column < len(row.cells))
        return [cell for cell in cells if cell]

    def holds_stamps(self, column: int) -> bool:
        return column in self._stamped

    @cached_property
    def _stamped(self) -> list[int]:
        return list(filter(self._is_stamped, range(self.width)))

    def _is_stamped(self, column: int) -> bool:
        cells = self.cells(column)
        others = [cell for cell in cells if split_stamp(cell) is None]
        return len(cells) - len(others) > sum(map(is_number, others))

    def find(self, wanted: str) -> int:
        """A column by its number from 1, or by its header with or without case and unit."""
        if re.fullmatch(r"[0-9]{1,6}", wanted) and 1 <= int(wanted) <= self.width:
            return int(wanted) - 1
        found = matching(self.names, wanted)
        if len(found) == 1:
            return found[0]
        if found:
            numbers = " and ".join(str(column + 1) for column in found)
            raise InputError(f"{self.where}: {wanted!r} fits columns {numbers}; give its number")
        raise InputError(f"{self.where}: has no column {wanted!r}. {self.describe()}")

    def find_time(self) -> int:
        """The one column that can only be the time."""
        times = [*self._stamped, *filter(self.is_named_time, range(self.width)), *self.clocks]
        # A column with the day's date, or the batch's start, in every row is the last resort.
        if found := sorted(times, key=lambda c: len(set(self.cells(c))) < 3):
            return found[0]
        raise InputError(
            f'{self.where}: no column is plainly the time; give --time COL, or --period "9 s" '
            f"if the rows are evenly spaced. {self.describe()}"
        )

    def is_named_time(self, column: int) -> bool:
        name = _words(self.names[column])
        if not _TIME_NAME.fullmatch(name) or not self.cells(column):
            return False
        # "T" and "T (degC)" are temperatures.
        return name.split()[0] != "t" or self.names[column] == "t" or unit_in(name) is not None

    def describe(self) -> str:
        listed = (
            f"{column + 1} {self.names[column][:40]!r}"
            if self.names[column]
            else f"{column + 1} (starts with {next(iter(self.cells(column)), '')[:30]!r})"
            for column in range(min(self.width, 40))
        )
        return f"Its columns are {', '.join(listed)}{', ...' * (self.width > 40)}"


def find_layout(sheet: Sheet, where: str, wanted: Sequence[str]) -> SheetLayout | None:
    """None if the sheet holds no table of numbers. `wanted` helps to pick the header row."""
    rows = [row for row in sheet.head if not row.is_comment and _filled(row)]
    count = labview_heading(rows)
    heading, rows = rows[:count], rows[count:]
    start = _first_data_row(rows)
    if start is None:
        return None
    sample = rows[start + _numbers_the_columns(rows, start) :]
    width = Counter(len(row.cells) for row in sample).most_common(1)[0][0]
    if not sheet.separator:  # A workbook's row ends at its last value.
        width = max(map(_last_filled, sample))
    above = [row for row in sheet.head if row.line < sample[0].line and _filled(row)]
    if sheet.separator == SPACES:
        # With spaces between cells, names line up with the data only if their count agrees.
        above = [row for row in above if len(row.cells) == width]
    used = max(
        _last_filled(row) for row in sample if len(row.cells) == width or not sheet.separator
    )
    header = _header(above, used, wanted)
    if header is None:
        header = _header_in_one_cell(above, used, wanted)
        above = [header] if header else []
    if header and (doubt := _misalignment(sheet, header, sample, used)):
        if not all(name.isdigit() for name in wanted):
            raise InputError(f"{where}: {doubt}, or give columns by number")
        header = None
    if header is None:
        units = [_leading_unit(sheet.head, sample[0].line)] * width
        return SheetLayout(where, [""] * width, units, sample, width)
    if sheet.separator == "," and used > len(header.cells):
        raise InputError(
            f"{where}: line {sample[0].line} has {used} cells under {len(header.cells)} headers. "
            "If commas are its decimal mark too, save it with semicolons; else name every column"
        )
    width = max(width, _last_filled(header))
    names, units = _padded(header.cells, width), _units(above, header, width)
    clocks = {c: unit for c, unit in scope_clocks(above, sample).items() if c < width}
    units = [unit or clocks.get(column, "") for column, unit in enumerate(units)]
    period_s = labview_period_s(heading, sample)
    layout = SheetLayout(where, names, units, sample, width, tuple(clocks), period_s)
    return _names_over_values(layout)


def _misalignment(sheet: Sheet, header: Row, sample: list[Row], used: int) -> str:
    """Why the names may not stand over their own columns, and the remedy; empty if they do."""
    # R leaves its row numbers unnamed, so the names may belong one column further right.
    if used == len(header.cells) + 1 and _numbers_the_rows(sample):
        return (
            f"line {sample[0].line} has {used} cells under {used - 1} headers, and the first may "
            "be a row number; name every column"
        )
    # Loggers double a tab to line a header up on the screen.
    widest = max(len(row.cells) for row in sample)
    if sheet.separator == "\t" and _filled(header) == widest < _last_filled(header):
        return (
            f"the {_filled(header)} headers on line {header.line} have empty cells between them, "
            "and the rows have none; remove those"
        )
    return ""


def _leading_unit(head: list[Row], data_line: int) -> str:
    """From `Time (min) ...`, in a header whose names cannot be paired with the columns."""
    texts = (" ".join(row.cells) for row in reversed(head) if row.line < data_line)
    named = (re.match(r"\s*(?:t|time)[\W_]+([^\W\d_]+)\b(?!\W*[:=])", t, re.I) for t in texts)
    return next((match[1] for match in named if match and unit_in(match[1])), "")


def _units(above: list[Row], header: Row, width: int) -> list[str]:
    """Per column, a unit of time from any row under the header, or from the row over it."""
    at = above.index(header)
    rows = [row for row in above[at + 1 :] + above[at - 1 : at] if not row.is_comment]
    grid = [_padded(row.cells, width) for row in rows if row.line > header.line or _filled(row) > 1]
    # Beside a row for Max, Min is a statistic.
    if any(row[0].lower().startswith("max") for row in grid):
        grid = [row for row in grid if not any(map(is_number, row))]
    is_unit = re.compile(r"(in )?\W*[^\W\d]+(:[^\W\d]+)?\W*").fullmatch
    return [
        next((r[c] for r in grid if is_unit(r[c]) and (":" in r[c] or unit_in(r[c]))), "")
        for c in range(width)
    ]


def _names_over_values(layout: SheetLayout) -> SheetLayout:
    """PI DataLink writes a tag's name over its times, and nothing over its values."""
    names = list(layout.names)
    for column in range(layout.width - 1):
        is_pair = layout.holds_stamps(column) and not layout.holds_stamps(column + 1)
        if is_pair and not names[column + 1] and not _TIME_NAME.fullmatch(_words(names[column])):
            names[column : column + 2] = "", names[column]
    return replace(layout, names=names)


def matching(names: Sequence[str], wanted: str) -> list[int]:
    """The columns that the strictest comparison with any match finds."""
    comparisons: tuple[Callable[[str], str], ...] = (str.strip, _squeezed, _without_unit, _bare_tag)
    for simplify in comparisons:
        target = wanted.strip() if simplify is str.strip else _squeezed(wanted)
        if found := [i for i, name in enumerate(names) if target and simplify(name) == target]:
            return found
    return []


def _first_data_row(rows: list[Row]) -> int | None:
    flags = [[is_value(cell) for cell in row.cells[:200]] for row in rows]
    late = [row for row in flags[len(flags) // 2 :] if any(row)]
    counts = Counter(column for row in late for column, flag in enumerate(row) if flag)
    usual = sorted(column for column, count in counts.items() if count >= len(late) / 2)
    if not usual:
        return None
    for index, row in enumerate(flags):
        # A title or a line of export details may hold a date or a number, but not a row of them.
        complete = len(rows[index].cells) > usual[-1] or sum(row) > max(len(usual) / 2, 1)
        if complete and any(row[usual[0] : usual[0] + 1]):
            return index
    return None


def _numbers_the_columns(rows: list[Row], start: int) -> bool:
    """pandas heads unnamed columns 0, 1, 2, which would pass for the first row of data."""
    if start or len(rows) < 2 or rows[0].cells != [str(n) for n in range(len(rows[0].cells))]:
        return False
    return all("." in cell for cell in rows[1].cells)


def _numbers_the_rows(sample: list[Row]) -> bool:
    return all(row.cells[0].strip() == str(number) for number, row in enumerate(sample, 1))


def _header(above: list[Row], used: int, wanted: Sequence[str]) -> Row | None:
    def merit(row: Row) -> tuple[int, bool, int]:
        matches = sum(bool(matching(row.cells, name)) for name in wanted if not name.isdigit())
        names = {cell.strip() for cell in row.cells} - {"", "-"}
        return matches, not row.is_comment, len(names)

    candidates = [
        row
        for row in above
        if _filled(row) > 1 and (not row.is_comment or len(row.cells) == used or merit(row)[0] > 1)
    ]
    best = max(candidates, key=merit, default=None)
    if best and not merit(best)[0]:
        # Prose in a comment or a title can have as many words as the table has columns.
        is_prose = best.is_comment and best is not above[-1]
        return None if is_prose or _filled(best) < used / 2 else best
    return best


def _header_in_one_cell(above: list[Row], used: int, wanted: Sequence[str]) -> Row | None:
    """Names within one pair of quotes. Only a name that the user gives tells them from a title."""
    for row in reversed(above):
        for separator in ("\t", ";", ",", SPACES):
            names = split_line(row.cells[0], separator)
            if len(names) == used and any(matching(names, n) for n in wanted if not n.isdigit()):
                return Row(row.line, names)
    return None


def _filled(row: Row) -> int:
    return sum(bool(cell.strip()) for cell in row.cells)


def _last_filled(row: Row) -> int:
    return max((n for n, cell in enumerate(row.cells, 1) if cell.strip()), default=0)


def _padded(cells: list[str], width: int) -> list[str]:
    printable = ("".join(filter(str.isprintable, " ".join(cell.split()))) for cell in cells)
    return [*printable, *[""] * width][:width]


def _words(name: str) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    return " ".join(re.findall(r"[^\W_]+", spaced)).casefold()


def _squeezed(name: str) -> str:
    return _words(name).replace(" ", "")


def _without_unit(name: str) -> str:
    return _squeezed(re.sub(r"[(\[][^(\[]*$", "", unicodedata.normalize("NFKC", name)))


def _bare_tag(name: str) -> str:
    """Without a historian's server or folder before it, or the word for its value after it."""
    return re.sub(r"valuey?$", "", _without_unit(without_shortcut(name).rpartition("\\")[2]))


def without_shortcut(tag: str) -> str:
    """FactoryTalk's `::[PLC1]Program:Oven.Valve` is `Oven.Valve`: those brackets hold no unit."""
    return _SHORTCUT.sub("", tag)
