"""The admin port's routes."""

import socket

from aiohttp import web
from prometheus_client import generate_latest

from edged.daemon.admin import page, purge_request
from edged.daemon.admin.advice import Adviser
from edged.daemon.admin.explain import explain
from edged.daemon.admin.guard import as_json, guard, problem
from edged.daemon.admin.metrics import registry_of
from edged.daemon.admin.status import most_requested, report
from edged.daemon.node import Node
from edged.http import urls
from edged.mesh import Confirmation

_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_RECENT_SECONDS = 50.0


class _Api:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._registry = registry_of(node)
        self._adviser = Adviser(node)

    async def healthz(self, request: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def readyz(self, request: web.Request) -> web.Response:
        """Without Redis a node still serves, so it stays ready, and says what it lacks."""
        engine = self._node.engine
        if self._node.draining:
            return web.Response(status=503, text="draining\n")
        if not engine.store.link.up:
            return web.Response(text="degraded: Redis is down\n")
        if not engine.loaded:
            return web.Response(status=503, text="loading\n")
        return web.Response(
            text="degraded: Redis is full\n" if self._node.recovery.memory_limit.full else "ok\n"
        )

    async def metrics(self, request: web.Request) -> web.Response:
        await self._node.catch_up()
        return web.Response(body=generate_latest(self._registry), headers={"Content-Type": _METRICS_TYPE})

    async def status(self, request: web.Request) -> web.Response:
        await self._node.catch_up()
        return as_json(report(self._node, await most_requested(self._node.engine)))

    async def explain(self, request: web.Request) -> web.Response:
        await self._node.catch_up()
        settings = self._node.settings
        listener = min(settings.all_listeners(), key=lambda each: each.redirect_to_https)
        own_site = urls.site(b"https" if listener.tls else b"http", str(listener.address).encode())
        if "url" not in request.query:
            return problem(400, "name a URL or path, as in /api/explain?url=/index.html")
        try:
            router, lines = self._node.serving.prepared.upstreams.router, request.query.getall("header", [])
            return as_json(
                explain(
                    self._node.engine, router, request.query["url"], lines, own_site or b"http://localhost"
                )
            )
        except ValueError as error:
            return problem(400, str(error))

    async def advice(self, request: web.Request) -> web.Response:
        """The status page makes do with a recent report, since many pages may be open."""
        made = await self._adviser.report(_RECENT_SECONDS if "recent" in request.query else 0.0)
        return as_json(made) if made else problem(503, "no advice could be made; the log has the cause")

    async def purge(self, request: web.Request) -> web.Response:
        try:
            purges = purge_request.parse(await request.read(), self._node.engine.router)
        except ValueError as error:
            return problem(400, str(error))
        try:
            purged = await self._node.purger.purge(*purges)
        except OSError as error:
            return problem(507, f"the purge may not outlast a restart, as it could not be saved: {error}")
        bridge = self._node.bridge
        confirmation = await bridge.mesh.confirmation() if bridge else Confirmation()
        return as_json({"purged": purged, **vars(confirmation)})


async def serve(node: Node, listening: socket.socket) -> web.AppRunner:
    api = _Api(node)
    app = web.Application(middlewares=[guard(lambda: node.settings)])
    app.router.add_get("/healthz", api.healthz)
    app.router.add_get("/readyz", api.readyz)
    app.router.add_get("/metrics", api.metrics)
    app.router.add_get("/api/status", api.status)
    app.router.add_get("/api/explain", api.explain)
    app.router.add_get("/api/advice", api.advice)
    app.router.add_post("/api/purge", api.purge)
    page.add_routes(app, node)
    tls = node.admin_tls.lasting_context() if node.settings.admin_tls else None
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    await web.SockSite(runner, listening, ssl_context=tls).start()
    return runner
