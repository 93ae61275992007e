"""A tiny site to front when there is no real one at hand."""

import asyncio
import contextlib
import socket
from collections.abc import AsyncIterator
from datetime import UTC, datetime

from aiohttp import web
from aiohttp.typedefs import Handler

_INDEX = """<!doctype html>
<meta charset="utf-8"><title>edged sample origin</title>
<h1>edged sample origin</h1>
<p>Open a page twice, and compare the time in it and its <code>Cache-Status</code> header.</p>
<ul>
<li><a href="/time">/time</a> is cached for ten seconds.</li>
<li><a href="/slow">/slow</a> takes a second to make, and is refreshed in the background.</li>
<li><a href="/private">/private</a> is never cached.</li>
</ul>
"""


async def _index(request: web.Request) -> web.Response:
    return web.Response(text=_INDEX, content_type="text/html", headers={"Cache-Control": "max-age=300"})


def _clock_page(cache_control: str, delay: float = 0.0) -> Handler:
    async def page(request: web.Request) -> web.Response:
        await asyncio.sleep(delay)
        text = f"The origin made this at {datetime.now(UTC):%H:%M:%S.%f} UTC.\n"
        return web.Response(text=text, headers={"Cache-Control": cache_control, "Surrogate-Key": "clock"})

    return page


@contextlib.asynccontextmanager
async def running() -> AsyncIterator[str]:
    """Yields its URL, on a free loopback port."""
    app = web.Application()
    app.router.add_get("/", _index)
    app.router.add_get("/time", _clock_page("max-age=10"))
    app.router.add_get("/slow", _clock_page("max-age=5, stale-while-revalidate=600", delay=1))
    app.router.add_get("/private", _clock_page("private"))
    runner = web.AppRunner(app, access_log=None)
    await runner.setup()
    listening = socket.create_server(("127.0.0.1", 0))
    try:
        await web.SockSite(runner, listening).start()
        yield f"http://127.0.0.1:{listening.getsockname()[1]}"
    finally:
        await runner.cleanup()
