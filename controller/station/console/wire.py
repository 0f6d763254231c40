"""Reading requests and writing JSON, strictly: what is not understood is refused."""

import asyncio
import json
import math
from typing import Any, TypeAlias

from aiohttp import web

from controller.errors import InputError
from controller.journal.times import parse_time

BODY_TIMEOUT_S = 10
MAX_SEARCH = 200

Json: TypeAlias = dict[str, Any]


class RefusedError(Exception):
    """Becomes `{"error": reason, ...details}` with that HTTP status."""

    def __init__(self, http_status: int, reason: str, **details: object) -> None:
        super().__init__(reason)
        self.http_status = http_status
        self.details = details


def finite(value: float) -> float | None:
    """JSON has no NaN or infinity."""
    return value if math.isfinite(value) else None


def shown(value: object) -> object:
    """A tag's value."""
    return finite(value) if isinstance(value, float) else value


def encode(body: object) -> str:
    return json.dumps(body, allow_nan=False, separators=(",", ":"))


def reply(body: object, status: int = 200) -> web.Response:
    return web.json_response(text=encode(body), status=status)


async def read_object(request: web.Request, optional: tuple[str, ...] = (), **fields: type) -> Json:
    """The body: a JSON object with these fields, and no others but the optional ones."""
    # No HTML form can send this type, and no other site's script may without our consent.
    if request.content_type != "application/json":
        raise RefusedError(415, "send the body with Content-Type: application/json")
    try:
        async with asyncio.timeout(BODY_TIMEOUT_S):
            body = json.loads(await request.read())
        json.dumps(body, ensure_ascii=False).encode()  # half a surrogate pair cannot be stored
    except (ValueError, RecursionError, TimeoutError, ConnectionError, web.RequestPayloadError):
        raise RefusedError(400, "the body is not valid JSON") from None
    if not isinstance(body, dict) or body.keys() - set(optional) != fields.keys():
        raise RefusedError(400, f"the body must be an object with {' and '.join(fields)}")
    for name, kind in fields.items():
        if not isinstance(body[name], kind):
            raise RefusedError(400, f"{name} must be a string")
    return body


def whole_number(request: web.Request, name: str, default: int, low: int, high: int) -> int:
    text = request.query.get(name, str(default))
    if not (text.isascii() and text.isdigit() and len(text) < 20 and low <= int(text) <= high):
        raise RefusedError(400, f"{name} must be a whole number from {low} to {high}")
    return int(text)


def search_words(request: web.Request) -> str:
    if len(search := request.query.get("search", "")) > MAX_SEARCH:
        raise RefusedError(400, f"search is longer than {MAX_SEARCH} characters")
    return search


def time_range(request: web.Request, start: float, end: float, now: float) -> tuple[float, float]:
    """The parameters `from` and `to`, with these defaults."""
    try:
        if "from" in request.query:
            start = parse_time(request.query["from"], now, "from")
        if "to" in request.query:
            end = parse_time(request.query["to"], now, "to")
    except InputError as error:
        raise RefusedError(400, str(error)) from None
    if end - start < 0.001:
        raise RefusedError(400, "from must be earlier than to")
    return start, end
