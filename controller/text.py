"""Reading text as people's tools save it, and writing files that are whole or absent."""

import codecs
import io
import math
import os
import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TextIO

from controller.errors import InputError

MIB = 1 << 20

# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SNIFF = 4096
# DOS tools end a file with Ctrl-Z; a logger that lost power leaves NULs.
_END_PADDING = "\x1a\x00"
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1e]")
# Control characters, line separators, and the marks that reverse the direction of text.
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def read_bytes(path: Path, *, max_bytes: int = MIB) -> bytes:
    """The file's content. Pipes work too, so the limit applies to what is read."""
    too_large = InputError(f"{path}: is larger than the limit of {max_bytes / MIB:g} MiB")
    try:
        if path.is_dir():
            raise InputError(f"{path}: is a folder; name a file")
        if path.stat().st_size > max_bytes:
            raise too_large
        with path.open("rb") as file:
            content = file.read(max_bytes + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if len(content) > max_bytes:
        raise too_large
    return content


def read_text(path: Path, *, max_bytes: int = MIB) -> str:
    """The file as `decode` gives it."""
    return decode(read_bytes(path, max_bytes=max_bytes), str(path))


def decode(content: bytes, name: str) -> str:
    """UTF-8, UTF-16, UTF-32 or Windows-1252 text, with no byte-order mark and `\\n` line ends."""
    return "".join(decode_lines(content, name))


def decode_lines(content: bytes | Path, name: str) -> Iterator[str]:
    """The same, a line at a time. Given a file's path, it never holds the whole of it."""
    with _text_stream(content, _encoding(content, name)) as stream:
        for line in stream:
            yield line.lstrip("\ufeff").rstrip(_END_PADDING)


def _text_stream(content: bytes | Path, encoding: str) -> TextIO:
    if isinstance(content, Path):
        return content.open(encoding=encoding, errors="strict")
    return io.TextIOWrapper(io.BytesIO(content), encoding)


def _encoding(content: bytes | Path, name: str) -> str:
    with content.open("rb") if isinstance(content, Path) else io.BytesIO(content) as file:
        declared = _declared_encoding(file.read(_SNIFF))
    for encoding in (declared,) if declared else ("utf-8", "cp1252"):
        with suppress(UnicodeError), _text_stream(content, encoding) as stream:
            if _CONTROL.search(stream.read(_SNIFF).rstrip(_END_PADDING)):
                continue
            while stream.read(MIB):
                pass
            return encoding
    raise InputError(f"{name}: is not a text file, or its encoding is unknown; save it as UTF-8")


def _declared_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Unmarked UTF-16 of mostly Latin text has a zero in every other byte.
    even, odd = content[0:_SNIFF:2], content[1:_SNIFF:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return encoding
    return None


def check_writable(path: Path) -> None:
    """Refuse an output path before the work that would fill it is done."""
    try:
        if path.is_dir():
            raise InputError(f"{path}: is a folder; name a file to write")
        if not path.parent.is_dir():
            raise InputError(f"{path}: cannot be written: there is no folder {path.parent}")
        if not os.access(path if path.exists() else path.parent, os.W_OK):
            raise InputError(f"{path}: cannot be written: Permission denied")
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None


@contextmanager
def open_output(path: Path) -> Iterator[TextIO]:
    """A UTF-8 file that replaces `path` only if the block completes. Line ends go as written."""
    check_writable(path)
    try:
        if path.exists() and not path.is_file():
            # A pipe or a device must be written to, never replaced.
            with path.open("w", encoding="utf-8", newline="") as file:
                yield file
        else:
            with _draft_of(path.resolve()) as file:
                yield file
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None


@contextmanager
def _draft_of(target: Path) -> Iterator[TextIO]:
    draft = target.with_name(f".{secrets.token_hex(6)}.part")
    try:
        with draft.open("x", encoding="utf-8", newline="") as file:
            if target.exists():
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with open_output(path) as file:
        file.write(text)


def csv_safe(cell: str) -> str:
    """A text cell that a spreadsheet or terminal will show, and not obey. Not meant for numbers."""
    cell = _UNPRINTABLE.sub(lambda found: found[0].encode("unicode_escape").decode(), cell)
    return "'" + cell if cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def json_data(value: Any) -> Any:
    """Arrays become lists. JSON has no NaN or infinity, so they become None."""
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, dict):
        return {key: json_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_data(item) for item in value]
    return json_data(value.tolist()) if hasattr(value, "tolist") else value
