"""Who may use the admin port, and the form of its answers."""

import base64
import binascii
import hmac
from collections.abc import Callable
from typing import Any

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from edged.http import urls
from edged.setting_types import is_loopback
from edged.settings import Settings

_OPEN_PATHS = ("/healthz", "/readyz")


def as_json(value: object) -> web.Response:
    """An infinite or undefined estimate becomes null, which JSON can hold."""
    return web.Response(body=msgspec.json.encode(value, enc_hook=float), content_type="application/json")


def problem(status: int, text: str, **headers: Any) -> web.Response:
    return web.json_response({"error": text}, status=status, headers=headers)


def _bytes(text: str) -> bytes:
    return text.encode(errors="surrogateescape")


def _presented_token(request: web.Request) -> bytes:
    """A bearer token, or the password of Basic authentication, for which a browser prompts."""
    scheme, _, value = request.headers.get("Authorization", "").partition(" ")
    if scheme.lower() != "basic":
        return _bytes(value.strip()) if scheme.lower() == "bearer" else b""
    try:
        return base64.b64decode(_bytes(value)).partition(b":")[2]
    except binascii.Error:
        return b""


def _refusal(request: web.Request, settings: Settings) -> web.Response | None:
    if request.path in _OPEN_PATHS:
        return None
    host = request.headers.get("Host", "localhost")
    if settings.admin_token:
        if not hmac.compare_digest(
            _presented_token(request), _bytes(settings.admin_token.get_secret_value())
        ):
            return problem(
                401, "the admin token is missing or wrong", **{"WWW-Authenticate": 'Basic realm="edged"'}
            )
    elif (site := urls.site(b"http", _bytes(host))) is None or not is_loopback(urls.host(site).decode()):
        # A page can point its own name at 127.0.0.1, but cannot make the browser send another name.
        return problem(403, "without a token, the admin port answers only to a loopback name")
    if request.method in ("GET", "HEAD"):
        return None
    origin = request.headers.get("Origin")
    foreign = origin is not None and origin.partition("://")[2] != host
    if foreign or request.headers.get("Sec-Fetch-Site", "same-origin") not in ("same-origin", "none"):
        return problem(403, "another site's page cannot use the admin port")
    if request.content_type != "application/json":
        return problem(415, "send JSON, with Content-Type: application/json")
    return None


def guard(settings: Callable[[], Settings]) -> Middleware:
    @web.middleware
    async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
        refusal = _refusal(request, settings())
        response = await handler(request) if refusal is None else refusal
        response.headers.setdefault("Cache-Control", "no-store")
        response.headers["X-Content-Type-Options"] = "nosniff"
        response.headers["X-Frame-Options"] = "DENY"
        return response

    return check
