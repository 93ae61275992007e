"""An origin for any trace's objects. A path holds its object's size, so the origin needs no trace."""

import contextlib
import os
from typing import Self

from aiohttp import web

from edged.errors import UserError

_CHUNK = 256 * 1024
_YEAR = 365 * 86400
VERSION_HEADER = "X-Object-Version"
"""In a request, the version that the object has reached. In a response, the version of the body."""

ROUTE = "/objects/{key:[0-9]{1,18}}/{size:[0-9]{1,18}}"


def object_path(key: int, size: int) -> str:
    return f"/objects/{key}/{size}"


def content(key: int, version: int, start: int, length: int) -> bytes:
    """A stretch of an object's body, which differs from any other object's or version's."""
    stamp = b"%d v%d\n" % (key, version)
    skip = start % len(stamp)
    return (stamp * ((skip + length) // len(stamp) + 1))[skip : skip + length]


def read_version(text: str) -> int:
    """The value of `VERSION_HEADER`, or 0 if it is not a version."""
    return int(text) if text.isascii() and text.isdigit() and len(text) <= 18 else 0


class TraceOrigin:
    """Serves while its `async with` block runs. Port 0 picks a free port, which `url` then shows."""

    def __init__(self, host: str = "127.0.0.1", port: int = 0) -> None:
        self.host = host
        self.port = port
        self.requests = 0
        """Requests for objects so far, revalidations included."""
        self.bytes = 0
        self._versions: dict[int, int] = {}
        app = web.Application()
        app.add_routes([web.get("/", self._index), web.get(ROUTE, self._object)])
        self._runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)

    @property
    def url(self) -> str:
        return f"http://[{self.host}]:{self.port}" if ":" in self.host else f"http://{self.host}:{self.port}"

    def update(self, key: int, version: int) -> int:
        """Bring an object up to a version, and return the one it has. Versions never go back."""
        if version > self._versions.get(key, 0):
            self._versions[key] = version
        return self._versions.get(key, 0)

    async def __aenter__(self) -> Self:
        await self._runner.setup()
        try:
            await web.TCPSite(self._runner, self.host, self.port).start()
        except OSError as error:
            await self._runner.cleanup()
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
            raise UserError(f"the sample origin cannot listen on {self.host}:{self.port}: {cause}") from error
        self.port = self._runner.addresses[0][1]
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._runner.cleanup()

    async def _index(self, request: web.Request) -> web.Response:
        text = f"edged's sample origin. {object_path(7, 4096)} is object 7, of 4096 bytes.\n"
        return web.Response(text=text, headers={"Cache-Control": "no-store"})

    async def _object(self, request: web.Request) -> web.StreamResponse:
        key, size = int(request.match_info["key"]), int(request.match_info["size"])
        version = self.update(key, read_version(request.headers.get(VERSION_HEADER, "")))
        tag = f"{key}-{size}-{version}"
        headers = {
            "Cache-Control": f"public, max-age={_YEAR}",
            "ETag": f'"{tag}"',
            VERSION_HEADER: str(version),
        }
        self.requests += 1
        if any(held.value in (tag, "*") for held in request.if_none_match or ()):
            return web.Response(status=304, headers=headers)
        headers |= {"Content-Type": "application/octet-stream", "Content-Length": str(size)}
        if request.method == "HEAD":
            return web.Response(headers=headers)
        self.bytes += size
        if size <= _CHUNK:
            return web.Response(body=content(key, version, 0, size), headers=headers)
        response = web.StreamResponse(headers=headers)
        with contextlib.suppress(ConnectionError):
            await response.prepare(request)
            for start in range(0, size, _CHUNK):
                await response.write(content(key, version, start, min(_CHUNK, size - start)))
        return response
