"""`GET /`: the status page."""

from aiohttp import web

from edged.node import Node


def add_routes(app: web.Application, node: Node) -> None:
    async def page(request: web.Request) -> web.Response:
        raise web.HTTPFound("/api/status")

    app.router.add_get("/", page)
