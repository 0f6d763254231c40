"""The page and its files, all served from this machine."""

import asyncio
import gzip
import hashlib
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from aiohttp import web

from controller.station.console.wire import RefusedError

_FOLDER = Path(__file__).with_name("static")
_TYPES = {
    ".css": "text/css",
    ".html": "text/html",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}

routes = web.RouteTableDef()


class _Asset(NamedTuple):
    content_type: str
    gzipped: bytes
    etag: str


@cache
def _paths() -> dict[str, Path]:
    paths = {path.name: path for path in _FOLDER.iterdir() if path.suffix in _TYPES}
    # The page does not use it, but its address is released. Located without importing plotly.
    if (plotly := find_spec("plotly")) and plotly.origin:
        paths["plotly.js"] = Path(plotly.origin).with_name("package_data") / "plotly.min.js"
    return paths


@cache
def _load(path: Path) -> _Asset:
    content = path.read_bytes()
    if path.name == "index.html":
        # Or the browser would learn of each script only from the one that imports it.
        scripts = sorted(each.name for each in _FOLDER.glob("*.js"))
        links = "".join(
            f'  <link rel="modulepreload" href="static/{name}">\n  ' for name in scripts
        )
        content = content.replace(b"</head>", f"{links}</head>".encode())
    etag = hashlib.sha256(content).hexdigest()[:20]
    return _Asset(_TYPES[path.suffix], gzip.compress(content, compresslevel=2), etag)


@routes.get("/")
@routes.get("/static/{name}")
async def asset(request: web.Request) -> web.Response:
    path = _paths().get(request.match_info.get("name", "index.html"))
    if path is None:
        raise RefusedError(404, "not found")
    content_type, body, etag = await asyncio.to_thread(_load, path)
    headers = {"Cache-Control": "no-cache", "ETag": f'"{etag}"', "Vary": "Accept-Encoding"}
    if any(known.value == etag for known in request.if_none_match or ()):
        return web.Response(status=304, headers=headers)
    if "gzip" in request.headers.get("Accept-Encoding", ""):
        headers["Content-Encoding"] = "gzip"
    else:
        body = await asyncio.to_thread(gzip.decompress, body)
    return web.Response(body=body, content_type=content_type, charset="utf-8", headers=headers)
