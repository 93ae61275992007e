"""`GET /`: the status page. What is under /page/ serves it alone, and may change in any release."""

import asyncio
import time
from collections.abc import AsyncIterator
from importlib.resources import files
from pathlib import PurePath
from typing import Any

from aiohttp import web
from aiohttp.typedefs import Handler

from edged.cache.entry import IndexEntry
from edged.daemon.admin.guard import as_json, problem
from edged.daemon.admin.history import STEPS, History
from edged.daemon.admin.status import most_requested, report
from edged.daemon.node import Node
from edged.tasks import Tasks

_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_CONTENT_SECURITY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'; trusted-types 'none'"
)
_SPANS = {str(span): span for span in STEPS}
_RANKING_SHARE = 0.005
"""The most of the node's time that goes to ranking its objects, however many pages are open."""
_OLDEST_RANKING = 60.0


class _Feed:
    """What the page polls."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._history = History(node.stats)
        self._top: list[IndexEntry] = []
        self._rank_at = 0.0

    async def recording(self, app: web.Application) -> AsyncIterator[None]:
        tasks = Tasks()
        tasks.supervise("history", self._record)
        yield
        await tasks.close()

    async def answer(self, request: web.Request) -> web.Response:
        span = _SPANS.get(request.query.get("span", ""))
        if span is None:
            return problem(400, f"span must be one of {', '.join(_SPANS)}")
        await self._rank()
        node = self._node
        feed: dict[str, Any] = report(node, self._top) | {
            "history": self._history.view(span, self._uptime()),
            "draining": node.draining,
            "loaded": node.engine.loaded,
            "estimate_help": dict(node.engine.cache.policy.metrics),
        }
        return as_json(feed)

    def _uptime(self) -> float:
        return time.monotonic() - self._node.started

    async def _record(self) -> None:
        step = min(STEPS.values())
        while True:
            await asyncio.sleep(step - self._uptime() % step + 0.01)
            self._history.record(self._uptime())

    async def _rank(self) -> None:
        now, spent = time.monotonic(), time.thread_time()
        if now >= self._rank_at:
            self._rank_at = now + _OLDEST_RANKING
            self._top = await most_requested(self._node.engine)
            self._rank_at = now + min((time.thread_time() - spent) / _RANKING_SHARE, _OLDEST_RANKING)


def _file(body: bytes, content_type: str) -> Handler:
    async def send(request: web.Request) -> web.Response:
        headers = {"Content-Security-Policy": _CONTENT_SECURITY}
        return web.Response(body=body, content_type=content_type, charset="utf-8", headers=headers)

    return send


def add_routes(app: web.Application, node: Node) -> None:
    """The files are read now, so that an upgrade on disk cannot pair a new page with an old node."""
    for file in (files("edged.daemon.admin") / "static").iterdir():
        if content_type := _TYPES.get(PurePath(file.name).suffix):
            route = "/" if file.name == "index.html" else f"/page/{file.name}"
            app.router.add_get(route, _file(file.read_bytes(), content_type))
    feed = _Feed(node)
    app.router.add_get("/page/feed", feed.answer)
    app.cleanup_ctx.append(feed.recording)
